"""The criteria that the solver minimises: a fixed weight, a moving weight, a likelihood."""

import functools
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jgmm.core import sampling
from jgmm.core.covariance_slopes import shared_slopes
from jgmm.core.problem import Problem
from jgmm.core.sampling import linearize
from jgmm.covariance.covariance import LongRun
from jgmm.execution.driver import xp
from jgmm.execution.precision import epsilon, rounding_margin
from jgmm.numerics.linalg import nonzero, whiten
from jgmm.problems.rows import RowProblem
from jgmm.solvers.criterion import Criterion, Local, Sampling, sum_of_squares

_SCORE_EPSILONS = 4  # the rounding of a mean score, relative to the rows' spread; a judgement


class WeightedPoint(NamedTuple):
    """A point, with the weight that belongs to it and the covariance there."""

    theta: Array
    moments: Array
    slopes: Array
    whitener: Array  # the weight is whitener' whitener
    long_run: LongRun


class Evaluation(NamedTuple):
    """What a criterion whose weight moves with the parameters measures at a point."""

    point: WeightedPoint
    local: Local
    multipliers: Array


def _local_of(evaluation: Evaluation) -> Local:
    return evaluation.local


def of_evaluations(problem: Problem, value: Any, measure: Any, sampled: Sampling) -> Criterion:
    """The vector of `sampled` is not g, so G is measured afresh where its solver ends."""
    measured = Partial(measure, problem)
    sampled = sampled._replace(measured=lambda theta, *_: measured(theta))
    return Criterion(
        Partial(value, problem), measured, Partial(_local_of), _if_wanted(problem, sampled)
    )


def _if_wanted(problem: Problem, sampled: Sampling) -> Sampling | None:
    return sampled if problem.settings.is_derivative_free else None


def _half_square(moments: Any, whitener: Array, theta: Array) -> Array:
    return ((whitener @ moments(theta)) ** 2).sum() / 2


def _weighted(whitener: Array, measured: Any) -> Local:
    return sum_of_squares(measured[0], measured[1], whitener)


def least_squares(
    problem: Problem, moments: Partial, linearized: Partial, whitener: Array, noise: Any
) -> Criterion:
    """`noise(theta, moments)` is the rough covariance of the moments."""
    return Criterion(
        Partial(_half_square, moments, whitener),
        linearized,
        Partial(_weighted, whitener),
        _if_wanted(problem, sampling.of_squares(problem, moments, whitener, noise)),
    )


def fixed_weight(problem: Problem, whitener: Array) -> Criterion:
    """g'Wg / 2, with W = whitener' whitener (Hansen 1982)."""
    moments, noise = Partial(type(problem).moments, problem), Partial(sampling.noise_of, problem)
    return least_squares(problem, moments, Partial(linearize, problem), whitener, noise)


def _regular_whitener(matrix: Array) -> Array:
    whitening = whiten(matrix)
    return xp.where(whitening.is_regular, whitening.matrix, np.nan)


def continuously_updated(problem: Problem) -> Criterion:
    """g'S(theta)^-1 g / 2 (Hansen, Heaton and Yaron 1996).

    Its exact gradient is D'S^-1 g, with Kleibergen's (2005) D_j = G_j - cov(G_j, g) S^-1 g: the
    slopes less their projection on g.
    """
    whitened = sampling.of_whitened(problem, functools.partial(_updated_residual, problem))
    return of_evaluations(problem, _updated_value, _updated_measure, whitened)


def _updated_residual(problem: Problem, theta: Array) -> Array:
    moments = problem.moments(theta)
    return _regular_whitener(problem.covariance(theta, moments).matrix) @ moments


def _updated_value(problem: Problem, theta: Array) -> Array:
    return (_updated_residual(problem, theta) ** 2).sum() / 2


def _updated_measure(problem: Problem, theta: Array) -> Evaluation:
    moments, slopes = linearize(problem, theta)
    long_run = problem.covariance(theta, moments)
    whitener = _regular_whitener(long_run.matrix)
    direction = (whitener @ moments) @ whitener
    is_exact = not problem.settings.is_derivative_free
    shared = shared_slopes(problem, theta, direction, None) if is_exact else 0
    local = sum_of_squares(moments, slopes - shared, whitener)
    return Evaluation(WeightedPoint(theta, moments, slopes, whitener, long_run), local, direction)


def likelihood(problem: Problem) -> Criterion:
    """Climb the likelihood, since a root of the score may be a saddle point or a minimum.

    Steps are M^-1 g, with g the mean score. Where the likelihood is concave M is minus its Hessian,
    as in Newton's method. Elsewhere M is S, as in Berndt, Hall, Hall and Hausman (1974).
    """

    def sample(theta: Array) -> tuple[Array, Array]:
        return _likelihood_value(problem, theta), problem.moments(theta)

    def model(value: Array, score: Array, hessian: Array) -> tuple[Local, Array]:
        bend = -(hessian + hessian.T) / 2
        metric = xp.where(whiten(bend).is_regular, bend, xp.diag(nonzero(abs(xp.diagonal(bend)))))
        whitener = whiten(metric).matrix
        return sum_of_squares(score, -metric, whitener)._replace(value=value), whitener

    scores = sampling.of_moments(problem)._replace(sample=sample, model=model)
    return of_evaluations(problem, _likelihood_value, _likelihood_measure, scores)


def _likelihood_value(problem: Problem, theta: Array) -> Array:
    return -cast(RowProblem, problem).log_likelihood(theta)


def _likelihood_measure(problem: Problem, theta: Array) -> Evaluation:
    score, hessian = linearize(problem, theta)
    long_run = problem.covariance(theta, score)
    guide = xp.diag(nonzero(rounding_margin() * xp.diagonal(long_run.matrix)))
    metric = xp.where(whiten(-hessian).is_regular, -hessian, long_run.matrix + guide)
    whitener = whiten(metric).matrix
    local = sum_of_squares(score, -metric, whitener)
    # The sum over rows is rounded too, which matters for a parameter near zero.
    rounding = (
        _SCORE_EPSILONS * epsilon() * abs(whitener) @ xp.sqrt(abs(xp.diagonal(long_run.matrix)))
    )
    local = local._replace(
        value=_likelihood_value(problem, theta),
        residual=xp.where(abs(local.residual) <= rounding, 0, local.residual),
        slopes=xp.where(xp.isfinite(hessian.sum()), local.slopes, np.nan),
    )
    return Evaluation(WeightedPoint(theta, score, hessian, whitener, long_run), local, score)
