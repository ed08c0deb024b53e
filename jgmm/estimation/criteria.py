"""The criteria that the solver minimises: a fixed weight, a moving weight, a likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jgmm.covariance.long_run import LongRun
from jgmm.estimation.differences import linearize
from jgmm.estimation.problem import Problem
from jgmm.numerics.floats import epsilon
from jgmm.numerics.linalg import nonzero, whiten
from jgmm.solvers.criterion import Criterion, Local, Localize, sum_of_squares


class Stage(NamedTuple):
    """A point, with the weight that belongs to it and the covariance there."""

    theta: Array
    moments: Array
    slopes: Array
    whitener: Array  # the weight is whitener' whitener
    long_run: LongRun


class Evaluation(NamedTuple):
    """What a criterion whose weight moves with the parameters measures at a point."""

    stage: Stage
    local: Local
    multipliers: Array


def of_evaluations(
    value: Callable[[Array], Array], measure: Callable[[Array], Evaluation]
) -> Criterion:
    return Criterion(value, measure, lambda evaluation: evaluation.local)


def weighted_by(whitener: Array) -> Localize:
    return lambda measured: sum_of_squares(measured[0], measured[1], whitener)


def fixed_weight(problem: Problem, whitener: Array) -> Criterion:
    return Criterion(
        value=lambda theta: jnp.sum((whitener @ problem.moments(theta)) ** 2) / 2,
        measure=lambda theta: linearize(problem, theta),
        localize=weighted_by(whitener),
    )


def _regular_whitener(matrix: Array) -> Array:
    whitening = whiten(matrix)
    return jnp.where(whitening.is_regular, whitening.matrix, jnp.nan)


def continuously_updated(problem: Problem) -> Criterion:
    """Kleibergen's (2005) D, the slopes less their projection on g, gives the exact gradient."""

    def value(theta: Array) -> Array:
        moments = problem.moments(theta)
        whitener = _regular_whitener(problem.covariance(theta, moments).matrix)
        return jnp.sum((whitener @ moments) ** 2) / 2

    def measure(theta: Array) -> Evaluation:
        moments, slopes = linearize(problem, theta)
        long_run = problem.covariance(theta, moments)
        whitener = _regular_whitener(long_run.matrix)
        direction = (whitener @ moments) @ whitener
        local = sum_of_squares(
            moments, slopes - problem.shared_slopes(theta, direction, None), whitener
        )
        return Evaluation(Stage(theta, moments, slopes, whitener, long_run), local, direction)

    return of_evaluations(value, measure)


def likelihood(problem: Problem) -> Criterion:
    """Climb the likelihood, since a root of the score may be a saddle point or a minimum.

    Steps are Newton's where the likelihood is concave and those of Berndt, Hall, Hall and Hausman
    (1974) elsewhere.
    """

    def value(theta: Array) -> Array:
        return -problem.log_likelihood(theta)

    def measure(theta: Array) -> Evaluation:
        score, hessian = linearize(problem, theta)
        long_run = problem.covariance(theta, score)
        guide = jnp.diag(nonzero(epsilon(0.5) * jnp.diagonal(long_run.matrix)))
        metric = jnp.where(whiten(-hessian).is_regular, -hessian, long_run.matrix + guide)
        whitener = whiten(metric).matrix
        local = sum_of_squares(score, -metric, whitener)._replace(value=value(theta))
        local = local._replace(slopes=jnp.where(jnp.isfinite(hessian.sum()), local.slopes, jnp.nan))
        return Evaluation(Stage(theta, score, hessian, whitener, long_run), local, score)

    return of_evaluations(value, measure)
