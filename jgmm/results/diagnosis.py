"""Turn a status into words: the cause, in the user's own names, and the remedy."""

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.errors import quoted
from jgmm.execution.precision import real
from jgmm.problems.base import ModelProblem
from jgmm.status import Status

CAUSES = {
    Status.CONVERGED: "converged",
    Status.ON_BOUND: "estimate on a bound",
    Status.PERFECT_FIT: "perfect fit",
    Status.MAX_ITERATIONS: "iteration limit reached",
    Status.STALLED: "solver stalled",
    Status.DIVERGED: "estimate ran off to infinity",
    Status.NO_ROOT: "no root",
    Status.WEIGHTS_CYCLE: "weights did not settle",
    Status.NOT_IDENTIFIED: "not identified",
    Status.SINGULAR_COVARIANCE: "singular covariance",
    Status.INDEFINITE_COVARIANCE: "indefinite covariance",
    Status.NON_FINITE: "moments not finite",
    Status.NON_FINITE_DERIVATIVE: "derivative not finite",
    Status.NOT_A_MAXIMUM: "not a maximum",
    Status.OUTSIDE_HULL: "zero outside the convex hull",
    Status.IMPRECISE: "lost to rounding",
    Status.NOT_DIFFERENTIABLE: "moments jump",
}

_EXPLANATIONS = {
    Status.ON_BOUND: (
        "The estimate of {on_bound} is on a bound, so it has no valid standard error, and the "
        "usual distributions do not hold for the other estimates or for the tests."
    ),
    Status.PERFECT_FIT: (
        "The model fits every row exactly, to the precision of {precision}. The estimates are "
        "right, but the moments do not vary, so standard errors and tests cannot be computed."
    ),
    Status.MAX_ITERATIONS: (
        "The solver did not converge: it reached its limit after {iterations} iterations."
    ),
    Status.STALLED: (
        "The solver did not converge: no step lowers the criterion, yet the first-order conditions "
        "fail."
    ),
    Status.DIVERGED: (
        "The estimate of {farthest} runs off to infinity: the criterion keeps falling as it grows."
    ),
    Status.NO_ROOT: (
        "The model is just identified, but no root was found: the moments come no nearer to zero "
        "than at this point."
    ),
    Status.WEIGHTS_CYCLE: (
        "The iterated weighting matrix did not settle in {steps} steps. It cycles or drifts, as it "
        "can in a misspecified model."
    ),
    Status.NOT_IDENTIFIED: (
        "Not identified: {unidentified}. The moments do not change with these parameters, or "
        "change only with a combination of them."
    ),
    Status.SINGULAR_COVARIANCE: (
        "The covariance of the moments is singular or not finite, so it cannot be inverted to give "
        "the weighting matrix."
    ),
    Status.INDEFINITE_COVARIANCE: (
        "The covariance of the moments is indefinite, which can happen with the truncated and "
        "Tukey-Hanning kernels and with two-way clusters."
    ),
    Status.NON_FINITE: "The criterion is not finite where the solver starts.",
    Status.NON_FINITE_DERIVATIVE: (
        "The criterion's derivative is not finite where the solver starts."
    ),
    Status.NOT_A_MAXIMUM: (
        "The score is zero here, but the point is not a maximum of the likelihood."
    ),
    Status.OUTSIDE_HULL: (
        "Zero lies outside the convex hull of the observations' moments at the two-step estimate, "
        "so no reweighting of the observations makes the moments average zero. The model is far "
        "from the data, or has too many moments for the sample size."
    ),
    Status.IMPRECISE: (
        "{precision} cannot resolve this problem: rounding error exceeds a hundredth of a standard "
        "error or of the weighting matrix."
    ),
}  # the jump check words NOT_DIFFERENTIABLE

