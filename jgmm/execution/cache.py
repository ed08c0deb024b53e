"""What jgmm keeps for reuse: programs between fits, and evaluations and copies within one."""

import contextlib
import dataclasses
import functools
import itertools
import threading
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

T = TypeVar("T")

# The limits are judgements of what a laptop can spare.
_MOST_BYTES = 2**29  # of all programs
_MEMO_BYTES, _MOST_POINTS = 2**28, 256  # of one fit's memo
_FEWEST_POINTS = 2  # a point and the trial after it stay, however large
_FEWEST_ENTRIES = 8  # what one fit is using stays, however large
_LARGE, _MOST_SMALL_COPIES = 256, 256  # numbers in an array, and copies kept of smaller ones
# Upper estimates. JAX holds an array that is written into a program at every stage of compiling.
_BYTES_PER_PROGRAM, _BYTES_PER_EQUATION, _COPIES = 2**19, 2**13, 16


@dataclasses.dataclass
class _Entry:
    value: object
    size: int
    last_use: int


_entries: dict[Hashable, _Entry] = {}
_uses = itertools.count()
_lock = threading.Lock()
_copies: dict[Hashable, tuple[jax.Array, object]] = {}
_running_fits = 0


def get(key: Hashable) -> Any:
    if (found := _entries.get(key)) is None:
        return None
    found.last_use = next(_uses)
    return found.value


def keep(key: Hashable, value: object, equations: int, array_bytes: int) -> None:
    """Add a traced or compiled program, and drop those that were used least lately."""
    size = _BYTES_PER_PROGRAM + _BYTES_PER_EQUATION * equations + _COPIES * array_bytes
    with _lock:
        _entries[key] = _Entry(value, size, next(_uses))
        total = sum(each.size for each in _entries.values())
        while total > _MOST_BYTES and len(_entries) > _FEWEST_ENTRIES:
            oldest = min(_entries.items(), key=lambda pair: pair[1].last_use)[0]
            total -= _entries.pop(oldest).size


class Memo:
    """What was computed at the latest parameter points of one fit."""

    def __init__(self) -> None:
        self._entries: dict[bytes, tuple[Any, int]] = {}

    def get(self, values: np.ndarray | Array) -> Any:
        return self._entries.get(values.tobytes(), (None,))[0]

    def keep(self, values: np.ndarray | Array, found: T) -> T:
        size = sum(map(_bytes_in, jax.tree.leaves(found)))
        with _lock:
            entries = self._entries
            entries[values.tobytes()] = found, size
            while len(entries) > _FEWEST_POINTS and (
                len(entries) > _MOST_POINTS or sum(x[1] for x in entries.values()) > _MEMO_BYTES
            ):
                del entries[next(iter(entries))]
        return found


def _bytes_in(leaf: object) -> int:
    """Any object may be a solution, and its arrays are usually among its attributes."""
    parts = [leaf, *getattr(leaf, "__dict__", {}).values()]
    return sum(each.nbytes for each in parts if isinstance(each, np.ndarray | jax.Array))


@contextlib.contextmanager
def keeping_copies() -> Iterator[None]:
    """Keep what `device_copy` sends until the fit ends, since no array changes during a fit."""
    global _running_fits
    with _lock:
        _running_fits += 1
    try:
        yield
    finally:
        with _lock:
            _running_fits -= 1
            if not _running_fits:
                _copies.clear()


@functools.lru_cache(_MOST_SMALL_COPIES)
def _small_copy(
    contents: bytes, dtype: np.dtype, shape: tuple[int, ...], place: tuple[Any, ...]
) -> jax.Array:
    return jax.device_put(np.frombuffer(contents, dtype).reshape(shape), place[0])


def device_copy(array: np.ndarray, device: jax.Device | None) -> jax.Array:
    """Send an array of the host's to an accelerator, only once in a fit or in a study's chunk.

    A large array is known by its identity, and a small one by its contents.
    """
    is_small = np.size(array) < _LARGE
    if not _running_fits or (is_small and not isinstance(array, np.ndarray | np.generic)):
        return jax.device_put(array, device)
    if is_small:
        place = device, jax.default_device.value, jax.enable_x64.value
        return _small_copy(array.tobytes(), array.dtype, array.shape, place)
    key = id(array), device or jax.default_device.value
    if (found := _copies.get(key)) is None:
        forget = weakref.ref(array, functools.partial(_copies.pop, key))  # before its id is reused
        found = _copies[key] = jax.device_put(array, device), forget
    return found[0]
