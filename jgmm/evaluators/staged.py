"""The user's functions of the data or of the parameters, as traces."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from jax import Array

from jgmm.errors import TextColumnError, UsageError
from jgmm.evaluators.kinds import Kinds, in_fewest_other_types
from jgmm.execution.debugging import users_settings
from jgmm.execution.derivatives import Point
from jgmm.execution.pytrees import pytree, specimen, static
from jgmm.execution.sharing.rows import over_rows
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.staging import Staged, linearized, stage
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.columns import dtype_for
from jgmm.inputs.data.table import DataTable

ColumnBlock = dict[str, Array]  # some rows of the data, by column
_ORDER = (
    'The arguments are the parameters (shaped like start, so p["a"] for a dict), the row and any '
    "args; instruments take the row alone."
)
WHOLE_DATA = "It receives one whole data set, real or simulated."
ONE_ROW = (
    "It receives one row, so each column is a single number or that row's own vector, and it "
    "returns that row's values. Take out anything that spans rows (.mean(), len, [:, None], "
    "axis=1, lags): jgmm does the averaging, and lags belong in columns of their own. Or give "
    "GMM vectorized=True, and it receives whole columns."
)


class RowFunction(Protocol):
    """A function that gives values for each row of the data, whether staged or plain."""

    @property
    def columns(self) -> tuple[tuple[str, Any], ...]:
        """The name and the dtype of each column that it reads."""

    @property
    def output(self) -> Any:
        """A `Named` or an array, with the rows last if it `is_whole`."""

    @property
    def is_whole(self) -> bool:
        """Whether it runs on all rows at once."""

    @property
    def traces(self) -> tuple[Staged, ...]: ...

    def of_block(
        self, arguments: Arguments, point: Point, block: ColumnBlock, has_slopes: bool
    ) -> Array:
        """Evaluate a block, rows last. Any slopes follow the values on a new first axis."""


class ParameterFunctionLike(Protocol):
    """A function of the parameters alone that gives named moments, whether staged or plain."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def traces(self) -> tuple[Staged, ...]: ...

    def at(self, arguments: Arguments, point: Point) -> tuple[Any, Array | None]:
        """The values, and any slopes that the point calls for."""


class Statistics(Protocol):
    """A function of a whole data set: a `DataFunction`, or one of its plain counterparts."""

    @property
    def columns(self) -> tuple[tuple[str, Any], ...]: ...

    @property
    def output(self) -> Any:
        """A `Named` or, for `Averages`, the terms of each window and their layout."""

    @property
    def traces(self) -> tuple[Staged, ...]: ...

    def __call__(self, values: object, data: Mapping[str, Any], arguments: Arguments, /) -> Any: ...


@pytree
class DataFunction:
    """A staged function of (parameters, columns, arguments) that knows which columns it reads."""

    staged: Staged
    columns: tuple[tuple[str, Any], ...] = static()
    is_whole: bool = static()

    def __call__(self, values: object, data: Mapping[str, Any], arguments: Arguments) -> Any:
        mine = [data[name].astype(dtype) for name, dtype in self.columns]
        return self.staged(values, mine, arguments)

    @property
    def output(self) -> Any:
        return self.staged.output

    @property
    def traces(self) -> tuple[Staged, ...]:
        return (self.staged,)

    def of_block(
        self, arguments: Arguments, point: Point, block: ColumnBlock, has_slopes: bool
    ) -> Array:
        return over_rows(self, arguments, point, block, has_slopes)

    def factors(self) -> list["DataFunction"]:
        """A residual and its instruments, if the function is their product."""
        return [dataclasses.replace(self, staged=each) for each in self.staged.factors()]


@pytree
class ParameterFunction:
    """A `ParameterFunctionLike` that JAX has traced."""

    staged: Staged

    @property
    def names(self) -> tuple[str, ...]:
        return self.staged.output.names

    @property
    def traces(self) -> tuple[Staged, ...]:
        return (self.staged,)

    def at(self, arguments: Arguments, point: Point) -> tuple[Array, Any]:
        if point.moving:
            return linearized(self.staged, point, arguments)
        return self.staged(point.inputs, arguments).values, None


def stage_on_data(
    function: Callable[[Any, Any, Arguments], Any],
    table: DataTable,
    values: object,
    arguments: Arguments,
    *,
    role: str,
    per_row: bool,
    wanted: Kinds | None = None,
) -> DataFunction:
    """Trace `function(values, data, arguments)` on one row of `table`, or on all of it."""
    schema, names = table.schema, tuple(table.numeric)

    def on_columns(values: object, arrays: list[Any], arguments: Arguments) -> object:
        with users_settings():
            return function(values, schema.build(dict(zip(names, arrays, strict=True))), arguments)

    def attempt(kinds: tuple[str, ...]) -> Staged:
        specimens = [
            specimen(table.arrays[name].shape[per_row:], dtype_for(kind))
            for name, kind in zip(names, kinds, strict=True)
        ]
        try:
            with explained(role, f"{_ORDER} {ONE_ROW}" if per_row else WHOLE_DATA):
                return stage(on_columns, values, specimens, arguments)
        except TextColumnError as error:
            raise table.not_numbers(error.args[0]) from None

    native = tuple(kind for kind in schema.kinds if kind != "text")
    staged, kinds = in_fewest_other_types(
        attempt, native, reads_of, wanted.of(names) if wanted else None
    )
    if staged.program.inverts_integers and ("bool", "int") in zip(native, kinds, strict=True):
        raise UsageError(
            f"{role} uses a boolean column as an integer, such as an index, and also applies ~, "
            'which turns an integer negative. Write the index as row["d"].astype(int).'
        )
    if per_row and staged.program.averages_one_number:
        raise UsageError(f"{role} takes an average over rows. {ONE_ROW}")
    if per_row and (name := staged.program.spans_one_number):
        raise UsageError(f"{role} applies {name} to a single number. {ONE_ROW}")
    first = staged.program.first
    reads = staged.program.reads[first : first + len(names)]
    unread = tuple(first + index for index, read in enumerate(reads) if not read)
    used = tuple((names[i], dtype_for(kinds[i])) for i, read in enumerate(reads) if read)
    return DataFunction(staged=staged.without_inputs(unread), columns=used, is_whole=not per_row)


def reads_of(staged: Staged) -> Sequence[bool]:
    return staged.program.reads[staged.program.first :]
