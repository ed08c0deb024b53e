"""The extra `args` of a fit."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jgmm.errors import UsageError, warn
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.tracing.copies import own_copy
from jgmm.inputs.columns import for_device, merges
from jgmm.inputs.parameters import Layout
from jgmm.inputs.space import ParameterSpace
from jgmm.inputs.structure import Structure, flatten


@dataclasses.dataclass(frozen=True)
class _ArgumentForm:
    structure: Structure
    constants: tuple[Any, ...]  # text and functions stay as they are; None marks an array
    first: Layout | None = None


@pytree
class Arguments:
    """Numbers and arrays are traced, so new values do not recompile."""

    arrays: tuple[Any, ...]
    form: _ArgumentForm = static()
    first: Any = None  # the parameters of a first stage, which come before the others

    def after(self, space: ParameterSpace | None) -> "Arguments":
        if space is None:
            return self
        form = dataclasses.replace(self.form, first=space.layout)
        return dataclasses.replace(self, form=form, first=space.values)

    def appended_to(self, values: Any) -> Any:
        """All that plain Python's results depend on."""
        return values if self.first is None else np.concatenate([values, self.first])

    @classmethod
    def of(cls, args: Any) -> "Arguments":
        if not isinstance(args, tuple):
            raise UsageError("args must be a tuple. For one argument write args=(value,).")
        return cls.of_arrays(args, _argument_array)

    @classmethod
    def of_arrays(cls, args: tuple[Any, ...], as_array: Callable[[Any], Any]) -> "Arguments":
        leaves, structure = flatten(args)
        arrays = tuple(as_array(leaf) for leaf in leaves if not isinstance(leaf, str))
        constants = tuple(leaf if isinstance(leaf, str) else None for leaf in leaves)
        return cls(arrays=arrays, form=_ArgumentForm(structure, constants))

    def unpack(self) -> tuple[Any, ...]:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if each is None else each for each in self.form.constants]
        args = self.form.structure.build(leaves)
        return (self.form.first.params(self.first), *args) if self.form.first else args


def _argument_array(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return own_copy(leaf).values
    array = np.array(leaf)
    if array.dtype.kind not in "biuf":
        raise UsageError(
            f"args holds a {type(leaf).__name__}. Pass numbers, arrays and text through args, and "
            "bind anything else with functools.partial."
        )
    if for_device(array) == real() and merges(array):
        warn("float32 has 7 digits, so distinct values in args become equal. Subtract an offset.")
    return (
        array if array.dtype.kind != "f" and for_device(array) != real() else array.astype(real())
    )


def required(function: Callable[..., Any]) -> list[str]:
    """The names of the arguments that a call must give."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in
        return []
    named = (x for x in parameters if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL))
    return [each.name for each in named if each.default is each.empty]
