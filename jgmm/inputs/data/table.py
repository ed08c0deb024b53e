"""The user's data as named columns. Only the columns that a model reads are ever converted."""

import collections
import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jgmm.errors import (
    InputError,
    TextColumnError,
    UnknownNameError,
    UsageError,
    first_few,
    quoted,
    shown,
    suggestion,
)
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data import columns
from jgmm.inputs.data.containers import is_arrow, whole_kind
from jgmm.inputs.data.indexes import Index, index_of, note_other_columns, require_same_order
from jgmm.inputs.data.time_order import Disorder, disorder_in, order_notes
from jgmm.inputs.structure import Structure, flatten, is_labelled, register_mapping
from jgmm.numerics.arrays import EitherArray


@dataclasses.dataclass(frozen=True)
class Schema:
    """The nesting, names and kinds of the data's columns, without their values."""

    structure: Structure
    names: tuple[str, ...]
    kinds: tuple[str, ...]

    def build(self, values: Mapping[str, Any], mapping: Callable[..., Any] | None = None) -> Any:
        """Build the data as the user's function gets them, from the numeric columns in `values`."""
        leaves = [values[name] if name in values else _Text(name) for name in self.names]
        if self.structure.node is None and isinstance(leaves[0], _Text):
            raise TextColumnError(self.names[0])
        return self.structure.build(leaves, mapping or Row)


@dataclasses.dataclass(frozen=True)
class _Text:
    """A placeholder for a column of text, which raises if the function reads it."""

    name: str


jax.tree_util.register_static(_Text)


@register_mapping
class Row(dict[Any, Any]):
    """A dict that explains a column which is absent or holds no numbers."""

    def __getitem__(self, name: object) -> Any:
        if isinstance(name, list | slice) or (isinstance(name, tuple) and name not in self):
            raise UsageError(
                f"The function indexes its data with {name!r}, but they are a dict by column name. "
                'Read one column at a time, as in jnp.array([row["a"], row["b"]]).'
            )
        if name not in self:
            raise unknown_column(name, self.keys())
        value = super().__getitem__(name)
        if isinstance(value, _Text):
            raise TextColumnError(value.name)
        return value


def unknown_column(name: object, known: Iterable[object]) -> UnknownNameError:
    return UnknownNameError(f"The data have no column {name!r}. {suggestion(name, known)}")


class DataTable:
    """The user's data by column name, from a DataFrame, a structured array or any pytree."""

    def __init__(self, data: object, has_rows: bool = True) -> None:
        if data is None or isinstance(data, str):
            raise UsageError(
                f"The data are {shown(data)}. Pass a DataFrame, a dict of arrays or an array."
            )
        leaves, structure = flatten(columns_of(data))
        if has_rows:
            require_same_order(leaves)
            note_other_columns(leaves)
        self.indexed: Any = next((leaf for leaf in leaves if index_of(leaf) is not None), None)
        self.index: Any = getattr(self.indexed, "index", None)  # which follows `at_rows`
        names = tuple(path or "data" for path in structure.paths())
        self.given = dict(zip(names, leaves, strict=True))  # the columns in the user's containers
        self.arrays = {name: columns.as_array(leaf) for name, leaf in self.given.items()}
        is_from_pandas = _is_from_pandas(data)
        self.categories = {
            name: found
            for name, leaf in self.given.items()
            if (found := columns.categories_of(leaf, is_from_pandas)) is not None
        }
        if len(self.arrays) < len(names) or not names:
            raise InputError("The data need columns with distinct names.")
        kinds = (_kind(self.given[name], each) for name, each in self.arrays.items())
        self.schema = Schema(structure, names, tuple(kinds))

    @property
    def has_gaps_in_whole_numbers(self) -> bool:
        """Whether an array holds floats only because its integers or booleans have gaps."""
        pairs = zip(self.schema.kinds, self.arrays.values(), strict=True)
        return any(each.ndim and kind != columns.kind_of(each) for kind, each in pairs)

    @property
    def numeric(self) -> list[str]:
        pairs = zip(self.schema.names, self.schema.kinds, strict=True)
        return [name for name, kind in pairs if kind != "text"]

    def kind(self, name: str) -> str:
        return self.schema.kinds[self.schema.names.index(name)]

    def form(self, per_row: bool) -> Hashable:
        """All that a trace depends on: the schema, and the shapes of the columns or of one row."""
        numeric = self.numeric
        return self.schema, tuple(self.arrays[name].shape[per_row:] for name in numeric)

    def column(self, name: object) -> Any:
        if str(name) not in self.arrays:
            if name in getattr(getattr(self.indexed, "index", None), "names", ()):
                raise UnknownNameError(
                    f"{name!r} is in the data's index. Make it a column with data.reset_index()."
                )
            raise unknown_column(name, self.arrays)
        return self.arrays[str(name)]

    def in_order_of(self, names: Iterable[str]) -> "DataTable":
        """Put these columns first, so that a loop over the columns meets them in this order."""
        structure = self.schema.structure
        if not isinstance(structure.node, str) or any(each.node for each in structure.children):
            return self
        keys = dict(zip(self.schema.names, structure.keys, strict=True))
        order = dict.fromkeys([*(name for name in names if name in keys), *keys])
        return self._remade({keys[name]: self.arrays[name] for name in order})

    def _remade(self, arrays: Mapping[Any, Any]) -> "DataTable":
        """A table of these arrays, with the index and all that is known of those that stay."""
        made = DataTable(arrays)
        kept = {name for name, each in made.arrays.items() if each is self.arrays.get(name)}
        made.indexed, made.index = self.indexed, self.index
        made.given |= {name: self.given[name] for name in kept}
        made.categories = {name: x for name, x in self.categories.items() if name in kept}
        kinds = dict(zip(made.schema.names, made.schema.kinds, strict=True))
        kinds |= {
            x: y for x, y in zip(self.schema.names, self.schema.kinds, strict=True) if x in kept
        }
        made.schema = dataclasses.replace(made.schema, kinds=tuple(kinds.values()))
        return made

    def time_order_notes(self, is_serial: bool) -> list[str]:
        """A warning if a covariance counts on time order, and the data show that they lack it."""
        return order_notes(index_of(self.indexed), self.arrays) if is_serial else []

    def disorder(self) -> Disorder | None:
        """How the rows depart from the order of time, if the data show it."""
        return disorder_in(self.index, self.arrays)

    def rounding_notes(self, names: Iterable[str]) -> list[str]:
        """A warning for those of these columns that float32 cannot hold."""
        merged = [x for x in dict.fromkeys(names) if columns.merges(self.arrays[x])]
        if not merged:
            return []
        return [
            f"float32 has 7 digits, so distinct values of {quoted(merged)} become equal, and a "
            "comparison with them can go wrong. Subtract an offset first, or use float64."
        ]

    def at_rows(self, rows: np.ndarray) -> "DataTable":
        """The same table with only these rows."""
        shorter = copy.copy(self)
        shorter.arrays = {
            name: array[rows] if array.ndim and len(array) > rows.max() else array
            for name, array in self.arrays.items()
        }
        shorter.index = None if self.index is None else self.index[rows]
        return shorter

    def with_columns(self, added: Mapping[str, Any]) -> "DataTable":
        """Add or replace columns, in a table whose columns have names."""
        return self._remade({**self.arrays, **added})

    def not_numbers(self, name: str) -> InputError:
        if not self.arrays[name].ndim:
            return InputError(
                f"{name!r} in the data is one value, not a column. Pass constants through args."
            )
        return columns.not_numbers(name, self.arrays[name])


