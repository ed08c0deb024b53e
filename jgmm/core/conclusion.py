"""From the end of a search to the numbers that a user sees, and the final status.

`conclude` goes through four questions in turn: whether the parameters are identified, what their
covariance is, what J is, and which of those can be trusted.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jgmm.core.bread import bread_from, decompose, errors_covariance
from jgmm.core.criteria import WeightedPoint
from jgmm.core.outcome import Outcome
from jgmm.core.problem import Basis, Problem
from jgmm.core.steps import Search
from jgmm.core.trust import Trust, trust_in
from jgmm.core.variances.variance import Sandwich
from jgmm.core.verdict import is_perfect
from jgmm.core.views.penalized import penalty_set_apart, with_penalty
from jgmm.covariance.covariance import traits_of
from jgmm.execution.driver import diagonal, dot, each, xp
from jgmm.execution.precision import (
    epsilon,
    identification_tolerance,
    rank_tolerance,
    real,
    rounding_margin,
)
from jgmm.numerics.linalg import Orthogonal, Whitening, lengths, nonzero, whiten
from jgmm.status import is_converged

_INVOLVED_POWER = 0.3  # of epsilon: the least part in a vanishing combination; a judgement


def conclude(problem: Problem, found: Search) -> Outcome:
    """The outcome of a prepared problem, in the user's own parameters and moments."""
    if problem.penalty is not None:
        return penalty_set_apart(conclude(with_penalty(problem), found), len(problem.names))
    has_j = not (problem.is_just_identified or problem.penalty_count or problem.has_few_terms)
    has_j &= problem.settings.se.is_computed
    found, settings, space = _with_bounds_held(problem, found), problem.settings, problem.space
    last, whitening = found.last, whiten(found.last.long_run.matrix)
    rank, meat = _rank(problem, last, whitening), errors_covariance(problem, last)
    bread = bread_from(rank.weighted, last.whitener)
    matrix = dot(bread, meat, bread.T) / problem.n
    sandwich = Sandwich(bread, meat, matrix, rank.weighted, rank.scaled, whitening.is_regular)
    cov = settings.method.variance(settings.se).covariance(problem, found, sandwich)
    trust = trust_in(problem, found, whitening, sandwich, cov)
    is_usable = is_converged(trust.status) & ~is_perfect(last)
    outcome = Outcome(
        values=space.full(last.theta),
        first_values=space.full(found.first.theta),
        cov=problem.small_sample_factor * (cov + cov.T) / 2,
        moments=last.moments,
        slopes=last.slopes,
        whitener=last.whitener,
        moment_cov=last.long_run.matrix,
        errors_cov=meat,
        j_statistic=xp.where(
            is_usable & has_j,
            _j_statistic(problem, last, whitening, rank),
            np.nan,
        ),
        criterion=2 * problem.n * found.value,
        multipliers=found.multipliers,
        bandwidths=xp.stack([found.weight_bandwidth, last.long_run.bandwidth]),
        conditioning=whitening.conditioning,
        status=trust.status,
        iterations=found.iterations,
        steps=found.steps,
        on_bound=found.held,
        unidentified=rank.is_involved,
        target=problem.target,
        is_rescaled=found.is_rescaled,
        turns=space.turns(last.theta),
        blindness=trust.blindness and trust.blindness.spread(problem),
    )
    outcome = _in_own_parameters(problem, outcome, last.theta, bread, trust, is_usable)
    if found.minima is not None:
        thetas, values = found.minima
        minima = xp.column_stack([each(space.full, thetas), 2 * problem.n * values])
        outcome = outcome._replace(minima=minima)
    return outcome if problem.basis is None else _in_own_moments(outcome, problem.basis)


def _with_bounds_held(problem: Problem, found: Search) -> Search:
    """A parameter on a bound has no standard error, whichever way the gradient points."""
    if (box := problem.box) is None:
        return found
    room = xp.minimum(found.last.theta - box.lower, box.upper - found.last.theta)
    return found._replace(held=found.held | (room <= rounding_margin() * abs(found.last.theta)))


class _Rank(NamedTuple):
    """The Jacobian under the last weight, and in units that make its rank meaningful."""

    weighted: Orthogonal
    scaled: Orthogonal
    scaler: Array  # the whitener that gives those units
    is_involved: Array  # for each parameter, whether it is in a combination that has no slope


