"""The moments of a block of rows, and their sums. Rows are on the last axis.

Where moments are residuals times instruments, only the residuals are differentiated. They are
q x n, and instruments are l x n (each meets every residual) or m x q x n (a matrix for each row).
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, cast

import numpy as np
from jax import Array, Device
from numpy.typing import DTypeLike

from jgmm.covariance.sample import Sample
from jgmm.evaluators.staged import ColumnBlock, RowFunction
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import cross, dot, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.sharing.blocks import Cost
from jgmm.execution.sharing.rows import Rows, Whole, by_row
from jgmm.inputs.arguments import Arguments

# Columns of jgmm's own, which multiply and then add to what the function gives for each row.
SCALE, OFFSET = "\0scale", "\0offset"


def scaled(array: Array, shares: Array | None) -> Array:
    """Multiply each row's values by its share, where None means equal shares."""
    return array if shares is None else array * shares


@functools.cache
def _nowhere(count: int, dtype: DTypeLike) -> Point:
    return Point(values=np.zeros(count, dtype), moving=())


def _contract(residuals: Array, instruments: Array) -> Array:
    """The sum over rows of the moments, for each of the leading entries of `residuals`."""
    count = len(residuals)
    if instruments.ndim == 3:
        return cross(residuals.reshape(count, -1), instruments.reshape(len(instruments), -1))
    return cross(residuals.reshape(-1, residuals.shape[-1]), instruments).reshape(count, -1)


@pytree
class Columns:
    """A `RowFunction` that needs no tracing: columns of the data, one under another."""

    names: tuple[str, ...] = static()
    keeps_shape: bool = static(False)  # of a single column that holds matrices

    is_whole, traces, output = False, (), None

    @property
    def columns(self) -> tuple[tuple[str, Any], ...]:
        return tuple((name, real()) for name in self.names)

    def stacked(self, block: Mapping[str, Any]) -> Array:
        if self.keeps_shape:
            return xp.moveaxis(block[self.names[0]], 0, -1)
        parts = [block[name].reshape(len(block[name]), -1).T for name in self.names]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)

    def of_block(
        self, arguments: Arguments, point: Point, block: ColumnBlock, has_slopes: bool
    ) -> Array:
        return self.stacked(block)


@pytree
class LinearResidual:
    """The `RowFunction` y - x'b, which needs no tracing."""

    y: Columns
    x: Columns
    endogenous: tuple[int, ...] = static(())  # places among the regressors
    excluded: tuple[int, ...] = static(())  # and among the instruments

    is_whole, traces, output = False, (), None

    @property
    def columns(self) -> tuple[tuple[str, Any], ...]:
        return self.y.columns + self.x.columns

    def of_block(
        self, arguments: Arguments, point: Point, block: ColumnBlock, has_slopes: bool
    ) -> Array:
        x = self.x.stacked(block)
        residuals = self.y.stacked(block) - point.values @ x
        if not has_slopes:
            return residuals
        slopes = x if len(point.moving) == len(x) else x[np.array(point.moving, int)]
        return xp.concatenate([residuals, -slopes])[:, None]


