"""The bread of the sandwich, (G'WG)^-1 G'W, which turns a change in g into one in the estimate."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jgmm.core.criteria import WeightedPoint
from jgmm.core.problem import Problem
from jgmm.execution.driver import dot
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
    return bread_from(decompose(point, point.whitener, rank_tolerance()), point.whitener)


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
    bread = bread_at(outcome._replace(slopes=moves * outcome.slopes))
    return bread if has_errors and is_converged(outcome.status) else np.nan * bread


def errors_covariance(problem: Problem, point: WeightedPoint) -> Array:
    """S as the standard errors use it."""
    if problem.settings.se_covariance is None:
        return point.long_run.matrix
    return problem.for_errors().covariance(point.theta, point.moments).matrix
