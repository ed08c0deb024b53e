"""Run a simulator over all the draws, which lie side by side on the last axis of each block."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jgmm.execution.checking.claims import Claim, picked
from jgmm.execution.compilation import UNOPTIMISED_NUMBERS, compiled, evaluation
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import entry, xp
from jgmm.execution.machine import device_memory, on_cpu
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.rewrites.fusion import single_loop
from jgmm.execution.rewrites.options import Effort
from jgmm.execution.sharing.blocks import Blocks, Cost, first_entries
from jgmm.execution.state import is_tracing
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.staging import Staged

_MOST_LANES = 64  # draws in a block on a CPU; chosen by experiment
_VECTOR = 4  # float64 numbers in a register of 256 bits
# The rest are judgements of speed or memory.
_FEWEST_VECTORS = 4  # up to so many, spare lanes would be too large a share of the work
_CACHED_NUMBERS = 2**18  # that a block holds at once
_WORKING_PARTS = 16  # a block may take one such part of memory
_MOST_STORED_BYTES, _STORED_PARTS = 2**30, 8  # of shocks, and at most one such part of memory
_LARGE_SAMPLE, _OWN_PER_SHARED = 2**11, 4  # numbers, and operations, of a draw that runs singly
_MOST_SINGLE = 31  # more blocks would be thinned, and the fit would start from another point
_BEST_SIDE_BY_SIDE = ("", "cumprod", "cumsum", "dot_general", "scan", "while")


class ShockMaker(Protocol):
    """A pytree that gives the shocks of the draws with some numbers, on the last axis."""

    @property
    def given(self) -> object:
        """The user's own arrays of shocks, or None if the shocks are made from keys."""

    def __call__(self, numbers: Array, /) -> object: ...


class Simulator(Protocol):
    """A pytree that gives each draw's statistics, from the parameters and a block of shocks."""

    def __call__(self, values: Any, block: Any) -> Array: ...

    def pooled(self, values: Any, block: Any) -> Array:
        """The terms whose mean over the draws enters g."""


class DrawPlan(Protocol):
    """How many draws g has, how many may run side by side, and if their shocks are stored."""

    @property
    def draws(self) -> int: ...
    @property
    def lanes(self) -> int: ...
    @property
    def stores(self) -> bool: ...
    @property
    def cost(self) -> Cost: ...