def _is_from_pandas(data: Any) -> bool:
    """Whether an Arrow table was made from a pandas DataFrame."""
    return is_arrow(data) and hasattr(data, "schema") and bool(data.schema.pandas_metadata)


def _kind(given: object, array: EitherArray) -> str:
    """The kind of a column. Integers and booleans keep theirs, although gaps make them floats."""
    kind = columns.kind_of(array) if array.ndim else "text"
    return (whole_kind(given) if kind == "float" else None) or kind


def row_index(data: object) -> Index | None:
    """The pandas index of some data, if they have one."""
    indexes = map(index_of, flatten(data)[0])
    return next((each for each in indexes if each is not None), None)


def columns_of(data: Any) -> Any:
    """Turn any library's table into a dict of its columns, and leave other data as they are."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping | np.ndarray | jax.Array | tuple | list):
        return data
    if is_arrow(data) and hasattr(data, "column_names"):
        return _by_name(list(zip(data.column_names, data.columns, strict=True)))
    if is_labelled(data):  # importing narwhals takes longer than a linear fit
        return _by_name(list(data.items())) if data.ndim == 2 else data
    import narwhals

    try:
        frame = narwhals.from_native(data, eager_only=True, pass_through=True)
    except narwhals.exceptions.DuplicateError as error:
        raise InputError(f"The data need columns with distinct names. {error}") from error
    if isinstance(frame, narwhals.DataFrame):
        return {series.name: series.to_native() for series in frame.iter_columns()}
    if hasattr(data, "collect"):
        raise UsageError("The data are a lazy frame. Call .collect() on it first.")
    return data


def _by_name(columns: list[tuple[Any, Any]]) -> dict[Any, Any]:
    counts = collections.Counter(name for name, _ in columns)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"The data need columns with distinct names, but repeat {quoted(repeated)}."
        )
    return dict(columns)


def count_rows(arrays: Mapping[str, Any]) -> int:
    by_length: dict[int, list[str]] = {}
    for name, array in arrays.items():
        by_length.setdefault(len(array), []).append(name)
    if len(by_length) > 1:
        found = first_few(f"{quoted(names, most=4)}: {count}" for count, names in by_length.items())
        raise InputError(f"The columns differ in length ({found}). Give each one entry per row.")
    (count,) = by_length
    if not count:
        raise InputError("The data have no rows. Check the filter or the file that made them.")
    return count


def find_incomplete(arrays: Mapping[str, Any], remedy: str | None) -> np.ndarray | None:
    """The rows with a missing value in any column. With a `remedy`, a missing value is an error."""
    found = {
        name: columns.incomplete_in(array) for name, array in arrays.items() if not is_traced(array)
    }
    incomplete = {name: rows for name, rows in found.items() if rows is not None}
    if incomplete and remedy:
        places = first_few(
            f"column {name!r} in {rows.sum()} row(s), first at row {rows.argmax()}"
            for name, rows in incomplete.items()
        )
        raise InputError(
            f"The data have missing values, NaN or infinity: {places} (counting from 0). {remedy}"
        )
    return np.any(list(incomplete.values()), axis=0) if incomplete else None
