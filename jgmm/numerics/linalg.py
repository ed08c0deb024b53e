"""Small linear algebra that does not depend on the units of rows or columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jgmm.numerics.floats import epsilon

# Up to this size, loops that fuse with their surroundings beat calls to LAPACK.
SMALL = 48


class Whitening(NamedTuple):
    matrix: Array  # matrix' matrix is the inverse of the covariance
    conditioning: Array  # about the least eigenvalue of its correlations; 0 if not positive

    @property
    def is_regular(self) -> Array:
        return self.conditioning > 16 * epsilon()


def whiten(covariance: Array) -> Whitening:
    scale = lax.rsqrt(jnp.diagonal(covariance))
    inverse = _inverse_cholesky(covariance * scale * scale[:, None])
    conditioning = 1 / jnp.sum(inverse * inverse)
    return Whitening(inverse * scale, jnp.where(conditioning > 0, conditioning, 0))


def _inverse_cholesky(matrix: Array) -> Array:
    count = len(matrix)
    identity, order = jnp.eye(count, dtype=matrix.dtype), jnp.arange(count)
    if count > SMALL:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)

    def eliminate(table: Array, index: Array) -> tuple[Array, Array]:
        row = table[index] * lax.rsqrt(table[index, index])
        return table - jnp.where(order > index, row[:count], 0)[:, None] * row, row[count:]

    return lax.scan(eliminate, jnp.concatenate([matrix, identity], axis=1), order)[1]


def is_indefinite(covariance: Array) -> Array:
    """Whether an eigenvalue is negative by more than rounding."""
    variances = jnp.diagonal(covariance)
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
    order = jnp.arange(count + 1)
    tracked = jnp.eye(count + 1, count, dtype=vectors.dtype)
    table = jnp.concatenate([jnp.concatenate([vectors, target[None]]), tracked], axis=1)

    def eliminate(table: Array, index: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        row = table[index]
        rest, combination = row[:width], row[width:]
        noise = jnp.sum(jnp.abs(combination)[:, None] * sizes, axis=0)
        length = lengths(rest)
        dependent = (length <= tolerance * lengths(noise)) & jnp.all(
            jnp.abs(rest) <= tolerance**0.5 * noise
        )
        dependent |= length == 0
        unit = jnp.where(dependent, 0, row / nonzero(length))
        overlaps = jnp.sum(table[:, :width] * unit[:width], axis=1)
        table = table - jnp.where(order > index, overlaps, 0)[:, None] * unit
        return table, (jnp.where(dependent, row, unit), overlaps[count], dependent)

    _, (rows, coordinates, dependent) = lax.scan(eliminate, table, order[:count])
    units = jnp.where(dependent[:, None], 0, rows)
    relations = jnp.where(dependent[:, None], rows[:, width:], 0)
    return Orthogonal(units[:, :width], units[:, width:], coordinates, dependent, relations)


def invert_if_positive(matrix: Array, least_pivot: float) -> tuple[Array, Array]:
    """Invert a symmetric matrix by sweeping, and say whether every pivot exceeded the least."""
    order = jnp.arange(len(matrix))

    def sweep(table: Array, index: Array) -> tuple[Array, Array]:
        here = order == index
        pivot = table[index, index]
        row = jnp.where(here, -1, table[index])
        kept = jnp.where(here | here[:, None], 0, table)
        return kept - row[:, None] * row / pivot, pivot

    swept, pivots = lax.scan(sweep, matrix, order)
    return -swept, jnp.all(pivots > least_pivot)
