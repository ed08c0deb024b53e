"""The user's panel as one array for each variable, with periods first and NaN where missing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jgmm.errors import InputError, NeedsValuesError, UsageError
from jgmm.execution.driver import xp
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.columns import as_array, group_codes, incomplete_in, kind_of
from jgmm.inputs.indexes import require_same_order
from jgmm.inputs.periods import Periods, numbered
from jgmm.inputs.table import DataTable, count_rows, find_incomplete

_AS_ARRAYS = "give each variable as an array of units by periods"


class Panel(NamedTuple):
    values: dict[str, Any]
    periods: Periods
    time: str  # what the periods are called
    sources: np.ndarray  # each cell's flat place in the user's data, or -1
    shape: tuple[int, ...]  # of one variable there
    unlabelled: int = 0  # rows without a unit or a time

    def at_units(self, kept: np.ndarray) -> "Panel":
        values = {name: each[:, kept] for name, each in self.values.items()}
        return self._replace(values=values, sources=self.sources[:, kept])

    def with_stand_ins(self) -> dict[str, np.ndarray]:
        """The values, with random numbers in place of any that are being traced."""
        random, holes = np.random.default_rng(0), np.where(self.sources < 0, np.nan, 0)
        return {
            name: holes + random.normal(size=holes.shape) if is_traced(each) else each
            for name, each in self.values.items()
        }


def read(
    table: DataTable, names: Sequence[str], unit: Any, time: Any, missing: str | None
) -> Panel:
    """NaN is a missing value. Infinity and a missing label are too, if `missing` is "drop"."""
    if table.schema.structure.node is None:
        raise UsageError("A panel needs named columns. Pass a DataFrame or a dict of arrays.")
    arrays = {name: _numbers(table, name, missing) for name in names}
    shapes = {name: each.shape for name, each in arrays.items()}
    if len(set(shapes.values())) > 1 or len(shape := shapes[names[0]]) > 2:
        raise InputError(
            f"The variables have the shapes {shapes}. Give a long table with one row for each "
            f"unit and period, or {_AS_ARRAYS}."
        )
    count_rows(arrays)
    if len(shape) == 1:
        return _from_long(arrays, _labels(table, unit, 0), _labels(table, time, 1), missing)
    periods = Periods(tuple(map(str, range(shape[1]))))
    sources = np.arange(shape[0] * shape[1]).reshape(shape).T
    values = {name: each.T.copy() for name, each in arrays.items()}
    return Panel(values, periods, "period" if time is None else str(time), sources, shape)


def _numbers(table: DataTable, name: str, missing: str | None) -> Any:
    if kind_of(array := table.column(name)) == "text" or not array.ndim:
        raise table.not_numbers(name)
    if is_traced(array):
        return array.astype(real())
    array = np.asarray(array, real())
    if missing is None or not (infinite := np.isinf(array)).any():
        return array
    if missing == "raise":
        raise InputError(
            f"Column {name!r} is infinite {infinite.sum()} time(s), as the log of zero is, first "
            f"at row {np.argwhere(infinite)[0, 0]} (counting from 0). Correct those values, or "
            'pass missing="drop" to take them as missing.'
        )
    return np.where(infinite, np.nan, array)


def _labels(table: DataTable, name: Any, level: int) -> tuple[str, np.ndarray]:
    """A column or a level of a pandas index, which by default holds units and then times."""
    index: Any = getattr(table.indexed, "index", None)
    levels, role = list(getattr(index, "names", ())), ("unit", "time")[level]
    if name is None and len(levels) == 2:
        name, labels = levels[level] or role, as_array(index.get_level_values(level))
    elif name is None:
        raise UsageError(
            f'A long table needs the name of its {role} column, as in unit="firm", time="year". '
            f"Or give it a pandas MultiIndex of units and times, or {_AS_ARRAYS}."
        )
    elif str(name) not in table.arrays and name in levels:
        labels = as_array(index.get_level_values(name))
    else:
        labels = table.column(name)
    if is_traced(labels):
        raise NeedsValuesError(
            f"The {role} column {name!r} cannot be read under jit or vmap. There, "
            f"{_AS_ARRAYS}, with NaN where a value is missing."
        )
    if labels.ndim != 1:
        raise InputError(f"The {role} column {name!r} must hold one label for each row.")
    return str(name), np.asarray(labels)


def _distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels in a fixed order, so that the order of the rows changes nothing, and codes."""
    codes = group_codes(labels)
    distinct = np.empty(codes.max() + 1, labels.dtype)
    distinct[codes] = labels
    if labels.dtype != object:
        return distinct, codes
    order = np.argsort(list(map(str, distinct)), kind="stable")
    return distinct[order], np.argsort(order)[codes]


def _from_long(
    arrays: dict[str, Any],
    unit: tuple[str, np.ndarray],
    time: tuple[str, np.ndarray],
    missing: str | None,
) -> Panel:
    count = count_rows({**arrays, **dict([unit, time])})
    rows = np.arange(count)
    if any(incomplete_in(labels) is not None for _, labels in (unit, time)):
        remedy = 'Every row needs its unit and time. Fill them, or pass missing="drop".'
        incomplete: Any = find_incomplete(dict([unit, time]), None if missing == "drop" else remedy)
        if not len(rows := rows[~incomplete]):
            raise InputError("No row has both a unit and a time. Fill them.")
    (units, of_unit), (times, of_time) = (_distinct(labels[rows]) for _, labels in (unit, time))
    places, periods = numbered(times, time[0])
    shape = len(periods.labels), len(units)
    require_memory(
        8.0 * shape[0] * shape[1] * (len(arrays) + 1),
        f"A panel of {shape[1]:,} units by {shape[0]:,} periods",
        f"Check that {unit[0]!r} and {time[0]!r} name the units and the periods.",
        on_host=True,
    )
    sources, cells = np.full(shape, -1), (places[of_time], of_unit)
    sources[cells] = rows
    if len(repeated := np.flatnonzero(sources[cells] != rows)):
        first = repeated[0]
        raise InputError(
            f"{len(repeated)} row(s) duplicate the unit and time of another, such as {unit[0]} "
            f"{units[of_unit[first]]} in {time[0]} {periods.labels[cells[0][first]]}. Keep one "
            "row for each unit and period."
        )
    values = {
        name: (xp if is_traced(each) else np).where(sources < 0, np.nan, each[sources])
        for name, each in arrays.items()
    }
    return Panel(values, periods, time[0], sources, (count,), count - len(rows))


def by_unit(panel: Panel, table: DataTable, given: Any, what: str) -> tuple[Any, Any]:
    """A weight or a label for each unit, and whether a running program finds it to vary in one."""
    require_same_order([table.indexed, given])
    array = table.column(given) if isinstance(given, str) else as_array(given)
    if len(panel.shape) == 2 and array.shape == panel.shape[:1]:
        return array, np.False_
    if array.shape != panel.shape:
        raise InputError(
            f"The {what} have the shape {array.shape}. Give one for each row of a long table or, "
            "beside arrays of units by periods, one for each unit."
        )
    last = panel.sources.max(axis=0)
    cells, own = (
        array.ravel()[np.where(panel.sources < 0, last, panel.sources)],
        array.ravel()[last],
    )
    if not is_traced(array):
        codes = group_codes(cells.ravel()).reshape(cells.shape)
        if (varies := (codes != codes[0]).any(axis=0)).any():
            raise InputError(
                f"The {what} vary within {varies.sum()} unit(s). A unit's periods are one "
                "observation, so give all of them the same."
            )
        return own, np.False_
    return own, (cells != own).any()
