"""The transformed and level equations of some units, and their instruments. Units come last.

A unit has one row for each transformed period and, in system GMM, one for each period in levels.
Most GMM-style instruments are zero in all rows but one, so only that value is held.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jgmm.evaluators.terms import OFFSET
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import pytree, static
from jgmm.numerics.arrays import EitherArray

# The kinds of column. The first three are transformed as the regressors are.
VARIABLE, DUMMY, CONSTANT, LEVEL, CHANGE = range(5)


class Column(NamedTuple):
    name: str
    kind: int
    variable: str = ""
    lag: int = 0
    period: int | None = None  # of a dummy, or of a GMM-style instrument that is not collapsed
    in_levels: bool = True  # whether an ordinary instrument serves that equation
    in_transformed: bool = True

    @property
    def group(self) -> str:
        """The group that an instrument belongs to, in words."""
        if self.kind in (DUMMY, CONSTANT):
            return self.name.rpartition("[")[0] or self.name
        return f"{'iv' if self.kind == VARIABLE else 'gmm'}({self.variable})"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ColumnPlan:
    """Which columns the equations have. It depends on no value in the data."""

    variables: tuple[str, ...]
    periods: int
    last: int  # the last period with a complete row
    required: tuple[Column, ...]  # y and the stated regressors, without which a row does not count
    regressors: tuple[Column, ...]
    instruments: tuple[Column, ...]  # ordinary ones, then collapsed ones, then the rest by row
    is_system: bool
    is_orthogonal: bool

    @property
    def first(self) -> int:
        return max(column.lag for column in self.required)

    @property
    def transformed(self) -> int:
        """The number of transformed rows, which are dated from the period after `first`."""
        return self.periods - self.first - 1

    @property
    def rows(self) -> int:
        return self.transformed + self.is_system * (self.transformed + 1)

    def row_of(self, kind: int, period: int) -> int:
        return period - self.first + (self.transformed if kind == CHANGE else -1)

    def dates(self, kind: int) -> range:
        """The periods of the rows that a kind of GMM-style instrument serves."""
        return range(self.first + (kind == LEVEL), self.periods)

    def split(self) -> tuple[list[Column], list[Column], list[Column]]:
        """The ordinary instruments, the collapsed ones, and those of one row."""
        lagged = [each for each in self.instruments if each.kind >= LEVEL]
        return (
            [each for each in self.instruments if each.kind < LEVEL],
            [each for each in lagged if each.period is None],
            [each for each in lagged if each.period is not None],
        )

    @property
    def numbers(self) -> int:
        """How many the equations of one unit hold."""
        single = len(self.split()[2])
        return single + self.rows * (1 + len(self.regressors) + len(self.instruments) - single)

    def error_pattern(self) -> np.ndarray:
        """M M', the covariance of the rows' errors in a balanced panel with white noise."""
        count = self.transformed + 1
        present = np.arange(count)[:, None] <= self.last - self.first
        identity = np.eye(count) * present
        transform = _transformed(self, identity, present, np)[0]
        stacked = np.concatenate([transform, identity]) if self.is_system else transform
        return stacked @ stacked.T


@pytree
class Equations:
    """Everything is zero in a row that does not count."""

    stack: Any  # y and then the regressors, each rows by units
    counts: Array  # whether each row does
    spread: Any  # the instruments that span rows
    single: Any  # the others
    places: tuple[int, ...] = static()  # the row of each of those

    def residuals(self, values: Array) -> Array:
        return self.stack[0] - xp.tensordot(values, self.stack[1:], 1)

    def moments(self, residuals: EitherArray) -> Array:
        """Z'u for each unit."""
        spread = xp.einsum("mrn,rn->mn", self.spread, residuals)
        return xp.concatenate([spread, self.single * residuals[np.array(self.places, int)]])

    def crosses(self, columns: Array) -> Array:
        """The sum over units of Z'c, with a column for each c of `columns`."""
        size, parts, start = self.counts.size, [], 0
        parts.append(self.spread.reshape(-1, size) @ columns.reshape(-1, size).T)
        for row, alike in itertools.groupby(self.places):
            stop = start + len(list(alike))
            parts.append(self.single[start:stop] @ columns[:, row].T)
            start = stop
        return xp.concatenate(parts)

    def sums(self, pattern: np.ndarray, shares: Array | None) -> tuple[Array, Array]:
        """Z'y and Z'X, and Z'HZ for the errors' `pattern` H."""
        pattern, places = pattern.astype(self.stack.dtype), np.array(self.places, int)
        columns = xp.concatenate([self.stack, pattern @ self.spread])
        found = self.crosses(columns if shares is None else columns * shares)
        crosses, left = found[:, : len(self.stack)], found[:, len(self.stack) :]
        weighted = self.single if shares is None else self.single * shares
        corner = (weighted @ self.single.T) * pattern[places[:, None], places]
        right = xp.concatenate([left[len(self.spread) :].T, corner])
        return crosses, xp.concatenate([left, right], axis=1)

    def paired(self, weights: Array, columns: Array) -> Array:
        """For each unit, the sum over j of weights[j] @ Z'columns[j]."""
        count, start = len(self.spread), 0
        found = (xp.tensordot(weights[:, :count].T, columns, 1) * self.spread).sum(axis=(0, 1))
        for row, alike in itertools.groupby(self.places):
            stop = start + len(list(alike))
            combined = weights[:, count + start : count + stop] @ self.single[start:stop]
            found, start = found + (combined * columns[:, row]).sum(axis=0), stop
        return found

    def combined(self, weights: Array) -> Array:
        """Z @ weights for each unit."""
        count = len(self.spread)
        in_row = np.arange(len(self.counts))[:, None] == np.array(self.places, int)
        single = xp.where(in_row, weights[count:], 0) @ self.single
        return xp.tensordot(weights[:count], self.spread, 1) + single


