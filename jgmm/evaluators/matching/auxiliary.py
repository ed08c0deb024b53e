"""An estimate from the real data that the statistics take as given, on both sides of the match.

In EMM (Gallant and Tauchen 1996) it is the auxiliary model's fit, and the statistics are that
model's score. It travels as an array among the arguments, so a new value compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jgmm.errors import UsageError
from jgmm.evaluators.plain_data import Feed
from jgmm.evaluators.staged import DataFunction
from jgmm.execution.driver import hosting, require_host, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_key, is_traced, pytree, static
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.table import Schema
from jgmm.inputs.structure import flatten


def _is_fit(value: object) -> bool:
    return hasattr(value, "converged") and hasattr(value, "free_names")


def _parameters(fit: Any) -> object:
    """They are NaN if the fit failed, so that it cannot pass for an estimate."""
    leaves, structure = flatten(fit.params)
    return structure.build(xp.where(fit.converged, each, np.nan) for each in leaves)


def as_arguments(output: object) -> Arguments:
    """Turn what the auxiliary function returned into the statistics' one extra argument."""
    if _is_fit(output):
        output = _parameters(output)
    elif any(map(_is_fit, jax.tree.leaves(output, is_leaf=_is_fit))):
        output = jax.tree.map(
            lambda x: _parameters(x) if _is_fit(x) else x, output, is_leaf=_is_fit
        )
    try:
        found = Arguments.of((output,))
    except UsageError:
        found = Arguments.of(())
    if not found.arrays:
        raise UsageError(
            f"The auxiliary function returned a {type(output).__name__}. Return numbers or arrays, "
            "a dict or a tuple of them, or a fit by jgmm."
        )
    return found


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PlainAuxiliary:
    """An auxiliary function in plain Python. Two are equal by value, and so share programs."""

    function: Callable[[Any], Any]
    schema: Schema
    kinds: tuple[tuple[str, str], ...]  # in which it gets each column

    def __call__(self, _: object, columns: Mapping[str, Any], __: object) -> Arguments:
        if is_traced(columns):
            require_host(
                "The auxiliary function is plain Python, so it cannot run under jit, vmap or grad. "
                "Write it with jax.numpy, or call the fit outside them."
            )
        with hosting():
            return as_arguments(self.function(Feed(self.schema, dict(self.kinds))(columns)))


@pytree
class Auxiliary:
    """The auxiliary estimate of one data set, with the function that gives it for another."""

    value: Arguments
    function: DataFunction | PlainAuxiliary | None = None  # None if it takes a DataFrame
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static(())  # of the columns that it reads

    @property
    def has_failed(self) -> Array | np.bool_:
        """Whether it holds NaN. An infinite number may be meant, as the edge of a last bin is."""
        flags = [xp.isnan(each).any() for each in self.value.arrays if not is_key(each)]
        return xp.asarray([False, *flags]).any()

    def of_columns(self, columns: Mapping[str, Any]) -> Self:
        """The estimate on other data, whose columns have the same `shapes`."""
        assert self.function is not None
        return dataclasses.replace(self, value=self.function(real()(0), columns, Arguments.of(())))
