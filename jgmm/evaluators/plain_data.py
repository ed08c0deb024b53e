"""Functions of the data in plain Python."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jgmm.errors import UsageError, on_trial
from jgmm.evaluators.evaluator import Function
from jgmm.evaluators.kinds import Kinds, in_fewest_other_types
from jgmm.evaluators.plain import (
    Calls,
    GetArgs,
    GetParams,
    RejectedError,
    copied,
    detached,
    is_repeated,
    own,
)
from jgmm.evaluators.staged import ColumnBlock
from jgmm.execution.derivatives import Point
from jgmm.execution.precision import real
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.columns import kind_of, without_gaps
from jgmm.inputs.data.table import DataTable, Row, Schema
from jgmm.inputs.structure import Named, array_in, flatten, in_order, with_array
from jgmm.numerics.arrays import EitherArray


class _Watched(Row):
    """A row that notes which columns are read. Looping over it counts as reading them all."""

    def __init__(self, *args: Iterable[tuple[Hashable, object]]) -> None:
        super().__init__(*args)
        self.read: set[Any] = set()

    def __getitem__(self, name: Hashable) -> object:
        found = super().__getitem__(name)
        self.read.add(name)
        return found

    def get(self, name: Hashable, default: object = None) -> object:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[Any]:
        self.read.update(super().keys())
        return super().__iter__()

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def values(self) -> Any:
        return [self[name] for name in self]


def as_kind(array: EitherArray, kind: str) -> np.ndarray:
    """A new array, in the widest type of that kind."""
    dtype = {"float": real(), "int": np.int64, "bool": bool}.get(kind)
    return np.array(without_gaps(array, dtype), dtype)


def plain_column(array: EitherArray) -> np.ndarray:
    return as_kind(array, kind_of(array := np.asarray(array)))


@dataclasses.dataclass(frozen=True)
class Feed:
    """Gives a function new copies of the columns, in the types that the function needs."""

    schema: Schema
    kinds: dict[str, str]

    def __call__(self, columns: Mapping[str, Any], mapping: Function = Row) -> Any:
        given = {name: own(as_kind(x, self.kinds[name])) for name, x in columns.items()}
        return self.schema.build(given, mapping)


def first_call(
    function: Callable[[Any], Any], table: DataTable, wanted: Kinds | None = None
) -> tuple[Any, Feed, list[str]]:
    """Call `function(data)`, and return its output, its `Feed` and the columns that it read."""
    schema, names = table.schema, table.numeric

    def feed(kinds: tuple[str, ...]) -> Feed:
        own_kinds = dict(zip(schema.names, schema.kinds, strict=True))
        return Feed(schema, own_kinds | dict(zip(names, kinds, strict=True)))

    def attempt(kinds: tuple[str, ...]) -> tuple[Any, list[str]]:
        output = function(data := feed(kinds)(table.arrays, _Watched))
        if not isinstance(data, _Watched) or tuple(map(str, data.keys())) != schema.names:
            return output, list(schema.names)
        return output, [str(name) for name in data.keys() if name in data.read]  # noqa: SIM118

    def reads(found: tuple[Any, list[str]]) -> list[bool]:
        return [name in found[1] for name in names]

    native = tuple(kind for kind in schema.kinds if kind != "text")
    (output, read), kinds = in_fewest_other_types(
        attempt, native, reads, wanted.of(names) if wanted else None, Exception
    )
    # Another point may read other columns, and must then find NaN in their gaps.
    kinds = tuple(
        kind if name in read or kind_of(table.arrays[name]) != "float" else "float"
        for name, kind in zip(names, kinds, strict=True)
    )
    return output, feed(kinds), read


def read_columns(
    table: DataTable, names: Sequence[str], kinds: Mapping[str, str]
) -> tuple[tuple[str, Any], ...]:
    """The names and dtypes of the numeric columns among `names`, when fed in these `kinds`."""

    def dtype(name: str) -> DTypeLike:
        own = plain_column(table.arrays[name][:0])
        return (as_kind(own, kinds.get(name, "float")) if kind_of(own) == "float" else own).dtype

    return tuple((name, dtype(name)) for name in names if name in table.numeric)


def _on_columns(
    function: Function,
    feed: Feed,
    columns: Mapping[str, np.ndarray],
    params: GetParams,
    args: GetArgs,
) -> Any:
    return function(params(), feed(columns), *args())


@jax.tree_util.register_static
class PlainFunction:
    """A `RowFunction` in plain Python. It runs on the whole sample, whose columns it holds."""

    is_whole, traces = True, ()

    def __init__(
        self, calls: Calls, function: Function, table: DataTable, values: EitherArray, role: str
    ) -> None:
        def on(data: object) -> Named | Array:
            work = calls.shipment(lambda params, args: function(params(), data, *args()))
            return calls.run(work, values, is_here=True)

        first, feed, read = first_call(on, table)
        # Other columns go along unchecked, since another point may lead the function to read them.
        self.held = {name: plain_column(each) for name, each in table.arrays.items()}
        self.columns, self._calls, self._role = read_columns(table, read, feed.kinds), calls, role
        self._work = functools.partial(_on_columns, function, feed)
        self._shipment = calls.shipment(functools.partial(self._work, self.held))
        self.output = calls.recalled(self._shipment, values)
        if not is_repeated(array_in(first), array_in(self.output)):
            raise UsageError(
                f"{role} gives different numbers each time it runs. Draw any random numbers once, "
                "and pass them through args."
            )

    def holding(self, data: dict[str, Any]) -> "PlainFunction":
        """The same function on other data, such as a resample."""
        other = copy.copy(self)
        other.held = {name: data[name] for name in self.held}
        other._shipment = self._calls.shipment(functools.partial(self._work, other.held))
        return other

    def of_block(
        self, arguments: Arguments, point: Point, block: ColumnBlock, has_slopes: bool
    ) -> Array:
        first = self.output
        try:
            found = self._calls.recalled(self._shipment, arguments.appended_to(point.values))
        except RejectedError:
            return np.nan * array_in(first)
        before, now = array_in(first).shape, array_in(found).shape
        if before != now:
            raise UsageError(
                f"{self._role} returned {before[-1]} rows of {before[0]} values at the starting "
                f"values, and now {now[-1]} rows of {now[0]}. Return the same shape for all "
                "parameter values."
            )
        return in_order(found, first.names, "The moments") if isinstance(first, Named) else found


@jax.tree_util.register_static
class PlainInstruments:
    """A `RowFunction` for plain instruments, which are computed once for each first stage."""

    is_whole, traces = True, ()

    def __init__(self, function: Function, table: DataTable, arguments: Arguments) -> None:
        self._function, self._arrays = function, None
        self.output, self._feed, read = first_call(functools.partial(self._at, arguments), table)
        self.columns = read_columns(table, read, self._feed.kinds)
        self._latest = arguments.first, self.output
        if arguments.first is not None:
            self._arrays = {name: plain_column(each) for name, each in table.arrays.items()}

    def _at(self, arguments: Arguments, data: object) -> Named | Array:
        return self._function(None, data, *copied(arguments.unpack()[:1]))

    def of_block(
        self, arguments: Arguments, point: Point, block: ColumnBlock, has_slopes: bool
    ) -> Array:
        latest = self._latest
        if self._arrays is not None and not np.array_equal(latest[0], arguments.first):
            latest = self._latest = arguments.first, self._at(arguments, self._feed(self._arrays))
        return array_in(latest[1])


class RowByRow:
    """A function of one row, as a function of them all.

    Most such functions take whole columns as well, a hundred times as fast. They get those if they
    can, and one row is then computed by itself to show that it makes no difference.
    """

    def __init__(self, function: Function, convert: Function, role: str) -> None:
        self._function, self._convert, self._role = function, convert, role

    def __call__(self, params: object, data: Any, *args: object) -> Named | Array:
        leaves, structure = flatten(dict(dict.items(data)) if isinstance(data, dict) else data)
        count = max(len(each) for each in leaves if np.ndim(each))

        kind = type(data) if isinstance(data, dict) else Row

        def of_row(index: int) -> Named | Array:
            row = structure.build((own(x[index]) if np.ndim(x) else x for x in leaves), kind)
            output = self._function(None if params is None else copied(params), row, *args)
            getattr(data, "read", set()).update(getattr(row, "read", ()))
            return detached(self._convert(output))

        # Each way may fail where the other works. If both do, the loop below raises the error.
        alone = whole = None
        with on_trial("your function on one row"):
            alone = of_row(count - 1)
        with on_trial("your function on whole columns"):
            whole = self._of_columns(self._function(params, data, *args), count)
        if whole is None:
            rows = list(map(of_row, range(count)))
            return with_array(rows[0], np.stack(list(map(array_in, rows)), axis=-1))
        if alone is not None and not is_repeated(array_in(alone), array_in(whole)[..., -1]):
            raise UsageError(
                f"{self._role} gives different values for a row on its own than for that row "
                "within the whole sample. Take out anything that spans rows, such as a mean or a "
                "lag, or use GMM(..., vectorized=True)."
            )
        return whole

    def _of_columns(self, output: object, count: int) -> Named | Array | None:
        """Convert the output for whole columns, or return None unless it has one entry a row."""
        leaves, structure = flatten(output)
        arrays = [np.asarray(leaf, real()) for leaf in leaves]
        if any(each.shape[:1] != (count,) for each in arrays):
            return None
        first = self._convert(structure.build(each[0] for each in arrays))
        series = np.concatenate([each.reshape(count, -1).T for each in arrays])
        return with_array(first, series.reshape(*array_in(first).shape, count))
