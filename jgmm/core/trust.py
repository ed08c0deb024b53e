"""Which of a fit's numbers can be trusted: its final status, and the errors that must be NaN."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from jgmm.core.bread import sampled_part
from jgmm.core.problem import Problem
from jgmm.core.steps import Search
from jgmm.core.variances.variance import Sandwich
from jgmm.core.verdict import is_one_of, is_perfect
from jgmm.covariance.covariance import traits_of
from jgmm.execution.driver import diagonal, dot, xp
from jgmm.execution.precision import epsilon, real
from jgmm.numerics.linalg import Whitening, is_indefinite, whiten
from jgmm.status import Status

if TYPE_CHECKING:
    from jgmm.problems.doubts.blindness import Blindness

# Both are judgements.
_LARGEST_ROUNDING = 0.01  # as a share of a standard error, or of a weight
_PINNED = 16  # times its rounding, below which an error is that of an identity
_ENDED = Status.CONVERGED, Status.STALLED, Status.MAX_ITERATIONS, Status.WEIGHTS_CYCLE


class Trust(NamedTuple):
    status: Array
    lacks_error: Array  # for each of the solver's coordinates
    blindness: "Blindness | None"


def trust_in(
    problem: Problem, found: Search, whitening: Whitening, sandwich: Sandwich, cov: Array
) -> Trust:
    """`whitening` is that of S at the estimate, and `cov` is what the variance has given."""
    settings, last, perfect = problem.settings, found.last, is_perfect(found.last)
    inverts_s = not (problem.is_just_identified or settings.is_one_step)
    is_optimal = inverts_s and settings.is_efficient
    is_sound = is_one_of(found.status, Status.CONVERGED)
    is_singular = is_one_of(found.status, Status.SINGULAR_COVARIANCE)

    # A parameter that has no slope on its bound, as a standard deviation at zero, is simply held.
    is_deficient = ((sandwich.scaled.dependent | sandwich.weighted.dependent) & ~found.held).any()
    if inverts_s:
        is_deficient |= found.first_is_deficient

    is_negative = _is_indefinite(problem, last.long_run.matrix, sandwich.meat) & ~perfect
    lacks_error = found.held | is_negative & (diagonal(cov) <= 0)
    if not inverts_s:  # so some errors may stand
        is_negative &= lacks_error.all() | is_singular

    spread = xp.sqrt(abs(diagonal(last.long_run.matrix)))
    is_blurred, cancels = _lost_to_rounding(
        found, sandwich, sampled_part(problem, spread), problem.n
    )
    sight, is_exact = None, perfect
    if settings.se.is_computed:
        sight = problem.blindness(last, sandwich.bread, sandwich.meat, perfect)
    if sight is not None:
        is_blurred, cancels = is_blurred & ~sight.is_blind, cancels & ~sight.is_blind
        lacks_error, is_exact = lacks_error | sight.is_blind, perfect & ~sight.rows_vary
    # Within its own cluster a dummy's moments add up to nothing, so its variance may be none.
    is_spared = cancels & ~whitening.is_regular & ~cancels.all() & (not inverts_s)
    is_imprecise = ((is_blurred | cancels) & ~is_spared).any()
    is_imprecise &= xp.isfinite(problem.small_sample_factor)
    if is_optimal:
        is_imprecise |= epsilon() > _LARGEST_ROUNDING * whitening.conditioning

    rules = [  # of which the later take precedence
        (is_sound & found.held.any(), Status.ON_BOUND),
        (is_sound & _stops_short(problem, found, spread), Status.STALLED),
        (is_sound & is_imprecise, Status.IMPRECISE),
        (is_sound & is_exact, Status.PERFECT_FIT),
    ]
    if problem.is_likelihood:
        rules.append((is_sound & ~_is_concave(found), Status.NOT_A_MAXIMUM))
    if is_optimal and sight is not None:
        rules.append((is_sound & perfect & ~is_exact, Status.SINGULAR_COVARIANCE))
    rules.append((is_one_of(found.status, *_ENDED) & is_deficient, Status.NOT_IDENTIFIED))
    rules.append(((is_sound | is_singular) & is_negative, Status.INDEFINITE_COVARIANCE))
    if problem.fault is not None:
        rules.append((problem.fault > 0, problem.fault))
    status = found.status
    for applies, ruled in rules:
        status = xp.where(applies, ruled, status)
    return Trust(status.astype(xp.int32), lacks_error | is_spared, sight)


def _is_indefinite(problem: Problem, of_weight: Array, of_errors: Array) -> Array:
    found = xp.bool_(False)
    for covariance, matrix in zip(
        problem.settings.covariances, (of_weight, of_errors), strict=False
    ):
        if traits_of(covariance).may_be_indefinite:
            found |= is_indefinite(matrix)
    return found & xp.isfinite(of_weight.sum())


def _is_concave(found: Search) -> Array:
    """Whether the likelihood is, in the parameters that no bound holds."""
    is_inside = ~(found.held | found.held[:, None])
    return whiten(xp.where(is_inside, -found.last.slopes, xp.eye(len(is_inside)))).is_regular


def _stops_short(problem: Problem, found: Search, spread: Array) -> Array | np.bool_:
    """The solver holds a parameter just off a bound at which g is not finite.

    The rest of the way must make no difference, which under a logarithm it does.
    """
    if (box := problem.box) is None:
        return np.False_
    theta = found.last.theta
    left = xp.where(found.held, xp.minimum(theta - box.lower, box.upper - theta), 0)
    return (dot(left, abs(found.last.slopes)) > _LARGEST_ROUNDING * spread / problem.n**0.5).any()


def _lost_to_rounding(
    found: Search, sandwich: Sandwich, spread: Array, n: Array
) -> tuple[Array, Array]:
    """Where rounding reaches a hundredth of a standard error: in the estimate, and in the error."""
    last, bread, variances = found.last, sandwich.bread, abs(diagonal(sandwich.matrix))
    rounding = epsilon() * dot(abs(bread), dot(abs(last.theta), abs(last.slopes)))
    cancellation = epsilon() * dot(abs(bread), spread) ** 2 / n
    counts = ~found.held
    if real() is np.float64:  # a parameter that an identity pins down has no error to compare with
        counts &= n * variances > (_PINNED * rounding) ** 2
    is_blurred = rounding**2 > _LARGEST_ROUNDING**2 * variances
    return is_blurred & counts, (cancellation > 2 * _LARGEST_ROUNDING * variances) & counts
