"""Which moments hold in the data, by the selection criteria of Andrews (1999).

Each set of moments is fitted by itself. Its criterion is its J statistic less a reward for each
degree of freedom, and the set with the lowest is selected.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jgmm.core.bread import decompose
from jgmm.core.methods.stepped import TwoStep
from jgmm.core.search import search
from jgmm.core.verdict import is_one_of
from jgmm.core.views.subset import subset_of
from jgmm.errors import InputError
from jgmm.execution.driver import branch, each, repeat, xp
from jgmm.execution.precision import identification_tolerance, real
from jgmm.problems.base import ModelProblem
from jgmm.status import Status

CRITERIA = ("bic", "aic", "hqic")
MOST_SETS = 1024  # that are all tried; beyond that, moments are dropped one at a time
_HANNAN_QUINN = 2.01  # Andrews's choice of a factor that must exceed 2


class Tried(NamedTuple):
    """The sets that are compared, each in a row."""

    is_kept: Array  # with a column for each moment
    j_statistics: Array  # NaN where the fit failed, or did not identify the parameters
    failures: Array  # how many fits ended so, of any that the search made


def reward(criterion: str, n: int | None) -> float:
    """What each degree of freedom takes off J."""
    if criterion == "aic":
        return 2.0
    if n is None:
        raise InputError(
            f"criterion={criterion!r} needs the size of the sample, which this fit does not know. "
            "Pass n_obs."
        )
    return math.log(n) if criterion == "bic" else _HANNAN_QUINN * math.log(math.log(n))


def _drops(count: int, free: int, certain: tuple[int, ...]) -> range:
    """The numbers of moments that can be left out."""
    return range(count - max(free, len(certain)) + 1)


def tries_all(count: int, free: int, certain: tuple[int, ...]) -> bool:
    return (
        sum(math.comb(count - len(certain), x) for x in _drops(count, free, certain)) <= MOST_SETS
    )


def _j_statistic(problem: ModelProblem, is_kept: Array) -> Array:
    found = search(subset_of(problem, is_kept))
    rank = decompose(found.last, found.last.whitener, identification_tolerance())
    is_sound = is_one_of(found.status, Status.CONVERGED) & ~found.first_is_deficient
    is_sound &= ~(rank.dependent & ~found.held).any()
    return xp.where(is_sound, 2 * problem.n * found.value, np.nan).astype(real())


def tried_sets(problem: ModelProblem, certain: tuple[int, ...]) -> Tried:
    """Fit the sets that hold the `certain` moments, and at least one for each parameter."""
    if problem.settings.method.reads_each_row:  # which no view of the problem offers
        problem = problem.with_settings(method=TwoStep())
    problem = problem.replace(basis=None).prepared()
    count, free = len(problem.names), problem.space.count
    places, drops = np.arange(count), _drops(count, free, certain)
    doubtful = np.setdiff1d(places, certain).astype(int)
    if not tries_all(count, free, certain):
        return _one_at_a_time(problem, doubtful, len(drops))
    left_out = (some for size in drops for some in itertools.combinations(doubtful, size))
    sets = xp.asarray(np.array([~np.isin(places, some) for some in left_out]))
    found = each(lambda is_kept: _j_statistic(problem, is_kept), sets)
    return Tried(sets, found, xp.isnan(found).sum())


def _one_at_a_time(problem: ModelProblem, doubtful: np.ndarray, rounds: int) -> Tried:
    """The first round fits all moments. Each later one drops the moment that leaves the least J."""
    count, nan = len(problem.names), real()(np.nan)
    choices = np.arange(count) != np.append(-1, doubtful)[:, None]  # the first drops nothing

    def advance(number: Array, path: Tried) -> Tried:
        def fitted(is_kept: Array) -> tuple[Array, Array]:
            is_due = is_kept.sum() == count - number
            return branch(is_due, lambda: _j_statistic(problem, is_kept), lambda: nan), is_due

        sets = path.is_kept[-1] & xp.asarray(choices)
        found, are_due = each(fitted, sets)
        best = xp.where(are_due, xp.nan_to_num(found, nan=np.finfo(real()).max), np.inf).argmin()
        is_later = xp.arange(rounds) >= number
        return Tried(
            xp.where(is_later[:, None], sets[best], path.is_kept),
            xp.where(is_later, found[best], path.j_statistics),
            path.failures + (are_due & xp.isnan(found)).sum().astype(np.int32),
        )

    first = Tried(xp.ones((rounds, count), bool), xp.zeros(rounds, real()), xp.int32(0))
    return repeat(rounds, advance, first)
