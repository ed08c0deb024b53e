"""Run a solver from the best of many starts."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.execution import journal
from jgmm.execution.driver import each, entry, repeat, xp
from jgmm.execution.precision import real
from jgmm.solvers.criterion import Box, Criterion, Minimum, Start
from jgmm.solvers.solver import Solver
from jgmm.status import Status

# All are judgements.
_FEWEST_REFINED = 8  # of the scattered points; among very many, the root of their number
_REACH = 3  # of the points on a side with no bound, in sizes of the start
_PULL = 0.1, 0.995  # the least and the most weight of the best end in a later start
_FIRST_PATIENCE, _PATIENCE = 60, 25  # trial points of a short search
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
    screened = _screened(criterion, points)
    best = xp.argsort(xp.where(xp.isnan(screened), np.inf, screened), stable=True)
    thetas = xp.concatenate([start.theta[None], origin[None], points[best]])
    ends = each(
        lambda theta: solver._minimize(
            criterion,
            Start(theta, start.measured, False, keeps_old_steps=start.keeps_old_steps),
            box,
        ),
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


def search_in_turn(
    solver: Solver, criterion: Criterion, start: Start, box: Box | None, starts: int
) -> tuple[Array, Minima, Array]:
    """The best end of short searches, where they ended, and their trial points.

    After the user's start, each begins between one of the best scattered points and the best end so
    far, and ever nearer to the latter. That is TikTak (Arnoud, Guvenen and Kleineberg 2019).
    """
    points, count = _scatter(start.theta, box, starts - 1), refined_count(starts) - 1
    screened = _screened(criterion, points)
    order = xp.argsort(xp.where(xp.isnan(screened), np.inf, screened), stable=True)
    seeds = xp.concatenate([start.theta[None], points[order[: count - 1]]])

    def advance(index: Any, carry: Any) -> Any:
        best, lowest, minima, iterations = carry
        pull = xp.clip(xp.sqrt(index / count), *_PULL).astype(best.dtype) * xp.isfinite(lowest)
        theta = (1 - pull) * entry(seeds, index) + pull * best
        patience = xp.where(index == 0, _FIRST_PATIENCE, _PATIENCE).astype(np.int32)
        end = solver._minimize(criterion, start._replace(theta=theta, patience=patience), box)
        is_here = np.arange(count + 1) == index + 1
        value = xp.where(end.status == Status.CONVERGED, end.value, np.inf)
        minima = Minima(
            xp.where(is_here[:, None], end.theta, minima.thetas),
            xp.where(is_here, value, minima.values),
        )
        is_lower = end.value < lowest
        best, lowest = xp.where(is_lower, end.theta, best), xp.where(is_lower, end.value, lowest)
        return best, lowest, minima, iterations + end.iterations

    blank = Minima(xp.zeros((count + 1, len(start.theta)), real()), xp.zeros(count + 1, real()))
    best, _, minima, iterations = repeat(
        count, advance, (start.theta, real()(np.inf), blank, xp.int32(0))
    )
    return best, minima, iterations


def revalued(minima: Minima, minimum: Minimum, criterion: Criterion) -> Minima:
    """The ends of `search_in_turn` under a later criterion, after that one's own minimum."""
    thetas = xp.concatenate([minimum.theta[None], minima.thetas[1:]])
    counts = xp.append(minimum.status == Status.CONVERGED, xp.isfinite(minima.values[1:]))
    return Minima(thetas, xp.where(counts, _screened(criterion, thetas), np.inf))


def _screened(criterion: Criterion, points: Array) -> Array:
    at_each = criterion.sampling.at_each if criterion.sampling else journal.in_turn
    return journal.side_by_side(criterion.value, 0, at_each)(points)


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
