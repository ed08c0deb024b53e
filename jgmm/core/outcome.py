"""From the end of the search to the numbers that a user sees, and the final status."""

from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from jgmm.core import bread as variance
from jgmm.core.methods import k_class
from jgmm.core.problem import Problem
from jgmm.core.steps import Search
from jgmm.core.verdict import is_one_of, is_perfect
from jgmm.execution.driver import diagonal, dot, each, xp
from jgmm.execution.precision import (
    epsilon,
    identification_tolerance,
    rank_tolerance,
    real,
    rounding_margin,
)
from jgmm.numerics.linalg import is_indefinite, lengths, nonzero, whiten
from jgmm.problems import blindness
from jgmm.problems.rows import RowProblem
from jgmm.status import Status, is_converged

_LARGEST_ROUNDING = 0.01  # as a share of a standard error, or of a weight; a judgement
_INVOLVED_POWER = (
    0.3  # the least part in a vanishing combination that names a parameter; a judgement
)
_PINNED = 16  # times its rounding, below which an error is that of an identity; a judgement


class Outcome(NamedTuple):
    """Arrays cover the free parameters, except `values`, and `slopes` the solver's coordinates.

    These names are stored in files.
    """

    values: Any
    first_values: Any
    cov: Any
    moments: Any
    slopes: Any
    whitener: Any
    moment_cov: Any
    errors_cov: Any  # S as the standard errors use it
    j_statistic: Any
    criterion: Any  # n g'Wg, or the likelihood ratio
    multipliers: Any
    bandwidths: Any  # of the weight, and of S at the estimate
    conditioning: Any
    status: Any
    iterations: Any
    steps: Any
    on_bound: Any
    unidentified: Any
    target: Any = None  # the data's own statistics, where g is those less the model's
    minima: Any = None  # the values of all parameters, then the criterion, for each refined start
    history: Any = None  # the step, evaluations, criterion and all values at each accepted point
    evaluations: Any = None
    is_rescaled: Any = None  # whether the identity gave way to a scaled first weight
    turns: Any = None  # the slopes of the free parameters in the coordinates, under constraints
    joint_cov: Any = None  # of all parameters, where fixed ones have errors
    loadings: Any = None  # each moment's error in each estimate, where correlations are unknown
    untargeted: Any = None  # of other statistics: the data's, the model's, the gap's error
    blindness: Any = None  # of the covariance of the errors, which becomes words and is not stored


def failed(outcome: Outcome, status: Any, applies: Any = np.True_) -> Outcome:
    return outcome._replace(
        status=xp.where(applies, xp.int32(status), outcome.status),
        cov=xp.where(applies, xp.full_like(outcome.cov, np.nan), outcome.cov),
        j_statistic=xp.where(applies, real()(np.nan), outcome.j_statistic),
    )


def conclude(problem: Problem, found: Search) -> Outcome:
    outcome, space = _assess(problem, found), problem.space
    if found.minima is not None:
        thetas, values = found.minima
        minima = xp.column_stack([each(space.full, thetas), 2 * problem.n * values])
        outcome = outcome._replace(minima=minima)
    return outcome if problem.basis is None else _in_own_moments(outcome, problem.basis)


