"""A problem as a solver without derivatives sees it, and the slopes that differences give."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jgmm.core.problem import Problem
from jgmm.core.views.penalized import with_penalty
from jgmm.execution.driver import each, once, xp
from jgmm.execution.precision import real
from jgmm.numerics.linalg import whiten
from jgmm.solvers.criterion import Sampling, sum_of_squares, typical_size
from jgmm.solvers.derivative_free import DerivativeFree

_ASSUMED_ERROR = 0.01  # of a moment whose own is unknown, as a share of its size; a judgement


def assumed_errors(problem: Problem) -> Array:
    ones = xp.ones(len(problem.names), real())
    return _ASSUMED_ERROR * (ones if problem.target is None else typical_size(problem.target))


def positive_errors(problem: Problem, errors: Array) -> Array:
    return xp.where(errors > 0, errors, assumed_errors(problem))


def noise_of(problem: Problem, theta: Array, moments: Array) -> Array:
    """Roughly the covariance of g, with a positive diagonal."""
    noise = problem.rough_covariance(theta, moments) / problem.n
    is_known = xp.diagonal(noise) > 0
    return xp.where(is_known & is_known[:, None], noise, xp.diag(assumed_errors(problem) ** 2))


def of_squares(
    problem: Problem,
    moments: Callable[[Array], Array],
    whitener: Array,
    noise: Callable[[Array, Array], Array],
) -> Sampling:
    def sample(theta: Array) -> tuple[Array, Array]:
        found = moments(theta)
        return ((whitener @ found) ** 2).sum() / 2, found

    return Sampling(
        sample=sample,
        model=lambda _, found, slopes: (sum_of_squares(found, slopes, whitener), whitener),
        noise=noise,
        measured=lambda _, found, slopes: (found, slopes),
        at_each=problem.at_each,
    )


def of_whitened(problem: Problem, residual: Callable[[Array], Array]) -> Sampling:
    """For moments that carry their own optimal weight."""
    identity = xp.eye(len(problem.names), dtype=real())
    return of_squares(problem, residual, identity, lambda *_: identity / problem.n)


def of_moments(problem: Problem) -> Sampling:
    identity = xp.eye(len(problem.names), dtype=real())
    return of_squares(problem, problem.moments, identity, lambda *both: noise_of(problem, *both))


def _stencil(problem: Problem, theta: Array) -> Any:
    problem, solver = with_penalty(problem), problem.settings.solver
    solver = solver if isinstance(solver, DerivativeFree) else DerivativeFree()
    noise = noise_of(problem, theta, problem.moments(theta))
    whitening = whiten(noise)
    whitener = xp.where(
        whitening.is_regular, whitening.matrix, xp.diag(xp.rsqrt(xp.diagonal(noise)))
    )
    sampling = of_squares(problem, problem.moments, whitener, lambda *_: noise)
    return solver._differencer(sampling, problem.box, problem.settings.keeps_old_steps).stencil_at(
        theta
    )


def linearize(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """g and its slopes, in the way that the solver calls for."""
    if not problem.settings.is_derivative_free:
        return problem.linearize(theta)
    moments, stencil = _stencil(problem, theta)
    return moments[: len(problem.names)], stencil.slopes[:, : len(problem.names)]


def slopes_of(function: Callable[[Array], Array], problem: Problem, theta: Array) -> Array:
    """Of any function of the parameters, between the points that suit g."""
    stencil, function = _stencil(problem, theta)[1], once(function)
    return stencil.slopes_of(each(function, stencil.upper) - each(function, stencil.lower))
