"""The bread of the sandwich, (G'WG)^-1 G'W, which turns a change in g into one in the estimate."""

from typing import TYPE_CHECKING

from jax import Array

from jgmm.core.criteria import WeightedPoint
from jgmm.core.problem import Problem
from jgmm.execution.driver import dot
from jgmm.execution.precision import rank_tolerance
from jgmm.numerics.linalg import Orthogonal, orthogonalize
from jgmm.solvers.criterion import sum_of_squares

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


def errors_covariance(problem: Problem, point: WeightedPoint) -> Array:
    """S as the standard errors use it."""
    if problem.settings.se_covariance is None:
        return point.long_run.matrix
    return problem.for_errors().covariance(point.theta, point.moments).matrix
