"""The extra `args` of a fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jgmm.errors import UsageError, warn
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.tracing.copies import own_copy
from jgmm.inputs.columns import for_device, merges
from jgmm.inputs.structure import Structure, flatten


@dataclasses.dataclass(frozen=True)
class _ArgumentForm:
    structure: Structure
    constants: tuple[Any, ...]  # text and functions stay as they are; None marks an array


@pytree
class Arguments:
    """Numbers and arrays are traced, so new values do not recompile."""

    arrays: tuple[Any, ...]
    form: _ArgumentForm = static()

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
        return self.form.structure.build(leaves)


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
