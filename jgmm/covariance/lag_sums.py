"""The sum over s and t of weight(|s - t|) x_s x_t', without an n x n matrix.

Each row of the series is filtered, and one product finishes the sum. A long series is taken in
pieces that fit the cache, and a very long filter goes through the spectrum instead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax

from jgmm.covariance.spectrum import spectral_sum
from jgmm.execution.driver import cross, entry, repeat, xp
from jgmm.execution.machine import on_cpu, platform
from jgmm.execution.state import is_tracing
from jgmm.execution.threads import on_every_core
from jgmm.execution.totals import Total, added

# All are judgements of speed. Every path gives the same sum, up to rounding.
_MOST_SHIFTS = 16  # lags, up to which the filter adds shifted copies
_TILE = 64  # the side of the matrices that filter more lags
_MOST_TILES = 16  # beyond so many, the spectrum is the faster
_PIECE = 8192  # periods that stay in the cache
_PIECE_PER_LAG = 4  # so that the overlap of pieces adds at most a quarter


def kernel_sum(series: Array, weights: Array) -> Array:
    """`series` has time on its last axis, and `weights[j]` weighs lag j."""
    lags = len(weights) - 1
    if lags > _TILE * _MOST_TILES:
        return spectral_sum(series, weights)
    one_sided = weights * np.where(np.arange(lags + 1), 1, 0.5).astype(weights.dtype)
    smooth = _by_shifts if lags <= _MOST_SHIFTS else _by_tiles
    half = _over_pieces(series, lags, lambda piece: (piece[:, lags:], smooth(piece, one_sided)))
    return half + half.T


def bartlett_sum(series: Array, bandwidth: int) -> Array:
    """Bartlett's triangle is a box times a box, so the sum is that of squared moving sums.

    It is sum(B_t B_t') / b, where B_t = x_t + ... + x_(t-b+1) and x is zero beyond its ends.
    """
    if bandwidth <= _MOST_SHIFTS:
        return kernel_sum(series, xp.asarray(1 - np.arange(bandwidth) / bandwidth, series.dtype))

    def squares(piece: Array) -> tuple[Array, Array]:
        sums = _moving_sums(piece, bandwidth)
        return sums, sums

    return _over_pieces(series, bandwidth - 1, squares) / bandwidth


def _over_pieces(
    series: Array, lags: int, factors: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """The sum of products of two `factors`, each with a column for every window of a piece."""
    n, length = series.shape[1], max(_PIECE, _PIECE_PER_LAG * lags)
    if n < 2 * (length + lags) or (is_tracing() and not on_cpu()):
        return cross(*factors(_with_zeros(series, lags, lags)))

    def from_period(start: int) -> Array:
        window: Any = np.ascontiguousarray(series[:, start : start + length + lags])
        return cross(*factors(window))

    def of_piece(index: Any) -> Array:
        start = xp.minimum(index * length, n - lags - length)  # the last piece overlaps
        left, right = factors(lax.dynamic_slice_in_dim(series, start, length + lags, axis=1))
        return cross(xp.where(start + np.arange(length) >= index * length, left, 0), right)

    # The windows that hang over either end.
    ends = [series[:, n - lags :], xp.zeros_like(series[:, :lags]), series[:, :lags]]
    first, starts = cross(*factors(xp.concatenate(ends, axis=1))), range(0, n - lags, length)
    if not is_tracing():
        return added([first, *on_every_core(from_period, starts)])
    return repeat(len(starts), lambda at, total: total.plus(of_piece(at)), Total.of(first)).value


def _with_zeros(series: Array, before: int, after: int) -> Array:
    if is_tracing():
        return xp.pad(series, ((0, 0), (before, after)))
    zeros = (np.zeros((len(series), count), series.dtype) for count in (before, after))
    return xp.concatenate([next(zeros), series, next(zeros)], axis=1)  # np.pad is slow


def _moving_sums(piece: Array, width: int) -> Array:
    """By doubling, since differences of a running total would lose digits."""
    if width == 1:
        return piece
    half = width // 2
    halves = _moving_sums(piece, half)
    if is_tracing():  # or XLA would fuse the levels, and so add up every window anew
        halves = lax.optimization_barrier(halves)
    count = piece.shape[1] - width + 1
    sums = halves[:, :count] + halves[:, half : half + count]
    return sums + piece[:, width - 1 :] if width % 2 else sums


def _by_shifts(piece: Array, weights: Array) -> Array:
    lags, n = len(weights) - 1, piece.shape[1]
    if lags and not is_tracing():  # one pass, where NumPy would write out each shifted copy
        filtered: Any = np.convolve(piece.ravel(), weights)[: piece.size].reshape(piece.shape)
        return filtered[:, lags:]  # which leaves out where one row ran into the next
    terms = [weights[lag] * piece[:, lags - lag : n - lag] for lag in range(lags + 1)]
    return sum(terms[1:], terms[0])


def _by_tiles(piece: Array, weights: Array) -> Array:
    """The filter is a banded Toeplitz matrix, so a few small tiles repeat along its diagonal."""
    lags = len(weights) - 1
    n = piece.shape[1] - lags
    behind, count = -(-lags // _TILE), -(-n // _TILE)
    cut = _with_zeros(piece, behind * _TILE - lags, count * _TILE - n).reshape(
        len(piece), -1, _TILE
    )
    distances = (
        np.arange(behind + 1)[:, None, None] * _TILE + np.arange(_TILE) - np.arange(_TILE)[:, None]
    )
    tiles = xp.where(
        (distances >= 0) & (distances <= lags), weights[np.clip(distances, 0, lags)], 0
    )
    if is_tracing() and platform() == "tpu":  # which takes seconds to compile each product

        def add(back: Any, total: Array) -> Array:
            earlier = lax.dynamic_slice_in_dim(cut, behind - back, count, axis=1)
            return total + earlier @ entry(tiles, back)

        filtered = repeat(behind + 1, add, xp.zeros_like(cut[:, :count]))
        return filtered.reshape(len(piece), -1)[:, :n]
    parts = [cut[:, behind - back :][:, :count] @ tiles[back] for back in range(behind + 1)]
    return sum(parts[1:], parts[0]).reshape(len(piece), -1)[:, :n]
