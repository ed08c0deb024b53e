"""Make JAX's random bits in one kernel. On a CPU, JAX passes over them once in each of five turns.

The bits are the same: Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011) of each number's place.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jgmm.execution.rewrites.interpreter import as_call
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.equations import known_as

_ROTATIONS, _PARITY, _TURNS = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA), 5
_PARAMETERS = {"erf_inv": (), "random_bits": ("bit_width", "shape")}
_GAINS = jax.__version_info__ < (0, 11)  # later releases of XLA do as well by themselves


def with_quick_bits(equation: Any) -> core.JaxprEqn:
    """An `Edit` that changes how random bits and normal numbers are made."""
    name = known_as(equation, _PARAMETERS) if _GAINS and is_on("random-bits") else ""
    if name == "erf_inv" and equation.outvars[0].aval.size > 1:  # which makes normals of the bits
        return _apart(equation, lax.erf_inv)
    if name != "random_bits":
        return equation
    width, shape = equation.params["bit_width"], equation.params["shape"]
    with equation.ctx.manager:  # without this setting, JAX numbers the places in another way
        is_by_place = jax.threefry_partitionable.value
    is_known = (
        is_by_place
        and str(equation.invars[0].aval.dtype) == "key<fry>"
        and width in (32, 64)
        and 0 < math.prod(shape) < 2**32
    )
    return _apart(equation, functools.partial(_bits, width, shape)) if is_known else equation


def _apart(equation: core.JaxprEqn, function: Callable[[Array], Array]) -> core.JaxprEqn:
    """As a call that stays one. XLA would repeat its work in every kernel that reads the result."""

    def call(array: Array) -> Array:
        return set_xla_metadata(jax.jit(function)(array), inlineable="false")

    return as_call(equation, jax.jit(call))


def _bits(width: int, shape: tuple[int, ...], keys: Array) -> Array:
    raw, whole = jax.random.key_data(keys), (*keys.shape, *shape)
    first, second = (lax.broadcast_in_dim(raw[..., at], whole, range(keys.ndim)) for at in (0, 1))
    places = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    high, low = _threefry(first, second, lax.broadcast(places, keys.shape))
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
