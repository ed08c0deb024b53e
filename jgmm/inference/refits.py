"""Tests that minimise again at the fit's own weight: D, LM and C."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jgmm.core.criteria import least_squares
from jgmm.core.methods.method import Method
from jgmm.core.outcome import Outcome
from jgmm.core.presets import in_one_step
from jgmm.core.sampling import linearize
from jgmm.core.search import search
from jgmm.core.weights import stated_whitener
from jgmm.execution.driver import while_loop, xp
from jgmm.execution.precision import epsilon, rank_tolerance, real
from jgmm.execution.tracing.staging import Staged
from jgmm.inference import delta
from jgmm.inputs.space import ParameterSpace
from jgmm.numerics.linalg import Orthogonal, inverse, lengths, orthogonalize, whiten
from jgmm.problems.base import ModelProblem
from jgmm.solvers.criterion import Start, sum_of_squares
from jgmm.status import Status

# All are judgements.
_PENALTY = 30.0  # each round shrinks a restriction's miss by about its square
_MOST_ROUNDS = 20
# The standard errors by which a restriction may be missed: with derivatives, and without.
_SLACK_POWER, _ROUGH_SLACK = 0.3, 0.02


class Restricted(NamedTuple):
    distance: Array  # may be negative, if the fit is only a local minimum
    score: Array
    values: Array
    status: Array


def _at_weight(problem: ModelProblem, outcome: Outcome) -> ModelProblem:
    """The one-step problem at the fit's last weight, starting from its estimate."""
    prepared = problem.prepared().replace(settings=in_one_step(problem.settings))
    space = prepared.space.with_values(outcome.values)
    return prepared.replace(root=outcome.whitener, space=space, is_likelihood=False)


def _minimum(problem: ModelProblem) -> tuple[Array, Array, Array]:
    """The values of all parameters, n g'Wg and the status."""
    space = problem.space
    if not space.count:
        residual = stated_whitener(problem) @ problem.moments(space.start)
        status = xp.where(xp.isfinite(residual.sum()), Status.CONVERGED, Status.NON_FINITE)
        return space.full(space.start), problem.n * residual @ residual, status
    found = search(problem)
    status = xp.where(found.first_is_deficient, Status.NOT_IDENTIFIED, found.status)
    return space.full(found.last.theta), 2 * problem.n * found.value, status


def _unrestricted(problem: ModelProblem, outcome: Outcome, method: Method) -> Array:
    if method.moves_weight:
        _, criterion, status = _minimum(problem)
        return xp.where(status == Status.CONVERGED, criterion, np.nan)
    return problem.n * ((outcome.whitener @ outcome.moments) ** 2).sum()


def _decomposed(problem: ModelProblem, theta: Array) -> Orthogonal:
    local = sum_of_squares(*linearize(problem, theta), stated_whitener(problem))
    return orthogonalize(local.slopes, local.residual, local.sizes, rank_tolerance())


def restricted_fit(
    problem: ModelProblem, outcome: Outcome, null: ParameterSpace | Staged
) -> Restricted:
    """`null` is the space with more parameters fixed, or a function that must be zero."""
    method, problem = problem.settings.method, _at_weight(problem, outcome)
    if isinstance(null, ParameterSpace):
        values, criterion, status = _minimum(problem.under(null))
    else:
        values, criterion, status = _constrained(problem, null)
    projection = _decomposed(problem, problem.space.free_in(values))
    score = xp.where(
        projection.dependent.any(), np.nan, problem.n * (projection.coordinates**2).sum()
    )
    return Restricted(criterion - _unrestricted(problem, outcome, method), score, values, status)


def _stacked(problem: ModelProblem, restriction: Staged, shift: Array, theta: Array) -> Array:
    misses = _restrictions(problem, restriction, theta)[0]
    return xp.concatenate([problem.moments(theta), misses + shift])


def _stacked_slopes(
    problem: ModelProblem, restriction: Staged, shift: Array, theta: Array
) -> tuple[Array, Array]:
    moments, slopes = linearize(problem, theta)
    misses, turns = _restrictions(problem, restriction, theta)
    return xp.concatenate([moments, misses + shift]), xp.concatenate([slopes, turns], axis=1)


def _restrictions(problem: ModelProblem, restriction: Staged, theta: Array) -> tuple[Array, Array]:
    misses, turns = delta.linearize(restriction, problem.space.full(theta))
    return misses, problem.space.chained(theta, turns[np.array(problem.space.layout.free)])


def _constrained(problem: ModelProblem, restriction: Staged) -> tuple[Array, Array, Array]:
    """The method of multipliers, with each restriction measured in its own standard errors.

    Each round minimises g'Wg + c^2 |R + s|^2, and then adds R to the shift s (Hestenes 1969; Powell
    1969).
    """
    space, whitener, root_n = problem.space, stated_whitener(problem), problem.n**0.5
    turns = _restrictions(problem, restriction, space.start)[1]
    response = _decomposed(problem, space.start).combinations @ turns
    scaling = whiten(response.T @ response)
    corner = xp.zeros((len(whitener), len(scaling.matrix)), real())
    joint = xp.block([[whitener, corner], [corner.T, _PENALTY * scaling.matrix]])
    noise = inverse(joint.T @ joint) / problem.n  # the weight is the optimal one

    def solve(carry: Any) -> Any:
        rounds, _, _, theta, shift = carry
        parts = (Partial(each, problem, restriction, shift) for each in (_stacked, _stacked_slopes))
        criterion = least_squares(problem, next(parts), next(parts), joint, lambda *_: noise)
        specimen = (xp.zeros(len(joint)), xp.zeros((space.count, len(joint))))
        end = problem.settings.solver._minimize(
            criterion, Start(theta, specimen, False), problem.box
        )
        misses = _restrictions(problem, restriction, end.theta)[0]
        is_close = root_n * lengths(end.remaining) < slack
        status = xp.where(is_close & xp.isfinite(end.value), Status.CONVERGED, end.status).astype(
            xp.int32
        )
        return (
            rounds + 1,
            root_n * lengths(scaling.matrix @ misses),
            status,
            end.theta,
            shift + misses,
        )

    slack = epsilon(_SLACK_POWER) if problem.settings.solver._is_newtonian else _ROUGH_SLACK
    first = (0, np.inf + joint[0, 0], xp.int32(0), space.start, xp.zeros(len(scaling.matrix)))
    _, miss, status, theta, _ = while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & (carry[1] > slack**2), solve, first
    )
    status = xp.where((status == Status.CONVERGED) & ~(miss <= slack), Status.NO_ROOT, status)
    status = xp.where(scaling.is_regular, status, Status.SINGULAR_COVARIANCE)
    return space.full(theta), problem.n * ((whitener @ problem.moments(theta)) ** 2).sum(), status


def without_moments(
    problem: ModelProblem, outcome: Outcome, suspect: tuple[int, ...]
) -> Restricted:
    method, problem = problem.settings.method, _at_weight(problem, outcome)
    # Projecting the suspects out of the whitener inverts the other moments' block of W^-1.
    whitener, columns = outcome.whitener, outcome.whitener[:, np.array(suspect)].T
    basis = orthogonalize(columns, columns[0], abs(columns), 0.0).basis
    root = xp.where(
        np.isin(range(len(whitener)), suspect), 0, whitener - basis.T @ (basis @ whitener)
    )
    values, criterion, status = _minimum(problem.replace(root=root))
    difference = _unrestricted(problem, outcome, method) - criterion
    return Restricted(difference, difference, values, status)
