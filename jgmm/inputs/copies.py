"""Copies of the user's columns, which later changes to the data cannot reach."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jgmm.numerics.machine import core_count

_LARGE_COLUMN = 2**18
_CACHED_NUMBERS = 2**16
_MOST_COPIERS = 8
_ALIGNMENT = 64


class Copy(NamedTuple):
    values: Any
    is_complete: bool  # if false, the column may or may not have gaps


def own_copy(array: Any, dtype: Any, looks_for_gaps: bool = False) -> Copy:
    if isinstance(array, jax.Array):
        return Copy(array if array.dtype == dtype else array.astype(dtype), False)
    if array.size < _LARGE_COLUMN:
        return Copy(np.array(array, dtype=dtype), False)
    # JAX uses an aligned buffer in place, which saves it a second copy.
    size = array.size * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -buffer.ctypes.data % _ALIGNMENT
    copy = buffer[offset : offset + size].view(dtype).reshape(array.shape)
    # Touching new memory is the slow part, and NumPy does it without holding the interpreter.
    workers = min(core_count(), _MOST_COPIERS)
    with ThreadPoolExecutor(workers) as pool:
        parts = (np.array_split(each, workers) for each in (copy, array))
        filled = list(pool.map(functools.partial(_fill, looks_for_gaps), *parts))
    return Copy(copy, all(filled))


def _fill(looks_for_gaps: bool, target: np.ndarray, source: np.ndarray) -> bool:
    """Say whether all is known to be finite, from a look at each piece while it is in the cache."""
    rows, is_finite = max(_CACHED_NUMBERS * len(source) // max(source.size, 1), 1), looks_for_gaps
    for first in range(0, len(source), rows):
        piece = source[first : first + rows]
        is_finite = is_finite and bool(np.isfinite(piece).all())
        target[first : first + rows] = piece
    return is_finite
