"""The weight of each step, held as a root."""

from typing import Any

import numpy as np
from jax import Array

from jgmm.core.criteria import WeightedPoint
from jgmm.core.problem import Problem
from jgmm.execution import journal
from jgmm.execution.driver import branch, may, when, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced


def reweighted(problem: Problem, point: WeightedPoint) -> WeightedPoint:
    """The point with the weight that its own S gives, if it gives any."""
    whitening = problem.weight_from(point.long_run.matrix, point.theta)
    return point._replace(whitener=xp.where(whitening.is_regular, whitening.matrix, point.whitener))


def stated_whitener(problem: Problem) -> Array:
    """The root of the first weight that the user chose, or left at its default."""
    if problem.root is None and problem.scaled_at is not None:
        return scaled_whitener(problem, problem.space.free_in(problem.scaled_at))
    if problem.root is None and problem.knows_covariance:
        identity: Any = np.eye(len(problem.names), dtype=real())
        return when(problem.schedule.first_is_known, lambda: _known_whitener(problem), identity)
    if problem.root is None and problem.natural_whitener is not None:
        return problem.natural_whitener
    root = xp.asarray(
        np.eye(len(problem.names), dtype=real()) if problem.root is None else problem.root
    )
    return root if problem.basis is None else root @ problem.basis.unmix


def _inverse_spread(spread: Array) -> Array:
    return xp.diag(xp.where((spread > 0) & xp.isfinite(spread), 1 / spread, 1))


def _known_whitener(problem: Problem) -> Array:
    """NaN ends the fit before any search, unless a root needs no weight."""
    whitening = problem.weight_from(matrix := problem.known_covariance, problem.space.start)
    spare = _inverse_spread(xp.sqrt(xp.diagonal(matrix))) if problem.is_just_identified else np.nan
    return xp.where(whitening.is_regular, whitening.matrix, spare)


def scaled_whitener(problem: Problem, theta: Array) -> Array:
    """The root of the inverse variances of the user's own moments."""
    own = problem if problem.basis is None else problem.replace(basis=None).prepared()
    moments = journal.watched(own.moments, 0)(theta)
    root = _inverse_spread(journal.watched(own.spread, 0)(theta, moments))
    return root if problem.basis is None else root @ problem.basis.unmix


def first_whitener(problem: Problem, theta: Array) -> Array:
    """Where the first weight cannot affect the estimate, take the one that helps the solver."""
    is_costly = problem.settings.simulates_omega and not problem.settings.se.is_computed
    is_irrelevant = problem.schedule.first_is_start | (problem.is_root and not is_costly)
    is_irrelevant &= ~problem.schedule.first_is_known
    if not may(is_irrelevant) or not problem.has_identity_first:
        return stated_whitener(problem)

    def scaled() -> Array:
        spread = journal.watched(problem.spread, 0)(theta, xp.zeros(len(problem.names), real()))
        return _inverse_spread(spread)

    if not is_traced(is_irrelevant):
        return scaled()
    return branch(is_irrelevant, scaled, lambda: stated_whitener(problem))
