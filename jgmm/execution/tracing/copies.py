"""Copies of the user's arrays, which later changes to them cannot reach."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from jgmm.execution.machine import core_count, on_cpu
from jgmm.execution.pytrees import is_key, is_traced
from jgmm.execution.threads import in_threads

_ALIGNMENT = 64  # bytes, at which XLA's CPU back end takes a buffer without copying it
# The rest are judgements of speed or memory.
_LARGE_COLUMN = 2**18  # numbers, from which threads repay their start
_CACHED_NUMBERS = 2**16  # in a piece that is checked and then copied
_MOST_COPIERS = 8  # copying is bound by memory, not by cores


class Copy(NamedTuple):
    values: Any
    is_complete: bool  # if false, the column may or may not have missing values


def own_copy(
    array: Any, dtype: np.dtype | type | None = None, looks_for_missing: bool = False
) -> Copy:
    """Copy an array. On a CPU a JAX array is copied too, since NumPy may share its memory."""
    if is_traced(array) or is_key(array):
        return Copy(array if dtype in (None, array.dtype) else array.astype(dtype), False)
    if isinstance(array, jax.Array) and not on_cpu():
        with jax.core.eval_context():  # or an enclosing trace would make the copy abstract
            return Copy(array.astype(array.dtype if dtype is None else dtype, copy=True), False)
    array = np.asarray(array)
    dtype = array.dtype if dtype is None else dtype
    if array.size < _LARGE_COLUMN:
        return Copy(np.array(array, dtype=dtype), False)
    copy = aligned_empty(array.shape, dtype)
    workers = min(core_count(), _MOST_COPIERS)
    parts = list(zip(*(np.array_split(each, workers) for each in (copy, array)), strict=True))
    return Copy(copy, all(in_threads(lambda part: _fill(looks_for_missing, *part), parts, workers)))


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """`np.empty`, but a large array is aligned, so that JAX uses it without a second copy."""
    if math.prod(shape) < _LARGE_COLUMN:
        return np.empty(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    first = -buffer.ctypes.data % _ALIGNMENT
    return buffer[first : first + size].view(dtype).reshape(shape)


def _fill(looks_for_missing: bool, target: np.ndarray, source: np.ndarray) -> bool:
    """Say whether all is known to be finite, from a look at each piece while it is in the cache."""
    rows, is_finite = (
        max(_CACHED_NUMBERS * len(source) // max(source.size, 1), 1),
        looks_for_missing,
    )
    for first in range(0, len(source), rows):
        piece = source[first : first + rows]
        is_finite = is_finite and bool(np.isfinite(piece).all())
        target[first : first + rows] = piece
    return is_finite
