"""Copies of the user's arrays, which later changes to them cannot reach."""

import math
import threading
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from jgmm.execution.machine import core_count, host_memory, on_cpu
from jgmm.execution.pytrees import is_key, is_traced
from jgmm.execution.switches import is_on
from jgmm.execution.threads import in_threads

_ALIGNMENT = 64  # bytes, at which XLA's CPU back end takes a buffer without copying it
# The rest are judgements of speed or memory.
_LARGE_COLUMN = 2**18  # numbers, from which threads repay their start
_CACHED_NUMBERS = 2**16  # in a piece that is checked and then copied
_MOST_COPIERS = 8  # copying is bound by memory, not by cores
_MOST_SPARE_BYTES, _SPARE_PARTS = 2**29, 32  # kept for reuse, and at most one such part of memory
_spare: list[np.ndarray] = []
_lock = threading.Lock()


class Copy(NamedTuple):
    values: Any
    is_complete: bool  # if false, the column may or may not have missing values


def own_copy(array: Any, dtype: Any = None, looks_for_missing: bool = False) -> Copy:
    """On a CPU a JAX array is copied too, since it may share the memory of a NumPy array."""
    if is_traced(array) or is_key(array):
        return Copy(array if dtype in (None, array.dtype) else array.astype(dtype), False)
    if isinstance(array, jax.Array) and not on_cpu():
        return Copy(array.astype(array.dtype if dtype is None else dtype, copy=True), False)
    array = np.asarray(array)
    dtype = array.dtype if dtype is None else dtype
    if array.size < _LARGE_COLUMN:
        return Copy(np.array(array, dtype=dtype), False)
    copy = blank(array.shape, dtype)
    workers = min(core_count(), _MOST_COPIERS)
    parts = list(zip(*(np.array_split(each, workers) for each in (copy, array)), strict=True))
    return Copy(copy, all(in_threads(lambda part: _fill(looks_for_missing, *part), parts, workers)))


def blank(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """`np.empty`, but a large one is aligned, so that JAX uses it without a second copy.

    New memory costs more to touch than to fill, so a buffer that nothing uses any more is kept for
    the next fit.
    """
    if math.prod(shape) < _LARGE_COLUMN:
        return np.empty(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    with _lock:
        spare = _spare if is_on("spare-buffers") else []
        place = next((i for i, each in enumerate(spare) if each.size == size + _ALIGNMENT), None)
        buffer = np.empty(size + _ALIGNMENT, np.uint8) if place is None else _spare.pop(place)
    # Every view of this array keeps it alive, since its own base is not an array.
    lent = np.frombuffer(buffer.data, np.uint8, size, -buffer.ctypes.data % _ALIGNMENT)
    weakref.finalize(lent, _give_back, buffer)
    return lent.view(dtype).reshape(shape)


def _give_back(buffer: np.ndarray) -> None:
    # The collector may call this while the lock is held, and then the buffer is simply freed.
    if _lock.acquire(blocking=False):
        _spare.append(buffer)
        while sum(each.size for each in _spare) > min(
            _MOST_SPARE_BYTES, host_memory() // _SPARE_PARTS
        ):
            _spare.pop(0)
        _lock.release()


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
