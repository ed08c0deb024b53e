"""Statistics of a pandas DataFrame, for a plain simulator that returns one."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jgmm.errors import import_extra
from jgmm.evaluators.evaluator import Function
from jgmm.evaluators.kinds import Kinds
from jgmm.evaluators.matching.simulators import named_statistics
from jgmm.evaluators.plain import copied
from jgmm.evaluators.plain_data import as_kind, read_columns
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.columns import Categories, kind_of
from jgmm.inputs.data.containers import is_missing
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.structure import Named
from jgmm.numerics.arrays import EitherArray

ROW = "\0row"  # the column of row numbers, by which text and the index follow a resample


def is_frame(data: Any) -> bool:
    return hasattr(data, "iloc") and data.ndim == 2


class Spelling(NamedTuple):
    """How a column writes its values: as numbers, text or dates, and in which order."""

    array: np.ndarray
    categories: Categories | None

    @classmethod
    def of(cls, array: np.ndarray, categories: Categories | None) -> Self:
        return cls(np.array(array), categories)

    @property
    def is_text(self) -> bool:
        return kind_of(self.array) == "text"

    @property
    def is_plain(self) -> bool:
        return not self.is_text and self.categories is None

    @property
    def is_dates(self) -> bool:
        first = next(iter(self.levels), None)
        return self.array.dtype.kind in "mM" or hasattr(first, "year")

    @property
    def labels(self) -> list[Any]:
        """The column's values, with None for a missing one."""
        return [None if is_missing(each) else each for each in self.array.ravel().tolist()]

    @property
    def levels(self) -> list[Any]:
        """The distinct labels, in the order that a groupby gives them."""
        distinct = set(self.labels) - {None}
        if self.categories is not None:
            return [each for each in self.categories.levels if each in distinct]
        return sorted(distinct, key=lambda each: (str(type(each)) if self.is_text else "", each))

    def extended_to(self, count: int) -> list[Any]:
        """The levels, and after them new ones of the same kind if there are fewer than `count`."""
        levels = self.levels
        more = range(1, count - len(levels) + 1)
        return levels + [f"{levels[-1]} {x:09}" if self.is_text else max(levels) + x for x in more]


def _in_pandas(table: DataTable, name: str) -> Any:
    """A column with the categories or the nullable type that the user gave it."""
    pandas, array = import_extra("pandas", "pandas"), table.arrays[name]
    if name in table.categories:
        return pandas.Categorical(array, *table.categories[name])
    dtype = getattr(table.given[name], "dtype", None)
    is_nullable = getattr(dtype, "na_value", None) is pandas.NA and name in table.numeric
    is_whole = table.kind(name) == "int"  # and then wide, so that no square wraps round
    if is_nullable and np.isnan(array).any():
        values = np.where(np.isnan(array), np.array(None), array)
        return pandas.array(values, "Int64" if is_whole else dtype)
    is_narrow = is_whole and np.can_cast(array.dtype, np.int64)
    return np.array(array, np.int64 if is_narrow else None)


def with_kinds(frame: Any, columns: Mapping[str, Any], kinds: Mapping[str, str]) -> Any:
    """Copy a DataFrame, with the given `columns` cast to `kinds` in place of its own."""
    frame = frame.copy()
    for key in frame.columns:
        if str(key) in kinds and frame[key].dtype != "category":
            frame[key] = as_kind(columns[str(key)], kinds[str(key)])
    return frame


@jax.tree_util.register_static
class FrameStatistics:
    """The `Statistics` of a pandas DataFrame. Its table must have the column `ROW`."""

    traces = ()

    def __init__(
        self, statistics: Function, table: DataTable, kinds: Kinds, arguments: Arguments
    ) -> None:
        pandas, self._statistics = import_extra("pandas", "pandas"), statistics
        columns = {name: _in_pandas(table, name) for name in table.arrays if name != ROW}
        is_numbered = table.index is None or (
            table.index.names == [None] and table.index.dtype.kind == "i"
        )
        self._frame = pandas.DataFrame(columns, None if is_numbered else table.index)
        self._rows, self._is_numbered = table.arrays[ROW], is_numbered
        self._kinds = {name: kind for name, kind in kinds.items() if name in table.numeric}
        self.columns = read_columns(table, [*self._kinds, ROW], self._kinds)
        self.output = self._of(self._frame, table.arrays, arguments)

    def _of(self, frame: Any, columns: Mapping[str, EitherArray], arguments: Arguments) -> Named:
        frame = with_kinds(frame, columns, self._kinds)
        return named_statistics(self._statistics(frame, *copied(arguments.unpack())))

    def __call__(
        self, values: object, columns: Mapping[str, EitherArray], arguments: Arguments
    ) -> Named:
        frame = self._frame.iloc[np.searchsorted(self._rows, columns[ROW])]
        return self._of(
            frame.reset_index(drop=True) if self._is_numbered else frame, columns, arguments
        )
