"""Run functions of one row over all the rows.

On data of ordinary size the host driver compiles only those functions, for a few standard numbers
of rows. NumPy then does every sum, so no option of the fit needs another program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.execution.compilation import compiled, evaluation, for_large_arrays, of_first
from jgmm.execution.derivatives import Point
from jgmm.execution.machine import device_memory, on_cpu
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.rewrites.options import Tuning, tuned
from jgmm.execution.sharing.blocks import Blocks, Summand, padded, power_of_two, sum_in_steps
from jgmm.execution.state import is_tracing
from jgmm.execution.switches import is_on
from jgmm.execution.threads import on_every_core
from jgmm.execution.totals import added

# All are judgements of speed or memory.
# Numbers in a block: within a study, within another whole program, and in the host's pieces.
_STUDY_NUMBERS, _SHARED_NUMBERS, _THREAD_NUMBERS = 2**17, 2**21, 2**15
_FEWEST_ROWS, _MOST_ROWS = 64, 2**14  # in a block
_PADDED_BLOCK = 128  # rows, where a loop ends at the last block that holds a real one
_ACCELERATOR_PARTS = 256  # there a block has a number for so many bytes of memory
_MOST_NUMPY_NUMBERS = 2**23  # of all rows; beyond this, compiled sums repay their compiling
_NUMPY_NUMBERS, _CALL_OPERATIONS = 2**17, 2**23  # the most in one piece for NumPy
_OWN_PER_SHARED = 16  # but it grows until its rows' work is so many times the work that they share
# Pieces have few lengths, since each is compiled: the usual one, times a power of the growth.
_USUAL_ROWS, _LENGTH_GROWTH = 2**10, 8
_MOST_PIECES = 3  # of one length, before the next is taken
_FEWEST_NUMPY_ROWS = 16  # however costly a row is


class RowFunction(Protocol):
    """A function of the parameters, one row and the user's other arguments."""

    @property
    def is_whole(self) -> bool:
        """Whether it is vectorized, and so takes all rows in place of one."""

    def __call__(self, values: Any, row: Any, arguments: Any, /) -> Any: ...


class _Piece(dict[str, Any]):
    """Some rows on the host. Each function's last result is kept, since S needs it again.

    They are padded to a `size`, unless that is None.
    """

    def __init__(self, columns: dict[str, Any], size: int | None) -> None:
        super().__init__(columns)
        self._size, self._count = size, size and len(next(iter(columns.values())))
        self._runs: dict[Any, Any] = {}
        self._last: dict[Any, tuple[Any, Any]] = {}

    def evaluate(self, function: Any, arguments: object, point: Point) -> np.ndarray:
        kind, place = (function, point.moving), point.values.tobytes()
        last = self._last.get(kind)  # read once, since another thread may be at another point
        if last is None or last[0] != place:
            if (run := self._runs.get(kind)) is None:
                names = [name for name, _ in function.columns] or list(self)[:1]
                block = {name: padded(self[name], self._size or len(self[name])) for name in names}
                tuning = Tuning.FIT if self._size else Tuning.NONE
                run = of_first(_with_slopes, function, arguments, block, tuning=tuning)
                self._runs[kind] = run
            last = self._last[kind] = place, run(point)[..., : self._count]
        return last[1]


