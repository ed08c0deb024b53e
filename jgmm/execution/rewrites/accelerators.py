"""Edit a whole program to suit a GPU or a TPU.

A light loop takes several turns in each pass, since every pass launches its kernels anew and copies
its state. On a TPU a narrow matrix product becomes a sum, which compiles ten times sooner.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jgmm.execution.machine import platform
from jgmm.execution.rewrites.fusion import FUSABLE
from jgmm.execution.rewrites.interpreter import as_call
from jgmm.execution.tracing.equations import equations, known_as, name_of

# All are judgements of speed, of running or of compiling.
_MOST_TURNS, _MOST_OPERATIONS = 16, 2048  # in one pass
_LARGEST = 2**21  # numbers in an array of a light loop; more take longer than a launch
_NARROW = 16  # two sides of a product, which then leaves a TPU's matrix unit nearly empty
_LIGHT = FUSABLE - {"cond", "dot_general", "scan", "while"}


def suited(equation: core.JaxprEqn) -> core.JaxprEqn:
    """An `Edit` for the accelerator in use."""
    options = equation.params
    if name_of(equation.primitive) == "scan" and 0 < options["unroll"] < (turns := _turns(options)):
        return equation.replace(params={**options, "unroll": turns})
    is_product = known_as(equation, {"dot_general": ("dimension_numbers",)})
    if is_product and platform() == "tpu" and _is_narrow(equation):
        function = jax.jit(functools.partial(_as_sum, options["dimension_numbers"]))
        return as_call(equation, function)
    return equation


def _turns(options: Mapping[str, Any]) -> int:
    body = list(equations(getattr(options["jaxpr"], "jaxpr", options["jaxpr"])))
    largest = max((getattr(x.aval, "size", 0) for each in body for x in each.outvars), default=0)
    if largest > _LARGEST or not {name_of(each.primitive) for each in body} <= _LIGHT:
        return 1
    return min(options["length"], _MOST_TURNS, _MOST_OPERATIONS // max(len(body), 1))


def _is_narrow(equation: Any) -> bool:
    left, right, result = (each.aval for each in (*equation.invars, *equation.outvars))
    summed, shared = equation.params["dimension_numbers"]
    sides = [
        math.prod(size for axis, size in enumerate(each.shape) if axis not in (*first, *second))
        for each, first, second in zip((left, right), summed, shared, strict=True)
    ]
    sides.append(math.prod(left.shape[axis] for axis in summed[0]))
    is_plain = left.dtype == right.dtype == result.dtype == jnp.float32 and not result.weak_type
    return is_plain and sorted(sides)[1] <= _NARROW


def _as_sum(axes: Sequence[Sequence[Sequence[int]]], left: Array, right: Array) -> Array:
    (summed, shared), arrays = axes, []
    for array, last, first in zip((left, right), summed, shared, strict=True):
        own = [axis for axis in range(array.ndim) if axis not in (*first, *last)]
        arrays.append(array.transpose(*first, *own, *last))
    begin, end = len(shared[0]), left.ndim - len(summed[0])
    others = right.ndim - begin - len(summed[0])
    terms = jnp.expand_dims(arrays[0], range(end, end + others)) * jnp.expand_dims(
        arrays[1], range(begin, end)
    )
    return terms.sum(axis=tuple(range(end + others, terms.ndim)))