def _assess(problem: Problem, found: Search) -> Outcome:
    settings, n, last, space = problem.settings, problem.n, found.last, problem.space
    if (box := problem.box) is not None:  # whichever way the gradient points
        room = xp.minimum(last.theta - box.lower, box.upper - last.theta)
        found = found._replace(held=found.held | (room <= rounding_margin() * abs(last.theta)))
    errors_cov, factor = variance.errors_covariance(problem, last), variance.factor(problem)
    count, width = last.slopes.shape
    matrix, whitening = last.long_run.matrix, whiten(last.long_run.matrix)
    spread = xp.sqrt(abs(diagonal(matrix)))
    is_regular, perfect = whitening.is_regular, is_perfect(last)

    # Rank is judged after scaling. An optimal weight has done that already.
    is_scaled = settings.is_efficient and settings.se != "efficient" and count < width
    scaler = last.whitener
    weighted = scaled = variance.decompose(
        last, scaler, identification_tolerance() if is_scaled else rank_tolerance()
    )
    if not is_scaled:
        by_size = abs(last.slopes / nonzero(lengths(last.slopes))[:, None]).max(axis=0)
        scaler = xp.where(is_regular & ~perfect, whitening.matrix, xp.diag(1 / nonzero(by_size)))
        scaled = variance.decompose(last, scaler, identification_tolerance())
    parts = abs(scaled.relations) * nonzero(lengths(dot(last.slopes, scaler.T)))
    unidentified = (parts > epsilon(_INVOLVED_POWER) * parts.max(axis=1, keepdims=True)).any(axis=0)

    bread = variance.bread(weighted, last.whitener)
    cov = sandwich = dot(bread, errors_cov, bread.T) / n
    if settings.se == "windmeijer" and count < width:
        cov = variance.windmeijer(problem, found)
    elif settings.is_k_class:
        cov = k_class.covariance(cast(RowProblem, problem), found, errors_cov)
    elif settings.se == "misspecified":
        cov = variance.misspecified(cast(RowProblem, problem), found)
    elif settings.se in ("efficient", "weight") and count < width:
        combinations = (scaled if settings.se == "efficient" else weighted).combinations
        cov = xp.where(
            is_regular | (settings.se == "weight"),
            dot(combinations.T, combinations) / n,
            np.nan,
        )

    residual = dot(last.whitener, last.moments)
    j_statistic = n * dot(residual, residual)
    if not settings.is_efficient:  # what no change in the parameters could explain
        unexplained = dot(scaler, last.moments) - dot(scaled.coordinates, scaled.basis)
        j_statistic = xp.where(is_regular, n * dot(unexplained, unexplained), np.nan)

    status = found.status
    ended = is_one_of(
        status, Status.CONVERGED, Status.STALLED, Status.MAX_ITERATIONS, Status.WEIGHTS_CYCLE
    )
    # A parameter that has no slope on its bound, as a standard deviation at zero, is simply held.
    is_deficient = ((scaled.dependent | weighted.dependent) & ~found.held).any()
    if not settings.is_one_step and count < width:
        is_deficient |= found.first_is_deficient
    is_singular, is_sound = (
        is_one_of(status, Status.SINGULAR_COVARIANCE),
        is_one_of(status, Status.CONVERGED),
    )
    is_negative: Any = np.False_
    for spec, estimate in ((settings.covariance, matrix), (settings.se_covariance, errors_cov)):
        if spec is not None and spec._may_be_indefinite:
            is_negative |= is_indefinite(estimate)
    is_negative &= xp.isfinite(matrix.sum()) & ~perfect
    lacks_error = found.held | is_negative & (diagonal(cov) <= 0)
    if count == width or settings.is_one_step:  # S is not inverted, so some errors stand
        is_negative &= lacks_error.all() | is_singular
    imprecise, cancels = _lost_to_rounding(found, bread, spread, sandwich, n)
    sight, is_exact = blindness.of_errors(problem, last, bread, errors_cov, perfect), perfect
    if sight is not None:
        imprecise, cancels = imprecise & ~sight.is_blind, cancels & ~sight.is_blind
        lacks_error, is_exact = lacks_error | sight.is_blind, perfect & ~sight.rows_vary
    # Within its own cluster a dummy's moments add up to nothing, so its variance may be none.
    is_spared = ~is_regular & ~cancels.all() & (count == width or settings.is_one_step)
    lacks_error |= cancels & is_spared
    imprecise = ((imprecise | cancels) & ~(cancels & is_spared)).any() & xp.isfinite(factor)
    if settings.is_efficient and count < width:
        imprecise |= epsilon() > _LARGEST_ROUNDING * whitening.conditioning
    rules = [
        (is_sound & found.held.any(), Status.ON_BOUND),
        (is_sound & _stops_short(problem, found, spread), Status.STALLED),
        (is_sound & imprecise, Status.IMPRECISE),
        (is_sound & is_exact, Status.PERFECT_FIT),
        (ended & is_deficient, Status.NOT_IDENTIFIED),
        ((is_sound | is_singular) & is_negative, Status.INDEFINITE_COVARIANCE),
    ]
    if settings.is_efficient and count < width and sight is not None:
        rules.insert(4, (is_sound & perfect & ~is_exact, Status.SINGULAR_COVARIANCE))
    if problem.is_likelihood:
        inside = ~(found.held | found.held[:, None])
        curvature = xp.where(inside, -last.slopes, xp.eye(count))
        rules.insert(4, (is_sound & ~whiten(curvature).is_regular, Status.NOT_A_MAXIMUM))
    for applies, ruled in rules:  # later rules take precedence
        status = xp.where(applies, ruled, status)
    if problem.fault is not None:
        status = xp.where(problem.fault > 0, problem.fault, status)

    usable = is_converged(status) & ~perfect
    cov, held, turns = factor * (cov + cov.T) / 2, found.held, space.turns(last.theta)
    if space.chart is not None:
        cov, bread = dot(turns.T, cov, turns), dot(turns.T, bread)
        flags = held, lacks_error, unidentified
        held, lacks_error, unidentified = (space.chart.spread(x, space.layout.free) for x in flags)
    joint_cov = None
    if space.fixed_root is not None:
        cov, joint_cov = _with_fixed(problem, last.theta, bread, cov, factor)
    valid, loadings = usable & ~(lacks_error | lacks_error[:, None]), None
    if settings.covariance._is_worst_case:  # of Cocci and Plagborg-Moller (2025)
        loadings, j_statistic = bread * spread, np.nan * j_statistic
        cov, valid = xp.diag(abs(loadings).sum(axis=1) ** 2), valid & np.eye(len(cov), dtype=bool)
    cov = xp.where(valid, cov, np.nan)
    return Outcome(
        values=problem.space.full(last.theta),
        first_values=problem.space.full(found.first.theta),
        cov=cov,
        moments=last.moments,
        slopes=last.slopes,
        whitener=last.whitener,
        moment_cov=matrix,
        errors_cov=errors_cov,
        j_statistic=xp.where(usable & (count < width), j_statistic, np.nan),
        criterion=2 * n * found.value,
        multipliers=found.multipliers,
        bandwidths=xp.stack([found.weight_bandwidth, last.long_run.bandwidth]),
        conditioning=whitening.conditioning,
        status=status.astype(xp.int32),
        iterations=found.iterations,
        steps=found.steps,
        on_bound=held,
        unidentified=unidentified,
        target=problem.target,
        is_rescaled=found.is_rescaled,
        turns=turns,
        joint_cov=joint_cov,
        loadings=loadings,
        blindness=sight and sight.spread(problem),
    )


