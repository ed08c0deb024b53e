"""What a fit of statistics may be warned of, although it has an estimate. Both drivers judge it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.covariance.covariance import traits_of
from jgmm.execution.driver import diagonal, dot, xp
from jgmm.problems.doubts.draw_noise import Noise

if TYPE_CHECKING:
    from jgmm.problems.base import ModelProblem

# They add up, and a study stores them among its remarks.
FEW_DRAWS, NEAR_SINGULAR, FAR_RESAMPLES = 4, 8, 16

# All are judgements.
_FAR, _FAR_EACH = 100, 10  # a criterion above the first, plus the second for each statistic
_THIN = 0.01  # an eigenvalue of the statistics' correlations
_RIGID = 0.1  # a statistic's relative simulated error, over the geometric mean of all
_MISSED = 30  # standard errors, by which such a statistic must be missed
_MOST_SHORTFALL = 0.1  # of a standard error, that goes without a warning; a judgement


class Cautioned(NamedTuple):
    outcome: Outcome
    marks: Array | np.integer
    noise: Noise | None = None


def pulls_of(outcome: Outcome) -> Array:
    """How hard the weight pulls on each statistic, per standard error of it."""
    residual = dot(outcome.whitener, outcome.moments)
    return dot(residual, outcome.whitener) * xp.sqrt(diagonal(outcome.moment_cov))


def _is_near_singular(problem: "ModelProblem", outcome: Outcome) -> Array | np.bool_:
    """Whether the inverse of Omega makes a huge criterion of a gap where Omega all but vanishes.

    A small eigenvalue alone is no fault: the autocovariances of a persistent series have one too.
    With t the gaps in standard errors and R their correlations, t'R^-1 t / t'R^-2 t is a mean of
    the eigenvalues of R, each weighted by its part in the criterion.
    """
    if not problem.settings.is_efficient or problem.is_just_identified:
        return np.False_
    criterion = (dot(outcome.whitener, outcome.moments) ** 2).sum()
    is_thin = criterion < _THIN * (pulls_of(outcome) ** 2).sum()
    errors = xp.sqrt(diagonal(outcome.moment_cov))
    is_missed = abs(outcome.moments) > _MISSED * errors
    relative = errors / (abs(outcome.target) + abs(outcome.moments) + errors)
    is_rigid = (is_missed & (relative < _RIGID * xp.exp(xp.log(relative).mean()))).any()
    is_rigid &= traits_of(problem.settings.covariance).is_simulated
    is_weighted = (outcome.steps > 1) | problem.schedule.first_is_known
    return is_weighted & (is_thin | is_rigid) & (criterion > _FAR + _FAR_EACH * len(errors))


def cautioned(prepared: "ModelProblem", outcome: Outcome, seen: Outcome | None = None) -> Cautioned:
    """Under differentiation, it looks at the outcome as `seen` without its derivative."""
    seen = seen or outcome
    if outcome.target is None or not prepared.has_covariance:
        return Cautioned(outcome, np.int32(0))
    marks = np.int32(NEAR_SINGULAR) * _is_near_singular(prepared, seen)
    return prepared.with_cautions(Cautioned(outcome, marks), seen)


def are_many(absorbed: int, rows: int) -> bool:
    """Whether errors that leave out so many degrees of freedom call for a warning."""
    return bool(1 - absorbed / rows <= (1 - _MOST_SHORTFALL) ** 2)
