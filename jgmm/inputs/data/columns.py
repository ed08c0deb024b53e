"""One column of the user's data, whatever holds it, as numbers or as group labels."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jgmm.errors import InputError, shown
from jgmm.execution.precision import integer, real
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.containers import is_arrow, is_missing, is_number, values_of
from jgmm.numerics.arrays import EitherArray

_BLUR = 1e-3  # of a column's standard deviation; a judgement
_KINDS = {"f": "float", "i": "int", "u": "int", "b": "bool"}


def as_array(column: object) -> Any:
    """Read a column as an array. Missing numbers become NaN, and anything else keeps its type."""
    if isinstance(column, jax.Array):
        return column
    if isinstance(column, list) and is_traced(column[:1]):
        return jnp.asarray(column)
    return values_of(column)


class Categories(NamedTuple):
    """The levels that a categorical column declares, in their order."""

    levels: list[Any]
    is_ordered: bool


def categories_of(column: Any, is_from_pandas: bool = False) -> Categories | None:
    """The categories of a pandas category, a polars enum or an Arrow dictionary, or else None.

    A dictionary that is not ordered, and not from pandas, only lists its values as they came.
    """
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = column.array.__arrow_array__()
    if is_arrow(column) and hasattr(getattr(column, "type", None), "ordered"):
        if not (column.type.ordered or is_from_pandas):
            return None
        values = (x for each in getattr(column, "chunks", [column]) for x in each.dictionary)
        return Categories(list(dict.fromkeys(x.as_py() for x in values)), column.type.ordered)
    if (levels := getattr(kind := getattr(column, "dtype", None), "categories", None)) is None:
        return None
    is_listed = hasattr(levels, "to_list")  # those of a polars categorical have no order
    return (
        Categories(levels.to_list(), bool(getattr(kind, "ordered", False))) if is_listed else None
    )


def kind_of(array: EitherArray) -> str:
    """The kind of an array: "float", "int", "bool", or "text" for whatever is not a number."""
    return _KINDS.get(getattr(array.dtype, "kind", ""), "text")


def dtype_for(kind: str) -> type:
    return {"float": real(), "int": integer(), "bool": np.bool_}[kind]


def require_fit(
    name: str, array: EitherArray, dtype: type[np.generic], raises: bool = True
) -> np.bool_ | Array:
    """Whether a cast to integers or booleans changes values. With `raises`, that is an error."""
    if dtype == real() or np.can_cast(array.dtype, dtype):
        return np.False_
    array = array if is_traced(array) else np.asarray(array)
    with np.errstate(invalid="ignore"):
        changes = ((array.astype(dtype) != array) & (array == array)).any()
    if raises and not is_traced(changes) and changes:
        raise InputError(
            f"The function uses the column {name!r} as {np.dtype(dtype).name}, as an index or a "
            "mask does, but that type cannot hold its values. Recode the column, or convert it in "
            "the function."
        )
    return changes


def merges(array: EitherArray) -> bool:
    """Whether rounding to the working precision joins whole numbers, or blurs a column's spread."""
    if real() is np.float64 or is_traced(array) or np.can_cast(array.dtype, real()):
        return False
    values = np.asarray(array, float)
    values = values[np.isfinite(values)]
    if not (miss := abs(values.astype(real()) - values).max(initial=0)):
        return False
    matters = (values == np.round(values)).all() or miss > _BLUR * values.std()
    return matters and len(np.unique(values.astype(real()))) < len(np.unique(values))


def for_device(array: EitherArray) -> type:
    """The type in which JAX can hold a column. Whole numbers that would wrap become real ones."""
    dtype = dtype_for(kind_of(array))
    return real() if require_fit("", array, dtype, raises=False) else dtype


def library_of(array: EitherArray) -> ModuleType:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def value_at_fault(array: EitherArray) -> str:
    """Describe the first value that is not a number, preferring one that does not spell one."""

    def spells_number(value: object) -> bool:
        try:
            float(value if isinstance(value, str | bytes) else "")
        except ValueError:
            return False
        return True

    flat = np.ravel(array)
    odd = [place for place, each in enumerate(flat) if not is_number(each)]
    if not odd:
        return "values that no array of numbers can hold"
    place = next((each for each in odd if not spells_number(flat[each])), odd[0])
    value = flat[place].item() if flat.dtype.kind in "SU" else flat[place]
    row = place // (flat.size // len(array)) if array.ndim else 0
    return f"{type(value).__name__} values such as {shown(value)} (row {row}, counting from 0)"


def not_numbers(name: str, array: EitherArray) -> InputError:
    return InputError(
        f"Column {name!r} holds {value_at_fault(array)}, not numbers. Convert it: text that spells "
        "a number with .astype(float), categories and value labels to dummies or their codes, "
        "dates to a count of periods."
    )


def without_gaps(array: EitherArray, dtype: DTypeLike | None) -> EitherArray:
    """Replace NaN by zero if `dtype` has no NaN, so that a column can be cast before rows go."""
    has_none = np.dtype(dtype).kind in "bi" and isinstance(array, np.ndarray)
    return np.where(np.isfinite(array), array, 0) if has_none and array.dtype.kind == "f" else array


def incomplete_in(array: Any) -> np.ndarray | None:
    """Which rows hold NaN, infinity or a missing label; None if there are none."""
    array = np.asarray(array)
    if array.dtype.kind == "f":
        if (is_finite := np.isfinite(array)).all():
            return None
        bad = ~is_finite
    elif array.dtype.kind in "mM":
        bad = np.isnat(array)
    elif array.dtype == object:
        with np.errstate(invalid="ignore"):
            bad = np.frompyfunc(is_missing, 1, 1)(array).astype(bool)
    else:
        return None
    return bad.reshape(len(array), -1).any(axis=1) if bad.any() else None


def group_codes(labels: EitherArray) -> Any:
    """Number the distinct labels from zero."""
    if is_traced(labels):
        return jnp.unique(labels, size=len(labels), return_inverse=True)[1].astype(integer())
    labels = np.asarray(labels)
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)[1].astype(integer())
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(label, len(codes)) for label in labels], dtype=integer())


def crossed_codes(first: EitherArray, second: EitherArray) -> Any:
    """Number the distinct pairs of codes."""
    if is_traced((first, second)):
        pairs = jnp.stack([first, second], axis=1)
        codes = jnp.unique(pairs, axis=0, size=len(pairs), return_inverse=True)[1]
        return codes.ravel().astype(integer())
    return group_codes(first.astype(np.int64) * len(first) + second)
