"""Shocks that are less random than the standard errors take them to be."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jgmm.evaluators.matching.shocks import Shocks, Stream
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.execution.driver import hosting
from jgmm.execution.pytrees import is_key, is_traced
from jgmm.execution.tracing import key_uses
from jgmm.inputs.keys import raw_key

KEY_REUSED = (
    "{} draws twice from one random key, so numbers that look independent are equal or related, "
    "whatever their shapes. Give each draw its own key with jax.random.split, also in each pass "
    "of a loop. To use the same numbers twice, draw them once."
)
_FIXED = (
    "{}, so all draws and replications share that noise, and the standard errors leave it out. "
    "Draw all shocks from the key. Pass numbers that are meant to stay fixed through args."
)
_BALANCED = (
    "The shocks are balanced within each draw, as stratified, centred or quasi-random numbers are: "
    "their mean or spread has only {:.0%} of the variance that independent shocks would give. "
)
IN_OMEGA = (
    "Unless the data were collected in the same way, the simulated covariance of the statistics "
    "(Omega) and the standard errors are too small. Take Omega from the data, as with "
    "covariance=jgmm.Bootstrap(), or draw independent shocks."
)
IN_DATA = (
    "Data sets that are simulated from them vary less than random samples do, so the spread of "
    "these estimates is too small. Draw independent shocks, or use monte_carlo with a dgp."
)

# All are judgements.
_SHORTEST = 16  # entries, along which shocks count as a sample
_LOOKS = (16, 64, 256)  # the draws after which the evidence is weighed
_LEAST_RATIO = 0.6  # of the variances, at which a standard error is about a quarter too small
_LOG_CHANCE = -12.0  # that independent shocks give a ratio which counts as evidence


def notes_on(shocks: Shocks, simulator: Simulator, draws: int, simulates_omega: bool) -> list[str]:
    notes, make = list[str](), shocks.make
    if make is not None and key_uses.reuses_a_key(make):
        notes.append(KEY_REUSED.format("The shocks function"))
    elif simulator.traces and key_uses.reuses_a_key(simulator.whole, make):
        notes.append(KEY_REUSED.format("The simulate function"))
    if make is not None and not any(make.program.reads):
        notes.append(_FIXED.format("The shocks function does not use its key"))
    elif make is not None and key_uses.draws_from_a_fixed_key(make):
        notes.append(_FIXED.format("The shocks function draws from a fixed key"))
    elif make is None and draws > 1 and not is_traced(shocks) and _are_copies(shocks.given):
        notes.append(
            "The draws in shocks are copies of one draw, so their simulation noise does not "
            "average out, and the standard errors are too small. Give independent draws."
        )
    return notes + (balance_notes(shocks, IN_OMEGA) if simulates_omega else [])


def _are_copies(given: object) -> bool:
    """Shocks that are all one number are no noise."""
    leaves = list(map(np.asarray, jax.tree.leaves(given)))
    is_alike = all((x[0] == x[-1]).all() and (x == x[0]).all() for x in leaves)
    return is_alike and any((x != x.flat[0]).any() for x in leaves)


class _Spread:
    """The variance over the draws of a sum of shocks, beside that of independent ones."""

    def __init__(self, first: np.ndarray) -> None:
        self._first, self._count = first, 0
        self._axes = [at for at, size in enumerate(first.shape) if size >= _SHORTEST]
        self._longest = int(np.argmax(first.shape))
        self._sums: list[Any] = [0.0] * (len(self._axes) + 2)
        self._squares: list[Any] = [0.0] * len(self._sums)
        self._within: Any = 0.0

    def add(self, draw: np.ndarray) -> None:
        change = draw - self._first
        parts = [change, change.sum(), *(change.sum(axis=at) for at in self._axes)]
        self._sums = [total + each for total, each in zip(self._sums, parts, strict=True)]
        self._squares = [total + each**2 for total, each in zip(self._squares, parts, strict=True)]
        self._within += draw.var(axis=self._longest).mean() * draw.size
        self._count += 1

    @property
    def ratio(self) -> float:
        """Entries may offset each other, or each may keep to a stratum of its own."""
        pairs = zip(self._sums, self._squares, strict=True)
        each, *totals = (np.sum(b - a**2 / self._count) / (self._count - 1) for a, b in pairs)
        if not each > 0:  # it is the same in every draw, as a covariate is
            return np.inf
        return float(min(*(x / each for x in totals), each * self._count / self._within))


def _is_a_sample(leaf: Any) -> bool:
    """Keys, seeds and permutations are not."""
    if is_key(leaf) or leaf.size < _SHORTEST or max(leaf.shape) < _SHORTEST:
        return False
    return leaf.dtype.kind == "f" or len(np.unique(leaf)) < max(leaf.shape) / 2


def _series(shocks: Shocks) -> Iterator[list[np.ndarray]]:
    """Draw after draw: each array of shocks, and its distances from the first draw's mean."""
    stream, leaves = Stream.of(shocks, raw_key(0), "covariance"), jax.tree.leaves(shocks.given)
    means: dict[int, Any] = {}
    for index in range(min(len(leaves[0]), _LOOKS[-1]) if leaves else _LOOKS[-1]):
        draw = jax.tree.leaves(stream.twins(index)[0])
        if not index:
            means = {at: np.asarray(x).mean() for at, x in enumerate(draw) if _is_a_sample(x)}
        arrays = {at: np.asarray(draw[at], float) for at in means}
        yield [*arrays.values(), *(abs(arrays[at] - mean) for at, mean in means.items())]


def _is_beyond_chance(ratio: float, count: int) -> bool:
    """By Chernoff's bound on a chi-squared variable."""
    return bool((count - 1) / 2 * (np.log(ratio) + 1 - ratio) < _LOG_CHANCE)


@hosting()
def balance_notes(shocks: Shocks, consequence: str) -> list[str]:
    """A trace shows most shocks to be independent, and then none is drawn."""
    if is_traced(shocks) or (shocks.make and key_uses.draws_entry_by_entry(shocks.make)):
        return []
    spreads, count = list[_Spread](), 0
    for count, arrays in enumerate(_series(shocks), 1):
        spreads = spreads or list(map(_Spread, arrays))
        for spread, array in zip(spreads, arrays, strict=True):
            spread.add(array)
        if not spreads:
            return []
        if count in _LOOKS:
            least = min(each.ratio for each in spreads)
            if least > _LEAST_RATIO * (1 + (2 / count) ** 0.5):
                return []
            if least < _LEAST_RATIO and _is_beyond_chance(least, count):
                break
    least = max(min(each.ratio for each in spreads), 0.0) if count > 2 else np.inf
    is_balanced = least < _LEAST_RATIO and _is_beyond_chance(least, count)
    return [_BALANCED.format(least) + consequence] * is_balanced
