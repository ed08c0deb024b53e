"""Run the `auxiliary` function of an SMM model on the real data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jgmm.errors import InputError, NeedsValuesError, UnknownNameError
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.matching.auxiliary import Auxiliary, PlainAuxiliary, as_arguments
from jgmm.evaluators.plain_data import first_call, read_columns
from jgmm.evaluators.staged import DataFunction, stage_on_data
from jgmm.execution.driver import hosting
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.fitting.posed import Call
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.rows import Gathered, gather_rows
from jgmm.inputs.data.table import DataTable

_ROLE = "The auxiliary function"


def auxiliary_of(
    function: Callable[[Any], Any], data: Any, binder: Binder, call: Call, takes_frame: bool
) -> Auxiliary:
    """The function gets the data in the form that the statistics do, less any dropped rows."""
    found = (
        _of_frame(function, data, call)
        if takes_frame
        else _of_table(function, DataTable(data), binder, call)
    )
    if call.is_strict and found.has_failed:
        raise InputError(
            f"{_ROLE} returned NaN for these data, or a fit that did not converge. Call it on the "
            "data yourself to see why."
        )
    return found


def _of_frame(function: Callable[[Any], Any], frame: Any, call: Call) -> Auxiliary:
    """No one can tell which columns pandas reads, so a row with any gap counts as incomplete."""
    frame = frame.dropna() if call.missing == "drop" else frame.copy()
    return Auxiliary(value=as_arguments(function(frame)))


def _of_table(
    function: Callable[[Any], Any], table: DataTable, binder: Binder, call: Call
) -> Auxiliary:
    if not binder.evaluator.is_traceable or (staged := _staged(function, table, binder)) is None:
        return _in_plain_python(function, table, call)
    rows = _rows(table, staged.columns, call)
    if rows is not None and rows.dropped:
        staged = _staged(function, table.at_rows(rows.positions), binder) or staged
    columns = {} if rows is None else rows.columns
    value = staged(real()(0), columns, Arguments.of(()))
    if not is_traced(value):
        value = Arguments.of(jax.device_get(value).unpack())
    return Auxiliary(value=value, function=staged, shapes=_shapes(columns))


def _staged(
    function: Callable[[Any], Any], table: DataTable, binder: Binder
) -> DataFunction | None:
    """The function's trace, or None if it is plain Python and the data's values are at hand."""

    def flat(_: object, data: object, __: object) -> Arguments:
        return as_arguments(function(data))

    trace = functools.partial(
        stage_on_data, flat, table, real()(0), Arguments.of(()), role=_ROLE, per_row=False
    )
    try:
        return binder.once((_ROLE, table.form(False)), trace)
    except UnknownNameError:
        raise
    except InputError as error:
        if is_traced(table.arrays):
            raise NeedsValuesError(str(error)) from error
        return None


@hosting()
def _in_plain_python(function: Callable[[Any], Any], table: DataTable, call: Call) -> Auxiliary:
    output, feed, read = first_call(function, table)
    rows = _rows(table, read_columns(table, read, feed.kinds), call)
    if rows is not None and rows.dropped:
        table = table.at_rows(rows.positions)
        output = function(feed(table.arrays))
    return Auxiliary(
        value=as_arguments(output),
        function=PlainAuxiliary(function, feed.schema, tuple(feed.kinds.items())),
        shapes=_shapes({name: table.arrays[name] for name in read}),
    )


def _rows(table: DataTable, read: tuple[tuple[str, Any], ...], call: Call) -> Gathered | None:
    """Check the columns that the function reads, if it reads any."""
    if not read:
        return None
    return gather_rows(
        table, read, groupings=(), weights=None, missing=call.missing, keep_places=False
    )


def _shapes(columns: dict[str, Any]) -> tuple[tuple[str, tuple[int, ...]], ...]:
    return tuple((name, np.shape(each)) for name, each in columns.items())
