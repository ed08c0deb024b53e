"""Small linear algebra that does not depend on the units of rows or columns."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jgmm.execution.driver import diagonal, entry, repeat, xp
from jgmm.execution.precision import epsilon, rounding_margin
from jgmm.execution.state import is_tracing

_SMALL = 48  # up to this size, a traced elimination is faster than a call to a library
_SINGULAR_EPSILONS = 16  # rounding alone can leave an eigenvalue of a few epsilons; a judgement
# Squaring turns a magnification of epsilon^(-1/8) into an error of epsilon^(3/4), which is the
# rank tolerance.
_MOST_MAGNIFICATION_POWER = -1 / 8
_KEPT_SIZES = 8  # more than one fit has; a judgement
_BOTH = np.array([[True], [False]])


class Whitening(NamedTuple):
    """A matrix that turns moments into uncorrelated ones with unit variance."""

    matrix: Array  # matrix' matrix is the inverse of the covariance
    conditioning: Array  # about the least eigenvalue of its correlations; 0 if not positive

    @property
    def is_regular(self) -> Array:
        return self.conditioning > _SINGULAR_EPSILONS * epsilon()


@functools.lru_cache(maxsize=_KEPT_SIZES)
def identity(count: int, dtype: DTypeLike) -> np.ndarray:
    matrix = np.eye(count, dtype=dtype)
    matrix.flags.writeable = False
    return matrix


def whiten(covariance: Array) -> Whitening:
    """L^-1 D^-1, where D holds the standard deviations and L L' is the matrix of correlations.

    `conditioning` is 1 / trace((L L')^-1), which lies between their least eigenvalue and 1 / m of
    it, and needs no eigendecomposition.
    """
    scale = xp.rsqrt(diagonal(covariance))
    root = _inverse_cholesky(covariance * scale * scale[:, None])
    conditioning = 1 / (root * root).sum()
    return Whitening(root * scale, xp.where(conditioning > 0, conditioning, 0))


def _inverse_cholesky(matrix: Array) -> Any:
    if not is_tracing():
        try:  # an upper triangle needs no pivots, so its inverse stays triangular
            return np.linalg.inv(np.linalg.cholesky(matrix).T).T
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)
    count = len(matrix)
    unit, order = identity(count, matrix.dtype), np.arange(count)
    if count > _SMALL:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, unit, left_side=True, lower=True)

    def eliminate(index: Array, table: Array) -> Array:
        row = entry(table, index)
        shares = xp.where(order > index, row[:count] / entry(row, index), 0)
        return table - shares[:, None] * row

    table = repeat(count, eliminate, xp.concatenate([matrix, unit], axis=1))
    return table[:, count:] * xp.rsqrt(diagonal(table))[:, None]


def is_indefinite(covariance: Array) -> Array:
    """Whether an eigenvalue is negative by more than rounding."""
    variances = diagonal(covariance)
    lift = xp.where(variances == 0, 1, rounding_margin() * abs(variances))
    return whiten(covariance + xp.diag(lift)).conditioning == 0


def lengths(vectors: Array) -> Array:
    """Euclidean lengths along the last axis, with a finite derivative at zero."""
    if not is_tracing():
        return np.sqrt(np.vecdot(vectors, vectors))
    squares = (vectors * vectors).sum(axis=-1)
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


def nonzero(values: Array) -> Array:
    """Replace zeros by one, for use as divisors."""
    return xp.where(values == 0, 1, values)


class Orthogonal(NamedTuple):
    """The result of Gram-Schmidt: `basis = combinations @ vectors`, with zeros if dependent."""

    basis: Array  # orthonormal rows
    combinations: Array  # lower triangular
    coordinates: Array  # of the target in the basis
    dependent: Array  # whether each vector is a combination of those before it
    relations: Array  # for each dependent vector, a combination of the vectors that vanishes


def orthogonalize(vectors: Array, target: Array, sizes: Array, tolerance: float) -> Orthogonal:
    """Modified Gram-Schmidt on the rows of `vectors`, with `target` as one more (Bjorck 1967).

    For each row v_i in turn, q_i = v_i / |v_i|, and every later row v becomes v - (q_i'v) q_i.

    It stands in for LAPACK's QR because it stays accurate when coordinates differ by many orders
    of magnitude and reveals rank without pivoting. `sizes` bounds the terms that were summed to
    make each entry, and so says what is only rounding noise.
    """
    if not is_tracing() and (found := _by_cholesky(vectors, target, sizes)):
        return found
    count, width = vectors.shape
    order, tracked = np.arange(count + 1), np.eye(count + 1, count, dtype=vectors.dtype)
    table = xp.concatenate([xp.concatenate([vectors, target[None]]), tracked], axis=1)

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, found = carry
        row = entry(table, index)
        rest, noise = row[:width], (abs(row[width:])[:, None] * sizes).sum(axis=0)
        overlaps = (table[:, :width] * rest).sum(axis=1)
        square = entry(overlaps, index)
        is_noise = abs(rest) <= tolerance**0.5 * noise
        dependent = square <= xp.maximum(
            xp.where(is_noise, (tolerance * noise) ** 2, -xp.inf).sum(), 0
        )
        shrink = xp.where(dependent, 0, xp.rsqrt(xp.where(dependent, 1, square)))
        shares = xp.where(order > index, overlaps * shrink * shrink, 0)
        news = shrink * xp.where(_BOTH, 1, overlaps[count])
        return table - shares[:, None] * row, xp.where(order[:count] == index, news, found)

    table, (inverses, coordinates) = repeat(
        count, eliminate, (table, xp.zeros((2, count), table.dtype))
    )
    units, dependent = table[:count] * inverses[:, None], inverses == 0
    relations = xp.where(dependent[:, None], table[:count, width:], 0)
    return Orthogonal(units[:, :width], units[:, width:], coordinates, dependent, relations)


def _by_cholesky(vectors: Any, target: Any, sizes: Any) -> Orthogonal | None:
    """`orthogonalize` by LAPACK, or None if the vectors are too near to dependent for that."""
    combinations = _inverse_cholesky(vectors.dot(vectors.T))
    if not abs(combinations).dot(sizes).max(initial=0) < epsilon(_MOST_MAGNIFICATION_POWER):
        return None
    basis, none = combinations.dot(vectors), xp.zeros(len(vectors), bool)
    return Orthogonal(basis, combinations, basis.dot(target), none, 0 * combinations)


def positive_inverse(matrix: Array, least_pivot: float) -> Array:
    """Invert a symmetric matrix by sweeping; all NaN unless every pivot exceeds the least."""
    if not is_tracing():
        root = _inverse_cholesky(matrix)
        return root.T.dot(root) if root.diagonal().max() < least_pivot**-0.5 else root * np.nan
    order = np.arange(len(matrix))

    def sweep(index: Array, table: Array) -> Array:
        here, row = order == index, entry(table, index)
        pivot, row = entry(row, index), xp.where(here, -1, row)
        kept = xp.where(here | here[:, None], 0, table)
        return kept - row[:, None] * row / xp.where(pivot > least_pivot, pivot, xp.nan)

    return -repeat(len(matrix), sweep, matrix)


def inverse(matrix: Array) -> Array:
    """Invert a matrix. A singular one gives NaN under both drivers, and never an exception."""
    try:
        return xp.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return xp.full_like(matrix, np.nan)
