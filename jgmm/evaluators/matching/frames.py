"""Statistics of a pandas DataFrame, for a plain simulator that returns one."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jgmm.errors import import_extra
from jgmm.evaluators.kinds import Kinds
from jgmm.evaluators.matching.simulators import named_statistics
from jgmm.evaluators.plain_data import as_kind, read_columns
from jgmm.inputs.table import DataTable

ROW = "\0row"  # the column of row numbers, by which text and the index follow a resample


def is_frame(data: Any) -> bool:
    return hasattr(data, "iloc") and data.ndim == 2


def with_kinds(frame: Any, columns: Mapping[str, Any], kinds: Mapping[str, str]) -> Any:
    """A copy with these columns in these types."""
    frame = frame.copy()
    for key in frame.columns:
        if str(key) in kinds and frame[key].dtype != "category":
            frame[key] = as_kind(columns[str(key)], kinds[str(key)])
    return frame


@jax.tree_util.register_static
class FrameStatistics:
    """It stands in for the `DataFunction` of the statistics. The table has the column `ROW`."""

    traces = ()

    def __init__(self, statistics: Any, table: DataTable, kinds: Kinds) -> None:
        pandas, self._statistics = import_extra("pandas", "pandas"), statistics
        columns = {
            name: pandas.Categorical(each, *table.categories[name])
            if name in table.categories
            else np.array(each)
            for name, each in table.arrays.items()
            if name != ROW
        }
        is_numbered = table.index is None or (
            table.index.names == [None] and table.index.dtype.kind == "i"
        )
        self._frame = pandas.DataFrame(columns, None if is_numbered else table.index)
        self._rows, self._is_numbered = table.arrays[ROW], is_numbered
        self._kinds = {name: kind for name, kind in kinds.items() if name in table.numeric}
        self.columns = read_columns(table, [*self._kinds, ROW])
        self.output = self._of(self._frame, table.arrays)

    def _of(self, frame: Any, columns: Any) -> Any:
        return named_statistics(self._statistics(with_kinds(frame, columns, self._kinds)))

    def __call__(self, values: Any, columns: Any, arguments: Any) -> Any:
        frame = self._frame.iloc[np.searchsorted(self._rows, columns[ROW])]
        return self._of(frame.reset_index(drop=True) if self._is_numbered else frame, columns)
