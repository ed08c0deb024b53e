"""What a whole fit in one tuned program is held to: g, G and S at the point where it ended."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jgmm.core.criteria import WeightedPoint
from jgmm.core.methods.tilting import tilted
from jgmm.core.outcome import Outcome
from jgmm.core.problem import Problem
from jgmm.execution.checking.claims import Claim
from jgmm.execution.driver import diagonal, hosting, xp


def _compared(problem: Problem, moments: Array, slopes: Array, covariance: Array) -> list[Array]:
    """g is near zero at an estimate, so its rounding is judged beside the moments' spread."""
    sized = moments + xp.nan_to_num(xp.sqrt(abs(diagonal(covariance))))
    return [sized, covariance] + [slopes] * (not problem.settings.is_derivative_free)


def _evaluated(problem: Problem, theta: Array, is_tilted: bool) -> list[Array]:
    prepared: Any = problem.prepared()
    if is_tilted:
        point = tilted(prepared).measure(theta).point
        return _compared(problem, point.moments, point.slopes, point.long_run.matrix)
    if problem.settings.is_derivative_free:
        moments = slopes = prepared.moments(theta)
    else:
        moments, slopes = prepared.linearize(theta)
    return _compared(problem, moments, slopes, prepared.covariance(theta, moments).matrix)


def _claim(problem: Problem, theta: Array, reported: list[Array], is_last: bool) -> Claim:
    is_tilted = is_last and problem.settings.is_tilted and not problem.is_likelihood
    function = functools.partial(_evaluated, is_tilted=is_tilted)
    return Claim(lambda: reported, function, (problem, theta))


@hosting()
def of_point(problem: Problem, point: WeightedPoint, is_last: bool) -> Claim:
    """For a search that ended at this point. Unless it `is_last`, its weights were fixed."""
    reported = _compared(problem, point.moments, point.slopes, point.long_run.matrix)
    return _claim(problem, point.theta, reported, is_last)


@hosting()
def of_outcome(problem: Problem, outcome: Outcome) -> Claim:
    """For a finished fit, whose numbers are in the user's own moments."""
    space, outcome = jax.tree.map(np.asarray, (problem.space, outcome))
    reported = _compared(problem, outcome.moments, outcome.slopes, outcome.moment_cov)
    return _claim(problem.replace(basis=None), space.free_in(outcome.values), reported, True)
