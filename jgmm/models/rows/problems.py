"""g, G and S as sums over blocks of rows, so that no n x m x k array exists."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jgmm.covariance.long_run import LongRun, long_run
from jgmm.covariance.specs import Robust
from jgmm.estimation.problem import RowProblem
from jgmm.inputs.functions import Arguments, DataFunction
from jgmm.numerics.blocks import Portion, blocked_sum
from jgmm.numerics.compilation import Tuning, on_cpu, tuned
from jgmm.numerics.floats import real
from jgmm.numerics.linalg import cross
from jgmm.numerics.machine import device_memory
from jgmm.numerics.pytrees import pytree, static

Block = dict[str, Array]
_CACHED_NUMBERS, _SHARED_NUMBERS = 2**17, 2**21
_FEWEST_ROWS, _MOST_ROWS = 64, 2**14
_WORKING_COPIES = 4
_WORTH_SHARING = 2**21  # moments of all rows together


def rows_per_block(numbers_per_row: int) -> int:
    if on_cpu():  # in a study each core has its own fit; otherwise XLA shares large blocks out
        numbers = _CACHED_NUMBERS if tuned.value == Tuning.STUDY else _SHARED_NUMBERS
        return min(max(numbers // numbers_per_row, _FEWEST_ROWS), _MOST_ROWS)
    return max(device_memory() // 256 // numbers_per_row, _FEWEST_ROWS)


def scaled(array: Array, shares: Array | None) -> Array:
    return array if shares is None else array * shares


@pytree
class DataProblem(RowProblem):
    """Subclasses give the moments of a block of rows."""

    data: dict[str, Any]
    arguments: Arguments
    block: int = static()

    @property
    def whole_blocks(self) -> int:
        return self.sample.rows // self.block

    @property
    def has_mean_covariance(self) -> bool:
        return isinstance(self.settings.covariance, Robust)

    @property
    def bytes_per_thread(self) -> int | None:
        count = len(self.names)
        if self.sample.rows <= self.block or self.n * count < _WORTH_SHARING:
            return None
        return 8 * _WORKING_COPIES * count * (count + self._thread_block * (self.space.count + 1))

    @property
    def _thread_block(self) -> int:
        return max(self.block * _CACHED_NUMBERS // _SHARED_NUMBERS, _FEWEST_ROWS)

    def on_portion(self, first: Any, stride: Any) -> Self:
        return self.replace(portion=Portion.of(first, stride, self.sample.rows, self.block))

    def for_thread(self, index: int, count: int) -> Self:
        return self.replace(block=self._thread_block).on_portion(index, count)

    def block_series(self, values: Array, block: Block) -> Array:
        raise NotImplementedError

    def over_rows(self, function: Any, values: Array, block: Block) -> Array:
        """`function` of each row, with the rows on the last axis."""

        def one(row: Block) -> Array:
            return jnp.atleast_1d(jax.tree.leaves(function(values, row, self.arguments))[0])

        return jax.vmap(one, out_axes=-1)(block)

    def mean(self, summand: Callable[[Block, Array | None], Any], shares: Array | None) -> Any:
        def masked(pieces: Any, mask: Array | None) -> Any:
            block, share = pieces
            return summand(block, share if mask is None else scaled(mask.astype(real()), share))

        total = blocked_sum(masked, (self.data, shares), self.block, self.mesh, self.portion)
        return jax.tree.map(lambda each: each / self.n, total)

    def by_row(self, function: Callable[..., Array], *arrays: Any) -> Array:
        """`function(*arrays)` for one that treats each row alike, with the rows last.

        Where the data hold matrices it works in their own layout, which spares XLA a transpose.
        """
        if self.portion is None or all(each.ndim == 1 for each in self.data.values()):
            return function(*arrays)
        rows_first = jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), arrays)
        return jnp.moveaxis(jax.vmap(function)(*rows_first), 0, -1)

    def shifted(self, moments: Array) -> Array:
        return moments if self.shift is None else (moments.T - self.shift).T

    def constants(self) -> dict[str, Any]:
        return {"sample": self.sample.normalized()}

    def with_rows(self, rows: Array) -> Self:
        data, weights = jax.tree.map(lambda each: each[rows], (self.data, self.sample.weights))
        return self.replace(data=data, sample=dataclasses.replace(self.sample, weights=weights))

    def series(self, theta: Array) -> Array:
        return self.shifted(self.block_series(self.space.full(theta), self.data))

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        spec = self.settings.covariance
        if not isinstance(spec, Robust):
            unmix = None if self.basis is None else self.basis.unmix
            return long_run(self.series(theta), spec, self.sample, unmix=unmix)
        center = moments if spec.center else None
        return LongRun.of(self._mean_of_terms(theta, center, lambda terms: cross(terms, terms)))

    def spread(self, theta: Array, moments: Array) -> Array:
        return jnp.sqrt(self._mean_of_terms(theta, moments, lambda terms: jnp.sum(terms**2, 1)))

    def _mean_of_terms(self, theta: Array, center: Array | None, square: Any) -> Array:
        def summand(block: Block, amplitudes: Array | None) -> Array:
            terms = self.shifted(self.block_series(self.space.full(theta), block))
            terms = terms if center is None else terms - center[:, None]
            return square(self.by_row(scaled, terms, amplitudes))

        return self.mean(summand, self.sample.amplitudes)


@pytree
class MomentProblem(DataProblem):
    moment: DataFunction
    log_density: DataFunction | None = None

    @property
    def may_jump(self) -> bool:
        return (self.log_density or self.moment).staged.program.may_jump

    def block_series(self, values: Array, block: Block) -> Array:
        return self._mixed(self.over_rows(self.moment, values, block))

    def moments(self, theta: Array) -> Array:
        return self.shifted(self._mixed(self._mean_of(self.moment, theta)))

    def log_likelihood(self, theta: Array) -> Array:
        return self._mean_of(self.log_density, theta)[0]

    def _mixed(self, moments: Array) -> Array:
        return moments if self.basis is None else self.basis.mix @ moments

    def _mean_of(self, function: Any, theta: Array) -> Array:
        def summand(block: Block, shares: Array | None) -> Array:
            return scaled(self.over_rows(function, self.space.full(theta), block), shares).sum(1)

        return self.mean(summand, self.sample.multipliers)
