"""Send the host's arrays to an accelerator, each large one only once in a fit."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jgmm.execution.sharing.compile_ahead import is_dry_run

_LARGE = 256  # numbers; a smaller array costs no more to send than to look up

_copies: dict[tuple[int, Any], tuple[Any, Any]] = {}
_lock = threading.Lock()
_fits = 0  # that are running


@contextlib.contextmanager
def keeping_copies() -> Iterator[None]:
    """For the length of a fit, within which no array changes. The device is then left free."""
    global _fits
    with _lock:
        _fits += 1
    try:
        yield
    finally:
        with _lock:
            _fits -= 1
            if not _fits:
                _copies.clear()


def sent(leaves: list[Any]) -> list[Any]:
    """On the device of any that is tied to one, or else on the default device."""
    tied = (x.devices() for x in leaves if isinstance(x, jax.Array) and x.committed)
    device = next((next(iter(each)) for each in tied if len(each) == 1), None)
    if device is None and is_dry_run():  # its zeros would fill the memory, and are never read
        return leaves
    return [x if isinstance(x, jax.Array) else _sent(x, device) for x in leaves]


def _sent(leaf: Any, device: Any) -> Any:
    if not _fits or np.size(leaf) < _LARGE:
        return jax.device_put(leaf, device)
    key = id(leaf), device or jax.default_device.value
    if (found := _copies.get(key)) is None:
        forget = weakref.ref(leaf, functools.partial(_copies.pop, key))  # before its id is reused
        found = _copies[key] = jax.device_put(leaf, device), forget
    return found[0]
