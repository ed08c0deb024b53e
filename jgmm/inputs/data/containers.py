"""The values in a NumPy, pandas, polars or Arrow column, with its masks and nulls as gaps."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np

_EXACT = 2**53  # the largest integer below which floats hold them all
_NULLS = ("NAType", "NaTType", "StataMissingValue", "MaskedConstant")


def is_missing(value: object) -> bool:
    return value is None or type(value).__name__ in _NULLS or bool(value != value)


def is_arrow(given: object) -> bool:
    return type(given).__module__.startswith("pyarrow")


def is_from_table(given: object) -> bool:
    """Whether pandas, polars or Arrow holds it."""
    return hasattr(given, "to_numpy") or is_arrow(given)


def column_names(table: object) -> list[Any]:
    """The column names of a pandas, polars or Arrow table. Anything else has none."""
    return list(getattr(table, "column_names" if is_arrow(table) else "columns", ()))


def whole_kind(column: Any) -> str | None:
    """The kind "int" or "bool", if the column has it apart from its gaps."""
    kind = column.type if is_arrow(column) and hasattr(column, "type") else None
    kind = getattr(column, "dtype", kind)
    kind = getattr(kind, "pyarrow_dtype", kind)
    kind = getattr(getattr(kind, "categories", None), "dtype", getattr(kind, "value_type", kind))
    if (name := str(kind).lower()).startswith(("int", "uint", "bool")):
        return "bool" if name.startswith("bool") else "int"
    if name != "object" and not isinstance(column, list):
        return None
    for whole, types in (("bool", (bool, np.bool_)), ("int", (int, np.integer))):
        if all(isinstance(x, types) or (not np.ndim(x) and is_missing(x)) for x in column):
            return whole
    return None


def on_one_clock(universal: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Choose between UTC and local time, by which of them has the more regular steps.

    Daylight saving makes hourly data irregular in local time, and daily data irregular in UTC.
    """
    known = ~np.isnat(universal)
    ticks = [each[known].astype(np.int64) for each in (universal, local)]
    steps = [np.gcd.reduce(np.diff(each)) for each in ticks]
    return local if np.array_equal(*map(np.diff, ticks)) or steps[1] > steps[0] else universal


def values_of(column: object) -> np.ndarray:
    """Read a column into NumPy. Gaps in numbers become NaN, unless floats would lose digits."""
    array = _unpacked(column)
    is_rounded = array.dtype.kind == "f" and array.ndim == 1 and whole_kind(column) == "int"
    if is_rounded and (np.abs(array) > _EXACT).any():
        array = _as_objects(column)
    return _as_numbers(array) if array.dtype == object else array


def _as_objects(column: Any) -> np.ndarray:
    names = [name for name in ("to_pylist", "to_list", "tolist") if hasattr(column, name)]
    return np.array(getattr(column, names[0])() if names else column, dtype=object)


def _unpacked(column: Any) -> np.ndarray:
    kind = getattr(column, "dtype", None)
    if isinstance(column, np.ma.MaskedArray):
        return _unmasked(column)
    if is_arrow(column):
        return _from_arrow(column)
    if hasattr(getattr(kind, "pyarrow_dtype", None), "value_type") and hasattr(column, "array"):
        return _from_arrow(column.array.__arrow_array__())
    if getattr(kind, "time_zone", None):
        return on_one_clock(column.to_numpy(), column.dt.replace_time_zone(None).to_numpy())
    if type(kind).__name__.endswith("Int128"):
        return _as_objects(column)
    try:
        array = np.asarray(column.to_numpy() if hasattr(column, "to_numpy") else column)
    except ValueError:  # a ragged list
        return np.fromiter(column, dtype=object)
    # NumPy turns all of a list into text if some of it is, and NaN into "nan".
    is_mixed = array.dtype.kind == "U" and isinstance(column, list | tuple)
    is_mixed = is_mixed and not all(isinstance(each, str) for each in column)
    return _as_objects(column) if is_mixed else array


def _unmasked(column: np.ma.MaskedArray[Any, Any]) -> np.ndarray:
    values, gaps = np.asarray(column.data), np.ma.getmaskarray(column)
    if values.dtype.names or not gaps.any():
        return values
    if values.dtype.kind in "mM":
        return np.where(gaps, np.array("NaT", values.dtype), values)
    if values.dtype.kind in "biufc":
        return np.where(gaps, np.nan, values)
    return np.where(gaps, np.array(None), values.astype(object))


def _from_arrow(column: Any) -> np.ndarray:
    import pyarrow.compute

    if column_names(column):
        return np.column_stack([values_of(each) for each in column.columns])
    if pyarrow.types.is_dictionary(column.type):  # whose nulls NumPy would get as a category
        column = column.cast(column.type.value_type)
    if getattr(column.type, "tz", None):
        return on_one_clock(np.asarray(column), np.asarray(pyarrow.compute.local_timestamp(column)))
    if pyarrow.types.is_fixed_size_list(column.type):
        return _as_objects(column)
    return np.asarray(column)


def is_number(value: object) -> bool:
    """Whether a value is a real number. A missing value counts as one."""
    is_real = isinstance(value, numbers.Real | Decimal | np.bool_)
    return is_real or (np.ndim(value) == 0 and is_missing(value))  # type: ignore[arg-type]


def _as_numbers(array: np.ndarray) -> np.ndarray:
    if not all(map(is_number, array.flat)):
        return array
    cleaned = [np.nan if is_missing(each) else each for each in array.flat]
    exact = np.array(cleaned)
    if exact.dtype.kind == "f" and any(type(x) is int and abs(x) > _EXACT for x in cleaned):
        return array
    return (exact.astype(float) if exact.dtype == object else exact).reshape(array.shape)