START, SEARCH = "try another start", "search with starts=50"
_BOUNDS, _IV = "add bounds", "use IV, whose first step is 2SLS"
_LIMIT, _UNNAMED = "raise max_iterations in the solver", "leave the solver to jgmm"
_ONE_STEP, _DOUBLE, _WEIGHT = 'use method="one-step"', "use float64", "give initial_weight"
_DRAWS = "make any jumps smaller with more draws or a finer grid"
_REMEDIES = {
    Status.ON_BOUND: ["widen the bound", "hold the parameter there with fixed"],
    Status.MAX_ITERATIONS: [_LIMIT, "start nearer", SEARCH],
    Status.STALLED: [START, SEARCH, _UNNAMED, _DRAWS],
    Status.DIVERGED: ["check that the moments identify it", _BOUNDS, START],
    Status.NO_ROOT: [
        "check the moments, and whether a dummy predicts its outcome perfectly",
        SEARCH,
    ],
    Status.WEIGHTS_CYCLE: ['use method="two-step" or "cue"'],
    Status.NOT_IDENTIFIED: ["hold one with fixed", "remove it", "add moments that depend on it"],
    Status.SINGULAR_COVARIANCE: ["remove redundant moments", _ONE_STEP],
    Status.INDEFINITE_COVARIANCE: ["use the Bartlett, Parzen or QS kernel, or one-way clusters"],
    Status.NON_FINITE: [START],
    Status.NON_FINITE_DERIVATIVE: [START],
    Status.NOT_A_MAXIMUM: [START, SEARCH],
    Status.OUTSIDE_HULL: [SEARCH, 'use method="cue"'],
    Status.IMPRECISE: ["centre and scale the data", "drop nearly redundant moments", _DOUBLE],
}
_FAR = 1e3  # times the start; a judgement
_AMONG_FARTHEST = 0.25  # of the greatest growth, for a parameter to be named; a judgement
_FLED = (
    "Not identified where the solver ended: {} ran far from the start, to where the moments no "
    "longer change with it. A poor first-step weighting matrix can cause this."
)
_FIRST_STEP = (
    "The initial weighting matrix leaves some parameter not identified in the first step, so the "
    "second-step weighting matrix is arbitrary. Give weight to more moments in initial_weight, or "
    "put the moments on a similar scale."
)


def advice(remedies: list[str], problem: ModelProblem) -> str:
    """Without any that the model lacks or has taken already."""
    settings, lacking = problem.settings, problem.lacking_options
    applies = {
        SEARCH: settings.starts == 1 and "starts" not in lacking,
        _LIMIT: "solver" not in lacking,
        _UNNAMED: "solver" not in lacking and not (settings.may_switch or settings.solver_reason),
        _DRAWS: problem.is_simulated,
        _BOUNDS: not problem.space.bounded,
        _WEIGHT: problem.root is None and problem.scaled_at is None,
        _IV: problem.by_rows is not None and not problem.has_natural_weight,
        _ONE_STEP: not settings.is_one_step,
        _DOUBLE: real() is not np.float64,
    }
    if not (left := [each for each in remedies if applies.get(each, True)]):
        return ""
    text = ", ".join([*left[:-1], "or " * (len(left) > 1) + left[-1]])
    return f" {text[0].upper()}{text[1:]}."


def explain(outcome: Outcome, problem: ModelProblem) -> list[str]:
    status, names = Status(int(outcome.status)), np.array(problem.space.layout.free_names)
    if status == Status.NOT_IDENTIFIED and not outcome.unidentified.any():
        return [_FIRST_STEP]
    if status == Status.SINGULAR_COVARIANCE and (failure := problem.settings.weighting.failure):
        return [failure]
    if status not in _EXPLANATIONS:
        return []
    theta, start = (
        np.asarray(x)[list(problem.space.layout.free)]
        for x in (outcome.values, problem.space.values)
    )
    growth = np.abs(theta - start) / np.maximum(np.abs(start), 1)
    if status == Status.NOT_IDENTIFIED and (fled := outcome.unidentified & (growth > _FAR)).any():
        return [_FLED.format(quoted(names[fled])) + advice([_BOUNDS, START, _WEIGHT, _IV], problem)]
    cause = _EXPLANATIONS[status].format(
        on_bound=quoted(names[outcome.on_bound]),
        unidentified=quoted(names[outcome.unidentified]),
        farthest=quoted(names[growth >= _AMONG_FARTHEST * growth.max()]),
        iterations=outcome.iterations,
        steps=outcome.steps,
        precision=outcome.values.dtype,
    )
    return [cause + advice(_REMEDIES.get(status, []), problem)]
