"""The sum over s and t of weight(|s - t|) x_s x_t', without an n x n matrix.

Each row of the series is filtered, and one product finishes the sum. Very long filters go through
the spectrum instead.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.covariance.spectrum import spectral_sum
from jgmm.numerics.linalg import cross

_MOST_SHIFTS = 16
_TILE = 64
_MOST_TILES = 16


def kernel_sum(series: Array, weights: Array) -> Array:
    """`series` has time on its last axis, and `weights[j]` weighs lag j."""
    lags = len(weights) - 1
    if lags > _TILE * _MOST_TILES:
        return spectral_sum(series, weights)
    one_sided = weights * np.where(np.arange(lags + 1), 1, 0.5).astype(weights.dtype)
    smooth = _by_shifts if lags <= _MOST_SHIFTS else _by_tiles
    half = cross(series, jax.vmap(smooth, in_axes=(0, None))(series, one_sided))
    return half + half.T


def _by_shifts(row: Array, weights: Array) -> Array:
    lags, n = len(weights) - 1, len(row)
    padded = jnp.pad(row, (lags, 0))
    return sum((weights[j] * padded[lags - j :][:n] for j in range(1, lags + 1)), weights[0] * row)


def _by_tiles(row: Array, weights: Array) -> Array:
    """The filter is a banded Toeplitz matrix, so a few small tiles repeat along its diagonal."""
    lags, n = len(weights) - 1, len(row)
    behind, count = -(-lags // _TILE), -(-n // _TILE)
    pieces = jnp.pad(row, (behind * _TILE, count * _TILE - n)).reshape(-1, _TILE)
    gaps = (
        np.arange(behind + 1)[:, None, None] * _TILE + np.arange(_TILE) - np.arange(_TILE)[:, None]
    )
    tiles = jnp.where((gaps >= 0) & (gaps <= lags), weights[np.clip(gaps, 0, lags)], 0)
    parts = [pieces[behind - back :][:count] @ tiles[back] for back in range(behind + 1)]
    return sum(parts[1:], parts[0]).ravel()[:n]