def most_lanes(numbers: int, working_bytes: int) -> int:
    """How many draws may run side by side, if each holds so many numbers and bytes."""
    lanes = device_memory() // _WORKING_PARTS // working_bytes
    return max(min(lanes, _CACHED_NUMBERS // numbers, _MOST_LANES) if on_cpu() else lanes, 1)


def runs_singly(staged: Staged, draws: int, own: int, shared: int) -> bool:
    """Whether draws are quicker one at a time, given the operations that they own and share.

    Draws side by side fill the vector registers in a loop over time, and share the factor of a
    matrix product. A large sample without either fills the registers itself, in its own layout.
    """
    program = staged.program
    return (
        on_cpu()
        and is_on("single-draws")
        and draws <= _MOST_SINGLE
        and program.largest_array >= _LARGE_SAMPLE
        and own >= _OWN_PER_SHARED * shared
        and program.primitives.isdisjoint(_BEST_SIDE_BY_SIDE)
    )


def _lanes(draws: int, most: int) -> int:
    lanes = -(-draws // -(-draws // most))
    # Whole vector registers run much faster than a ragged end.
    return lanes + (-lanes % _VECTOR if lanes > _FEWEST_VECTORS * _VECTOR else 0)


def can_store(shock_bytes: int) -> bool:
    return shock_bytes <= min(_MOST_STORED_BYTES, device_memory() // _STORED_PARTS)


@pytree
class Draws(Blocks):
    """Each entry is a block of draws: their numbers, and their shocks if those are stored.

    The last block may end in spare draws, which never count.
    """

    make: ShockMaker
    draws: int = static()
    stores: bool = static()
    filled: Array | None = None  # how many of the draws count, if only a running program knows

    has_one_program: ClassVar[bool] = False  # for values and for slopes

    @classmethod
    def of(
        cls,
        make: ShockMaker,
        draws: int,
        plan: DrawPlan,
        devices: Any,
        filled: Array | None = None,
    ) -> Self:
        return cls._in_blocks(make, draws, _lanes(draws, plan.lanes), plan, devices, filled)

    @classmethod
    def _in_blocks(
        cls,
        make: ShockMaker,
        draws: int,
        lanes: int,
        plan: DrawPlan,
        devices: tuple[jax.Device, ...],
        filled: Array | None = None,
    ) -> Self:
        cost, stores, stored = plan.cost, plan.stores, None
        blocks = -(-draws // lanes)
        numbers = xp.arange(blocks * lanes, dtype=np.int32)
        numbers = numbers.reshape(blocks, lanes)
        if stores and is_tracing():
            stored = (
                _shocks(make, numbers, draws) if filled is None else _some(make, numbers, filled)
            )
        return cls(
            arrays=(numbers, stored),
            count=blocks,
            cost=Cost(lanes * cost.numbers, lanes * cost.operations, cost.shared),
            devices=devices,
            make=make,
            draws=draws,
            stores=stores,
            filled=filled,
        )

    @property
    def size(self) -> int:
        return 1

    @property
    def _reach(self) -> int | Array:
        return self.count if self.filled is None else -(-self.filled // self.arrays[0].shape[1])

    def _cut(self) -> list[Any]:
        pieces = Blocks._cut(self)

        def stored(index: int) -> tuple[Array, object]:
            numbers = pieces[index][0]
            return numbers, _stored(self.make, numbers, np.int32(self.draws))

        return self._on_pieces(stored, range(len(pieces))) if self.stores else pieces

    def mean(self, function: Simulator, point: Point, has_slopes: bool = False) -> Any:
        """The mean of `function.pooled` over the draws, and its Jacobian if `has_slopes`.

        A result that comes with its Jacobian cannot be differentiated again.
        """
        point = point if has_slopes else point.still
        draws = self.draws if self.filled is None else self.filled
        return self.sum(_mean, self.make, function, point, draws=draws, has_slopes=has_slopes)

    def map(self, function: Simulator, point: Point, count: int) -> Any:
        """`function(values, shocks)` of the first `count` draws, on the last axis."""
        values = point.inputs
        wanted = -(-count // self.arrays[0].shape[1])
        if is_tracing():
            first = jax.tree.map(lambda each: each[:wanted], self.arrays)
            blocks: Array | np.ndarray = _map(self.make, function, values, first, draws=self.draws)
        else:
            pieces, indices = self._pieces, range(-(-wanted // self._piece_length()))
            run = functools.partial(_map, self.make, function, values, draws=self.draws)
            blocks = np.concatenate(self._on_pieces(lambda i: run(pieces[i]), indices))
        in_order = blocks.transpose(*range(1, blocks.ndim - 1), 0, -1)
        return in_order.reshape(*in_order.shape[:-2], -1)[..., :count]


def _shocks(make: ShockMaker, numbers: Array, draws: ArrayLike) -> object:
    return lax.map(lambda some: _block(make, some, None, draws), numbers)


def _first_block(place: int, run: Callable[[], Any], *args: object, **_: object) -> Claim:
    """The check of a program that maps over blocks of draws, which are its argument at `place`."""

    def first(blocks: object) -> object:
        return jax.tree.map(lambda each: picked(each, slice(1)), blocks)

    return Claim(
        lambda: first(run()), None, (*args[:place], first(args[place]), *args[place + 1 :])
    )


_drawn = compiled(_shocks, check=functools.partial(_first_block, 1))


def _some(make: ShockMaker, numbers: Array, filled: Array) -> object:
    """Make the shocks of the blocks that hold the first `filled` draws. The rest are zero."""
    blocks = jnp.int32(-(-filled // numbers.shape[1]))
    return first_entries(
        lambda at: _block(make, entry(numbers, at), None, filled), blocks, len(numbers)
    )


def _stored(make: ShockMaker, numbers: Any, draws: ArrayLike) -> object:
    if make.given is None or not on_cpu():
        return _drawn(make, numbers, draws)
    places = np.minimum(np.asarray(numbers), draws - 1)  # of arrays at hand, which need no program
    picked = jax.tree.map(lambda each: np.moveaxis(np.asarray(each)[places], 1, -1), make.given)
    return jax.device_put(picked, numbers.sharding if getattr(numbers, "committed", 0) else None)


def _block(make: ShockMaker, numbers: Array, stored: object, draws: ArrayLike) -> object:
    return make(jnp.minimum(numbers, draws - 1)) if stored is None else stored


def _mean(
    make: ShockMaker,
    function: Simulator,
    point: Point,
    entry: object,
    share: Array | None,
    draws: int,
    has_slopes: bool,
) -> Array | tuple[Array, Array]:
    numbers, stored = jax.tree.map(lambda each: each[0], entry)
    counts = numbers < draws if share is None else (numbers < draws) & (share[0] > 0)

    def total(values: object, counts: Array, shocks: object) -> Array:
        return jnp.where(counts, function.pooled(values, shocks), 0).sum(axis=-1) / draws

    def with_slopes(point: Point, *rest: Any) -> tuple[Array, Array]:
        return point.linearized(lambda values: total(values, *rest))

    shocks = _block(make, numbers, stored, draws)
    if has_slopes:
        return single_loop(with_slopes)(point, counts, shocks)
    return total(point.inputs, counts, shocks)


@functools.partial(evaluation, check=functools.partial(_first_block, 3))
def _map(
    make: ShockMaker, function: Simulator, values: object, arrays: object, draws: int
) -> Array:
    return lax.map(lambda entry: function(values, _block(make, entry[0], entry[1], draws)), arrays)


@pytree
class SharedDraws(Draws):
    """For a function that takes seconds to compile, as when the statistics hold a whole fit.

    On the host one program gives each draw's values and slopes, and serves g, G and Omega alike.
    """

    in_g: int = static(0)  # the blocks of the draws that give g

    has_one_program: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        make: ShockMaker,
        draws: int,
        plan: DrawPlan,
        devices: Any,
        filled: Array | None = None,
    ) -> Self:
        """Give Omega's draws blocks as wide as those of g, so that one program serves both."""
        lanes = plan.lanes if is_tracing() else _lanes(plan.draws, plan.lanes)
        found = cls._in_blocks(
            make, draws, _lanes(draws, lanes) if is_tracing() else lanes, plan, devices, filled
        )
        return dataclasses.replace(found, in_g=-(-plan.draws // lanes))

    @property
    def is_cheap(self) -> bool:
        return False

    def thinned(self) -> Self | None:
        return Draws.thinned(self) if is_tracing() else None

    def _cut(self) -> list[Any]:
        return Blocks._cut(self)

    @functools.cached_property
    def _kept(self) -> dict[int, Any]:
        return {}

    def _each(self, function: Simulator, point: Point, count: int) -> tuple[Any, Any]:
        lanes = self.arrays[0].shape[1]
        is_light = self.cost.numbers * self.in_g <= UNOPTIMISED_NUMBERS * (1 + len(point.values))
        run = _block_programs[Effort.LEAST if is_light else Effort.USUAL]

        def block(first: int) -> object:
            if (shocks := self._kept.get(first)) is None:
                numbers = first + np.arange(lanes, dtype=np.int32)[None]
                shocks = _stored(self.make, numbers, np.int32(self.draws))
            if self.stores:
                self._kept[first] = shocks
            return run(function, point, shocks)

        parts = self._on_pieces(block, range(0, count, lanes))
        return jax.tree.map(lambda *each: np.concatenate(each, axis=-1)[..., :count], *parts)

    def mean(self, function: Simulator, point: Point, has_slopes: bool = False) -> Any:
        if is_tracing():
            return Draws.mean(self, function, point, has_slopes)
        found, slopes = self._each(function, point, self.draws)
        mean = found[1].mean(axis=-1)
        return (mean, slopes[:, 1].mean(axis=-1)) if has_slopes else mean

    def map(self, function: Simulator, point: Point, count: int) -> Any:
        if is_tracing():
            return Draws.map(self, function, point, count)
        return self._each(function, point, count)[0]


def _of_block(function: Simulator, point: Point, shocks: object) -> tuple[Array, Array | None]:
    of_inputs = functools.partial(function, block=jax.tree.map(lambda each: each[0], shocks))
    return point.linearized(of_inputs) if point.moving else (of_inputs(point.inputs), None)


_block_programs = {effort: evaluation(_of_block, effort=effort) for effort in Effort}
