"""The covariance of the estimate, under each choice of `se`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgmm.covariance.long_run import clustered
from jgmm.estimation.criteria import Stage
from jgmm.estimation.implicit import differentiable
from jgmm.estimation.problem import Problem
from jgmm.estimation.steps import Search
from jgmm.estimation.weights import weight_from
from jgmm.numerics.derivatives import slopes_in_turn
from jgmm.numerics.floats import epsilon
from jgmm.numerics.linalg import Orthogonal, dot, orthogonalize
from jgmm.solvers.criterion import sum_of_squares


def decompose(stage: Stage, whitener: Array, tolerance: Any) -> Orthogonal:
    local = sum_of_squares(stage.moments, stage.slopes, whitener)
    return orthogonalize(local.slopes, local.residual, local.sizes, tolerance)


def bread(orthogonal: Orthogonal, whitener: Array) -> Array:
    """(G'WG)^-1 G'W."""
    return dot(orthogonal.combinations.T, dot(orthogonal.basis, whitener))


def _bread_at(stage: Stage) -> Array:
    return bread(decompose(stage, stage.whitener, epsilon(0.75)), stage.whitener)


def errors_covariance(problem: Problem, stage: Stage) -> Array:
    """S as the standard errors use it."""
    if problem.settings.se_covariance is None:
        return stage.long_run.matrix
    return problem.for_errors().covariance(stage.theta, stage.moments).matrix


def windmeijer(problem: Problem, found: Search) -> Array:
    """Windmeijer (2005): V2 + D V2 + V2 D' + D V1 D', with D the response to the first estimate.

    Written as one sandwich, it also holds for diagonal weights.
    """
    first, last = found.first, found.last

    def weighted(theta: Array) -> Array:
        matrix = problem.covariance(theta, problem.moments(theta)).matrix
        whitener = weight_from(problem.settings, matrix).matrix
        return last.slopes @ ((whitener @ last.moments) @ whitener)

    combinations = decompose(last, last.whitener, epsilon(0.75)).combinations
    response = -combinations.T @ (combinations @ slopes_in_turn(weighted, first.theta).T)
    influence = _bread_at(last) + response @ _bread_at(first)
    return influence @ errors_covariance(problem, first) @ influence.T / problem.n


def misspecified(problem: Any, found: Search) -> Array:
    """The sum of squares of each row's or cluster's exact influence on the estimate.

    The influence runs through g, G and every W, so this is the variance of Hall and Inoue (2003)
    and of Hansen and Lee (2021), which does not assume that g is zero in the population.
    """
    sample = problem.sample
    frequency = jnp.ones(sample.rows) if sample.frequency is None else sample.frequency
    fixed = lax.stop_gradient(found)

    def estimate(frequency: Array) -> Array:
        return differentiable(problem.with_frequency(frequency).prepared(), fixed).last.theta

    pull_back = jax.vjp(estimate, frequency)[1]
    influence = lax.map(lambda axis: pull_back(axis)[0], jnp.eye(problem.space.count))
    influence = influence * jnp.sqrt(frequency)
    clusters = sample.clusters if problem.settings.se_covariance is None else sample.se_clusters
    return clustered(influence, clusters) if clusters else influence @ influence.T
