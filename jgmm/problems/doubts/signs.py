"""The signs that call for a second look at a fit. `fit` takes it, and a study hands over to `fit`.

Each sign is written once for both drivers, so both doubt the same fits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome, failed
from jgmm.core.steps import origin
from jgmm.core.verdict import is_one_of
from jgmm.execution.driver import both, diagonal, may, rarely, xp
from jgmm.execution.precision import epsilon, rounding_margin
from jgmm.numerics.linalg import lengths
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts import blindness, jumps
from jgmm.solvers.criterion import clip, typical_size
from jgmm.status import Status, is_converged

_SETTLED = (
    Status.PERFECT_FIT,
    Status.DIVERGED,
    Status.NON_FINITE,
    Status.NON_FINITE_DERIVATIVE,
    Status.INDEFINITE_COVARIANCE,
)
_STUCK = (Status.STALLED, Status.MAX_ITERATIONS)
# All are judgements.
_POOR_POWER = 0.57  # conditioning of 1e-9 in float64, at which a weight keeps seven digits
_CONSTANT = 0.999  # the square of a moment's mean, over its mean square
_REJECTED = 0.5  # J over n, which a constant moment takes to 1
_FAR_FROM_ZERO = 6.6  # the squared t-ratio of a moment, which a true one exceeds once in a hundred


class Judged(NamedTuple):
    outcome: Outcome
    is_doubtful: Any  # whether `fit` might end otherwise


def is_poorly_conditioned(problem: ModelProblem, outcome: Outcome) -> Array | np.bool_:
    return outcome.conditioning < epsilon(_POOR_POWER) + problem.most_rounding**2


def may_be_collinear(
    problem: ModelProblem, outcome: Outcome, is_eager: bool = False
) -> Array | np.bool_:
    """If it `is_eager`, every moment that no parameter moves is looked at."""
    if problem.has_few_terms:  # they are, and the user's options allow for it
        return np.False_
    if not problem.settings.needs_covariance or (
        problem.is_root and not problem.settings.se.is_computed
    ):
        return np.False_
    found = is_one_of(outcome.status, Status.SINGULAR_COVARIANCE) | is_poorly_conditioned(
        problem, outcome
    )
    if problem.by_rows:
        # An uncentred S stays regular when a moment is constant, so that needs its own signs.
        squares, variances = outcome.moments**2, diagonal(outcome.moment_cov)
        is_far = (problem.n * squares > _FAR_FROM_ZERO * variances) | is_eager
        is_flat = (squares >= _CONSTANT * variances) | is_far & ~outcome.slopes.any(axis=0)
        found |= is_flat.any() | (outcome.j_statistic > _REJECTED * problem.n)
    elif not problem.has_covariance:
        return np.False_
    return found & ~is_one_of(outcome.status, *_SETTLED)


def is_stuck(problem: ModelProblem, outcome: Outcome) -> Array | np.bool_:
    """Whether a solver without derivatives may do better."""
    return is_one_of(outcome.status, *_STUCK) & problem.may_switch


def is_lost_at_identity(problem: ModelProblem, outcome: Outcome) -> Array | np.bool_:
    """Whether the first step ran off, under a weight that nobody chose."""
    if not problem.has_identity_first or problem.is_just_identified or problem.settings.is_one_step:
        return np.False_
    is_lost = is_one_of(outcome.status, Status.DIVERGED, *_STUCK) & (outcome.steps == 1)
    is_lost |= is_one_of(outcome.status, Status.NOT_IDENTIFIED)
    return is_lost & ~problem.schedule.first_is_known


def _is_outward(problem: ModelProblem, theta: Array) -> Array:
    start = problem.space.start
    return abs(theta) > abs(start) + typical_size(start)


def _may_have_faded(problem: ModelProblem, outcome: Outcome) -> Array | np.bool_:
    if problem.settings.is_derivative_free or problem.is_linear:
        return np.False_
    theta = problem.space.free_in(outcome.values)
    reach = lengths(outcome.slopes) * xp.maximum(abs(theta), 1)
    is_faint = (reach.min() < rounding_margin() * reach.max()) & _is_outward(problem, theta).any()
    return is_faint & is_one_of(outcome.status, Status.CONVERGED, Status.NO_ROOT)


def has_faded(
    problem: ModelProblem, outcome: Outcome, prepare: Callable[[], ModelProblem]
) -> Array | np.bool_:
    """Whether a parameter has gone outward until its slope is lost beside the others'.

    Its moments' noise fades alike, so the fit can look converged, with a small standard error.
    `prepare` gives the problem in its own moments.
    """

    def look() -> Any:
        prepared, space = prepare(), problem.space
        theta = space.free_in(outcome.values)
        first = lengths(prepared.linearize(origin(space))[1]) * typical_size(space.start)
        kept = lengths(outcome.slopes) * abs(theta) / xp.where(first > 0, first, np.nan)
        most = xp.minimum(xp.nan_to_num(kept).max(), 1)
        is_faint = _is_outward(problem, theta) & (kept < rounding_margin() * most)

        def is_no_worse() -> Array | np.bool_:
            """Past a true minimum the criterion rises by more than its rounding."""
            there = prepared.moments(clip(theta * (1 + is_faint), problem.box))
            before, after = (lengths(outcome.whitener @ x) for x in (outcome.moments, there))
            size = lengths(abs(outcome.whitener) @ (abs(theta) @ abs(outcome.slopes)))
            return ~(after > before + rounding_margin() * (before + size)) | xp.isinf(after)

        return both(is_faint.any(), is_no_worse)

    is_due = _may_have_faded(problem, outcome)
    return rarely(is_due, look, np.False_) if may(is_due) else is_due


def judged(prepared: ModelProblem, outcome: Outcome, is_handed_over: bool) -> Judged:
    """The device's verdict. Unless a doubtful fit `is_handed_over`, its status must tell."""
    problem, seen = jax.lax.stop_gradient((prepared, outcome))
    is_doubtful = may_be_collinear(problem, seen) | is_lost_at_identity(problem, seen)
    is_doubtful |= is_stuck(problem, seen) | _may_have_faded(problem, seen)
    is_doubtful |= is_one_of(seen.status, Status.NON_FINITE, Status.NON_FINITE_DERIVATIVE)
    if problem.fault is not None:
        is_doubtful |= problem.fault > 0
    is_doubtful |= blindness.may_hide_a_row(problem, seen) | blindness.may_be_pinned(problem, seen)
    if seen.blindness is not None:  # which only the host can put into words
        is_doubtful, outcome = (
            is_doubtful | seen.blindness.is_found,
            outcome._replace(blindness=None),
        )
    is_sound = is_converged(seen.status)
    is_exact = not problem.settings.is_derivative_free
    if is_exact and is_handed_over and problem.is_simulated and not problem.may_jump:
        is_doubtful |= rarely(
            is_sound,
            lambda: jumps.is_at_odds(problem, seen, problem.moments, seen.slopes),
            np.True_,
        )
    elif is_exact and (problem.may_jump or problem.is_simulated):
        is_rough = rarely(is_sound, lambda: jumps.is_suspect(problem, seen), np.True_)
        is_doubtful |= is_rough
        outcome = failed(outcome, Status.NOT_DIFFERENTIABLE, is_sound & is_rough)
    if is_handed_over:
        return Judged(outcome, is_doubtful)
    if problem.by_rows and problem.settings.is_efficient:
        is_constant = abs(seen.j_statistic / problem.n - 1) < rounding_margin()
        outcome = failed(outcome, Status.SINGULAR_COVARIANCE, is_constant)
    runs_off = has_faded(problem, seen, lambda: problem)
    return Judged(failed(outcome, Status.DIVERGED, runs_off), is_doubtful)