def _with_fixed(
    problem: Problem, theta: Array, bread: Array, cov: Array, factor: Any
) -> tuple[Array, Array]:
    """That of the estimates and that of all parameters. S holds only what passes through g."""
    space, root = problem.space, problem.space.fixed_root
    placing = np.eye(root.shape[1], dtype=real())[np.array(space.layout.free)]
    moves = -bread @ problem.changes_by(theta, root).T
    cov = cov - (factor - 1) * moves @ moves.T  # a given variance loses no degrees of freedom
    if space.chart is not None:
        whole = moves + space.ties(theta, root).T
        cov, moves = cov + whole @ whole.T - moves @ moves.T, whole
    shared = placing.T @ moves @ root
    return cov, placing.T @ xp.nan_to_num(cov) @ placing + shared + shared.T + root.T @ root


def _stops_short(problem: Problem, found: Search, spread: Array) -> Any:
    """The solver holds a parameter just off a bound at which g is not finite.

    The rest of the way must make no difference, which under a logarithm it does.
    """
    if (box := problem.box) is None:
        return np.False_
    theta = found.last.theta
    left = xp.where(found.held, xp.minimum(theta - box.lower, box.upper - theta), 0)
    return (dot(left, abs(found.last.slopes)) > _LARGEST_ROUNDING * spread / problem.n**0.5).any()


def _lost_to_rounding(found: Search, bread: Array, spread: Array, cov: Array, n: Any) -> Any:
    """Where rounding reaches a hundredth of a standard error: in the estimate, and in the error."""
    last, variances = found.last, abs(diagonal(cov))
    rounding = epsilon() * dot(abs(bread), dot(abs(last.theta), abs(last.slopes)))
    cancellation = epsilon() * dot(abs(bread), spread) ** 2 / n
    counts = ~found.held
    if real() is np.float64:  # a parameter that an identity pins down has no error to compare with
        counts &= n * variances > (_PINNED * rounding) ** 2
    is_blurred = rounding**2 > _LARGEST_ROUNDING**2 * variances
    return is_blurred & counts, (cancellation > 2 * _LARGEST_ROUNDING * variances) & counts


def _in_own_moments(outcome: Outcome, basis: Any) -> Outcome:
    mix, unmix = basis.mix, basis.unmix
    return outcome._replace(
        moments=unmix @ outcome.moments,
        slopes=outcome.slopes @ unmix.T,
        whitener=outcome.whitener @ mix,
        moment_cov=unmix @ outcome.moment_cov @ unmix.T,
        errors_cov=unmix @ outcome.errors_cov @ unmix.T,
        multipliers=outcome.multipliers @ mix,
    )
