"""Small linear algebra that does not depend on the units of rows or columns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.numerics.compilation import Tuning, tuned
from jgmm.numerics.floats import epsilon

# Up to this size, loops that fuse with their surroundings beat calls to LAPACK.
SMALL = 48
_TINY_PRODUCT = 4096
_FEW_ROWS = 8
_SHORT_CROSS = 2**17


def dot(first: Array, *others: Array) -> Array:
    """A chain of `@`. XLA compiles each `@` as a kernel of its own, but fuses small sums."""
    for other in others:
        if first.size * other.size // max(len(other), 1) > _TINY_PRODUCT:
            first = first @ other
        elif other.ndim == 1:
            first = jnp.sum(first * other, axis=-1)
        else:
            first = jnp.sum(first[..., None] * other, axis=-2)
    return first


def quadratic(matrix: Array, vector: Array) -> Array:
    return jnp.sum(vector[:, None] * matrix * vector)


def diagonal(matrix: Array) -> Array:
    """The diagonal as a slice, which fuses where `jnp.diagonal` does not."""
    return lax.slice_in_dim(matrix.ravel(), 0, matrix.size, matrix.shape[1] + 1)


def cross(left: Array, right: Array) -> Array:
    """left @ right.T for a few long rows, where the library's product spends its time packing."""
    if tuned.value < Tuning.STUDY or len(left) > _FEW_ROWS or left.size * len(right) > _SHORT_CROSS:
        return left @ right.T
    return jnp.stack([right @ row for row in left])


class Whitening(NamedTuple):
    matrix: Array  # matrix' matrix is the inverse of the covariance
    conditioning: Array  # about the least eigenvalue of its correlations; 0 if not positive

    @property
    def is_regular(self) -> Array:
        return self.conditioning > 16 * epsilon()


def whiten(covariance: Array) -> Whitening:
    scale = lax.rsqrt(diagonal(covariance))
    inverse = _inverse_cholesky(covariance * scale * scale[:, None])
    conditioning = 1 / jnp.sum(inverse * inverse)
    return Whitening(inverse * scale, jnp.where(conditioning > 0, conditioning, 0))


def _inverse_cholesky(matrix: Array) -> Array:
    count = len(matrix)
    identity, order = np.eye(count, dtype=matrix.dtype), np.arange(count)
    if count > SMALL:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)

    def eliminate(index: Array, table: Array) -> Array:
        row = _entry(table, index)
        shares = jnp.where(order > index, row[:count] / _entry(row, index), 0)
        return table - shares[:, None] * row

    table = lax.fori_loop(0, count, eliminate, jnp.concatenate([matrix, identity], axis=1))
    return table[:, count:] * lax.rsqrt(diagonal(table))[:, None]


def _entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def is_indefinite(covariance: Array) -> Array:
    """Whether an eigenvalue is negative by more than rounding."""
    variances = diagonal(covariance)
    lift = jnp.where(variances == 0, 1, epsilon(0.5) * jnp.abs(variances))
    return whiten(covariance + jnp.diag(lift)).conditioning == 0


def lengths(vectors: Array) -> Array:
    """Euclidean lengths along the last axis, with a finite derivative at zero."""
    squares = jnp.sum(vectors * vectors, axis=-1)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def nonzero(values: Array) -> Array:
    """Replace zeros by one, for use as divisors."""
    return jnp.where(values == 0, 1, values)


class Orthogonal(NamedTuple):
    """`basis = combinations @ vectors`, except that dependent vectors give rows of zeros."""

    basis: Array
    combinations: Array
    coordinates: Array  # of the target in the basis
    dependent: Array
    relations: Array  # for each dependent vector, a combination of the vectors that vanishes


def orthogonalize(vectors: Array, target: Array, sizes: Array, tolerance: float) -> Orthogonal:
    """Modified Gram-Schmidt on the rows of `vectors`.

    It stands in for LAPACK's QR because it stays accurate when coordinates differ by many orders
    of magnitude, reveals rank without pivoting, and fuses into the solver's kernel. `sizes` bounds
    the terms that were summed to make each entry, and so says what is only rounding noise.
    """
    count, width = vectors.shape
    order, tracked = np.arange(count + 1), np.eye(count + 1, count, dtype=vectors.dtype)
    table = jnp.concatenate([jnp.concatenate([vectors, target[None]]), tracked], axis=1)

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, found = carry
        row = _entry(table, index)
        rest, noise = row[:width], jnp.sum(jnp.abs(row[width:])[:, None] * sizes, axis=0)
        overlaps = jnp.sum(table[:, :width] * rest, axis=1)
        square = _entry(overlaps, index)
        is_noise = jnp.abs(rest) <= tolerance**0.5 * noise
        dependent = square <= jnp.maximum(
            jnp.sum(jnp.where(is_noise, (tolerance * noise) ** 2, -jnp.inf)), 0
        )
        inverse = jnp.where(dependent, 0, lax.rsqrt(jnp.where(dependent, 1, square)))
        shares = jnp.where(order > index, overlaps * inverse * inverse, 0)
        news = inverse * jnp.where(np.array([[True], [False]]), 1, overlaps[count])
        return table - shares[:, None] * row, jnp.where(order[:count] == index, news, found)

    table, (inverses, coordinates) = lax.fori_loop(
        0, count, eliminate, (table, jnp.zeros((2, count), table.dtype))
    )
    units, dependent = table[:count] * inverses[:, None], inverses == 0
    relations = jnp.where(dependent[:, None], table[:count, width:], 0)
    return Orthogonal(units[:, :width], units[:, width:], coordinates, dependent, relations)


def positive_inverse(matrix: Array, least_pivot: float) -> Array:
    """Invert a symmetric matrix by sweeping; all NaN unless every pivot exceeds the least."""
    order = np.arange(len(matrix))

    def sweep(index: Array, table: Array) -> Array:
        here, row = order == index, _entry(table, index)
        pivot, row = _entry(row, index), jnp.where(here, -1, row)
        kept = jnp.where(here | here[:, None], 0, table)
        return kept - row[:, None] * row / jnp.where(pivot > least_pivot, pivot, jnp.nan)

    return -lax.fori_loop(0, len(matrix), sweep, matrix)
