"""Sums over rows or draws, in blocks that fit the cache.

The device driver loops over the blocks within its program. The host driver compiles that loop for
one piece of a standard length, and shares the pieces among cores or devices. The pieces do not
depend on the number of cores, and so neither does any result.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jgmm.execution.checking.claims import Claim
from jgmm.execution.compilation import compiled
from jgmm.execution.driver import shaped_like, xp
from jgmm.execution.machine import core_count, device_memory, on_cpu
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.rewrites.options import Effort
from jgmm.execution.state import is_tracing
from jgmm.execution.switches import is_on
from jgmm.execution.threads import in_threads
from jgmm.execution.totals import Total, added
from jgmm.execution.tracing.copies import aligned_empty

# All are judgements of speed or memory.
_THINNING = 16  # one block in so many gives a start, with errors only four times as large
_FEWEST_THINNED = 2  # blocks in that part
_CHEAP_OPERATIONS = 2**22  # about a millisecond
_PIECE_OPERATIONS = 2**25  # enough to hide the cost of a call from Python
_FEWEST_LOOPED = 4  # blocks in a piece; fewer do not repay compiling the loop
_MOST_BLOCKS_IN_PIECE = 64  # so that there are pieces to share, and little padding
_PIECES_PER_CORE = 2  # above which one evaluation keeps the cores busy
_BYTES_PER_NUMBER = 64  # that a thread is allowed: eight copies in float64
_FEW_FIXED = 4  # fixed parameters, beyond as many as are free, that are costed as if free
_SLICE_NUMBERS, _FEWEST_IN_SLICE = 2**19, 256  # 4 MB, and long enough for a quick matrix product


class Cost(NamedTuple):
    """The memory and the work that one row or draw takes, with its derivatives."""

    numbers: int  # that it holds at once
    operations: int
    shared: int = 0  # operations that are done once for a whole block

    def is_cheap(self, count: int) -> bool:
        return count * (self.operations + self.numbers) + self.shared <= _CHEAP_OPERATIONS


def with_slopes(free: int, count: int) -> int:
    """How many times more work a value takes with its derivatives.

    A few fixed parameters are costed as if free, so that fixing one changes no size of a block.
    """
    return 1 + (count if count <= 2 * free + _FEW_FIXED else free)


def power_of_two(number: float, least: int, most: int) -> int:
    return min(max(2 ** math.floor(math.log2(max(number, 1))), least), most)


def padded(array: Any, length: int) -> Any:
    """Lengthen an array with copies of its last entry, so that a function of it stays finite."""
    if (lacking := length - len(array)) == 0:
        return array
    if not isinstance(array, np.ndarray):
        return xp.concatenate([array, array[-1:].repeat(lacking, axis=0)])
    whole = aligned_empty((length, *array.shape[1:]), array.dtype)
    whole[: len(array)], whole[len(array) :] = array, array[-1]
    return whole


@pytree
class Blocks:
    """`count` entries on the first axis of `arrays`.

    A summand takes its operands, a block, and each entry's share or None if all count once.
    """

    arrays: Any
    count: int = static()
    cost: Cost = static()
    devices: tuple[Any, ...] = static(())
    stride: int = static(1)  # above 1, a sum is scaled up from blocks that far apart

    @property
    def size(self) -> int:
        """The entries in a block."""
        raise NotImplementedError

    @property
    def _reach(self) -> int | Array:
        """The entries that a sum must go through."""
        return self.count

    @property
    def is_cheap(self) -> bool:
        return self.cost.is_cheap(self.count)

    def thinned(self) -> Self | None:
        """A small part that stands for the whole, if the whole is large."""
        if (
            self.count // self.size < _FEWEST_THINNED * _THINNING
            or self.devices
            or not is_on("thinning")
        ):
            return None
        thin = dataclasses.replace(self, stride=_THINNING)
        if not is_tracing():
            vars(thin)["_pieces"] = self._pieces
        return thin

    def sum(
        self,
        summand: Callable[..., Any],
        *operands: object,
        shares: Array | None = None,
        **constants: object,
    ) -> Any:
        """Add up `summand(*operands, block, shares, **constants)` over all the blocks."""
        bound = Summand(summand, *constants.items())
        if not is_tracing():
            total = self._host_sum(bound, operands, shares)
        elif self.devices:
            total = self._sharded_sum(bound, operands, shares)
        else:
            steps = -(-self._reach // (self.size * self.stride))
            total = _loop(
                bound, self.size, operands, self.arrays, shares, self.count, steps, self.stride
            )
        if self.stride == 1:
            return total
        firsts = np.arange(0, self.count, self.size * self.stride)
        scale = float(self.count / np.minimum(self.count - firsts, self.size).sum())
        return jax.tree.map(lambda each: each * scale, total)

    def _sharded_sum(
        self, summand: Callable[..., Any], operands: tuple[object, ...], shares: Array | None
    ) -> object:
        shards = len(self.devices)
        share, mesh = -(-self.count // shards), Mesh(np.array(self.devices), ("blocks",))

        def split(array: Array) -> Array:
            parts = padded(array, share * shards).reshape(shards, share, *array.shape[1:])
            return lax.with_sharding_constraint(parts, NamedSharding(mesh, PartitionSpec("blocks")))

        def on_device(first: Array, mine: tuple[object, Array | None]) -> object:
            steps = -(-share // self.size)
            return _loop(
                summand, self.size, operands, mine[0], mine[1], self.count - first, steps, 1
            )

        mine = jax.tree.map(split, (self.arrays, shares))
        totals = jax.vmap(on_device)(share * jnp.arange(shards), mine)
        return jax.tree.map(lambda total: total.sum(axis=0), totals)

    def _piece_length(self) -> int:
        wanted = _PIECE_OPERATIONS / ((self.cost.operations + self.cost.numbers) * self.size)
        blocks = -(-self.count // (self.size * max(len(self.devices), 1)))
        most = power_of_two(2 * blocks - 1, 1, _MOST_BLOCKS_IN_PIECE)
        return self.size * (power_of_two(wanted, 1, most) if wanted >= _FEWEST_LOOPED else 1)

    @functools.cached_property
    def _pieces(self) -> list[Any]:
        """The arrays in pieces, which stay on their devices from one evaluation to the next."""
        return self._cut()

    def _cut(self) -> list[Any]:
        return self._placed(self.arrays)

    def _placed(self, arrays: object) -> list[Any]:
        length, devices = self._piece_length(), self.devices or (None,)
        pieces = [
            jax.tree.map(lambda x, at=at: padded(x[at : at + length], length), arrays)
            for at in range(0, self.count, length)
        ]
        return jax.device_put(pieces, [devices[i % len(devices)] for i in range(len(pieces))])

    def at_each(
        self, function: Callable[[Any], Any], points: Sequence[Any], is_solved: bool
    ) -> list[Any]:
        """Several evaluations side by side, unless the pieces of each would fill the cores.

        Solving a model takes one core, however many pieces follow.
        """
        if self.devices or not on_cpu():
            return list(map(function, points))
        if is_solved:
            return in_threads(function, points, self._threads)
        is_split = len(self._pieces) > max(len(points), _PIECES_PER_CORE * core_count())
        return list(map(function, points)) if is_split else self._on_pieces(function, points)

    @property
    def _threads(self) -> int:
        affordable = device_memory() // (_BYTES_PER_NUMBER * self.size * self.cost.numbers)
        return max(min(core_count(), affordable), len(self.devices))

    def _on_pieces(self, function: Callable[[int], Any], indices: Sequence[int]) -> list[Any]:
        if self.is_cheap and not self.devices:
            return list(map(function, indices))
        return in_threads(function, indices, self._threads)

    def _shares_by_piece(self, shares: Array | None) -> list[Any]:
        """Cut the shares into pieces. The latest are kept, since most sums repeat them."""
        if shares is None:
            return [None] * len(self._pieces)
        if (kept := vars(self).get("_shares")) is None or kept[0] is not shares:
            kept = vars(self)["_shares"] = shares, self._placed(np.asarray(shares, real()))
        return kept[1]

    def _host_sum(
        self, summand: Callable[..., Any], operands: tuple[object, ...], shares: Array | None
    ) -> object:
        pieces, length, size = self._pieces, self._piece_length(), self.size
        by_piece = self._shares_by_piece(shares)
        stride = min(self.stride, length // size)

        def of_piece(index: int) -> object:
            first = index * length
            valid = min(self.count - first, length)
            counts = np.array([valid, -(-valid // (size * stride)), stride], np.int32)
            return _piece_sum(
                operands, pieces[index], by_piece[index], counts, summand=summand, size=size
            )

        parts = self._on_pieces(of_piece, range(0, len(pieces), self.stride // stride))
        return added(jax.tree.map(np.asarray, parts))


class Summand(functools.partial[Any]):
    """A function with constant keywords, which compares by value as a program's key must."""

    def __new__(cls, function: Callable[..., Any], *constants: tuple[str, Any]) -> Self:
        return super().__new__(cls, function, **dict(constants))

    def __hash__(self) -> int:
        return hash(self.func)

    def __repr__(self) -> str:
        return f"{self.func.__module__}.{self.func.__qualname__}{self.keywords}"

    def __eq__(self, other: Any) -> bool:
        return (self.func, self.keywords) == (other.func, other.keywords)


