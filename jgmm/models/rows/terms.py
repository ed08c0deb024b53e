"""The moments of a block of rows, and their sums. Rows are on the last axis.

Where moments are residuals times instruments, only the residuals are differentiated. They are
q x n, and instruments are l x n (each meets every residual) or m x q x n (a matrix for each row).
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from jgmm.execution.derivatives import Point
from jgmm.execution.driver import cross, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.rows import by_row, over_rows
from jgmm.inputs.arguments import Arguments
from jgmm.models.functions import DataFunction


def scaled(array: Array, shares: Array | None) -> Array:
    return array if shares is None else array * shares


@functools.cache
def _nowhere(count: int, dtype: Any) -> Point:
    return Point(values=np.zeros(count, dtype), moving=())


def _contract(residuals: Array, instruments: Array) -> Array:
    """The sum over rows of the moments, for each of the leading entries of `residuals`."""
    count = len(residuals)
    if instruments.ndim == 3:
        return cross(residuals.reshape(count, -1), instruments.reshape(len(instruments), -1))
    return cross(residuals.reshape(-1, residuals.shape[-1]), instruments).reshape(count, -1)


@pytree
class Columns:
    """In place of a function of the row: columns of the data, one under another."""

    names: tuple[str, ...] = static()
    keeps_shape: bool = static(False)  # of a single column that holds matrices

    def of_block(self, block: Any) -> Array:
        if self.keeps_shape:
            return xp.moveaxis(block[self.names[0]], 0, -1)
        parts = [block[name].reshape(len(block[name]), -1).T for name in self.names]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)


@pytree
class LinearResidual:
    """y - x'b, which needs no tracing."""

    y: Columns
    x: Columns

    def of_block(self, point: Point, block: Any, has_slopes: bool) -> Array:
        x = self.x.of_block(block)
        residuals = self.y.of_block(block) - point.values @ x
        if not has_slopes:
            return residuals
        slopes = x if len(point.moving) == len(x) else x[np.array(point.moving, int)]
        return xp.concatenate([residuals, -slopes])[:, None]


@pytree
class Terms:
    """All that a sum over rows needs of the model, so that its program depends on no option."""

    function: DataFunction | LinearResidual  # gives the moments, or residuals for the instruments
    arguments: Arguments
    instruments: DataFunction | Columns | None = None
    log_density: DataFunction | None = None
    equations: int = static(1)
    mix: Any = None  # of a `Basis`
    known_instruments: Any = None  # of every row, when the rows are one block

    def own(self, point: Point, block: Any, has_slopes: bool = False) -> Array:
        """The moments or the residuals. With slopes, those follow on a new first axis."""
        if isinstance(self.function, LinearResidual):
            return self.function.of_block(point, block, has_slopes)
        return over_rows(self.function, self.arguments, point, block, has_slopes)

    def instruments_of(self, point: Point, block: Any) -> Any:
        if self.instruments is None or self.known_instruments is not None:
            return self.known_instruments
        if isinstance(self.instruments, Columns):
            instruments = self.instruments.of_block(block)
        else:  # they ignore the parameters, so any will do
            nowhere = _nowhere(len(point.values), real())
            instruments = over_rows(self.instruments, self.arguments, nowhere, block)
        if self.mix is None:
            return instruments
        if instruments.ndim == 2 and self.equations > 1:
            return self.mix.reshape(-1, self.equations, len(instruments)) @ instruments
        return xp.tensordot(self.mix, instruments, 1)

    def moments_of(self, own: Array, instruments: Any, block: Any) -> Array:
        if instruments is None:
            return own if self.mix is None else self.mix @ own
        if instruments.ndim == 3:
            return (instruments * own).sum(axis=1)
        return by_row(
            lambda u, z: (u[:, None] * z).reshape(-1, *u.shape[1:]), block, own, instruments
        )

    def series(self, point: Point, block: Any) -> Array:
        return self.moments_of(self.own(point, block), self.instruments_of(point, block), block)

    def with_slopes(self, point: Point, block: Any) -> tuple[Array, Any]:
        return self.own(point, block, has_slopes=True), self.instruments_of(point, block)

    def totals(self, point: Point, block: Any, shares: Any, has_slopes: bool) -> Array:
        """The sum of the moments, and under it those of their slopes."""
        own, instruments = self.own(point, block, has_slopes), self.instruments_of(point, block)
        stack = scaled(own if has_slopes else own[None], shares)
        if instruments is not None:
            return _contract(stack, instruments)
        return stack.sum(axis=-1) if self.mix is None else stack.sum(axis=-1) @ self.mix.T

    def totals_and_gram(self, point: Point, block: Any, shares: Any) -> tuple[Array, Array]:
        stack, instruments = self.with_slopes(point, block)
        weighted = by_row(scaled, block, instruments, shares)
        return _contract(stack, weighted), cross(instruments, weighted)

    def log_likelihood(self, point: Point, block: Any, shares: Any) -> Array:
        still = dataclasses.replace(point, moving=(), solution_slopes=None)
        return scaled(over_rows(self.log_density, self.arguments, still, block), shares).sum()

    def squares(self, point: Point, center: Any, block: Any, amplitudes: Any, is_full: bool) -> Any:
        """The sum of u u' for u the moments less `center`, or only its diagonal."""
        terms = self.series(point, block)
        terms = by_row(
            scaled, block, terms if center is None else terms - center[:, None], amplitudes
        )
        return cross(terms, terms) if is_full else (terms**2).sum(axis=1)

    def residual_squares(self, point: Point, block: Any, shares: Any, has_slopes: bool) -> Array:
        own = self.own(point, block, has_slopes)
        return scaled(own, shares) @ (own[0] if has_slopes else own).T

    def sandwiched(self, point: Point, sigma: Array, block: Any, shares: Any) -> Array:
        """The sum of h sigma h', which for plain instruments is sigma (x) Z'Z."""
        instruments = self.instruments_of(point, block)
        if instruments.ndim == 2:
            return xp.kron(sigma, cross(scaled(instruments, shares), instruments))
        return _contract(scaled(sigma @ instruments, shares), instruments)
