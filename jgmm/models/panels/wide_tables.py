"""Tables of units by periods, matched to each other by the labels on their axes."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jgmm.errors import InputError, quoted, shown
from jgmm.inputs.data.containers import column_names, values_of
from jgmm.inputs.data.indexes import index_of, is_default
from jgmm.inputs.data.periods import Periods, counted
from jgmm.inputs.data.time_order import is_clock
from jgmm.inputs.notes import note

_NUMBERED = re.compile(r"(\D*)(\d+)")  # as in "2001" and "wage2001"
_QUARTER_OR_MONTH = re.compile(r"(\d{4})-?([QM])(\d\d?)", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?( 00:00:00(\.0+)?)?")

Labels = list[Any]


class _Axes(NamedTuple):
    cells: np.ndarray  # the flat places in the user's table, units by periods
    units: Labels | None = None
    times: Labels | None = None
    names: tuple[Any, Any] = (None, None)  # of those two axes
    is_turned: bool = False  # whether the periods run down the user's rows

    def turned(self) -> "_Axes":
        return _Axes(self.cells.T, self.times, self.units, self.names[::-1], not self.is_turned)


class Matched(NamedTuple):
    sources: dict[str, np.ndarray]  # each cell's flat place in a variable, or -1; periods first
    periods: Periods
    units: Labels | None


def is_labelled_table(given: object) -> bool:
    return bool(column_names(given))


def _axes_of(given: Any, shape: tuple[int, ...], unit: Any, time: Any) -> _Axes:
    """A column that is named as `unit` or `time` labels the rows, as it does after a pivot."""
    cells = np.arange(shape[0] * shape[1]).reshape(shape)
    if not (columns := column_names(given)):
        return _Axes(cells)
    index, names = index_of(given), (None, getattr(given.columns, "name", None))
    rows = None if index is None else index.tolist()
    names = (getattr(index, "name", None), names[1])
    if found := [name for name in (unit, time) if name is not None and name in columns]:
        place, names = columns.index(found[0]), (found[0], names[1])
        rows, cells = list(values_of(given[found[0]])), np.delete(cells, place, axis=1)
        del columns[place]
    axes = _Axes(cells, rows, columns, names)
    is_turned = (time is not None and names[0] == time) or (unit is not None and names[1] == unit)
    return axes.turned() if is_turned else axes


def _as_times(labels: Labels) -> Labels:
    """Text that spells years, quarters or dates becomes those."""
    if not all(isinstance(each, str) for each in labels):
        return labels
    if all(map(_DATE.fullmatch, labels)):
        return [np.datetime64(each[:10], "D") for each in labels]
    parts = [found.groups() for x in labels if (found := _QUARTER_OR_MONTH.fullmatch(x))]
    if len(parts) == len(labels):
        months = ((year, (int(x) - 1) * (3 if kind in "Qq" else 1)) for year, kind, x in parts)
        return [np.datetime64(year, "M") + np.timedelta64(month, "M") for year, month in months]
    parts = [found.groups() for x in labels if (found := _NUMBERED.fullmatch(x))]
    if len(parts) == len(labels) and len({prefix for prefix, _ in parts}) == 1:
        return [int(number) for _, number in parts]
    return labels


def _paired(own: Labels | None, count: int, first: Labels, what: str, names: str) -> Labels:
    """The labels under which an axis is matched: its own, or by position those of the `first`."""
    if own is not None and own != first:
        shared, is_set = set(own) & set(first), not (is_default(own) or is_default(first))
        if shared and (is_set or len(shared) == len(own) == len(first)):
            if len(set(own)) < len(own) or len(set(first)) < len(first):
                raise InputError(f"{names} repeat some labels of their {what}. Keep each once.")
            return own
        is_text = what == "periods" and all(isinstance(x, str) for x in (*own, *first))
        if count == len(first) and (shared or (is_set and not is_text)):
            theirs, ours = next((a, b) for a, b in zip(first, own, strict=True) if a != b)
            note(
                f"{names} label their {what} differently, first {shown(theirs)} against "
                f"{shown(ours)}, and jgmm pairs them by position. Label them alike, or pass "
                ".to_numpy() if position is what you mean."
            )
    if count != len(first):
        raise InputError(
            f"{names} have {len(first):,} and {count:,} {what}, and no labels by which to match "
            "them. Give every variable the same units and periods."
        )
    return first


def _timeline(times: Labels, name: str) -> tuple[dict[Any, int], Periods]:
    """The period of each label. Labels that do not say it count as they stand."""
    if not any(isinstance(each, str | tuple) for each in times):
        places, periods, are_codes = counted(np.array(times), name)
        if not are_codes:
            return dict(zip(times, places.tolist(), strict=True)), periods
        note(
            f"The periods of the wide tables ({quoted(times, most=4, marks=False)}) skip most "
            "numbers, as codes such as 202401 do, so jgmm treats the columns as consecutive "
            "periods, from left to right. Number the periods one after another, or use dates."
        )
    return {each: place for place, each in enumerate(times)}, Periods(tuple(map(str, times)))


def matched(
    given: Mapping[str, object],
    shapes: Mapping[str, tuple[int, ...]],
    unit: Hashable,
    time: Hashable,
) -> Matched:
    """The units are those of the first labelled table. A bare array goes with it by position."""
    axes = {name: _axes_of(each, shapes[name], unit, time) for name, each in given.items()}
    leader, first = next((name, each) for name, each in axes.items() if each.times or each.units)
    if not first.is_turned and first.units and (unit is None or first.names[0] != unit):
        _note_periods_in_rows(first, leader)
    units = first.units or list(range(len(first.cells)))
    times = _as_times(first.times or list(range(first.cells.shape[1])))
    if len(set(times)) < len(times):  # as months are over several years
        times, axes = list(range(len(times))), {k: x._replace(times=None) for k, x in axes.items()}
    labelled = {}
    for name, each in axes.items():
        is_bare = each.times is None and each.units is None
        is_crossed = any(
            x is not None and x == y for x, y in zip(each.names, first.names[::-1], strict=True)
        )
        if is_crossed or (is_bare and first.is_turned and each.cells.shape == first.cells.T.shape):
            each = each.turned()
        both, (rows, columns) = f"{leader!r} and {name!r}", each.cells.shape
        labelled[name] = each._replace(
            units=_paired(each.units, rows, units, "units", both),
            times=_paired(each.times and _as_times(each.times), columns, times, "periods", both),
        )
    every = list(
        dict.fromkeys([*times, *(x for each in labelled.values() for x in each.times or ())])
    )
    if len(every) > len(times) and any(isinstance(each, str | tuple) for each in every):
        raise InputError(
            f"{leader!r} lacks the periods {quoted(every[len(times) :], most=4)}, and jgmm cannot "
            "tell from text labels where they belong. Label the periods with numbers or dates."
        )
    places, periods = _timeline(every, "period" if time is None else str(time))
    sources = {name: _placed(x, units, places, len(periods.labels)) for name, x in labelled.items()}
    return Matched(sources, periods, first.units)


def _note_periods_in_rows(axes: _Axes, name: str) -> None:
    sides = zip((axes.units, axes.times), axes.names, strict=True)
    in_rows, in_columns = (is_clock(np.array(_as_times(x or [])), label) for x, label in sides)
    if in_rows and not in_columns:
        note(
            f"The rows of {name!r} look like periods, and jgmm takes rows for units. Transpose "
            'the tables, or name their axes and pass those names, as in unit="firm", time="year".'
        )


def positions(own: Sequence[Any], wanted: Sequence[Any]) -> np.ndarray:
    """The place among `own` of each label that is `wanted`, or -1."""
    if own == wanted:
        return np.arange(len(own))
    places = {label: place for place, label in enumerate(own)}
    return np.array([places.get(label, -1) for label in wanted])


def _placed(axes: _Axes, units: Labels, places: dict[Any, int], count: int) -> np.ndarray:
    rows, sources = positions(axes.units or [], units), np.full((count, len(units)), -1)
    sources[[places[each] for each in axes.times or ()]] = np.where(
        rows < 0, -1, axes.cells[rows].T
    )
    return sources


def by_label(given: Any, units: Labels, unit: Hashable, time: Hashable, what: str) -> np.ndarray:
    """A labelled Series or table, with a row for each of the `units`."""
    array = values_of(given)
    if array.ndim == 2:
        axes = _axes_of(given, array.shape, unit, time)
        array, own = values_of(array.ravel()[axes.cells]), axes.units
    else:
        own = given.index.tolist()
    rows = positions(_paired(own, len(array), units, "units", f"The data and the {what}"), units)
    return values_of(
        np.ma.array(array[rows], mask=(np.zeros_like(array[rows], bool).T | (rows < 0)).T)
    )