def over_slices(function: Callable[[slice], Any], count: int, numbers: int) -> list[Any]:
    """`function` of slices of `count` entries that hold so many `numbers` each, on every core.

    It is for NumPy's work under the host driver. A trace gets one slice of all.
    """
    size = count if is_tracing() else max(_SLICE_NUMBERS // numbers, _FEWEST_IN_SLICE)
    slices = [slice(at, min(at + size, count)) for at in range(0, count, size)]
    return in_threads(function, slices, core_count())


def _loop(
    summand: Callable[..., Any],
    size: int,
    operands: tuple[object, ...],
    arrays: object,
    shares: Array | None,
    valid: int | Array,
    steps: int | Array,
    stride: int | Array,
) -> object:
    """Add up `steps` blocks, `stride` apart. Only the first `valid` entries count."""
    length = len(jax.tree.leaves(arrays)[0])
    size = min(size, length)

    def part(first: Array) -> object:
        # The last block overlaps the one before it, so that one loop body serves all.
        start = jnp.minimum(first, length - size)
        block, mine = jax.tree.map(
            lambda each: lax.dynamic_slice_in_dim(each, start, size, allow_negative_indices=False),
            (arrays, shares),
        )
        return summand(*operands, block, masked(mine, start + jnp.arange(size), first))

    def masked(
        shares: Array | None, places: Array | np.ndarray, first: int | Array
    ) -> Array | np.ndarray | None:
        if isinstance(valid, int) and not length % size:
            return shares
        mask = ((places >= first) & (places < valid)).astype(real())
        return mask if shares is None else mask * shares

    if size == length:
        return summand(*operands, arrays, masked(shares, np.arange(size), 0))
    return sum_in_steps(part, steps, stride * size)


def sum_in_steps(part: Callable[[Any], Any], steps: int | Array, spacing: int | Array) -> Any:
    """Within a trace, add up `part(first)` for `steps` values of `first`, `spacing` apart."""
    traced_once = jax.jit(part)  # for its shape and for the loop

    def add(index: Array, total: Total) -> Total:
        return total.plus(traced_once(jnp.int32(index * spacing)))

    return lax.fori_loop(0, steps, add, Total.of(shaped_like(traced_once, jnp.int32(0)))).value


def first_entries(function: Callable[[Any], Any], count: Array | np.int32, length: int) -> Any:
    """Within a trace: `function(index)` in the first `count` of `length` entries, then zeros."""
    one = jax.jit(function)  # so that it is traced once, for its shape and for the loop

    def fill(index: Array, found: object) -> object:
        put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda all_, new: put(all_, new, index, 0), found, one(index))

    shapes = jax.eval_shape(one, count)
    empty = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, fill, empty)


def _first_block(run: Callable[..., Any], *args: Any, **_: object) -> Claim:
    """The check of a piece's sum. One turn of its loop runs the same code as all of them."""
    *others, (valid, steps, stride) = args
    shorter = *others, np.array([valid, min(steps, 1), stride], np.int32)
    return Claim(functools.partial(run, *shorter), None, shorter)


@functools.partial(compiled, effort=Effort.MOST, check=_first_block)
def _piece_sum(
    operands: tuple[object, ...],
    arrays: object,
    shares: Array | None,
    counts: Array | np.ndarray,
    summand: Callable[..., Any],
    size: int,
) -> object:
    return _loop(summand, size, operands, arrays, shares, *counts)