def _transformed(plan: ColumnPlan, values: Any, present: Any, xp: ModuleType) -> tuple[Any, Any]:
    """The transform along the last axis but one, and where it exists.

    An orthogonal deviation is sqrt(r / (r + 1)) (x less the mean of the r later values), after
    Arellano and Bover (1995).
    """
    if not plan.is_orthogonal:
        exists = present[..., 1:, :] & present[..., :-1, :]
        return xp.where(exists, values[..., 1:, :] - values[..., :-1, :], 0), exists
    # Measured from one of its own values, what never changes gives zeros and no rounding noise.
    base = xp.where(present, values, -np.inf).max(axis=-2, keepdims=True)
    values = xp.where(present, values - base, 0)
    is_later = 1 - np.tri(plan.transformed, plan.transformed + 1, dtype=values.dtype)
    later = is_later @ present.astype(values.dtype)
    exists = present[..., :-1, :] & (later > 0)
    deviations = values[..., :-1, :] - is_later @ values / xp.maximum(later, 1)
    return xp.where(exists, deviations * xp.sqrt(later / (later + 1)), 0), exists


def _cell(plan: ColumnPlan, variable: str, period: int) -> int:
    """A place among the variables' periods, one variable after another; -1 if there is none."""
    is_inside = 0 <= period < plan.periods
    return plan.variables.index(variable) * plan.periods + period if is_inside else -1


def _in_levels(plan: ColumnPlan, cells: Array, columns: Sequence[Column]) -> Array:
    """Ordinary columns in each period that can have a row."""
    zero, one = -3, -2

    def source(column: Column, period: int) -> int:
        if column.kind == VARIABLE:
            return _cell(plan, column.variable, period - column.lag)
        return one if column.period in (None, period) else zero

    dates = plan.dates(CHANGE)
    places = [source(column, period) for column in columns for period in dates]
    return cells[np.array(places, int).reshape(-1, len(dates))]


def _stacked(plan: ColumnPlan, levels: Array, present: Array) -> tuple[Array, Array]:
    levels = xp.where(present, levels, 0)
    found = _transformed(plan, levels, present, xp)
    if not plan.is_system:
        return found
    return xp.concatenate([found[0], levels], -2), xp.concatenate([found[1], present], -2)


def _lagged(plan: ColumnPlan, values: Array, counts: Array) -> tuple[Array, Array, tuple[int, ...]]:
    """The collapsed instruments, and those of one row with their rows. What is missing is zero."""
    (_, collapsed, single), units = plan.split(), values.shape[-1]
    zeros = xp.zeros((len(values), 1, units), values.dtype)
    changes = xp.concatenate([zeros, values[:, 1:] - values[:, :-1]], axis=1)
    cells = xp.concatenate([values.reshape(-1, units), changes.reshape(-1, units), zeros[0]])
    cells = xp.where(xp.isnan(cells), 0, cells)

    def source(column: Column, period: Any) -> int:
        cell = _cell(plan, column.variable, period - column.lag)
        return cell + len(cells) // 2 if column.kind == CHANGE and cell >= 0 else cell

    sources = np.full((len(collapsed), plan.rows), -1)
    for index, column in enumerate(collapsed):
        for period in plan.dates(column.kind):
            sources[index, plan.row_of(column.kind, period)] = source(column, period)
    places = tuple(plan.row_of(each.kind, each.period or 0) for each in single)
    own = cells[np.array([source(each, each.period) for each in single], int)]
    return cells[sources] * counts, own * counts[np.array(places, int)], places


def equations_of(plan: ColumnPlan, data: dict[str, Any]) -> Equations:
    values = xp.stack([data[name] for name in plan.variables])
    units, ordinary = values.shape[-1], plan.split()[0]
    constants = xp.broadcast_to(np.array([[0], [1], [np.nan]], values.dtype), (3, units))
    cells = xp.concatenate([values.reshape(-1, units), constants])
    is_complete = ~xp.isnan(_in_levels(plan, cells, plan.required)).any(axis=0)
    levels = _in_levels(plan, cells, (plan.required[0], *plan.regressors))
    stack, counts = _stacked(plan, levels, is_complete)
    levels = _in_levels(plan, cells, ordinary)
    spread = _stacked(plan, levels, is_complete & ~xp.isnan(levels))[0]
    if not all(each.in_levels and each.in_transformed for each in ordinary):
        sides = np.array([(each.in_transformed, each.in_levels) for each in ordinary])
        serves = sides[:, 1 * (np.arange(plan.rows) >= plan.transformed)]
        spread = xp.where(serves[..., None], spread, 0)
    if OFFSET in data and len(data[OFFSET]) == plan.rows:
        stack = xp.concatenate([stack[:1] + data[OFFSET], stack[1:]])
    collapsed, single, places = _lagged(plan, values, counts)
    spread = xp.concatenate([spread, collapsed])
    return Equations(stack=stack, counts=counts, spread=spread, single=single, places=places)