@pytree
class Terms:
    """All that a sum over rows needs of the model, so that its program depends on no option.

    A method that ends in `(block, shares)` is a summand for `Rows.sum`.
    """

    function: RowFunction  # gives the moments, or residuals for the instruments
    arguments: Arguments
    instruments: RowFunction | None = None
    log_density: RowFunction | None = None
    equations: int = static(1)  # the number of residuals in a row
    mix: Any = None  # a matrix that combines the moments into better conditioned ones; see `Basis`
    known_instruments: Array | None = None  # of every row, when the rows are one block
    selection: Array | None = None  # of a whole function's rows, in a block bootstrap

    mixes_gram: ClassVar[bool] = True
    row_is_unit: ClassVar[bool] = False  # of a panel, with all its periods

    @property
    def row_axis(self) -> int | None:
        """The axis of the data that holds the rows, or None if a row's moments may need others."""
        return None if self.function.is_whole else 0

    def in_blocks(self, data: Any, sample: Sample, cost: Cost, devices: tuple[Device, ...]) -> Any:
        """Divide the data into the blocks of rows over which sums are taken."""
        if self.function.is_whole:
            numbers = sample.rows * cost.numbers
            return Whole(arrays=data, numbers=numbers, is_traceable=bool(self.function.traces))
        return Rows(
            arrays=data,
            count=sample.rows,
            cost=cost,
            devices=devices,
            runs_users_code=bool(self.function.traces),
            filled=sample.last_row,
        )

    def observations(self, rows: Any) -> Any:
        """The number of observations in each row, or None if each row is one."""
        return None

    def _selected(self, array: Array) -> Array:
        return array if self.selection is None else array[..., self.selection]

    def own(self, point: Point, block: ColumnBlock, has_slopes: bool = False) -> Array:
        """The moments or the residuals. With slopes, those follow on a new first axis."""
        found = self.function.of_block(self.arguments, point, block, has_slopes)
        if SCALE in block:  # a zero also hides a NaN
            found = xp.where(block[SCALE].T > 0, found * block[SCALE].T, 0)
        if OFFSET in block and has_slopes:
            found = xp.concatenate([found[:1] + block[OFFSET].T, found[1:]])
        elif OFFSET in block:
            found = found + block[OFFSET].T
        return self._selected(found)

    def offsets(self, rows: Any, point: Point, factors: Array) -> Array:
        """The column `OFFSET` that multiplies each row's values at this point by its factor."""
        return (rows.map(Terms.own, self, point) * (factors - 1)).T

    def instruments_of(self, point: Point, block: ColumnBlock) -> Any:
        """The instruments of a block after any `mix`, or None if the model has none."""
        if self.instruments is None or self.known_instruments is not None:
            return self.known_instruments
        nowhere = _nowhere(len(point.values), real())  # they ignore the parameters, so any will do
        instruments = self.instruments.of_block(self.arguments, nowhere, block, False)
        if self.instruments.is_whole:  # any others were made from the selected rows
            instruments = self._selected(instruments)
        if self.mix is None:
            return instruments
        if instruments.ndim == 2 and self.equations > 1:
            return self.mix.reshape(-1, self.equations, len(instruments)) @ instruments
        return xp.tensordot(self.mix, instruments, 1)

    def moments_of(self, own: Array, instruments: Array | None, block: ColumnBlock) -> Array:
        """Combine what `own` gave with the instruments, into m moments for each row."""
        if instruments is None:
            return own if self.mix is None else self.mix @ own
        if instruments.ndim == 3:
            return (instruments * own).sum(axis=1)
        return by_row(
            lambda u, z: (u[:, None] * z).reshape(-1, *u.shape[1:]), block, own, instruments
        )

    def series(self, point: Point, block: Any) -> Array:
        """The moments of each row of a block."""
        return self.moments_of(self.own(point, block), self.instruments_of(point, block), block)

    def with_slopes(self, point: Point, block: ColumnBlock) -> tuple[Array, Any]:
        return self.own(point, block, has_slopes=True), self.instruments_of(point, block)

    def totals(self, point: Point, block: Any, shares: Array | None, has_slopes: bool) -> Array:
        """The sum of the moments, and under it those of their slopes."""
        own, instruments = self.own(point, block, has_slopes), self.instruments_of(point, block)
        stack = scaled(own if has_slopes else own[None], shares)
        if instruments is not None:
            return _contract(stack, instruments)
        return stack.sum(axis=-1) if self.mix is None else stack.sum(axis=-1) @ self.mix.T

    def totals_and_gram(
        self, point: Point, block: Any, shares: Array | None
    ) -> tuple[Array, Array]:
        stack, instruments = self.with_slopes(point, block)
        weighted = by_row(scaled, block, instruments, shares)
        return _contract(stack, weighted), cross(instruments, weighted)

    def slope_series(self, point: Point, place: int, block: Any) -> Array:
        """The derivative of `series` in one of the point's moving parameters."""
        own, instruments = self.with_slopes(point, block)
        return self.moments_of(own[1 + place], instruments, block)

    def directed_slopes(self, point: Point, direction: Array, block: Any) -> Array:
        """The slopes of direction @ series."""
        own, instruments = self.with_slopes(point, block)
        return xp.stack([direction @ self.moments_of(x, instruments, block) for x in own[1:]])

    def leverages(self, point: Point, bread: Array, block: Any) -> Array:
        """The trace of `bread` @ G for each row's own G, where there is one residual."""
        own, instruments = self.with_slopes(point, block)
        return ((bread @ instruments) * own[1:, 0]).sum(axis=0)

    def _twice_scaled(
        self, point: Point, shift: Array | None, block: ColumnBlock, amplitudes: Array | None
    ) -> Array:
        terms = self.series(point, block)
        return scaled(
            scaled(terms if shift is None else terms - shift[:, None], amplitudes), amplitudes
        )

    def slopes_by_moments(
        self,
        point: Point,
        direction: Array,
        shift: Array | None,
        block: ColumnBlock,
        amplitudes: Array | None,
    ) -> Array:
        """The sum of G u' direction, for u the moments less `shift`."""
        along = dot(direction, self._twice_scaled(point, shift, block, amplitudes))
        return self.totals(point, block, along, has_slopes=True)[1:]

    def moments_by_slopes(
        self,
        point: Point,
        direction: Array,
        shift: Array | None,
        block: ColumnBlock,
        amplitudes: Array | None,
    ) -> Array:
        """The sum of u G' direction."""
        terms = self._twice_scaled(point, shift, block, amplitudes)
        return self.directed_slopes(point, direction, block) @ terms.T

    def log_likelihood(self, point: Point, block: ColumnBlock, shares: Array | None) -> Array:
        density = cast(RowFunction, self.log_density)
        return scaled(density.of_block(self.arguments, point.still, block, False), shares).sum()

    def error_variance(self, mean: Callable[..., Any], point: Point, sample: Sample) -> Array:
        """The variance of a single residual. `mean` averages a summand over the rows."""
        squares = mean(Terms.residual_squares, point, has_slopes=False)
        return squares[0, 0] * (sample.n / sample.size)

    def squares(
        self,
        point: Point,
        center: Array | None,
        block: Any,
        amplitudes: Array | None,
        is_full: bool,
    ) -> Array:
        """The sum of u u' for u the moments less `center`, or only its diagonal."""
        terms = self.series(point, block)
        terms = by_row(
            scaled, block, terms if center is None else terms - center[:, None], amplitudes
        )
        return cross(terms, terms) if is_full else (terms**2).sum(axis=1)

    def residual_squares(
        self, point: Point, block: ColumnBlock, shares: Array | None, has_slopes: bool
    ) -> Array:
        own = self.own(point, block, has_slopes)
        return scaled(own, shares) @ (own[0] if has_slopes else own).T

    def sandwiched(
        self, point: Point, sigma: Array, block: ColumnBlock, shares: Array | None
    ) -> Array:
        """The sum of h sigma h', which for plain instruments is sigma (x) Z'Z."""
        instruments = self.instruments_of(point, block)
        if instruments.ndim == 2:
            return xp.kron(sigma, cross(scaled(instruments, shares), instruments))
        return _contract(scaled(sigma @ instruments, shares), instruments)
