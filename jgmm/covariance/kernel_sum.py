"""The sum over s and t of weight(|s - t|) x_s x_t', without an n x n matrix.

Each row of the series is filtered, and one product finishes the sum. A long series is taken in
pieces that fit the cache, and a very long filter goes through the spectrum instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.covariance.spectrum import spectral_sum
from jgmm.numerics.compilation import on_cpu
from jgmm.numerics.linalg import cross

MOST_SHIFTS = 16
_TILE = 64
_MOST_TILES = 16
_PIECE = 8192


def kernel_sum(series: Array, weights: Array) -> Array:
    """`series` has time on its last axis, and `weights[j]` weighs lag j."""
    lags = len(weights) - 1
    if lags > _TILE * _MOST_TILES:
        return spectral_sum(series, weights)
    one_sided = weights * np.where(np.arange(lags + 1), 1, 0.5).astype(weights.dtype)
    smooth = jax.vmap(_by_shifts if lags <= MOST_SHIFTS else _by_tiles, in_axes=(0, None))
    half = _over_pieces(series, lags, lambda piece: (piece[:, lags:], smooth(piece, one_sided)))
    return half + half.T


def bartlett_sum(series: Array, bandwidth: int) -> Array:
    """Bartlett's triangle is a box times a box, so the sum is that of squared moving sums."""

    def squares(piece: Array) -> tuple[Array, Array]:
        sums = _moving_sums(piece, bandwidth)
        return sums, sums

    return _over_pieces(series, bandwidth - 1, squares) / bandwidth


def _over_pieces(
    series: Array, lags: int, factors: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """The sum of products of two `factors`, each with a column for every window of a piece."""
    n, length = series.shape[1], max(_PIECE, 4 * lags)
    if n < 2 * (length + lags) or not on_cpu():
        return cross(*factors(jnp.pad(series, ((0, 0), (lags, lags)))))

    def add(index: Array, total: Array) -> Array:
        start = jnp.minimum(index * length, n - lags - length)  # the last piece overlaps
        left, right = factors(lax.dynamic_slice_in_dim(series, start, length + lags, axis=1))
        return total + cross(jnp.where(start + np.arange(length) >= index * length, left, 0), right)

    # The windows that hang over either end.
    ends = [series[:, n - lags :], jnp.zeros_like(series[:, :lags]), series[:, :lags]]
    return lax.fori_loop(
        0, -(-(n - lags) // length), add, cross(*factors(jnp.concatenate(ends, axis=1)))
    )


def _moving_sums(piece: Array, width: int) -> Array:
    """By doubling, since differences of a running total would lose digits."""
    if width == 1:
        return piece
    half = width // 2
    # Without the barrier XLA would fuse the levels, and so add up every window anew.
    halves = lax.optimization_barrier(_moving_sums(piece, half))
    count = piece.shape[1] - width + 1
    sums = halves[:, :count] + halves[:, half : half + count]
    return sums + piece[:, width - 1 :] if width % 2 else sums


def _by_shifts(row: Array, weights: Array) -> Array:
    lags = len(weights) - 1
    terms = [weights[lag] * row[lags - lag : len(row) - lag] for lag in range(lags + 1)]
    return sum(terms[1:], terms[0])


def _by_tiles(row: Array, weights: Array) -> Array:
    """The filter is a banded Toeplitz matrix, so a few small tiles repeat along its diagonal."""
    lags = len(weights) - 1
    n = len(row) - lags
    behind, count = -(-lags // _TILE), -(-n // _TILE)
    pieces = jnp.pad(row, (behind * _TILE - lags, count * _TILE - n)).reshape(-1, _TILE)
    gaps = (
        np.arange(behind + 1)[:, None, None] * _TILE + np.arange(_TILE) - np.arange(_TILE)[:, None]
    )
    tiles = jnp.where((gaps >= 0) & (gaps <= lags), weights[np.clip(gaps, 0, lags)], 0)
    parts = [pieces[behind - back :][:count] @ tiles[back] for back in range(behind + 1)]
    return sum(parts[1:], parts[0]).ravel()[:n]
