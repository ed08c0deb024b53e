"""The labels on the axes of pandas objects, which say what belongs together."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jgmm.errors import InputError, shown
from jgmm.inputs.notes import note

if TYPE_CHECKING:
    from pandas import Index
else:  # pandas is optional
    Index = Any


def index_of(given: object) -> Index | None:
    index = getattr(given, "index", None)
    return index if hasattr(index, "equals") else None


def is_default(labels: Iterable[object]) -> bool:
    """Whether the labels are 0, 1, 2 and so on, as they are when the user never set any."""
    return all(
        isinstance(label, int | np.integer) and label == place for place, label in enumerate(labels)
    )


def is_shuffled(index: Index, other: Index) -> bool:
    """Whether two indexes of one length have the same labels."""
    if index.nlevels != other.nlevels:
        return False
    return bool(index.isin(other).all() and other.isin(index).all())


def first_difference(index: Index, other: Index) -> str:
    pairs = ((a, b) for a, b in zip(index, other, strict=True) if a != b)
    first, second = next(pairs, (index[0], other[0]))
    return f"first {shown(first)} against {shown(second)}"


def require_same_order(series: Iterable[object]) -> None:
    """Refuse pandas indexes that differ in order, since jgmm matches rows by position."""
    firsts: dict[int, Index] = {}
    for index in (found for each in series if (found := index_of(each)) is not None):
        if index is (first := firsts.setdefault(len(index), index)) or index.equals(first):
            continue
        if is_shuffled(index, first):
            raise InputError(
                "Two pandas Series have the same index in different orders, and jgmm matches "
                "rows by position. Put them in one DataFrame, which aligns them."
            )
        note(
            f"Two pandas Series have different index labels, {first_difference(first, index)}, "
            "and jgmm matches rows by position. Put them in one DataFrame, which aligns them, or "
            "pass .to_numpy() if position is what you mean."
        )


def note_other_columns(tables: Iterable[Any]) -> None:
    """Warn if wide tables of one shape differ in their column labels, unless those are text."""
    firsts: dict[tuple[int, ...], Index] = {}
    for table in tables:
        if index_of(table) is None or table.ndim != 2 or is_default(labels := table.columns):
            continue
        if any(isinstance(x, tuple) or (isinstance(x, str) and not x.isdecimal()) for x in labels):
            continue
        if not labels.equals(first := firsts.setdefault(table.shape, labels)):
            note(
                f"Two wide tables have different column labels, {first_difference(first, labels)}, "
                "and jgmm pairs their columns by position. Align them with reindex_like, or pass "
                ".to_numpy() if position is what you mean."
            )


def in_order_of_rows(given: Any, rows: Index, name: str) -> Any:
    """Reorder a Series or a DataFrame to the index `rows`, if it has an entry for each of them."""
    if (index := index_of(given)) is None or len(index) != len(rows) or index.equals(rows):
        return given
    if not is_shuffled(index, rows):
        if index.inferred_type == rows.inferred_type:  # or else it labels something else
            note(
                f"{name} has as many entries as the data have rows, but different index labels, "
                f"{first_difference(index, rows)}. jgmm matches them by position. Align them with "
                "reindex, or pass .to_numpy() if position is what you mean."
            )
        return given
    if not index.is_unique:
        raise InputError(
            f"{name} has the data's index labels in another order, and some labels are repeated, "
            "so its rows cannot be matched. Give both a unique index, or pass .to_numpy() in the "
            "data's order."
        )
    if is_default(index):  # which the user may not know of
        note(
            f"The data's index is in another order than that of {name}, so jgmm has reordered "
            f"{name} to match. Pass it in the data's order, or as .to_numpy() to go by position."
        )
    return given.iloc[index.get_indexer(rows)]
