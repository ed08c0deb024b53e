"""Signs that the rows are not one series in time order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jgmm.execution.pytrees import is_traced

_TIME_NAMES = ("t", "time", "period", "year", "date", "wave")
_YEARS, _MOST_IN_A_YEAR = (1500, 2500), 366


def _starts_again(times: Any) -> bool:
    """Whether they run upward several times over, as those of stacked units do."""
    falls = np.count_nonzero(times[1:] < times[:-1])
    return bool(0 < falls <= len(times) / 2) and len(np.unique(times)) <= 2 * len(times) / 3


def _is_calendar(index: Any) -> bool:
    """Years, and then months or the like."""
    years, parts = (np.asarray(index.get_level_values(level)) for level in (0, 1))
    if years.dtype.kind not in "iu" or not _YEARS[0] < years.min() <= years.max() < _YEARS[1]:
        return False
    return parts.dtype.kind not in "iuM" or (
        parts.dtype.kind != "M" and parts.max() <= _MOST_IN_A_YEAR
    )


def _stacked_by(index: Any, columns: Mapping[str, Any]) -> str | None:
    is_panel = getattr(index, "nlevels", 1) > 1 and index.get_level_values(0).nunique() > 1
    if is_panel and not index.get_level_values(0).is_unique and not _is_calendar(index):
        return "index"
    if hasattr(index, "freq") and not index.is_unique:
        return "index"
    for name, values in columns.items():
        if is_traced(values) or values.ndim != 1 or values.dtype.kind not in "iufM":
            continue
        is_time = values.dtype.kind == "M" or name.lower() in _TIME_NAMES
        if is_time and _starts_again(np.asarray(values)):
            return f"column {name!r}"
    return None


def order_notes(index: Any, columns: Mapping[str, Any]) -> list[str]:
    if place := _stacked_by(index, columns):
        return [
            f"Going by the data's {place}, the rows are several units stacked, and this covariance "
            "takes them for one series, so the standard errors are wrong. Name the periods, as in "
            'HAC(time="year"), and add unit= if the units are independent.'
        ]
    if not hasattr(index, "freq") or index.is_monotonic_increasing or index.is_monotonic_decreasing:
        return []
    return [
        "The data's time index is out of order, and this covariance takes the rows to be in "
        "time order, so the standard errors are wrong. Call data.sort_index() first."
    ]
