"""The continuously updated estimator, which minimises g'S(theta)^-1 g / 2.

See Hansen, Heaton and Yaron (1996). The exact gradient is D'S^-1 g, with Kleibergen's (2005)
D_j = G_j - cov(G_j, g) S^-1 g: the slopes less their projection on g.
"""

import functools

import jax
import numpy as np
from jax import Array

from jgmm.core import sampling, steps
from jgmm.core.criteria import Evaluation, WeightedPoint, of_evaluations
from jgmm.core.implicit import point_at, solution
from jgmm.core.methods.stepped import Stepped, as_root
from jgmm.core.problem import Problem
from jgmm.core.sampling import linearize
from jgmm.core.steps import Search
from jgmm.core.views.penalized import with_penalty
from jgmm.core.weights import reweighted
from jgmm.execution.driver import xp
from jgmm.numerics.linalg import whiten
from jgmm.solvers.criterion import Criterion, sum_of_squares


class CUE(Stepped):
    """It starts from the two-step estimate."""

    name, is_acronym, moves_weight = "cue", True, True

    def searches_on(self, problem: Problem) -> bool:
        return not problem.is_root

    def second_search(self, problem: Problem, found: Search) -> Search:
        return steps.moving_weight(problem, _criterion(problem), found)

    def criterion(self, problem: Problem, whitener: Array) -> Criterion:
        return _criterion(with_penalty(problem))

    def differentiable(self, problem: Problem, found: Search) -> Search:
        if problem.is_root:
            return as_root(problem, found)
        last = found.last
        point = point_at(problem, solution(_gradient, problem, last.whitener, last), last.whitener)
        return found._replace(last=reweighted(problem, point))


def _gradient(problem: Problem, _: Array, theta: Array) -> Array:
    return jax.jacfwd(functools.partial(_value, problem))(theta)


def _criterion(problem: Problem) -> Criterion:
    whitened = sampling.of_whitened(problem, functools.partial(_updated_residual, problem))
    return of_evaluations(problem, _value, _updated_measure, whitened)


def _regular_whitener(matrix: Array) -> Array:
    whitening = whiten(matrix)
    return xp.where(whitening.is_regular, whitening.matrix, np.nan)


def _updated_residual(problem: Problem, theta: Array) -> Array:
    moments = problem.moments(theta)
    return _regular_whitener(problem.covariance(theta, moments).matrix) @ moments


def _value(problem: Problem, theta: Array) -> Array:
    return (_updated_residual(problem, theta) ** 2).sum() / 2


def _updated_measure(problem: Problem, theta: Array) -> Evaluation:
    moments, slopes = linearize(problem, theta)
    long_run = problem.covariance(theta, moments)
    whitener = _regular_whitener(long_run.matrix)
    direction = (whitener @ moments) @ whitener
    is_exact = not problem.settings.is_derivative_free
    shared = problem.shared_slopes(theta, direction, None) if is_exact else 0
    local = sum_of_squares(moments, slopes - shared, whitener)
    return Evaluation(WeightedPoint(theta, moments, slopes, whitener, long_run), local, direction)
