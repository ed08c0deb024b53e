"""Tests that minimise again at the fit's own weight: D, LM and C."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgmm.estimation.differences import linearize
from jgmm.estimation.outcome import Outcome
from jgmm.estimation.problem import Problem
from jgmm.estimation.search import search
from jgmm.estimation.weights import stated_whitener
from jgmm.inputs.parameters import ParameterSpace
from jgmm.inputs.staging import Staged
from jgmm.numerics.compilation import compiled
from jgmm.numerics.derivatives import value_and_slopes
from jgmm.numerics.floats import epsilon
from jgmm.numerics.linalg import Orthogonal, lengths, orthogonalize, whiten
from jgmm.solvers.criterion import Criterion, Start, sum_of_squares
from jgmm.solvers.minimize import minimize
from jgmm.solvers.specs import GaussNewton
from jgmm.status import Status

_PENALTY = 30.0
_MOST_ROUNDS = 20


class Restricted(NamedTuple):
    distance: Array  # may be negative, if the fit is only a local minimum
    score: Array
    values: Array
    status: Array


def _at_weight(problem: Problem, outcome: Outcome) -> Problem:
    """The one-step problem at the fit's last weight, starting from its estimate."""
    prepared = problem.prepared().with_settings(
        method="one-step", weighting="optimal", se="sandwich", se_covariance=None
    )
    space = prepared.space.with_values(outcome.values)
    return prepared.replace(root=outcome.whitener, space=space, is_likelihood=False)


def _minimum(problem: Problem) -> tuple[Array, Array, Array]:
    """The values of all parameters, n g'Wg and the status."""
    space = problem.space
    if not space.count:
        residual = stated_whitener(problem) @ problem.moments(space.start)
        status = jnp.where(jnp.isfinite(residual.sum()), Status.CONVERGED, Status.NON_FINITE)
        return space.values, problem.n * residual @ residual, status
    found = search(problem)
    status = jnp.where(found.first_is_deficient, Status.NOT_IDENTIFIED, found.status)
    return space.full(found.last.theta), 2 * problem.n * found.value, status


def _unrestricted(problem: Problem, outcome: Outcome, method: str) -> Array:
    if method in ("cue", "el", "et"):  # these do not minimise g'Wg at their own last W
        _, criterion, status = _minimum(problem)
        return jnp.where(status == Status.CONVERGED, criterion, jnp.nan)
    return problem.n * jnp.sum((outcome.whitener @ outcome.moments) ** 2)


def _decomposed(problem: Problem, theta: Array) -> Orthogonal:
    local = sum_of_squares(*linearize(problem, theta), stated_whitener(problem))
    return orthogonalize(local.slopes, local.residual, local.sizes, epsilon(0.75))


@compiled
def restricted_fit(problem: Problem, outcome: Outcome, null: ParameterSpace | Staged) -> Restricted:
    """`null` is the space with more parameters fixed, or a function that must be zero."""
    method, problem = problem.settings.method, _at_weight(problem, outcome)
    if isinstance(null, ParameterSpace):
        values, criterion, status = _minimum(problem.replace(space=null))
    else:
        values, criterion, status = _constrained(problem, null)
    projection = _decomposed(problem, problem.space.with_values(values).start)
    score = jnp.where(
        projection.dependent.any(), jnp.nan, problem.n * jnp.sum(projection.coordinates**2)
    )
    return Restricted(criterion - _unrestricted(problem, outcome, method), score, values, status)


def _constrained(problem: Problem, restriction: Staged) -> tuple[Array, Array, Array]:
    """The method of multipliers, with each restriction measured in its own standard errors."""
    space, whitener, root_n = problem.space, stated_whitener(problem), problem.n**0.5

    def restrictions(theta: Array) -> Array:
        return restriction(space.full(theta))[0]

    response = (
        _decomposed(problem, space.start).combinations
        @ value_and_slopes(restrictions, space.start)[1]
    )
    scaling = whiten(response.T @ response)
    joint = jax.scipy.linalg.block_diag(whitener, _PENALTY * scaling.matrix)

    def solve(carry: Any) -> Any:
        rounds, _, _, theta, shift = carry

        def measure(theta: Array) -> tuple[Array, Array]:
            moments, slopes = linearize(problem, theta)
            gaps, turns = value_and_slopes(restrictions, theta)
            return jnp.concatenate([moments, gaps + shift]), jnp.concatenate(
                [slopes, turns], axis=1
            )

        def value(theta: Array) -> Array:
            stacked = jnp.concatenate([problem.moments(theta), restrictions(theta) + shift])
            return jnp.sum((joint @ stacked) ** 2) / 2

        criterion = Criterion(value, measure, lambda both: sum_of_squares(both[0], both[1], joint))
        specimen = (jnp.zeros(len(joint)), jnp.zeros((space.count, len(joint))))
        end = minimize(
            problem.settings.solver, criterion, Start(theta, specimen, False), problem.box
        )
        gaps = restrictions(end.theta)
        is_close = root_n * lengths(end.remaining) < slack
        status = jnp.where(is_close & jnp.isfinite(end.value), Status.CONVERGED, end.status).astype(
            jnp.int32
        )
        return rounds + 1, root_n * lengths(scaling.matrix @ gaps), status, end.theta, shift + gaps

    slack = epsilon(0.3) if isinstance(problem.settings.solver, GaussNewton) else 0.02
    first = (0, jnp.inf + joint[0, 0], jnp.int32(0), space.start, jnp.zeros(len(scaling.matrix)))
    _, miss, status, theta, _ = lax.while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & (carry[1] > slack**2), solve, first
    )
    status = jnp.where((status == Status.CONVERGED) & ~(miss <= slack), Status.NO_ROOT, status)
    status = jnp.where(scaling.is_regular, status, Status.SINGULAR_COVARIANCE)
    return space.full(theta), problem.n * jnp.sum((whitener @ problem.moments(theta)) ** 2), status


def _without_moments(problem: Problem, outcome: Outcome, suspect: tuple[int, ...]) -> Restricted:
    method, problem = problem.settings.method, _at_weight(problem, outcome)
    # Projecting the suspects out of the whitener inverts the other moments' block of W^-1.
    whitener, columns = outcome.whitener, outcome.whitener[:, jnp.array(suspect)].T
    basis = orthogonalize(columns, columns[0], jnp.abs(columns), 0.0).basis
    root = (whitener - basis.T @ (basis @ whitener)).at[:, jnp.array(suspect)].set(0)
    values, criterion, status = _minimum(problem.replace(root=root))
    difference = _unrestricted(problem, outcome, method) - criterion
    return Restricted(difference, difference, values, status)


without_moments = compiled(_without_moments, static=("suspect",))
