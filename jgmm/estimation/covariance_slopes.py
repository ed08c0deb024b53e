"""How S moves with the parameters, for CUE, the K test and Windmeijer's correction.

Where S is a quadratic form in rows whose slopes are at hand, it is read off their joint covariance.
Otherwise JAX differentiates S. A fit without derivatives takes differences of the same things.
"""

import functools
from typing import Any

import jax
from jax import Array

from jgmm.covariance.long_run import long_run
from jgmm.covariance.specs import HAC, Homoskedastic, is_automatic
from jgmm.estimation.problem import Problem, RowProblem
from jgmm.estimation.sampling import slopes_of
from jgmm.execution.compilation import evaluation
from jgmm.execution.derivatives import slopes_in_turn
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import is_tracing


def _is_quadratic(problem: Problem, bandwidth: Array | None) -> bool:
    spec = problem.settings.covariance
    is_adaptive = isinstance(spec, HAC) and (
        spec.prewhiten or (is_automatic(spec) and bandwidth is None)
    )
    return isinstance(problem, RowProblem) and not is_adaptive


def _from_rows(problem: Any, theta: Array, mix: Array, bandwidth: Array | None) -> Array | None:
    """cov(G, mix @ g), with the parameters first."""
    if not _is_quadratic(problem, bandwidth):
        return None
    is_exact = not problem.settings.is_derivative_free
    if not is_exact and isinstance(problem.settings.covariance, Homoskedastic):
        return None
    rows = problem.row_slopes(theta) if is_exact else slopes_of(problem.series, problem, theta)
    if rows is None:
        return None
    spec, count = problem.settings.covariance, len(problem.names)
    if isinstance(spec, Homoskedastic):
        return problem.homoskedastic_slopes(theta) @ mix.T / 2
    mixed = mix @ problem.series(theta)
    stacks = (xp.concatenate([slopes, mixed]) for slopes in rows)
    joint = [long_run(stack, spec, problem.sample, bandwidth=bandwidth).matrix for stack in stacks]
    return xp.stack(joint)[:, :count, count:]


def covariance_slopes(problem: Problem, theta: Array) -> Array:
    """The derivative of S in each parameter."""
    half = _from_rows(problem, theta, xp.eye(len(problem.names)), None)
    return _differentiated(problem, theta) if half is None else half + half.swapaxes(1, 2)


def slopes_along(problem: Problem, theta: Array, direction: Array) -> Array:
    """The derivative of S @ direction in each parameter."""
    if (pair := problem.paired_slopes(theta, direction)) is not None:
        return pair[0] + pair[1]
    return covariance_slopes(problem, theta) @ direction


def shared_slopes(
    problem: Problem, theta: Array, direction: Array, bandwidth: Array | None
) -> Array:
    """cov(G, g) @ direction, or at least its symmetric part. `bandwidth` holds an automatic one."""
    if (pair := problem.paired_slopes(theta, direction)) is not None:
        return pair[0]
    if (found := _from_rows(problem, theta, direction[None], bandwidth)) is not None:
        return found[..., 0]
    is_plain = not isinstance(problem.settings.covariance, Homoskedastic)
    if is_plain and _is_quadratic(problem, bandwidth):
        return _reweighted(_solved_at(problem, theta), theta, direction, bandwidth)
    return _differentiated(problem, theta) @ direction / 2


def _matrix(problem: Problem, theta: Array) -> Array:
    return problem.covariance(theta, problem.moments(theta)).matrix


def _differentiated(problem: Problem, theta: Array) -> Array:
    if problem.settings.is_derivative_free:
        return slopes_of(functools.partial(_matrix, problem), problem, theta)
    return _exact_slopes(_solved_at(problem, theta), theta)


def _solved_at(problem: Problem, theta: Array) -> Problem:
    """So that the host's programs do not solve the model again for each slope."""
    if (solving := getattr(problem, "solving", None)) is None or is_tracing():
        return problem
    space = problem.space
    return problem.replace(solving=solving.pinned_at(space.full(theta), space.layout.free))


@evaluation
def _exact_slopes(problem: Problem, theta: Array) -> Array:
    return slopes_in_turn(functools.partial(_matrix, problem), theta)


@evaluation
def _reweighted(problem: Any, theta: Array, direction: Array, bandwidth: Array | None) -> Array:
    """For a quadratic form the answer is one weighted mean of the rows' slopes."""

    def half_variance(combined: Array) -> Array:
        spec = problem.settings.covariance
        return long_run(combined[None], spec, problem.sample, bandwidth=bandwidth).matrix[0, 0] / 2

    shares = jax.grad(half_variance)(direction @ problem.series(theta))
    return problem.with_multipliers(problem.n * shares).linearize(theta)[1]
