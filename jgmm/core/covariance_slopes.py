"""How S moves with the parameters, for CUE, the K test and Windmeijer's correction.

Where S is a quadratic form in rows whose slopes are at hand, it is read off their joint covariance.
Otherwise JAX differentiates S. A fit without derivatives takes differences of the same things.
"""

import functools
from typing import TypeGuard

import jax
from jax import Array

from jgmm.core.problem import Problem
from jgmm.core.sampling import slopes_of
from jgmm.evaluators.terms import Terms
from jgmm.execution.compilation import evaluation
from jgmm.execution.derivatives import slopes_in_turn
from jgmm.execution.driver import xp
from jgmm.problems.rows import RowProblem


def _has_pairs(problem: Problem) -> TypeGuard[RowProblem]:
    covariance = problem.settings.covariance
    is_singly = covariance._takes_rows_singly and not getattr(covariance, "center", False)
    is_exact = not problem.settings.is_derivative_free
    return (
        isinstance(problem, RowProblem)
        and is_singly
        and is_exact
        and not problem.has_borrowed_error
    )


def _is_quadratic(problem: Problem, bandwidth: Array | None) -> TypeGuard[RowProblem]:
    is_quadratic = problem.settings.covariance._is_quadratic(bandwidth is not None)
    return isinstance(problem, RowProblem) and is_quadratic and not problem.has_borrowed_error


def _from_rows(problem: Problem, theta: Array, mix: Array, bandwidth: Array | None) -> Array | None:
    """cov(G, mix @ g), with the parameters first."""
    if not _is_quadratic(problem, bandwidth):
        return None
    is_exact = not problem.settings.is_derivative_free
    rows = problem.row_slopes(theta) if is_exact else slopes_of(problem.series, problem, theta)
    if rows is None:
        return None
    covariance, count = problem.settings.covariance, len(problem.names)
    mixed = mix @ problem.series(theta)
    stacks = (xp.concatenate([slopes, mixed]) for slopes in rows)
    joint = [covariance._of_series(stack, problem.sample, bandwidth).matrix for stack in stacks]
    return xp.stack(joint)[:, :count, count:]


def covariance_slopes(problem: Problem, theta: Array) -> Array:
    """The derivative of S in each parameter."""
    half = _from_rows(problem, theta, xp.eye(len(problem.names)), None)
    return _differentiated(problem, theta) if half is None else half + half.swapaxes(1, 2)


def slopes_along(problem: Problem, theta: Array, direction: Array) -> Array:
    """The derivative of S @ direction in each parameter."""
    if not _has_pairs(problem):
        return covariance_slopes(problem, theta) @ direction
    first = problem.paired_slopes(Terms.slopes_by_moments, theta, direction)
    return first + problem.paired_slopes(Terms.moments_by_slopes, theta, direction)


def shared_slopes(
    problem: Problem, theta: Array, direction: Array, bandwidth: Array | None
) -> Array:
    """cov(G, g) @ direction, or at least its symmetric part. `bandwidth` holds an automatic one."""
    if _has_pairs(problem):
        return problem.paired_slopes(Terms.slopes_by_moments, theta, direction)
    if (found := _from_rows(problem, theta, direction[None], bandwidth)) is not None:
        return found[..., 0]
    if _is_quadratic(problem, bandwidth):
        return _reweighted(problem.pinned_at(theta), theta, direction, bandwidth)
    return _differentiated(problem, theta) @ direction / 2


def _matrix(problem: Problem, theta: Array) -> Array:
    return problem.covariance(theta, problem.moments(theta)).matrix


def _differentiated(problem: Problem, theta: Array) -> Array:
    if problem.settings.is_derivative_free or not problem.is_traceable:
        return slopes_of(functools.partial(_matrix, problem), problem, theta)
    if isinstance(problem, RowProblem) and not problem.has_borrowed_error:
        own = problem.settings.covariance._slopes_of_rows(problem, theta)
        if own is not None:
            return own
    return _exact_slopes(problem.pinned_at(theta), theta)


@evaluation
def _exact_slopes(problem: Problem, theta: Array) -> Array:
    return slopes_in_turn(functools.partial(_matrix, problem), theta)


@evaluation
def _reweighted(
    problem: RowProblem, theta: Array, direction: Array, bandwidth: Array | None
) -> Array:
    """For a quadratic form the answer is one weighted mean of the rows' slopes."""

    def half_variance(combined: Array) -> Array:
        covariance = problem.settings.covariance
        return covariance._of_series(combined[None], problem.sample, bandwidth).matrix[0, 0] / 2

    shares = jax.grad(half_variance)(direction @ problem.series(theta))
    return problem.with_multipliers(problem.n * shares).linearize(theta)[1]
