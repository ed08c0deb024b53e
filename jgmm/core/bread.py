"""The bread of the sandwich, (G'WG)^-1 G'W, which turns a change in g into one in the estimate."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jgmm.core.criteria import WeightedPoint
from jgmm.core.problem import Problem
from jgmm.core.views.penalized import widened
from jgmm.execution.driver import dot, xp
from jgmm.execution.precision import rank_tolerance
from jgmm.numerics.linalg import Orthogonal, orthogonalize
from jgmm.solvers.criterion import sum_of_squares
from jgmm.status import is_converged

if TYPE_CHECKING:
    from jgmm.core.outcome import Outcome


def decompose(point: "WeightedPoint | Outcome", whitener: Array, tolerance: float) -> Orthogonal:
    """An orthonormal basis of the whitened slopes, so that G'WG is never formed."""
    local = sum_of_squares(point.moments, point.slopes, whitener)
    return orthogonalize(local.slopes, local.residual, local.sizes, tolerance)


def bread_from(orthogonal: Orthogonal, whitener: Array) -> Array:
    return dot(orthogonal.combinations.T, dot(orthogonal.basis, whitener))


def bread_at(point: "WeightedPoint | Outcome") -> Array:
    """With a row for each of the solver's coordinates."""
    if isinstance(point, WeightedPoint) or (extra := point.penalty_slopes) is None:
        return bread_from(decompose(point, point.whitener, rank_tolerance()), point.whitener)
    joined = point._replace(
        moments=xp.concatenate([point.moments, 0 * extra[0]]),
        slopes=xp.concatenate([point.slopes, extra], axis=1),
        whitener=widened(point.whitener, extra.shape[1]),
        penalty_slopes=None,
    )
    return bread_at(joined)[:, : len(point.moments)]


def bread_of(outcome: "Outcome") -> Array:
    """With a row for each free parameter, of which constraints may leave fewer coordinates."""
    return bread_at(outcome) if outcome.turns is None else outcome.turns.T @ bread_at(outcome)


def bread_inside(outcome: "Outcome") -> Array:
    """On the host, the bread of a fit in which each parameter on a bound stays there.

    It is NaN if the fit has failed, or if any other parameter lacks a standard error.
    """
    held = outcome.on_bound if outcome.turns is None else outcome.held
    if held is None:  # a file from before the coordinates' bounds were stored
        held = np.full(len(outcome.slopes), np.nan if outcome.on_bound.any() else 0)
    has_errors = (np.isfinite(outcome.cov.diagonal()) | outcome.on_bound).all()
    moves = 1 - held[:, None].astype(outcome.slopes.dtype)
    extra = None if outcome.penalty_slopes is None else moves * outcome.penalty_slopes
    bread = bread_at(outcome._replace(slopes=moves * outcome.slopes, penalty_slopes=extra))
    return bread if has_errors and is_converged(outcome.status) else np.nan * bread


def errors_covariance(problem: Problem, point: WeightedPoint) -> Array:
    """S as the standard errors use it."""
    if not problem.settings.se.is_computed:
        return xp.full(point.long_run.matrix.shape, np.nan, point.long_run.matrix.dtype)
    if problem.settings.se_covariance is None:
        return sampled_part(problem, point.long_run.matrix)
    return sampled_part(problem, problem.for_errors().covariance(point.theta, point.moments).matrix)


def sampled_part(problem: Problem, array: Array) -> Array:
    """With zeros where the last axis stands for a penalty, which is the same in every sample."""
    if not problem.penalty_count:
        return array
    return xp.where(
        np.arange(count := len(problem.names)) < count - problem.penalty_count, array, 0
    )
