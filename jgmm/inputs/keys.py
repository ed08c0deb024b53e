"""Random keys. They travel as two raw integers, so that making one compiles nothing."""

from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jgmm.errors import UsageError, shown
from jgmm.execution.pytrees import is_key
from jgmm.execution.tracing.copies import own_copy

# Far from the small numbers that users fold into the same seed for their own data.
_STREAMS = {
    "draws": 0x6A676D01,
    "covariance": 0x6A676D02,
    "resamples": 0x6A676D03,
    "data": 0x6A676D04,
    "shocks": 0x6A676D05,
    "collect": 0x6A676D06,
}
_APART = np.array([0x6A676D07, 0x9E3779B9], np.uint32)  # between a key and its others


def raw_key(key: Any) -> Any:
    """Turn a seed or a JAX key into the two integers of a threefry key."""
    if isinstance(key, np.ndarray) and not key.ndim:  # as a seed in a data set is
        key = key.item()
    if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < 2**64:
        return np.array(divmod(int(key), 2**32), np.uint32)
    if isinstance(key, jax.Array):
        if is_key(key):
            key = jax.random.key_data(key)
        elif key.shape == () and np.issubdtype(key.dtype, np.integer):
            key = jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    if getattr(key, "shape", None) == (2,) and key.dtype == np.uint32:
        return own_copy(key).values
    raise UsageError(
        "key must be a whole number of at least 0, or a threefry key such as "
        f'jax.random.key(seed, impl="threefry2x32"), not {shown(key)}.'
    )


def other_key(raw: Array, index: Array) -> Array:
    """A raw key for independent draws. Unlike `stream`, it needs no compiled program."""
    return raw + _APART * (index + 1).astype(np.uint32)


def stream_code(name: str) -> np.uint32:
    """The number of a stream. Unlike its name it can be traced, so one program serves them all."""
    return np.uint32(_STREAMS[name])


def stream(raw: Array, name: str | ArrayLike, index: ArrayLike) -> Array:
    """The key of item `index` of a named stream. It depends on nothing else."""
    key = jax.random.wrap_key_data(raw, impl="threefry2x32")
    code = _STREAMS[name] if isinstance(name, str) else name
    return jax.random.fold_in(jax.random.fold_in(key, code), index)
