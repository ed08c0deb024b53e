"""A function of a whole table that is not differentiated in the parameters: traced if it can be."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jgmm.errors import InputError, NeedsValuesError, UnknownNameError
from jgmm.evaluators.plain_data import first_call, plain_column
from jgmm.evaluators.staged import DataFunction, stage_on_data
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, specimen
from jgmm.execution.state import is_tracing
from jgmm.execution.tracing.copies import own_copy
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.table import DataTable, find_incomplete
from jgmm.numerics.arrays import EitherArray


@jax.tree_util.register_static
class _Plain:
    """The function as plain Python, for when JAX cannot trace it."""

    def __init__(
        self, function: Callable[[Any, Any], Any], table: DataTable, first: jax.ShapeDtypeStruct
    ) -> None:
        self._function, ones = function, np.random.default_rng(0).normal(size=first.shape)
        self.output, self._feed, read = first_call(functools.partial(function, ones), table)
        self.columns = tuple((name, plain_column(table.arrays[name][:0]).dtype) for name in read)
        self._text = {x: np.array(table.arrays[x]) for x in read if x not in table.numeric}

    def __call__(
        self, first: EitherArray, columns: Mapping[str, EitherArray], arguments: object
    ) -> Array:
        return self._function(np.array(first), self._feed({**self._text, **columns}))


@pytree
class OfTable:
    """`function(first, data)`, together with its own copy of the columns that it reads."""

    function: DataFunction | _Plain
    columns: dict[str, Any]

    @classmethod
    def of(
        cls,
        given: Callable[..., Any],
        table: DataTable,
        shape: tuple[int, ...],
        role: str,
        convert: Callable[[Any], Any] = lambda output: xp.asarray(output, real()),
        jit: bool = True,
    ) -> "OfTable":
        """Trace the function for a first argument of this `shape`, or else keep it plain."""

        def function(first: EitherArray, data: object, *_: object) -> Array:
            return convert(given(first, data))

        bound: DataFunction | _Plain
        first = specimen(shape, real())
        try:
            bound = (
                stage_on_data(function, table, first, Arguments.of(()), role=role, per_row=False)
                if jit
                else _Plain(function, table, first)
            )
        except UnknownNameError:
            raise
        except InputError as error:
            if not jit:
                raise
            if is_tracing():
                raise NeedsValuesError(str(error)) from error
            bound = _Plain(function, table, first)
        columns = {
            name: own_copy(table.arrays[name], kind).values
            for name, kind in bound.columns
            if name in table.numeric
        }
        find_incomplete(
            columns, f"{role} reads these values, so fill them in or drop those rows first."
        )
        return cls(function=bound, columns=columns)

    @property
    def is_traceable(self) -> bool:
        return not isinstance(self.function, _Plain)

    def __call__(self, first: EitherArray) -> Array:
        return self.function(first, self.columns, Arguments.of(()))

    def at_rows(self, rows: EitherArray) -> "OfTable":
        return OfTable(
            function=self.function,
            columns=jax.tree.map(lambda x: xp.asarray(x)[rows], self.columns),
        )
