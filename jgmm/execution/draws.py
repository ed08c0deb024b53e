"""Run a simulator over all the draws, which lie side by side on the last axis of each block."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jgmm.execution.blocks import Blocks, Cost
from jgmm.execution.compilation import HASTY_NUMBERS, compiled, evaluation
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import xp
from jgmm.execution.fusion import single_loop
from jgmm.execution.machine import device_memory, on_cpu
from jgmm.execution.pytrees import is_tracing, pytree, static

_MOST_LANES = 64  # draws in a block on a CPU; chosen by experiment
_VECTOR = 4  # float64 numbers in a register of 256 bits
# The rest are judgements of speed or memory.
_FEWEST_VECTORS = 4  # up to so many, spare lanes would be too large a share of the work
_CACHED_NUMBERS = 2**18  # that a block holds at once
_WORKING_PARTS = 16  # a block may take one such part of memory
_MOST_STORED_BYTES, _STORED_PARTS = 2**30, 8  # of shocks, and at most one such part of memory


def most_lanes(numbers: int, working_bytes: int) -> int:
    """How many draws may run side by side, if each holds so many numbers and bytes."""
    lanes = device_memory() // _WORKING_PARTS // working_bytes
    return max(min(lanes, _CACHED_NUMBERS // numbers, _MOST_LANES) if on_cpu() else lanes, 1)


def can_store(shock_bytes: int) -> bool:
    return shock_bytes <= min(_MOST_STORED_BYTES, device_memory() // _STORED_PARTS)


@pytree
class Draws(Blocks):
    """Each entry is a block of draws: their numbers, and their shocks if those are stored.

    The last block may end in spare draws, which never count.
    """

    make: Any  # a pytree that gives the shocks of some numbers; its `given` has any fixed ones
    draws: int = static()
    stores: bool = static()

    @classmethod
    def of(cls, make: Any, draws: int, most: int, cost: Cost, stores: bool, devices: Any) -> Self:
        blocks = -(-draws // most)
        lanes = -(-draws // blocks)
        # Whole vector registers run much faster than a ragged end.
        lanes += -lanes % _VECTOR if lanes > _FEWEST_VECTORS * _VECTOR else 0
        blocks = -(-draws // lanes)
        numbers = xp.arange(blocks * lanes, dtype=np.int32)
        numbers = numbers.reshape(blocks, lanes)
        return cls(
            arrays=(numbers, _shocks(make, numbers, draws) if stores and is_tracing() else None),
            count=blocks,
            cost=Cost(lanes * cost.numbers, lanes * cost.operations, cost.shared),
            devices=devices,
            make=make,
            draws=draws,
            stores=stores,
        )

    @property
    def size(self) -> int:
        return 1

    def _cut(self) -> list[Any]:
        pieces = Blocks._cut(self)

        def stored(index: int) -> Any:
            numbers = pieces[index][0]
            return numbers, _stored(self.make, numbers, np.int32(self.draws))

        return self._on_pieces(stored, range(len(pieces))) if self.stores else pieces

    def mean(self, function: Any, point: Point, has_slopes: bool = False) -> Any:
        """Of `function(values, shocks)`, a pytree. With slopes, the result has no derivative."""
        return self.sum(_mean, self.make, function, point, draws=self.draws, has_slopes=has_slopes)

    def map(self, function: Any, values: Any, count: int) -> Any:
        """`function(values, shocks)` of the first `count` draws, on the last axis."""
        wanted = -(-count // self.arrays[0].shape[1])
        if is_tracing():
            first = jax.tree.map(lambda each: each[:wanted], self.arrays)
            blocks = _map(self.make, function, values, first, draws=self.draws)
        else:
            pieces, indices = self._pieces, range(-(-wanted // self._piece_length()))
            run = functools.partial(_map, self.make, function, values, draws=self.draws)
            blocks = np.concatenate(self._on_pieces(lambda i: run(pieces[i]), indices))
        in_order = blocks.transpose(*range(1, blocks.ndim - 1), 0, -1)
        return in_order.reshape(*in_order.shape[:-2], -1)[..., :count]


def _shocks(make: Any, numbers: Any, draws: Any) -> Any:
    return lax.map(lambda some: _block(make, some, None, draws), numbers)


_drawn = compiled(_shocks)


def _stored(make: Any, numbers: Any, draws: Any) -> Any:
    if make.given is None or not on_cpu():
        return _drawn(make, numbers, draws)
    places = np.minimum(np.asarray(numbers), draws - 1)  # of arrays at hand, which need no program
    picked = jax.tree.map(lambda each: np.moveaxis(np.asarray(each)[places], 1, -1), make.given)
    return jax.device_put(picked, numbers.sharding if getattr(numbers, "committed", 0) else None)


def _block(make: Any, numbers: Any, stored: Any, draws: int) -> Any:
    return make(jnp.minimum(numbers, draws - 1)) if stored is None else stored


def _mean(
    make: Any, function: Any, point: Point, entry: Any, share: Any, draws: int, has_slopes: bool
) -> Any:
    numbers, stored = jax.tree.map(lambda each: each[0], entry)
    counts = numbers < draws if share is None else (numbers < draws) & (share[0] > 0)

    def total(values: Any, counts: Any, shocks: Any) -> Any:
        return jnp.where(counts, function(values, shocks), 0).sum(axis=-1) / draws

    def with_slopes(point: Point, *rest: Any) -> Any:
        return point.linearized(lambda values: total(values, *rest))

    shocks = _block(make, numbers, stored, draws)
    if has_slopes:
        return single_loop(with_slopes)(point, counts, shocks)
    return total(point.inputs, counts, shocks)


@evaluation
def _map(make: Any, function: Any, values: Any, arrays: Any, draws: int) -> Any:
    return lax.map(lambda entry: function(values, _block(make, entry[0], entry[1], draws)), arrays)


def each_draw(
    make: Any, function: Any, point: Point, count: int, like: Draws, stored: Any
) -> tuple[Any, Any]:
    """On the host, the values and any slopes of `count` draws, from one program whatever the count.

    Its blocks are as wide as those of `like`. `stored` is a dict that keeps their shocks, or None.
    """
    lanes = like.arrays[0].shape[1]
    run = _block_programs[like.cost.numbers * like.count <= HASTY_NUMBERS * (1 + len(point.values))]

    def block(first: int) -> Any:
        numbers = first + np.arange(lanes, dtype=np.int32)[None]
        key = first, min(count - first, lanes)
        if (shocks := (stored or {}).get(key)) is None:
            shocks = _stored(make, numbers, np.int32(count))
        if stored is not None:
            stored[key] = shocks
        return run(function, point, shocks)

    parts = like._on_pieces(block, range(0, count, lanes))
    return jax.tree.map(lambda *each: np.concatenate(each, axis=-1)[..., :count], *parts)


def _of_block(function: Any, point: Point, shocks: Any) -> Any:
    of_inputs = functools.partial(function, block=jax.tree.map(lambda each: each[0], shocks))
    return point.linearized(of_inputs) if point.moving else (of_inputs(point.inputs), None)


_block_programs = {hasty: evaluation(_of_block, is_hasty=hasty) for hasty in (False, True)}