def _rank(problem: Problem, last: WeightedPoint, whitening: Whitening) -> _Rank:
    """Rank is judged after the moments are scaled. An optimal weight has done that already."""
    settings, scaler = problem.settings, last.whitener
    if settings.is_efficient and not (settings.se.inverts_last_s or problem.is_just_identified):
        weighted = scaled = decompose(last, scaler, identification_tolerance())
    else:
        weighted = decompose(last, scaler, rank_tolerance())
        by_size = abs(last.slopes / nonzero(lengths(last.slopes))[:, None]).max(axis=0)
        has_units = whitening.is_regular & ~is_perfect(last)
        scaler = xp.where(has_units, whitening.matrix, xp.diag(1 / nonzero(by_size)))
        scaled = decompose(last, scaler, identification_tolerance())
    parts = abs(scaled.relations) * nonzero(lengths(dot(last.slopes, scaler.T)))
    is_involved = parts > epsilon(_INVOLVED_POWER) * parts.max(axis=1, keepdims=True)
    return _Rank(weighted, scaled, scaler, is_involved.any(axis=0))


def _j_statistic(problem: Problem, last: WeightedPoint, whitening: Whitening, rank: _Rank) -> Array:
    """n g'Wg at an optimal weight. At any other, it is what no step could explain of S^-1/2 g."""
    if problem.settings.is_efficient:
        residual = dot(last.whitener, last.moments)
        return problem.n * dot(residual, residual)
    left = dot(rank.scaler, last.moments) - dot(rank.scaled.coordinates, rank.scaled.basis)
    return xp.where(whitening.is_regular, problem.n * dot(left, left), np.nan)


def _in_own_parameters(
    problem: Problem, outcome: Outcome, theta: Array, bread: Array, trust: Trust, is_usable: Array
) -> Outcome:
    """From the solver's coordinates to the free parameters, with NaN for each missing error."""
    space, cov, lacks_error = problem.space, outcome.cov, trust.lacks_error
    if space.chart is not None:
        cov, bread = dot(outcome.turns.T, cov, outcome.turns), dot(outcome.turns.T, bread)
        flags = outcome.on_bound, lacks_error, outcome.unidentified
        held, lacks_error, unidentified = (space.chart.spread(x, space.layout.free) for x in flags)
        outcome = outcome._replace(held=flags[0], on_bound=held, unidentified=unidentified)
    if space.fixed_root is not None and problem.settings.se.is_computed:
        cov, joint_cov = _with_fixed(problem, theta, bread, cov)
        outcome = outcome._replace(joint_cov=joint_cov)
    is_valid = is_usable & ~(lacks_error | lacks_error[:, None])
    if traits_of(problem.settings.covariance).is_worst_case:  # of Cocci and Plagborg-Moller (2025)
        loadings = bread * xp.sqrt(abs(diagonal(outcome.errors_cov)))
        outcome = outcome._replace(loadings=loadings, j_statistic=np.nan * outcome.j_statistic)
        cov = xp.diag(abs(loadings).sum(axis=1) ** 2)
        is_valid &= np.eye(len(cov), dtype=bool)
    return outcome._replace(cov=xp.where(is_valid, cov, np.nan))


def _with_fixed(problem: Problem, theta: Array, bread: Array, cov: Array) -> tuple[Array, Array]:
    """The covariance of the estimates and that of all parameters, where fixed ones have errors.

    S holds only the part of those errors that passes through g.
    """
    space, root, factor = problem.space, problem.space.fixed_root, problem.small_sample_factor
    placing = np.eye(root.shape[1], dtype=real())[np.array(space.layout.free)]
    moves = -bread @ problem.changes_by(theta, root).T
    cov = cov - (factor - 1) * moves @ moves.T  # a given variance loses no degrees of freedom
    if space.chart is not None:
        whole = moves + space.ties(theta, root).T
        cov, moves = cov + whole @ whole.T - moves @ moves.T, whole
    shared = placing.T @ moves @ root
    return cov, placing.T @ xp.nan_to_num(cov) @ placing + shared + shared.T + root.T @ root


def _in_own_moments(outcome: Outcome, basis: Basis) -> Outcome:
    mix, unmix = basis.mix, basis.unmix
    return outcome._replace(
        moments=unmix @ outcome.moments,
        slopes=outcome.slopes @ unmix.T,
        whitener=outcome.whitener @ mix,
        moment_cov=unmix @ outcome.moment_cov @ unmix.T,
        errors_cov=unmix @ outcome.errors_cov @ unmix.T,
        multipliers=outcome.multipliers @ mix,
    )
