"""The user's panel as one array for each variable, with periods first and NaN where missing."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jgmm.errors import InputError, NeedsValuesError, UsageError, first_few
from jgmm.execution.driver import xp
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.columns import as_array, group_codes, incomplete_in, kind_of, not_numbers
from jgmm.inputs.data.indexes import index_of, require_same_order
from jgmm.inputs.data.labels import checked_labels
from jgmm.inputs.data.periods import Periods, numbered
from jgmm.inputs.data.table import DataTable, count_rows, find_incomplete
from jgmm.models.panels.wide_tables import by_label, is_labelled_table, matched
from jgmm.numerics.arrays import EitherArray

_AS_ARRAYS = "give each variable as an array of units by periods"


class Panel(NamedTuple):
    values: dict[str, Any]
    periods: Periods
    time: str  # what the periods are called
    sources: np.ndarray  # each cell's flat place in the user's data, or -1
    shape: tuple[int, ...]  # of one variable there
    unlabelled: int = 0  # rows without a unit or a time
    units: list[Any] | None = None  # their labels, if wide tables have any
    axes: tuple[Any, Any] = (None, None)  # the names by which the user calls units and periods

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
    table: DataTable, names: Sequence[str], unit: Hashable, time: Hashable, missing: str | None
) -> Panel:
    """NaN is a missing value. Infinity and a missing label are too, if `missing` is "drop"."""
    if table.schema.structure.node is None:
        raise UsageError("A panel needs named columns. Pass a DataFrame or a dict of arrays.")
    given = {name: table.given[name] for name in names if table.column(name).ndim == 2}
    if len(given) == len(set(names)) and any(map(is_labelled_table, given.values())):
        return _from_labelled(table, given, unit, time, missing)
    require_same_order(table.given.values())
    if single := [name for name in names if not table.column(name).ndim]:
        raise table.not_numbers(single[0])
    arrays = {name: _numbers(table.column(name), name, missing) for name in names}
    shapes = {name: each.shape for name, each in arrays.items()}
    if len(set(shapes.values())) > 1 or len(shape := shapes[names[0]]) > 2:
        kinds = {each: name for name, each in reversed(shapes.items())}
        found = first_few(f"{each} for {name!r}" for each, name in kinds.items())
        raise InputError(
            f"The variables have the shapes {found}. Give a long table with one row for each "
            f"unit and period, or {_AS_ARRAYS}."
        )
    count_rows(arrays)
    if len(shape) == 1:
        return _from_long(arrays, _labels(table, unit, 0), _labels(table, time, 1), missing)
    periods = Periods(tuple(map(str, range(shape[1]))))
    sources = np.arange(shape[0] * shape[1]).reshape(shape).T
    values = {name: each.T.copy() for name, each in arrays.items()}
    return Panel(values, periods, "period" if time is None else str(time), sources, shape)


def _from_labelled(
    table: DataTable, given: dict[str, Any], unit: Hashable, time: Hashable, missing: str | None
) -> Panel:
    shapes = {name: table.arrays[name].shape for name in given}
    outcome, called = next(iter(given)), "period" if time is None else str(time)
    count_rows({outcome: table.arrays[outcome]})
    found, values = matched(given, shapes, unit, time), {}
    for name, sources in found.sources.items():
        cells = _numbers(as_array(table.arrays[name].ravel()[sources.T]), name, missing).T
        values[name] = (xp if is_traced(cells) else np).where(sources < 0, np.nan, cells)
    sources, shape = found.sources[outcome], shapes[outcome]
    return Panel(values, found.periods, called, sources, shape, 0, found.units, (unit, time))


def _numbers(array: EitherArray, name: str, missing: str | None) -> EitherArray:
    if kind_of(array) == "text":
        raise not_numbers(name, array)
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


def _labels(table: DataTable, name: Hashable, level: int) -> tuple[str, np.ndarray]:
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
    return str(name), checked_labels(np.asarray(labels), str(name))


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


def by_unit(panel: Panel, table: DataTable, given: object, what: str) -> tuple[Any, Any]:
    """A weight or a label for each unit, and whether a running program finds it to vary in one."""
    array = table.column(given) if isinstance(given, str) else as_array(given)
    array = checked_labels(array, given if isinstance(given, str) else what)
    given = table.given[given] if isinstance(given, str) else given
    if panel.units is not None and (index_of(given) is not None or is_labelled_table(given)):
        array = by_label(given, panel.units, *panel.axes, what)
        return _alike_in_units(array.reshape(len(array), -1).T, what), np.False_
    require_same_order([table.indexed, given])
    if len(panel.shape) == 2 and array.shape == panel.sources.shape[1:]:
        return array, np.False_
    if array.shape != panel.shape:
        raise InputError(
            f"The {what} have the shape {array.shape}. For a long table, give one for each row. "
            "For arrays of units by periods, give one for each unit."
        )
    last = panel.sources.max(axis=0)
    cells, own = (
        array.ravel()[np.where(panel.sources < 0, last, panel.sources)],
        array.ravel()[last],
    )
    if not is_traced(array):
        return _alike_in_units(cells, what), np.False_
    return own, (cells != own).any()


def _alike_in_units(cells: np.ndarray, what: str) -> np.ndarray:
    """The one value that each unit has in all its periods."""
    codes = group_codes(cells.ravel()).reshape(cells.shape)
    if (varies := (codes != codes[0]).any(axis=0)).any():
        raise InputError(
            f"The {what} vary within {varies.sum()} unit(s). Each unit counts as one observation, "
            "so give all its periods the same value."
        )
    return cells[0]
