"""Notice plain Python whose moments change from one run, or one process, to the next.

No point is solved twice, so the second run is at one too near the estimate to differ from it. A
solver that starts warm differs a little, and the yardstick is therefore the standard error.
"""

from typing import Any

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.core.sampling import positive_errors
from jgmm.core.steps import origin
from jgmm.errors import ProcessError, on_trial, other_results, quoted
from jgmm.execution import journal
from jgmm.execution.driver import hosting
from jgmm.execution.precision import epsilon, rounding_margin
from jgmm.execution.sharing.executors import Pool
from jgmm.numerics.linalg import lengths
from jgmm.problems.base import ModelProblem
from jgmm.solvers.criterion import inward_step, typical_size

# Both are judgements, in standard errors of the moments.
_NUDGE, _MOST_CHANGE = 1e-7, 1e-2
_TRIAL, _AGREEMENT = 0.01, 1e-5  # shares of a parameter, and of a moment; judgements


@hosting()
def notes_on(prepared: ModelProblem, outcome: Outcome) -> tuple[str, ...]:
    if prepared.is_traceable or not np.isfinite(outcome.moments.sum() + outcome.slopes.sum()):
        return ()
    theta, slopes = prepared.space.free_in(outcome.values), outcome.slopes
    errors = np.sqrt(outcome.moment_cov.diagonal() / prepared.n)
    errors = positive_errors(prepared, errors)
    size = np.fmin(1 / lengths(slopes / errors), typical_size(theta))
    step = inward_step(theta, prepared.box, np.maximum(_NUDGE * size, abs(np.spacing(theta))))
    allowed = _MOST_CHANGE * errors + rounding_margin() * (abs(theta) @ abs(slopes))
    run, last = journal.watched(prepared.moments, 0), outcome.moments
    for count in (1, 2):  # the estimate itself may lie on a jump, as on a bound
        moments = run((theta + count * step).astype(theta.dtype))
        change, last = abs(moments - last - step @ slopes), moments
        if not (is_off := change > allowed).any():
            return ()
    return (
        f"At almost the same parameters, {quoted(np.array(prepared.names)[is_off])} changed from "
        f"one run to the next by up to {(change / errors)[is_off].max():.2g} standard errors. The "
        "reported standard errors leave that noise out. If solve_model or another function draws "
        "random numbers, draw them once and pass them in args. If it iterates, tighten its "
        "tolerance.",
    )


def trial_values(prepared: ModelProblem) -> np.ndarray:
    """The model's moments just off the start, where no parameter is zero to hide a difference."""
    prepared.evaluator.forget()  # what it remembers may come from another process
    theta = origin(prepared.space)
    step = inward_step(theta, prepared.box, _TRIAL * typical_size(theta))
    moments = prepared.moments((theta + step).astype(theta.dtype))
    return (
        np.r_[moments]
        if prepared.target is None
        else np.r_[prepared.target - moments, prepared.target]
    )


def agree(first: Any, second: Any) -> bool:
    """Up to the tolerance of a solver that starts warm, or another machine's rounding."""
    least = rounding_margin() * np.nan_to_num(np.abs(first), posinf=0).max(initial=0)
    return np.shape(first) == np.shape(second) and np.allclose(
        first, second, max(_AGREEMENT, epsilon(0.4)), least, equal_nan=True
    )


@hosting()
def require_workers_agree(problem: ModelProblem, pool: Pool) -> None:
    def values() -> object:
        try:
            return trial_values(prepared)
        finally:
            problem.evaluator.forget()

    prepared, here = problem.prepared(), None
    with on_trial("your function near the start"), pool.paused():  # where no fit need ever come
        here = values()
    if here is not None and not agree(here, values()):
        raise ProcessError(other_results())