@pytree
class Rows(Blocks):
    """The data of a row function, in blocks. Its `arrays` are a dict of columns."""

    runs_users_code: bool = static(True)
    filled: Array | None = None  # how many rows count, if only a running program knows

    @property
    def uses_numpy(self) -> bool:
        """Whether summands run in NumPy, and get all the slopes of every row at no further cost."""
        return not is_tracing() and not self.devices and self._suits_numpy

    @functools.cached_property
    def _suits_numpy(self) -> bool:
        numbers, operations, shared = self.cost
        is_small = self.count * numbers <= _MOST_NUMPY_NUMBERS and is_on("numpy-sums")
        if not on_cpu():  # rows would come back at every evaluation, unless they never leave
            return is_small and not self.runs_users_code
        return is_small or shared > _USUAL_ROWS * operations

    @property
    def is_one_block(self) -> bool:
        return is_tracing() and self.count <= self.size and not self.devices

    @property
    def size(self) -> int:
        numbers = self.cost.numbers
        if self.uses_numpy:
            return self._numpy_length
        if not on_cpu():
            rows = max(device_memory() // _ACCELERATOR_PARTS // numbers, _FEWEST_ROWS)
        elif self.filled is not None:
            rows = _PADDED_BLOCK
        elif is_tracing():
            fitting = _STUDY_NUMBERS if tuned.value == Tuning.STUDY else _SHARED_NUMBERS
            rows = min(max(fitting // numbers, _FEWEST_ROWS), _MOST_ROWS)
        else:
            rows = power_of_two(_THREAD_NUMBERS / numbers, _FEWEST_ROWS, _MOST_ROWS)
        share = -(-self.count // max(len(self.devices), 1))
        return rows if is_tracing() else power_of_two(2 * share - 1, 1, rows)

    @functools.cached_property
    def _numpy_length(self) -> int:
        numbers, operations, shared = self.cost
        most = min(_NUMPY_NUMBERS / numbers, _CALL_OPERATIONS / operations)
        # Work that no row changes is repeated in every piece.
        most = max(most, min(_OWN_PER_SHARED * shared / operations, _MOST_NUMPY_NUMBERS / numbers))
        size = _USUAL_ROWS
        while self.count > _MOST_PIECES * size:
            size *= _LENGTH_GROWTH
        return power_of_two(min(size, most), _FEWEST_NUMPY_ROWS, size)

    def _cut(self) -> list[Any]:
        if not self.uses_numpy:
            return Blocks._cut(self)
        size = self._numpy_length
        return [
            _Piece({name: each[at : at + size] for name, each in self.arrays.items()}, size)
            for at in range(0, self.count, size)
        ]

    def thinned(self) -> Self | None:
        return None if self.uses_numpy or self.filled is not None else Blocks.thinned(self)

    @property
    def _reach(self) -> int | Array:
        return self.count if self.filled is None else jnp.int32(self.filled)

    def _host_sum(
        self, summand: Callable[..., Any], operands: tuple[object, ...], shares: Array | None
    ) -> object:
        if not self.uses_numpy:
            return Blocks._host_sum(self, summand, operands, shares)
        pieces, size = self._pieces, self._numpy_length

        def of_piece(index: int) -> object:
            mine = None if shares is None else shares[index * size :][:size]
            return summand(*operands, pieces[index], mine)

        return added(self._on_pieces(of_piece, range(len(pieces))))

    def map(self, function: Callable[..., Any], *operands: object, stays: bool = False) -> Any:
        """`function(*operands, block)` of all rows, which are on the last axis of its arrays.

        With `stays`, one accelerator keeps the result, for a function that is `beside_its_data`.
        """
        if is_tracing():
            return function(*operands, self.arrays)
        if stays and not (on_cpu() or self.devices or self.uses_numpy):
            parts = [compiled(function)(*operands, piece) for piece in self._pieces]
            return _joined(parts, count=self.count)
        run, pieces = function if self.uses_numpy else evaluation(function), self._pieces
        parts = self._on_pieces(lambda index: run(*operands, pieces[index]), range(len(pieces)))
        return jax.tree.map(lambda *each: np.concatenate(each, -1)[..., : self.count], *parts)


@pytree
class Whole:
    """The data of a vectorized function, which takes all rows at once. It stands in for `Rows`."""

    arrays: dict[str, Any]
    numbers: int = static()  # in all rows' values and slopes
    is_traceable: bool = static()

    is_one_block = False

    @property
    def uses_numpy(self) -> bool:
        suits = on_cpu() and self.numbers <= _MOST_NUMPY_NUMBERS
        return not self.is_traceable or (suits and not is_tracing())

    @functools.cached_property
    def _piece(self) -> _Piece:
        return _Piece(self.arrays, None)

    def thinned(self) -> None:
        return None

    def at_each(
        self, function: Callable[[Any], Any], points: Sequence[Any], is_solved: bool
    ) -> list[Any]:
        return on_every_core(function, points)

    def sum(
        self,
        summand: Callable[..., Any],
        *operands: object,
        shares: Array | None = None,
        **constants: object,
    ) -> Any:
        bound = Summand(summand, *constants.items())
        if self.uses_numpy:
            return bound(*operands, self._piece, shares)
        return _called(*operands, self.arrays, shares, function=bound)

    def map(self, function: Callable[..., Any], *operands: object, stays: bool = False) -> Any:
        if self.uses_numpy:
            return function(*operands, self._piece)
        run = for_large_arrays(_call) if stays and not is_tracing() else _called
        return run(*operands, self.arrays, function=Summand(function))


def sum_of_filled(summand: Callable[..., Any], arrays: tuple[Any, ...], filled: Array) -> Any:
    """Within a trace, add up `summand` over the blocks that hold the first `filled` rows.

    The arrays have their rows last. They are padded to a power of two, and so to whole blocks.
    """
    if not on_cpu():  # where one pass over all costs less than a loop
        return summand(*arrays)

    def part(first: Array) -> object:
        def cut(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(
                array, first, _PADDED_BLOCK, axis=-1, allow_negative_indices=False
            )

        return summand(*jax.tree.map(cut, arrays))

    return sum_in_steps(part, -(-jnp.int32(filled) // _PADDED_BLOCK), _PADDED_BLOCK)


def _call(*operands: object, function: Callable[..., Any]) -> object:
    return function(*operands)


_called = evaluation(_call, tuning=Tuning.NONE)


@compiled
def _joined(parts: list[Any], count: int) -> Array:
    return jnp.concatenate(parts, -1)[..., :count]


def over_rows(
    function: RowFunction,
    arguments: object,
    point: Point,
    block: dict[str, Any],
    has_slopes: bool = False,
) -> Any:
    """`function(values, row, arguments)` with the rows last.

    If `has_slopes`, a new first axis holds the value and then its slopes.
    """
    if isinstance(block, _Piece):
        stack = block.evaluate(function, arguments, point)
        return stack if has_slopes else stack[0]
    if has_slopes:
        return _with_slopes(point, function, arguments, block)
    return _mapped(function, arguments, block, point.inputs)


def _mapped(
    function: RowFunction, arguments: object, block: dict[str, Any], values: object
) -> Array:
    def one(row: object) -> Array:
        return jnp.atleast_1d(jax.tree.leaves(function(values, row, arguments))[0])

    return one(block) if function.is_whole else jax.vmap(one, out_axes=-1)(block)


def _with_slopes(
    point: Point, function: RowFunction, arguments: object, block: dict[str, Any]
) -> Array:
    mapped = functools.partial(_mapped, function, arguments, block)
    if not point.moving:
        return mapped(point.inputs)[None]
    value, slopes = point.linearized(mapped)
    return jnp.concatenate([value[None], slopes])


def by_row(function: Callable[..., Any], block: dict[str, Any], *arrays: object) -> Array:
    """`function(*arrays)` for one that treats each row alike, with the rows last.

    Where the data hold matrices it works in their own layout, which spares XLA a transpose.
    """
    if tuned.value != Tuning.FIT or all(each.ndim == 1 for each in block.values()):
        return function(*arrays)
    rows_first = jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), arrays)
    return jnp.moveaxis(jax.vmap(function)(*rows_first), 0, -1)
