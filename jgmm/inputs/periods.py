"""A time column as whole numbers of periods, so that a lag never steps over a missing one."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jgmm.errors import InputError, NeedsValuesError
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.columns import group_codes

# Empty periods for each one with a row. More than this suggests codes such as 20240131.
_MOST_EMPTY = 20
_NUMBER_THEM = "Number the periods one after another, or pass dates or pandas periods."


class Periods(NamedTuple):
    labels: tuple[str, ...]  # of every period from the first to the last; "" if it has no row

    @property
    def empty(self) -> int:
        return self.labels.count("")

    def __str__(self) -> str:
        without = f", {self.empty} of them without any row" * bool(self.empty)
        return f"{len(self.labels)}, from {self.labels[0]} to {self.labels[-1]}{without}"

    def notes(self) -> list[str]:
        if 2 * self.empty <= len(self.labels):
            return []
        return [
            f"The time column skips most of its periods ({self}), and no lag reaches across a "
            f"skipped one. If it holds codes such as 202401, they are misread. {_NUMBER_THEM}"
        ]


def numbered(times: np.ndarray, name: str) -> tuple[np.ndarray, Periods]:
    """The period of each of the distinct `times`. A period is the longest step that fits all."""
    counts, labels = _counts(times, name)
    counts = counts - counts.min()
    places = counts // max(np.gcd.reduce(counts), 1)
    if (span := int(places.max()) + 1) > (1 + _MOST_EMPTY) * len(places):
        raise InputError(
            f"The time column {name!r} has {len(places)} distinct values, spread over {span:,} "
            f"steps. {_NUMBER_THEM}"
        )
    by_place = dict(zip(places.tolist(), labels, strict=True))
    return places, Periods(tuple(by_place.get(place, "") for place in range(span)))


def _counts(times: Any, name: str) -> tuple[np.ndarray, Sequence[str]]:
    if times.dtype == object and all(isinstance(each, datetime.date) for each in times):
        times = np.array([_local(each) for each in times], "datetime64[us]")
    if times.dtype.kind == "M":
        return _of_dates(times, name), np.datetime_as_string(times, "auto").tolist()
    if times.dtype == object and all(hasattr(each, "ordinal") for each in times):
        if len({each.freqstr for each in times}) > 1:
            raise InputError(f"The periods in {name!r} differ in frequency. Give them one.")
        return np.array([each.ordinal for each in times]), list(map(str, times))
    if times.dtype.kind in "iuf" and (times == np.round(times)).all():
        return times.astype(np.int64), list(map(str, times.astype(np.int64)))
    odd = times[times != np.round(times)] if times.dtype.kind == "f" else times
    raise InputError(
        f"The time column {name!r} holds values such as {odd.tolist()[0]!r}, which do not say "
        f"what period comes next. {_NUMBER_THEM}"
    )


def _local(date: datetime.date) -> datetime.date:
    return date.replace(tzinfo=None) if isinstance(date, datetime.datetime) else date


def _of_dates(dates: np.ndarray, name: str) -> np.ndarray:
    months = dates.astype("datetime64[M]")
    edges = months, months + np.timedelta64(1, "M")
    if any(len(np.unique(dates - edge.astype(dates.dtype))) == 1 for edge in edges):
        return months.astype(np.int64)
    counts = dates.astype(np.int64)
    steps = np.diff(np.sort(counts))
    if (steps % steps.min()).any():
        raise InputError(
            f"The dates in {name!r} are not evenly spaced. Turn them into periods, as with "
            f'data[{name!r}].dt.to_period("M"), or number the periods one after another.'
        )
    return counts


def periods_of(times: Any) -> np.ndarray:
    """The period of each row. Times that follow no grid, such as trading days, count in order."""
    if is_traced(times):
        raise NeedsValuesError("A time column cannot be read under jit or vmap. Pass its labels.")
    codes = group_codes(times := np.asarray(times))
    distinct = np.empty(codes.max() + 1, times.dtype)
    distinct[codes] = times
    try:
        places, periods = numbered(distinct, "time")
    except InputError:
        if any(isinstance(each, str | bytes) for each in distinct):
            raise
    else:
        if not periods.notes() and not (times.dtype.kind == "M" and _skips_weekends(distinct)):
            return places[codes]
    return np.argsort(np.argsort(distinct))[codes]


def _skips_weekends(dates: np.ndarray) -> bool:
    days = np.sort(dates.astype("datetime64[D]"))
    return bool(np.is_busday(days).all() and (np.diff(days).astype(int) == 1).any())
