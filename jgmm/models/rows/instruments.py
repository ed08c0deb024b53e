"""Instruments as the user gives them: column names, or a function of the row."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from jgmm.errors import InputError, UsageError, quoted
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.staged import RowFunction
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.structure import named_vector

NEEDS_NAMES = "Column names need data with named columns. Pass a DataFrame or a dict."


def column_names(given: Any, option: str) -> tuple[Any, ...]:
    names = (given,) if isinstance(given, str) else given
    names = tuple(names) if isinstance(names, Sequence) or hasattr(names, "tolist") else None
    if not names or not all(isinstance(name, str | int) for name in names):
        raise UsageError(f'{option} must be a list of column names, such as ["const", "z"].')
    if repeated := [name for index, name in enumerate(names) if name in names[:index]]:
        raise InputError(f"{option} names {quoted(repeated)} twice. Name each column once.")
    return names


def checked_instruments(given: object, option: str) -> Any:
    return given if callable(given) else column_names(given, option)


def _read_columns(row: Any, names: Sequence[Any]) -> dict[Any, Any]:
    if not isinstance(row, Mapping):
        raise UsageError(NEEDS_NAMES)
    return {name: row[name] for name in names}


def _vector_or_matrix(output: object) -> Any:
    if getattr(output, "ndim", 0) == 2:
        return xp.asarray(output, real())
    return named_vector(output, "instrument")


def bind_instruments(instruments: Any, binder: Binder, table: DataTable, role: str) -> RowFunction:
    """Its output is a named vector or a bare matrix."""
    if not callable(instruments):
        instruments = functools.partial(_read_columns, names=instruments)
    return binder.of_instruments(instruments, _vector_or_matrix, table, role)
