"""Run a traced function with its sums over time as running totals in one loop.

XLA's CPU compiler writes out each product of lagged paths, transposes it, and only then adds it up.
In a loop each period is read once, while it is in the cache. That pays only within a single kernel.
"""

import collections
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jgmm.execution.rewrites.interpreter import interpret
from jgmm.execution.totals import Total
from jgmm.execution.tracing.equations import bind, known_as

# All are judgements of speed.
_SHORTEST = 32  # sum that gets a loop
_PERIODS_PER_PASS = 4
_DEEPEST = 16  # operations in a chain that is repeated at each lag
# So cheap that to repeat them at each lag beats storing their result.
_CHEAP = frozenset(
    "abs add add_any convert_element_type integer_pow max min mul neg select_n square sub".split()
)
_REPEATED = {
    **dict.fromkeys(_CHEAP, ("new_dtype", "y")),
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "slice": ("start_indices", "limit_indices", "strides"),
    "transpose": ("permutation",),
}


class _Node:
    """A value, and how it was made if that is cheap to repeat for one period."""

    def __init__(self, value: Array, equation: Any = None, inputs: Sequence["_Node"] = ()) -> None:
        name, options = (known_as(equation, _REPEATED), equation.params) if equation else ("", {})
        is_strided = name == "slice" and not set(options["strides"] or ()) <= {1}
        self.depth: int = 1 + max((each.depth for each in inputs), default=0)
        if not name or is_strided or self.depth > _DEEPEST:
            name, self.depth = "", 0
        self.value, self.equation, self.inputs, self.name = value, equation, inputs, name
        # The axes that are not the last one in memory, along which XLA sums slowly.
        axes = (
            {x for each in inputs for x in each.outer_axes} if name else range(jnp.ndim(value) - 1)
        )
        if name == "transpose":
            axes = set(map(options["permutation"].index, axes))
        elif name == "broadcast_in_dim":
            axes = {options["broadcast_dimensions"][each] for each in axes}
        self.outer_axes: set[int] = set(axes)


def _is_long_sum(equation: core.JaxprEqn) -> bool:
    if (
        not known_as(equation, {"reduce_sum": ("axes",)})
        or len(axes := equation.params["axes"]) != 1
    ):
        return False
    shape = getattr(equation.invars[0].aval, "shape", ())
    return shape[axes[0]] >= _SHORTEST


def _without(entries: Sequence[int], place: int) -> list[int]:
    return [each for at, each in enumerate(entries) if at != place]


def _period(node: _Node, axis: int, offset: int, time: Array, known: dict[Any, Any]) -> Array:
    """The entry at `time + offset` on an axis, from those of its inputs where that is cheap."""

    def of(source: _Node, axis: int, further: int = 0) -> Array:
        if jnp.shape(source.value)[axis] == 1:  # it is broadcast
            return lax.squeeze(source.value, (axis,))
        if (key := (source, axis, offset + further)) not in known:
            known[key] = _period(*key, time, known)
        return known[key]

    def renumbered(axes: Sequence[int], gone: int) -> list[int]:
        return [each - (each > gone) for each in axes if each != gone]

    equation, inputs = node.equation, node.inputs
    name, options = node.name, equation and equation.params
    if name in _CHEAP:
        return bind(equation, [of(x, axis) if jnp.ndim(x.value) else x.value for x in inputs])[0]
    if name == "slice":
        first, last = options["start_indices"], options["limit_indices"]
        return lax.slice(
            of(inputs[0], axis, first[axis]), _without(first, axis), _without(last, axis)
        )
    if name == "transpose":
        order = options["permutation"]
        return lax.transpose(of(inputs[0], order[axis]), renumbered(order, order[axis]))
    if name == "broadcast_in_dim":
        kept = options["broadcast_dimensions"]
        source = of(inputs[0], kept.index(axis)) if axis in kept else inputs[0].value
        return lax.broadcast_in_dim(
            source, _without(options["shape"], axis), renumbered(kept, axis)
        )
    return lax.dynamic_index_in_dim(
        node.value, time + offset, axis, False, allow_negative_indices=False
    )


def _totals(sums: list[tuple[core.JaxprEqn, _Node]], length: int) -> list[Any]:
    def add(time: Array, totals: Total) -> Total:
        known: dict[Any, Any] = {}
        return totals.plus(
            _period(node, each.params["axes"][0], 0, time, known) for each, node in sums
        )

    kinds: list[Any] = [each.outvars[0].aval for each, _ in sums]
    zeros = [jnp.zeros(each.shape, each.dtype) for each in kinds]
    return lax.fori_loop(0, length, add, Total.of(zeros), unroll=_PERIODS_PER_PASS).value


def _apply(equation: core.JaxprEqn, sources: list[_Node]) -> list[_Node] | None:
    if _is_long_sum(equation) and equation.params["axes"][0] in sources[0].outer_axes:
        return None
    # XLA drops those that only the sums would have read.
    return [_Node(x, equation, sources) for x in bind(equation, [each.value for each in sources])]


def _in_loops(sums: list[tuple[core.JaxprEqn, list[_Node]]]) -> dict[Any, _Node]:
    by_length = collections.defaultdict(list)
    for equation, (source,) in sums:
        by_length[jnp.shape(source.value)[equation.params["axes"][0]]].append((equation, source))
    return {
        equation.outvars[0]: _Node(total)
        for length, some in by_length.items()
        for (equation, _), total in zip(some, _totals(some, length), strict=True)
    }


def evaluate(jaxpr: core.Jaxpr, constants: Sequence[Any], *args: Array) -> list[Any]:
    """`eval_jaxpr` for a program without effects. Independent sums share a loop."""
    inputs = list(map(_Node, [*constants, *args]))
    return [each.value for each in interpret(jaxpr, inputs, _apply, _Node, _in_loops)]
