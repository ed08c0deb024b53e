"""Make JAX's random bits in one kernel. On a CPU, JAX passes over them once in each of five turns.

The bits are the same: Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011) of each number's place.
Normal numbers are made from them in a second kernel, and are the same up to rounding.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jgmm.execution.rewrites.interpreter import as_call
from jgmm.execution.rewrites.inverse_erf import erf_inv_of_bits
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.equations import known_as

_ROTATIONS, _PARITY, _TURNS = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA), 5
_PARAMETERS = {"erf_inv": (), "random_bits": ("bit_width", "num_streams", "shape")}


def with_quick_bits(equation: Any) -> core.JaxprEqn:
    """An `Edit` that changes how random bits and normal numbers are made."""
    name = known_as(equation, _PARAMETERS) if is_on("random-bits") else ""
    if name == "erf_inv" and equation.outvars[0].aval.size > 1:  # which makes normals of the bits
        if equation.outvars[0].aval.dtype != np.float64:
            return _apart(equation, lax.erf_inv)
        return _apart(equation, erf_inv_of_bits, _as_bits)
    if name != "random_bits":
        return equation
    width, shape = equation.params["bit_width"], equation.params["shape"]
    with equation.ctx.manager:  # without this setting, JAX numbers the places in another way
        is_by_place = jax.threefry_partitionable.value
    is_known = (
        is_by_place
        and equation.params.get("num_streams", 1) == 1
        and str(equation.invars[0].aval.dtype) == "key<fry>"
        and width in (32, 64)
        and 0 < math.prod(shape) < 2**32
    )
    return (
        _apart(equation, functools.partial(_bits, width, math.prod(shape)))
        if is_known
        else equation
    )


def _apart(
    equation: Any,
    function: Callable[[Array], Array],
    prepare: Callable[[Array], Array] = jnp.ravel,
) -> core.JaxprEqn:
    """As a call that stays one. XLA would repeat its work in every kernel that reads the result.

    The call works on flat arrays, since a short last axis would leave vector registers unfilled.
    """

    def call(array: Array) -> Array:
        found = set_xla_metadata(jax.jit(function)(prepare(array)), inlineable="false")
        return found.reshape(equation.outvars[0].aval.shape)

    return as_call(equation, jax.jit(call))


def _as_bits(numbers: Array) -> Array:
    return lax.bitcast_convert_type(numbers.ravel(), np.int64)


def _bits(width: int, count: int, keys: Array) -> Array:
    raw, whole = jax.random.key_data(keys), (len(keys), count)
    first, second = (lax.broadcast_in_dim(raw[:, at], whole, (0,)) for at in (0, 1))
    high, low = _threefry(first, second, lax.broadcasted_iota(np.uint32, whole, 1))
    if width == 32:
        return high ^ low
    return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)


def _threefry(first: Array, second: Array, places: Array) -> tuple[Array, Array]:
    keys, high, low = (first, second, first ^ second ^ _PARITY), first, places + second
    for turn in range(1, _TURNS + 1):
        for bits in map(np.uint32, _ROTATIONS[(turn - 1) % 2]):
            high = high + low
            low = (low << bits | low >> 32 - bits) ^ high
        high, low = high + keys[turn % 3], low + keys[(turn + 1) % 3] + np.uint32(turn)
    return high, low
