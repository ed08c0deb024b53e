"""Signs that the rows are not one series in time order."""

import datetime
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.columns import incomplete_in
from jgmm.inputs.data.containers import values_of
from jgmm.inputs.data.indexes import Index

_TIME_NAMES = ("t", "time", "period", "year", "date", "wave")
_PART_NAMES = ("quarter", "month", "week", "day")  # which may start again in every year
_YEARS, _MOST_IN_A_YEAR = (1500, 2500), 366
_WRITTEN_DATE = re.compile(r"\d{4}(-?Q\d|[-/M]\d\d([-/]\d\d([ T][\d:.]+)?)?)")  # which sort as text
_FALLS_PER_RISE = 3  # in stacked units that each run backward; a judgement


def _starts_again(times: np.ndarray) -> bool:
    """Whether the times run upward several times over, as those of stacked units do."""
    falls = np.count_nonzero(times[1:] < times[:-1])
    return bool(0 < falls <= len(times) / 2) and len(np.unique(times)) <= 2 * len(times) / 3


def _is_calendar(index: Index) -> bool:
    """Whether the first two levels of an index are years and parts of a year, such as months."""
    years, parts = (np.asarray(index.get_level_values(level)) for level in (0, 1))
    if years.dtype.kind not in "iu" or not _YEARS[0] < years.min() <= years.max() < _YEARS[1]:
        return False
    return parts.dtype.kind not in "iuM" or (
        parts.dtype.kind != "M" and parts.max() <= _MOST_IN_A_YEAR
    )


def _as_times(values: np.ndarray, name: object, names: tuple[str, ...]) -> np.ndarray | None:
    """Something that sorts as time does, if the values are dates or their name is among `names`."""
    if is_traced(values) or values.ndim != 1 or len(values) < 2:
        return None
    if values.dtype.kind in "iufM":
        is_time = values.dtype.kind == "M" or str(name).lower() in names
        return np.asarray(values) if is_time else None
    first = values[0]
    if isinstance(first, str) and not _WRITTEN_DATE.fullmatch(first):
        return None
    if not (isinstance(first, str | datetime.date) or hasattr(first, "ordinal")):
        return None
    return values if set(map(type, values)) == {type(first)} else None


def is_clock(labels: np.ndarray, name: object) -> bool:
    """Whether the labels of an axis are dates or years, or the axis is named like a time."""
    is_years = labels.dtype.kind in "iu" and ((_YEARS[0] < labels) & (labels < _YEARS[1])).all()
    return _as_times(labels, "year" if is_years and name is None else name, _TIME_NAMES) is not None


def _times_in(
    index: Index | None, columns: Mapping[str, Any], names: tuple[str, ...]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each index level or column that holds times, with words on where it is."""
    for level, name in enumerate(getattr(index, "names", ())):
        labels = index.get_level_values(level)  # type: ignore[union-attr]
        if hasattr(labels, "freq"):
            yield "index", labels.asi8
        elif is_clock(values := values_of(labels), name):
            yield "index", values
    for name, values in columns.items():
        if (found := _as_times(values, name, names)) is not None:
            yield f"column {name!r}", found


class Disorder(NamedTuple):
    """Evidence that the rows are out of time order."""

    place: str  # the index or the column that shows it, in words
    times: np.ndarray
    is_backward: bool  # whether the newest row comes first

    def order(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The permutation that puts all rows, or these ones, in time order."""
        times = self.times if rows is None else self.times[rows]
        is_reversed = self.is_backward and len(np.unique(times)) < len(times)
        return np.arange(len(times))[::-1] if is_reversed else np.argsort(times, kind="stable")

    def on_lags(self, taker: str) -> str:
        """The warning for a function, named by `taker`, that takes lags of these rows."""
        fault = "run from the newest to the oldest" if self.is_backward else "are out of time order"
        effect = "leads" if self.is_backward else "other periods than you mean"
        return (
            f"According to the data's {self.place}, the rows {fault}. jgmm does not sort them, so "
            f"the lags in {taker} are {effect}. Sort the data from oldest to newest, along with "
            "any arrays that match their rows."
        )


def disorder_in(index: Index | None, columns: Mapping[str, Any]) -> Disorder | None:
    """Look for disorder. There is none if the data have no times, or any of them run forward."""
    found = []
    for place, times in _times_in(index, columns, _TIME_NAMES + _PART_NAMES):
        known = times if (gaps := incomplete_in(times)) is None else times[~gaps]
        rises, falls = (
            np.count_nonzero(x) for x in (known[1:] > known[:-1], known[1:] < known[:-1])
        )
        if rises and not falls:
            return None
        is_backward = falls > _FALLS_PER_RISE * rises
        is_measured = known.dtype.kind == "f" and (known % 1).any()  # as a duration is
        if is_backward or (falls and not is_measured and len(np.unique(known)) == len(known)):
            found.append(Disorder(place, times, bool(is_backward)))
    return found[0] if found else None


def _stacked_by(index: Index, columns: Mapping[str, Any]) -> str | None:
    """The index or the column that shows the rows to be several units stacked, if any does."""
    is_panel = getattr(index, "nlevels", 1) > 1 and index.get_level_values(0).nunique() > 1
    if is_panel and not index.get_level_values(0).is_unique and not _is_calendar(index):
        return "index"
    if hasattr(index, "freq") and not index.is_unique:
        return "index"
    clocks = _times_in(None, columns, _TIME_NAMES)
    return next((place for place, times in clocks if _starts_again(times)), None)


def order_notes(index: Index, columns: Mapping[str, Any]) -> list[str]:
    """Warn if a HAC covariance would misread the rows. Reversed rows are harmless to it."""
    if place := _stacked_by(index, columns):
        return [
            f"According to the data's {place}, the rows are several units stacked, but the HAC "
            "covariance treats them as one series, so the standard errors are wrong. Name the time "
            'column, as in HAC(time="year"), and add unit= if the units are independent.'
        ]
    found = disorder_in(index, {} if hasattr(index, "freq") else columns)
    if found is None or not (found.times[1:] > found.times[:-1]).any():
        return []
    place = "time index" if found.place == "index" else found.place
    return [
        f"The data's {place} is out of order, and this covariance takes the rows to be in time "
        "order, so the standard errors are wrong. Sort the data first, as with data.sort_index()."
    ]
