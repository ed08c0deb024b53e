"""Fixed effects, swept out of every column without a dummy for any."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jgmm.evaluators.terms import scaled
from jgmm.execution.driver import for_columns, group_sums, when, while_loop, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.numerics.linalg import nonzero
from jgmm.numerics.rounding import SINGLE_ROUNDING, is_single_precision
from jgmm.problems.rows import RowProblem

EFFECTS = "\0effects"  # the column of codes
# All are judgements. The powers of epsilon are shares of a column's length.
_PRECISE_POWER, _MOST_ITERATIONS = 0.75, 20_000  # at which conjugate gradients stop
_UNSWEPT_POWER = 0.55  # the most that they then leave, if the effects are weakly connected
_ROUNDING_POWER = 0.8  # the most that a calculation in a column's own precision leaves
_SHRUNK_POWER = 0.25  # a sweep that leaves less has lost digits, and is repeated on what is left


class _Sweeper:
    """The first effect goes exactly, and the others by conjugate gradients on what it leaves.

    The host works in float64 whatever the precision, so that a large level costs no digits.
    """

    def __init__(self, codes: Sequence[Any], counts: Sequence[int], weights: Array | None) -> None:
        self._codes, self._counts, self._weights = list(map(xp.asarray, codes)), counts, weights
        ones = xp.ones(len(codes[0]), float)
        self._sizes = [nonzero(self._totals(ones, at)) for at in range(len(codes))]
        self._epsilon = float(np.finfo(ones.dtype).eps)

    def __call__(self, column: Array) -> tuple[Any, Any]:
        """What is left of a column, and the share of its length that may be mere rounding."""
        column = xp.asarray(column, float)
        whole, values = self._square(column), self._within(column)
        is_shrunk = self._has_shrunk(whole, self._square(values))
        values = when(is_shrunk, lambda: self._within(values), values)
        stored = np.finfo(float).eps ** _ROUNDING_POWER
        noise = xp.where(is_single_precision(column), SINGLE_ROUNDING, stored) ** 2 * whole
        unswept = 0.0
        if len(self._codes) > 1:
            noise = noise + self._epsilon ** (2 * _ROUNDING_POWER) * self._square(values)
            values, unswept = self._without_others(values, noise), self._epsilon**_UNSWEPT_POWER
        is_gone = (left := self._square(values)) <= noise
        rounding = xp.where(is_gone, 0, xp.sqrt(noise / nonzero(left)) + unswept)
        return xp.where(is_gone, xp.zeros_like(values), values).astype(real()), rounding

    def _totals(self, values: Array, at: int) -> Array:
        series = scaled(values, self._weights)[None]
        return group_sums(series, self._codes[at], self._counts[at])[:, 0]

    def _within(self, values: Any) -> Array:
        return values - (self._totals(values, 0) / self._sizes[0])[self._codes[0]]

    def _square(self, values: Array) -> Array:
        return scaled(values, self._weights) @ values

    def _has_shrunk(self, before: Array, after: Array) -> Array:
        return after < self._epsilon ** (2 * _SHRUNK_POWER) * before

    def _means(self, values: Array) -> tuple[list[Any], Any]:
        """By the other effects, and the sum of squares that those explain one at a time."""
        found = [self._totals(values, at) / self._sizes[at] for at in range(1, len(self._codes))]
        return found, sum((x * x) @ size for x, size in zip(found, self._sizes[1:], strict=True))

    def _without_others(self, values: Array, noise: Array) -> Array:
        def again(carry: Any) -> Any:
            before, values = self._square(carry[1]), self._solved(carry[1])
            is_due = self._has_shrunk(before, after := self._square(values)) & (after > noise)
            return is_due, when(is_due, lambda: self._within(values), values)

        return while_loop(lambda carry: carry[0], again, (np.True_, values))[1]

    def _solved(self, values: Any) -> Array:
        def advance(carry: Any) -> Any:
            count, values, direction, left = carry
            pairs = zip(direction, self._codes[1:], strict=True)
            change = self._within(sum(x[own] for x, own in pairs))
            values = values - left / self._square(change) * change
            found, now = self._means(values)
            direction = [x + now / left * y for x, y in zip(found, direction, strict=True)]
            return count + 1, values, direction, now

        least = self._epsilon ** (2 * _PRECISE_POWER) * self._square(values)
        _, values, _, left = while_loop(
            lambda carry: (carry[0] < _MOST_ITERATIONS) & (carry[3] > least),
            advance,
            (0, values, *self._means(values)),
        )
        return xp.where(left > least, values * np.nan, values)


def swept(
    columns: dict[str, Any], codes: Sequence[Any], counts: Sequence[int], weights: Array | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns, and for each the shares of what is left that may be mere rounding."""
    parts = [part for each in columns.values() for part in each.reshape(len(each), -1).T]
    sweeper = _Sweeper(codes, counts, weights)
    found = iter(for_columns(lambda part: xp.append(*sweeper(part)), parts))
    stacks = {
        name: xp.stack([next(found) for _ in range(x.size // len(x))], axis=1).astype(real())
        for name, x in columns.items()
    }
    return (
        {name: x[:-1].reshape(columns[name].shape) for name, x in stacks.items()},
        {name: x[-1].reshape(columns[name].shape[1:]) for name, x in stacks.items()},
    )


@pytree
class Sweep:
    """The problem's columns are swept already, so this has work only in a resample."""

    counts: tuple[int, ...] = static()
    kept: tuple[str, ...] = static()  # columns that are not swept
    is_due: bool = static(False)

    is_traceable = can_be_padded = True

    def resized(self, function: Callable[[RowProblem], RowProblem], rows: int) -> "Sweep":
        """No effect has more groups than rows, and empty groups do no harm."""
        return dataclasses.replace(self, counts=(rows,) * len(self.counts))

    def mapped(self, function: Callable[[RowProblem], RowProblem]) -> "Sweep":
        return dataclasses.replace(self, is_due=True)

    def preliminary(self, problem: RowProblem) -> None:
        return None

    def done(self, problem: RowProblem) -> RowProblem:
        data = {name: x for name, x in problem.data.items() if name not in (EFFECTS, *self.kept)}
        if self.is_due:
            codes = list(problem.data[EFFECTS].astype(np.int32).T)
            data = swept(data, codes, self.counts, problem.sample.multipliers)[0]
        return problem.replace(data=data, prelude=None)
