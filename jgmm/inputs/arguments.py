"""The `args` of a fit: the values that the user's functions get after the parameters and data."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jgmm.errors import UsageError
from jgmm.execution.precision import integer, real
from jgmm.execution.pytrees import is_key, pytree, static
from jgmm.execution.tracing.copies import own_copy
from jgmm.inputs.data.columns import as_array, for_device, merges, value_at_fault
from jgmm.inputs.data.containers import is_from_table
from jgmm.inputs.data.indexes import Index, in_order_of_rows, index_of, require_same_order
from jgmm.inputs.data.table import DataTable, row_index
from jgmm.inputs.notes import note
from jgmm.inputs.parameters import Layout
from jgmm.inputs.space import ParameterSpace
from jgmm.inputs.structure import Structure, flatten
from jgmm.numerics.arrays import EitherArray

_KEY_SHAPES = ((2,), (4,))  # of JAX's generators


@dataclasses.dataclass(frozen=True)
class _ArgumentForm:
    """The part of `Arguments` that a compiled program takes as constant."""

    structure: Structure
    constants: tuple[str | None, ...]  # the text of each leaf, or None where it is an array
    first: Layout | None = None  # of a first stage's parameters, if there is one


@pytree
class Arguments:
    """The user's `args` as a pytree. Its numbers are traced, so new values do not recompile."""

    arrays: tuple[Any, ...]
    form: _ArgumentForm = static()
    first: Any = None  # the parameters of a first stage, which come before the others
    # What an SMM model's statistics get after the data. Its leaves come last, so a function that
    # was traced without it can be called with it.
    auxiliary: "Arguments | None" = None

    @property
    def for_statistics(self) -> "Arguments":
        return self.auxiliary or Arguments.of(())

    def after(self, space: ParameterSpace | None) -> "Arguments":
        """These arguments, preceded by the parameters of a first stage if `space` is given."""
        if space is None:
            return self
        form = dataclasses.replace(self.form, first=space.layout)
        return dataclasses.replace(self, form=form, first=space.values)

    def appended_to(self, values: EitherArray) -> EitherArray:
        """The parameters and then the first stage's, which together determine every result."""
        return values if self.first is None else np.concatenate([values, self.first])

    @classmethod
    def of(cls, args: object) -> "Arguments":
        if callable(args):
            raise UsageError(
                "args is a function of the data, but there are no data to call it on in "
                "fit_moments, a counterfactual or a study with no dgp. Pass the tuple itself."
            )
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
        """The arguments in the form in which the user's function receives them."""
        arrays = iter(self.arrays)
        leaves = [next(arrays) if each is None else each for each in self.form.constants]
        args = self.form.structure.build(leaves)
        return (self.form.first.params(self.first), *args) if self.form.first else args


def _argument_array(leaf: object) -> EitherArray:
    """Copy one leaf of `args`, in a type in which JAX computes with it safely."""
    if isinstance(leaf, jax.Array):
        return own_copy(leaf, integer() if _could_wrap(leaf) else None).values
    if isinstance(array := as_array(leaf), jax.Array):  # from a list of traced numbers
        return _argument_array(array)
    if array.dtype.kind not in "biuf":
        found = value_at_fault(array) if array.ndim else f"a {type(leaf).__name__}"
        raise UsageError(
            f"args holds {found}. Pass numbers, arrays and text through args, and bind anything "
            "else with functools.partial."
        )
    if array.dtype == np.uint32 and array.shape[-1:] in _KEY_SHAPES and not is_from_table(leaf):
        return np.array(array)  # a raw key
    if array.dtype.kind != "f" and for_device(array) != real():
        is_widened = _could_wrap(array) or (is_from_table(leaf) and array.dtype.kind in "iu")
        return np.array(array, integer() if is_widened else None)
    if merges(array):
        note(
            "float32 has only 7 digits, so distinct values in args become equal. Subtract an "
            "offset first, or use float64."
        )
    return np.array(array, real())


def _could_wrap(array: EitherArray) -> bool:
    """Whether it holds integers so narrow that the square of an age overflows."""
    return not is_key(array) and array.dtype.kind in "iu" and array.dtype.itemsize < 4


def indexed_in(args: object) -> list[Any]:
    """The leaves of `args` that have a pandas index."""
    return [leaf for leaf in flatten(args)[0] if index_of(leaf) is not None]


def matched_to(data: object, args: Any) -> Any:
    """Reorder each pandas object in `args` that has an entry for each row to the data's index."""
    if not (indexed := indexed_in(args)):
        return args
    if (rows := row_index(data)) is None:
        lengths = {each.shape[:1] for each in DataTable(data).arrays.values()}
        require_same_order(each for each in indexed if each.shape[:1] in lengths)
        return args
    return in_order_of_index(rows, args)


def in_order_of_index(rows: Index | None, args: Any) -> Any:
    """Do what `matched_to` does, given the data's index, or None if they have none."""
    if rows is None:
        return args
    leaves, structure = flatten(args)
    return structure.build(
        in_order_of_rows(leaf, rows, name)
        for leaf, name in zip(leaves, structure.paths("args"), strict=True)
    )


def required(function: Callable[..., Any]) -> list[str]:
    """The names of the arguments that a call must give."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in
        return []
    named = (x for x in parameters if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL))
    return [each.name for each in named if each.default is each.empty]
