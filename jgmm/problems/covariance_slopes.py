"""How S moves with the parameters, for CUE, the K test and Windmeijer's correction.

By default JAX differentiates S, or a fit without derivatives takes differences of it. A covariance
may opt into a shortcut: where S is a quadratic form in rows whose slopes are at hand, its slopes
are read off the joint covariance of those rows and their slopes.
"""

import functools
from typing import TYPE_CHECKING

import jax
from jax import Array

from jgmm.core.sampling import slopes_of
from jgmm.covariance.covariance import long_run_of, shortcuts_of
from jgmm.evaluators.terms import Terms
from jgmm.execution.compilation import evaluation
from jgmm.execution.derivatives import slopes_in_turn
from jgmm.execution.driver import xp

if TYPE_CHECKING:
    from jgmm.problems.base import ModelProblem
    from jgmm.problems.rows import RowProblem


def differentiated(problem: "ModelProblem", theta: Array) -> Array:
    """The derivative of any S in each parameter."""
    if _takes_differences(problem):
        return slopes_of(functools.partial(_matrix, problem), problem, theta)
    return _exact_slopes(problem.pinned_at(theta), theta)


def _takes_differences(problem: "ModelProblem") -> bool:
    return problem.settings.is_derivative_free or not problem.is_traceable


def _matrix(problem: "ModelProblem", theta: Array) -> Array:
    return problem.covariance(theta, problem.moments(theta)).matrix


@evaluation
def _exact_slopes(problem: "ModelProblem", theta: Array) -> Array:
    return slopes_in_turn(functools.partial(_matrix, problem), theta)


def _adds_row_squares(problem: "RowProblem") -> bool:
    """Whether S is the uncentred mean of u u', whose slopes are a mean over the rows too."""
    covariance = problem.settings.covariance
    is_plain = not (getattr(covariance, "center", False) or problem.has_borrowed_error)
    is_exact = not problem.settings.is_derivative_free
    return shortcuts_of(covariance).adds_row_squares and is_plain and is_exact


def _is_quadratic(problem: "RowProblem", bandwidth: Array | None) -> bool:
    offered = shortcuts_of(problem.settings.covariance)
    is_fixed = bandwidth is not None or not offered.chooses_bandwidth
    return offered.is_quadratic and is_fixed and not problem.has_borrowed_error


def _from_rows(
    problem: "RowProblem", theta: Array, mix: Array, bandwidth: Array | None
) -> Array | None:
    """cov(G, mix @ g), with the parameters first. None if the rows cannot give it."""
    if not _is_quadratic(problem, bandwidth):
        return None
    is_exact = not problem.settings.is_derivative_free
    rows = problem.row_slopes(theta) if is_exact else slopes_of(problem.series, problem, theta)
    if rows is None:
        return None
    covariance, count = problem.settings.covariance, len(problem.names)
    mixed = mix @ problem.series(theta)
    stacks = (xp.concatenate([slopes, mixed]) for slopes in rows)
    joint = [long_run_of(covariance, each, problem.sample, bandwidth).matrix for each in stacks]
    return xp.stack(joint)[:, :count, count:]


def _by_own_form(problem: "RowProblem", theta: Array) -> Array:
    is_pooled = shortcuts_of(problem.settings.covariance).pools_residuals
    if is_pooled and not (problem.has_borrowed_error or _takes_differences(problem)):
        return problem.homoskedastic_slopes(theta)
    return differentiated(problem, theta)


def of_rows(problem: "RowProblem", theta: Array) -> Array:
    """The derivative of S in each parameter."""
    half = _from_rows(problem, theta, xp.eye(len(problem.names)), None)
    return _by_own_form(problem, theta) if half is None else half + half.swapaxes(1, 2)


def along(problem: "RowProblem", theta: Array, direction: Array) -> Array:
    """The derivative of S @ direction in each parameter."""
    if not _adds_row_squares(problem):
        return of_rows(problem, theta) @ direction
    first = problem.paired_slopes(Terms.slopes_by_moments, theta, direction)
    return first + problem.paired_slopes(Terms.moments_by_slopes, theta, direction)


def shared(problem: "RowProblem", theta: Array, direction: Array, bandwidth: Array | None) -> Array:
    """cov(G, g) @ direction, or at least its symmetric part."""
    if _adds_row_squares(problem):
        return problem.paired_slopes(Terms.slopes_by_moments, theta, direction)
    if (found := _from_rows(problem, theta, direction[None], bandwidth)) is not None:
        return found[..., 0]
    if _is_quadratic(problem, bandwidth):
        return _reweighted(problem.pinned_at(theta), theta, direction, bandwidth)
    return _by_own_form(problem, theta) @ direction / 2


@evaluation
def _reweighted(
    problem: "RowProblem", theta: Array, direction: Array, bandwidth: Array | None
) -> Array:
    """For a quadratic form the answer is one weighted mean of the rows' slopes."""

    def half_variance(combined: Array) -> Array:
        covariance = problem.settings.covariance
        return long_run_of(covariance, combined[None], problem.sample, bandwidth).matrix[0, 0] / 2

    shares = jax.grad(half_variance)(direction @ problem.series(theta))
    return problem.with_multipliers(problem.n * shares).linearize(theta)[1]
