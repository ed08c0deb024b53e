"""Criteria in the form that a solver takes: g'Wg at a fixed weight, or a method's own."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array
from jax.tree_util import Partial

from jgmm.core import sampling
from jgmm.core.problem import Problem
from jgmm.core.sampling import linearize
from jgmm.covariance.covariance import LongRun
from jgmm.solvers.criterion import Criterion, Local, Sampling, sum_of_squares

P = TypeVar("P", bound=Problem)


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


def of_evaluations(
    problem: P,
    value: Callable[[P, Array], Array],
    measure: Callable[[P, Array], Evaluation],
    sampled: Sampling,
) -> Criterion:
    """A criterion whose weight moves, from its value and its `Evaluation` at a point.

    The vector of `sampled` is not g, so G is measured afresh where its solver ends.
    """
    measured = Partial(measure, problem)
    sampled = sampled._replace(measured=lambda theta, *_: measured(theta))
    return Criterion(
        Partial(value, problem), measured, Partial(_local_of), _if_wanted(problem, sampled)
    )


def _if_wanted(problem: Problem, sampled: Sampling) -> Sampling | None:
    return sampled if problem.settings.is_derivative_free else None


def _half_square(moments: Partial, whitener: Array, theta: Array) -> Array:
    return ((whitener @ moments(theta)) ** 2).sum() / 2


def _weighted(whitener: Array, measured: tuple[Array, Array]) -> Local:
    return sum_of_squares(measured[0], measured[1], whitener)


def least_squares(
    problem: Problem,
    moments: Partial,
    linearized: Partial,
    whitener: Array,
    noise: Callable[[Array, Array], Array],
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
