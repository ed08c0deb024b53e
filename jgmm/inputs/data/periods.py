"""A time column as whole numbers of periods, so that a lag never steps over a missing one."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jgmm.errors import InputError, NeedsValuesError, shown
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.columns import group_codes
from jgmm.inputs.data.containers import on_one_clock
from jgmm.inputs.notes import note
from jgmm.numerics.arrays import EitherArray

# Empty periods for each one with a row. More than this suggests codes such as 20240131.
_MOST_EMPTY = 20
_IN_RUNS = 0.8  # of the steps between dates, which are then one period long; a judgement
_NUMBER_THEM = "Number the periods one after another, or pass dates or pandas periods."


class Periods(NamedTuple):
    """The grid of periods that a time column spans."""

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
    """Number the distinct `times` on a regular grid, with the longest step that fits them all."""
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


def _counts(times: np.ndarray, name: str) -> tuple[np.ndarray, Sequence[str]]:
    if (times := _without_objects(times)).dtype.kind == "M":
        return _of_dates(times, name), np.datetime_as_string(times, "auto").tolist()
    if times.dtype == object and all(hasattr(each, "ordinal") for each in times):
        if len({each.freqstr for each in times}) > 1:
            raise InputError(f"The periods in {name!r} differ in frequency. Give them one.")
        return np.array([each.ordinal for each in times]), list(map(str, times))
    if times.dtype.kind in "iuf" and (times == np.round(times)).all():
        return times.astype(np.int64), list(map(str, times.astype(np.int64)))
    odd = times[times != np.round(times)] if times.dtype.kind == "f" else times
    raise InputError(
        f"The time column {name!r} holds values such as {shown(odd[0])}, from which jgmm cannot "
        f"tell which period comes next. {_NUMBER_THEM}"
    )


def _without_objects(times: np.ndarray) -> np.ndarray:
    """Python's and pandas' dates as NumPy's."""
    if times.dtype != object or not all(isinstance(each, datetime.date) for each in times):
        return times
    if all(getattr(each, "tzinfo", None) is None for each in times):
        return times.astype("datetime64[us]")
    local = np.array([each.replace(tzinfo=None) for each in times], "datetime64[us]")
    offsets = np.array([each.utcoffset() or 0 for each in times], "timedelta64[us]")
    return on_one_clock(local - offsets, local)


def _is_monthly(dates: np.ndarray) -> bool:
    """Whether all lie equally far from the start of their month, or from its end."""
    months = dates.astype("datetime64[M]")
    edges = months, months + np.timedelta64(1, "M")
    return any(len(np.unique(dates - edge.astype(dates.dtype))) == 1 for edge in edges)


def _of_dates(dates: np.ndarray, name: str) -> np.ndarray:
    if _is_monthly(dates):
        return dates.astype("datetime64[M]").astype(np.int64)
    counts = dates.astype(np.int64)
    steps = np.diff(np.sort(counts))
    if (steps % steps.min()).any():
        raise InputError(
            f"The dates in {name!r} are not evenly spaced. Round them to their periods, as with "
            '.dt.to_period("M") in pandas or .dt.truncate("1mo") in polars, or number the periods '
            "one after another."
        )
    return counts


def counted(times: np.ndarray, name: str) -> tuple[np.ndarray, Periods, bool]:
    """Number the distinct `times`, and say whether they may be codes such as 202401.

    Codes, and times that follow no grid, such as trading days, are counted in their order.
    """
    times = _without_objects(times)
    is_whole = times.dtype.kind in "iuf" and bool((times == np.round(times)).all())
    try:
        places, periods = numbered(times, name)
    except InputError:
        if any(isinstance(each, str | bytes) for each in times):
            raise
    else:
        is_dense = not periods.notes()
        is_trading = times.dtype.kind == "M" and _skips_weekends(times)
        if not is_trading and (is_dense or (not is_whole and _come_in_seasons(times, places))):
            return places, periods, False
    order = np.argsort(times)
    return np.argsort(order), Periods(tuple(map(str, times[order]))), is_whole


def _come_in_seasons(times: np.ndarray, places: np.ndarray) -> bool:
    """Whether dates that skip most periods still have a grid: months, or runs of days or weeks."""
    if times.dtype.kind != "M":  # pandas' periods state their frequency
        return bool(getattr(times[0], "freqstr", "")[:1] in ("Y", "Q", "M", "W"))
    gaps, steps = np.diff(np.sort(times)), np.diff(np.sort(places))
    day = np.timedelta64(1, "D")
    return bool(_is_monthly(times) or (gaps.min() >= day and np.mean(steps == 1) > _IN_RUNS))


def periods_of(times: EitherArray) -> np.ndarray:
    """Number the period of each row from zero."""
    if is_traced(times):
        raise NeedsValuesError("A time column cannot be read under jit or vmap. Pass its labels.")
    codes = group_codes(times := np.asarray(times))
    distinct = np.empty(codes.max() + 1, times.dtype)
    distinct[codes] = times
    places, _, are_codes = counted(distinct, "time")
    if are_codes:
        ordered = np.sort(distinct).astype(np.int64)
        at = np.diff(ordered).argmax()
        note(
            f"The time column skips most of its periods, as from {ordered[at]} to "
            f"{ordered[at + 1]}. jgmm reads its values as codes such as 202401 and treats them as "
            "consecutive, so a lag steps over any period that is absent. Pass dates or pandas "
            "periods to use the true distances or, if the order is right, number the periods one "
            "after another."
        )
    return places[codes]


def _skips_weekends(dates: np.ndarray) -> bool:
    days = np.sort(dates.astype("datetime64[D]"))
    return bool(np.is_busday(days).all() and (np.diff(days).astype(int) == 1).any())
