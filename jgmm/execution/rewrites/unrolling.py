"""Run a function with its short stacked arrays kept as separate numbers.

Inside a loop, XLA rebuilds a stacked array in memory at every pass. Separate numbers fuse.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jgmm.execution.rewrites.interpreter import interpret
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.equations import bind, equations, known_as

# All are judgements of how much longer a program may grow, and so take to compile.
_LONGEST = 24  # entries of a vector that is taken apart
_UNROLLED_OPERATIONS, _MOST_PERIODS = 160, 4  # in one pass of a loop
_ELEMENTWISE = frozenset(
    """abs add and convert_element_type div eq exp ge gt integer_pow le log log1p logistic lt max
    min mul ne neg not or pow rsqrt select_n sign sqrt square sub tanh""".split()
)


class _Parts:
    """An array as a NumPy array of traced scalars."""

    def __init__(self, entries: np.ndarray) -> None:
        self.entries = entries


def _entries(value: Any) -> np.ndarray:
    if isinstance(value, _Parts):
        return value.entries
    entries = np.empty(np.shape(value), object)
    for index in np.ndindex(entries.shape):
        entries[index] = value[index] if index else value
    return entries


def _whole(value: Array | _Parts) -> Array | np.ndarray:
    if not isinstance(value, _Parts):
        return value
    entries = value.entries
    return jnp.stack(list(entries.flat)).reshape(entries.shape) if entries.ndim else entries[()]


def _rearranged(
    name: str, arrays: list[np.ndarray], options: Mapping[str, Any], shape: tuple[int, ...]
) -> list[np.ndarray]:
    first = arrays[0]
    if name == "concatenate":
        return [np.concatenate(arrays, options["dimension"])]
    if name == "stack":
        return [np.stack(arrays, options["axis"])]
    if name == "unstack":
        return np.split(first, first.shape[options["axis"]], options["axis"])
    if name == "slice":
        steps = options["strides"] or [1] * first.ndim
        return [first[tuple(map(slice, options["start_indices"], options["limit_indices"], steps))]]
    if name == "rev":
        return [np.flip(first, options["dimensions"])]
    if name == "broadcast_in_dim":
        kept = options["broadcast_dimensions"]  # which may be in any order
        added = tuple(axis for axis in range(len(shape)) if axis not in kept)
        return [np.broadcast_to(np.expand_dims(first.transpose(np.argsort(kept)), added), shape)]
    return [first]  # squeeze and reshape only change the shape


_JOINS = ("concatenate", "stack", "broadcast_in_dim")
_REARRANGES = {
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "concatenate": ("dimension",),
    "reshape": ("new_sizes",),
    "rev": ("dimensions",),
    "slice": ("start_indices", "limit_indices", "strides"),
    "squeeze": ("dimensions",),
    "stack": ("axis",),
    "unstack": ("axis",),
}
_UNDERSTOOD = {
    **_REARRANGES,
    **dict.fromkeys(_ELEMENTWISE, ("new_dtype", "y")),
    "jit": ("jaxpr", "name", "inline"),
}


def _apply(equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    name, options = known_as(equation, _UNDERSTOOD), equation.params
    if name == "jit":
        return _run(options["jaxpr"], inputs)
    shape = getattr(equation.outvars[0].aval, "shape", ()) if name else ()
    has_parts = any(isinstance(each, _Parts) for each in inputs)
    if not (name and (has_parts or name in _JOINS) and 0 < np.prod(shape) <= _LONGEST):
        return bind(equation, list(map(_whole, inputs)))
    if name in _REARRANGES:
        arrays = _rearranged(name, list(map(_entries, inputs)), options, shape)
        return [_Parts(each.reshape(shape)) for each in arrays]
    columns = [np.broadcast_to(_entries(each), shape) for each in inputs]
    found = np.empty(shape, object)
    for index in np.ndindex(shape):
        found[index] = bind(equation, [each[index] for each in columns])[0]
    return [_Parts(found)]


def _run(closed: core.ClosedJaxpr, inputs: list[Any]) -> list[Any]:
    return interpret(closed.jaxpr, [*closed.consts, *inputs], _apply)


def unrolled(function: Callable[..., Any], *args: object) -> Any:
    """`function(*args)`, within a trace."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    outputs = _run(closed, jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_whole, outputs))


def split(array: Array) -> list[Any]:
    """The entries of a short vector, or else a list of the array alone."""
    is_short = array.ndim == 1 and 0 < len(array) <= _LONGEST
    return list(array) if is_short and is_on("unrolling") else [array]


def periods_per_pass(step: Any) -> int:
    """Several periods of a staged step in one pass of a loop shift its lags less often."""
    size = 1 + sum(1 for _ in equations(step.program.jaxpr))
    return min(max(_UNROLLED_OPERATIONS // size, 1), _MOST_PERIODS) if is_on("unrolling") else 1
