"""One column of the user's data, whatever holds it, as numbers or as group labels."""

import numbers
from decimal import Decimal
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jgmm.errors import InputError
from jgmm.execution.precision import integer, real
from jgmm.execution.pytrees import is_traced

_EXACT = 2**53  # the largest integer below which floats hold them all
_BLUR = 1e-3  # of a column's standard deviation; a judgement
_KINDS = {"f": "float", "i": "int", "u": "int", "b": "bool"}


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def _has_long_labels(column: Any) -> bool:
    """Whether a pandas or polars column of integers loses digits, as nulls make it floats."""
    kind = getattr(column, "dtype", "")
    if isinstance(kind, np.dtype) or not str(kind).startswith(("Int64", "UInt64")):
        return False
    array = np.asarray(column.to_numpy())
    return array.dtype.kind == "f" and bool((np.abs(array) > _EXACT).any())


def as_array(column: Any) -> Any:
    """A NumPy or JAX array. Missing numbers become NaN; anything else keeps its type."""
    if isinstance(column, jax.Array):
        return column
    if isinstance(column, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(column), np.nan, column.data)
    if isinstance(column, list) and is_traced(column[:1]):
        return jnp.asarray(column)
    if _has_long_labels(column) or str(getattr(column, "dtype", "")).endswith("Int128"):
        return as_array(np.array(column.to_list(), dtype=object))
    try:
        array = np.asarray(column.to_numpy() if hasattr(column, "to_numpy") else column)
    except ValueError:  # a ragged list
        return np.fromiter(column, dtype=object)
    if array.dtype != object:
        return array
    number = numbers.Real | Decimal | np.bool_
    if not all(
        isinstance(each, number) or (np.ndim(each) == 0 and _is_missing(each))
        for each in array.flat
    ):
        return array
    cleaned = [np.nan if _is_missing(each) else each for each in array.flat]
    exact = np.array(cleaned)
    if exact.dtype.kind == "f" and any(type(x) is int and abs(x) > _EXACT for x in cleaned):
        return array
    return (exact.astype(float) if exact.dtype == object else exact).reshape(array.shape)


class Categories(NamedTuple):
    levels: list[Any]
    is_ordered: bool


def categories_of(column: Any) -> Categories | None:
    """Those that a pandas category or a polars enum declares, in their order."""
    if (levels := getattr(kind := getattr(column, "dtype", None), "categories", None)) is None:
        return None
    is_listed = hasattr(levels, "to_list")  # those of a polars categorical have no order
    return (
        Categories(levels.to_list(), bool(getattr(kind, "ordered", False))) if is_listed else None
    )


def kind_of(array: Any) -> str:
    """ "float", "int", "bool", or "text" for whatever is not a number."""
    return _KINDS.get(getattr(array.dtype, "kind", ""), "text")


def dtype_for(kind: str) -> Any:
    return {"float": real(), "int": integer(), "bool": np.bool_}[kind]


def require_fit(name: str, array: Any, dtype: Any, raises: bool = True) -> Any:
    """Whether whole numbers or booleans of this type would change the column's values."""
    if dtype == real() or np.can_cast(array.dtype, dtype):
        return np.False_
    array = array if is_traced(array) else np.asarray(array)
    with np.errstate(invalid="ignore"):
        changes = ((array.astype(dtype) != array) & (array == array)).any()
    if raises and not is_traced(changes) and changes:
        raise InputError(
            f"The function needs the column {name!r} as {np.dtype(dtype).name}, as for an index or "
            "a mask, and that cannot hold its values. Recode it, or convert it in the function."
        )
    return changes


def merges(array: Any) -> bool:
    """Whether rounding to the working precision joins whole numbers, or blurs a column's spread."""
    if real() is np.float64 or is_traced(array) or np.can_cast(array.dtype, real()):
        return False
    values = np.asarray(array, float)
    values = values[np.isfinite(values)]
    if not (miss := abs(values.astype(real()) - values).max(initial=0)):
        return False
    matters = (values == np.round(values)).all() or miss > _BLUR * values.std()
    return matters and len(np.unique(values.astype(real()))) < len(np.unique(values))


def for_device(array: Any) -> Any:
    """The type in which JAX can hold a column. Whole numbers that would wrap become real ones."""
    dtype = dtype_for(kind_of(array))
    return real() if require_fit("", array, dtype, raises=False) else dtype


def library_of(array: Any) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def not_numbers(name: str, array: Any) -> InputError:
    example = next(
        (each for each in np.ravel(array) if np.ndim(each) or not _is_missing(each)), None
    )
    example = example.item() if isinstance(example, np.str_) else example
    return InputError(
        f"Column {name!r} holds {type(example).__name__} values such as {example!r}, not numbers. "
        "Convert it: numbers stored as text with .astype(float), categories to dummies or integer "
        "codes, dates to a count of periods."
    )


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
            bad = np.frompyfunc(_is_missing, 1, 1)(array).astype(bool)
    else:
        return None
    return bad.reshape(len(array), -1).any(axis=1) if bad.any() else None


def group_codes(labels: Any) -> Any:
    """Number the distinct labels from zero."""
    if is_traced(labels):
        return jnp.unique(labels, size=len(labels), return_inverse=True)[1].astype(integer())
    labels = np.asarray(labels)
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)[1].astype(integer())
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(label, len(codes)) for label in labels], dtype=integer())


def crossed_codes(first: Any, second: Any) -> Any:
    """Number the distinct pairs of codes."""
    if is_traced((first, second)):
        pairs = jnp.stack([first, second], axis=1)
        codes = jnp.unique(pairs, axis=0, size=len(pairs), return_inverse=True)[1]
        return codes.ravel().astype(integer())
    return group_codes(first.astype(np.int64) * len(first) + second)
