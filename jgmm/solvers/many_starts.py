"""Run a solver from the best of many starts."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.execution import journal
from jgmm.execution.driver import each, xp
from jgmm.solvers.criterion import Box, Criterion, Minimum, Start
from jgmm.solvers.solver import Solver
from jgmm.status import Status

# All are judgements.
_FEWEST_REFINED = 8  # of the scattered points; among very many, the root of their number
_REACH = 3  # of the points on a side with no bound, in sizes of the start
# Two minima tie within the first share of the lowest or, for roots, the second of the best start.
_TIE, _TIE_AT_ZERO = 1e-6, 1e-20


class Minima(NamedTuple):
    """Where each refined start ended."""

    thetas: Array
    values: Array  # infinite where the solver failed


def refined_count(starts: int) -> int:
    """The last estimate, the user's start, and the best of the other points."""
    return 2 + min(starts - 1, max(_FEWEST_REFINED, round(starts**0.5)))


def minimize_globally(
    solver: Solver, criterion: Criterion, start: Start, box: Box | None, origin: Array, starts: int
) -> tuple[Minimum, Minima]:
    """Screen scattered points by their values, solve from the best, and keep the lowest end."""
    points = _scatter(origin, box, starts - 1)
    at_each = criterion.sampling.at_each if criterion.sampling else journal.in_turn
    screened = journal.side_by_side(criterion.value, 0, at_each)(points)
    best = xp.argsort(xp.where(xp.isnan(screened), np.inf, screened), stable=True)
    thetas = xp.concatenate([start.theta[None], origin[None], points[best]])
    ends = each(
        lambda theta: solver._minimize(criterion, Start(theta, start.measured, False), box),
        thetas[: refined_count(starts)],
    )
    converged = ends.status == Status.CONVERGED
    values = xp.where(converged, ends.value, np.inf)
    # Among equal minima the earlier start wins, so rounding cannot switch between them.
    lowest = values.min()
    blur = _TIE * abs(lowest) + _TIE_AT_ZERO * xp.nanmin(abs(screened))
    chosen = xp.argmax(values <= lowest + xp.nan_to_num(blur))
    minimum = jax.tree.map(lambda each: each[chosen], ends)
    minimum = minimum._replace(
        moved=minimum.moved | (chosen > 0), iterations=ends.iterations.sum(dtype=xp.int32)
    )
    return minimum, Minima(ends.theta, values)


def _scatter(origin: Array, box: Box | None, count: int) -> Array:
    """Halton points within the bounds or, on a side that has none, around the start."""
    from scipy.stats import qmc

    shares = qmc.Halton(len(origin), seed=np.random.default_rng(0)).random(count)
    reach = _REACH * xp.maximum(abs(origin), 1)
    lower, upper = origin - reach, origin + reach
    if box is not None:
        lower = xp.where(xp.isfinite(box.lower), box.lower, lower)
        upper = xp.where(xp.isfinite(box.upper), box.upper, upper)
    return lower + shares.astype(origin.dtype) * (upper - lower)
