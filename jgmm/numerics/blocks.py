"""Sums over rows or draws, in blocks that fit the cache and optionally over several devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jgmm.numerics.pytrees import zeros_like

AXIS = "blocks"

# A block of every array, and which of its entries count (None when all do), to a pytree of sums.
Summand = Callable[[Any, Array | None], Any]


class Portion(NamedTuple):
    """`count` blocks, `stride` apart from block `first` on, which hold `share` of all entries."""

    first: Any
    stride: Any
    count: Any
    share: Any

    @classmethod
    def of(cls, first: Any, stride: Any, entries: int, block: int) -> "Portion":
        blocks = -(-entries // block)
        count = (blocks - first + stride - 1) // stride
        spare = ((blocks - 1 - first) % stride == 0) * (blocks * block - entries)
        return cls(first, stride, count, (count * block - spare) / entries)


def blocked_sum(
    summand: Summand, arrays: Any, block: int, mesh: Mesh | None, portion: Portion | None
) -> Any:
    """Add up `summand` over blocks of the first axis of `arrays`, or scale a portion up to that."""
    count = len(jax.tree.leaves(arrays)[0])
    if portion is not None:
        return _portion_sum(summand, arrays, block, portion)
    if mesh is None:
        return _local_sum(summand, arrays, block, None)
    share = -(-count // mesh.size)

    def pad(array: Array) -> Array:  # with a real entry, so that the summand stays finite
        widths = [(0, share * mesh.size - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, mode="edge")

    def on_device(first: Array, mine: Any) -> Any:
        return _local_sum(summand, mine, block, count - first)

    def shares(array: Array) -> Array:
        split = pad(array).reshape(mesh.size, share, *array.shape[1:])
        return lax.with_sharding_constraint(split, NamedSharding(mesh, PartitionSpec(AXIS)))

    totals = jax.vmap(on_device)(share * jnp.arange(mesh.size), jax.tree.map(shares, arrays))
    return jax.tree.map(lambda total: total.sum(axis=0), totals)


def _portion_sum(summand: Summand, arrays: Any, block: int, portion: Portion) -> Any:
    part = _part(summand, arrays, block, None)

    def add(index: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, part((portion.first + index * portion.stride) * block))

    zeros = zeros_like(jax.eval_shape(part, portion.stride))
    total = lax.fori_loop(0, portion.count, add, zeros)
    return jax.tree.map(lambda each: each / portion.share, total)


def _local_sum(summand: Summand, arrays: Any, block: int, valid: Array | None) -> Any:
    count = len(jax.tree.leaves(arrays)[0])
    if count <= block:
        return summand(arrays, None if valid is None else jnp.arange(count) < valid)

    part, firsts = _part(summand, arrays, block, valid), jnp.arange(0, count, block)

    def add(total: Any, first: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, part(first)), None

    return lax.scan(add, zeros_like(jax.eval_shape(part, firsts[0])), firsts)[0]


def _part(summand: Summand, arrays: Any, block: int, valid: Array | None) -> Any:
    count = len(jax.tree.leaves(arrays)[0])

    @jax.jit  # traced once, for its shape and for the loop
    def part(first: Array) -> Any:
        # The last block overlaps the one before it, so that one loop body serves all.
        start = jnp.minimum(first, count - block)
        pieces = jax.tree.map(
            lambda each: lax.dynamic_slice_in_dim(each, start, block, allow_negative_indices=False),
            arrays,
        )
        position = start + jnp.arange(block)
        if valid is not None:
            return summand(pieces, (position >= first) & (position < valid))
        return summand(pieces, position >= first if count % block else None)

    return part
