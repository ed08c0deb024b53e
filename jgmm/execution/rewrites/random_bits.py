"""Make JAX's random bits in one kernel. On a CPU, JAX passes over them once in each of five turns.

The bits are the same: Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011) of each number's place.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jgmm.execution.rewrites.interpreter import as_call, rewritten
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.analyses import name_of

_ROTATIONS, _PARITY, _TURNS = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA), 5
_PLAIN = {"num_streams": 1, "out_sharding": None}  # the options that newer releases of JAX have


def with_quick_bits(function: Callable[[], Any]) -> Any:
    """`function()`, within a trace."""
    return rewritten(function, _edit) if is_on("random-bits") else function()


def _edit(equation: core.JaxprEqn) -> core.JaxprEqn:
    if name_of(equation.primitive) != "random_bits":
        return equation
    options = dict(equation.params)
    width, shape = options.pop("bit_width"), options.pop("shape")
    # Without this setting, JAX numbers the places in another way.
    names = ("threefry_partitionable", "jax_threefry_partitionable")
    is_known = (
        any(getattr(equation.ctx, name, None) is True for name in names)
        and str(equation.invars[0].aval.dtype) == "key<fry>"
        and options.items() <= _PLAIN.items()
        and width in (32, 64)
        and 0 < math.prod(shape) < 2**32
    )
    return as_call(equation, _function(width, shape)) if is_known else equation


def _function(width: int, shape: tuple[int, ...]) -> Any:
    def random_bits(keys: Array) -> Array:
        raw, whole = jax.random.key_data(keys), (*keys.shape, *shape)
        first, second = (
            lax.broadcast_in_dim(raw[..., half], whole, range(keys.ndim)) for half in (0, 1)
        )
        places = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
        high, low = _threefry(first, second, lax.broadcast(places, keys.shape))
        if width == 32:
            return high ^ low
        return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)

    return jax.jit(random_bits)


def _threefry(first: Array, second: Array, places: Array) -> tuple[Array, Array]:
    keys, high, low = (first, second, first ^ second ^ _PARITY), first, places + second
    for turn in range(1, _TURNS + 1):
        for bits in map(np.uint32, _ROTATIONS[(turn - 1) % 2]):
            high = high + low
            low = (low << bits | low >> 32 - bits) ^ high
        high, low = high + keys[turn % 3], low + keys[(turn + 1) % 3] + np.uint32(turn)
    return high, low
