"""The covariance of the estimate, under each choice of `se`."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jgmm.core.covariance_slopes import covariance_slopes, slopes_along
from jgmm.core.criteria import WeightedPoint
from jgmm.core.implicit import differentiable
from jgmm.core.problem import Problem
from jgmm.core.steps import Search
from jgmm.covariance.cluster import clustered
from jgmm.execution.compilation import evaluation
from jgmm.execution.driver import dot, each, xp
from jgmm.execution.precision import rank_tolerance
from jgmm.numerics.linalg import Orthogonal, orthogonalize
from jgmm.problems.rows import RowProblem
from jgmm.solvers.criterion import sum_of_squares


def decompose(point: WeightedPoint, whitener: Array, tolerance: Any) -> Orthogonal:
    local = sum_of_squares(point.moments, point.slopes, whitener)
    return orthogonalize(local.slopes, local.residual, local.sizes, tolerance)


def bread(orthogonal: Orthogonal, whitener: Array) -> Array:
    """(G'WG)^-1 G'W."""
    return dot(orthogonal.combinations.T, dot(orthogonal.basis, whitener))


def bread_at(point: WeightedPoint) -> Array:
    return bread(decompose(point, point.whitener, rank_tolerance()), point.whitener)


def bread_of(outcome: Any) -> Array:
    """That of an `Outcome`, with a row for each free parameter."""
    found = bread_at(WeightedPoint(None, outcome.moments, outcome.slopes, outcome.whitener, None))  # type: ignore[arg-type]
    return found if outcome.turns is None else outcome.turns.T @ found


def errors_covariance(problem: Problem, point: WeightedPoint) -> Array:
    """S as the standard errors use it."""
    if problem.settings.se_covariance is None:
        return point.long_run.matrix
    return problem.for_errors().covariance(point.theta, point.moments).matrix


def factor(problem: Problem) -> Any:
    """The small-sample correction if one is asked for; NaN if there is one cluster."""
    if not isinstance(problem, RowProblem):
        return 1.0
    sample = (problem if problem.settings.se_covariance is None else problem.for_errors()).sample
    correction = sample.correction(problem.space.count) if problem.settings.small_sample else 1.0
    return xp.where(sample.groups > 1, correction, np.nan) if sample.clusters else correction


def windmeijer(problem: Problem, found: Search) -> Array:
    """Windmeijer (2005): V2 + D V2 + V2 D' + D V1 D', with D the response to the first estimate.

    Written as one sandwich, it also holds for diagonal weights.
    """
    first, last = found.first, found.last
    direction = (last.whitener @ last.moments) @ last.whitener
    # W moves by -W dS W, or by the diagonal of that.
    if problem.settings.weighting == "diagonal":
        moved = xp.diagonal(covariance_slopes(problem, first.theta), 0, 1, 2) * direction
    else:
        moved = slopes_along(problem, first.theta, direction)
    response = bread_at(last) @ moved.T
    influence = bread_at(last) + response @ bread_at(first)
    return influence @ errors_covariance(problem, first) @ influence.T / problem.n


@evaluation
def misspecified(problem: RowProblem, found: Search) -> Array:
    """The sum of squares of each row's or cluster's exact influence on the estimate.

    The influence runs through g, G and every W, so this is the variance of Hall and Inoue (2003)
    and of Hansen and Lee (2021), which does not assume that g is zero in the population.
    """
    sample = problem.sample
    frequency = xp.ones(sample.rows) if sample.frequency is None else sample.frequency
    fixed = jax.lax.stop_gradient(found)

    def estimate(frequency: Array) -> Array:
        return differentiable(problem.with_sample(frequency=frequency).prepared(), fixed).last.theta

    pull_back = jax.vjp(estimate, frequency)[1]
    influence = each(lambda axis: pull_back(axis)[0], xp.eye(problem.space.count))
    influence = influence * xp.sqrt(frequency)
    clusters = sample.clusters if problem.settings.se_covariance is None else sample.se_clusters
    return clustered(influence, clusters) if clusters else influence @ influence.T
