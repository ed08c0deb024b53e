"""The kernel sum over all lags in n log n time, by Parseval's identity.

With X and K the discrete Fourier transforms of the series and of the two-sided weights, both padded
to a length N of at least n + lags so that nothing wraps round, the sum is

    sum over frequencies f of K_f Re(X_f X_f*) / N.

On the device the Fourier transform is a chain of small matrix products. XLA's own FFT is reported
to deadlock the CPU thread pool when several run at once, as they do in a study.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.execution.driver import xp
from jgmm.execution.machine import platform
from jgmm.execution.state import is_tracing
from jgmm.execution.threads import on_every_core
from jgmm.execution.totals import added

_BAND = 512  # frequencies whose products stay in the cache; a judgement
_LARGEST_RADIX = 48  # the side of those matrices: larger means fewer, costlier stages; a judgement


def spectral_sum(series: Array, weights: Array) -> Array:
    n, lags = series.shape[1], len(weights) - 1
    one_sided = xp.concatenate([weights[:1] / 2, weights[1:], xp.zeros_like(series[0, lags + 1 :])])
    total = (_on_the_device if is_tracing() else _on_the_host)(series, one_sided, n + lags)
    return (total + total.T) / 2


def _on_the_device(series: Array, one_sided: Array, least: int) -> Any:
    radices = _radices(least)
    cosines, sines, multiplicity = _transform(xp.concatenate([series, one_sided[None]]), radices)
    gain = 2 * cosines[-1] * multiplicity / math.prod(radices)
    return sum((part[:-1] * gain) @ part[:-1].T for part in (cosines, sines))


def _radices(least: int) -> list[int]:
    """Nearly equal factors whose product is at least `least`."""
    radices = []
    for stages in range(math.ceil(math.log(least, _LARGEST_RADIX)), 0, -1):
        radices.append(math.ceil(least ** (1 / stages)))
        least = -(-least // radices[-1])
    return radices


def _rotation(rows: int, columns: int, period: int, dtype: np.dtype) -> tuple[Array, Array]:
    turns = np.outer(np.arange(rows), np.arange(columns)) % period / period
    return jnp.asarray(np.cos(2 * np.pi * turns), dtype), jnp.asarray(
        np.sin(2 * np.pi * turns), dtype
    )


def _on_the_host(series: Any, one_sided: Any, least: int) -> Any:
    from scipy import fft

    period = fft.next_fast_len(least, real=True)
    gain = 2 * fft.rfft(one_sided, period).real / period
    gain *= np.where(2 * np.arange(len(gain)) % period, 2, 1)
    spectra = on_every_core(lambda row: fft.rfft(row, period).view(series.dtype), series)

    def of_band(first: int) -> Any:
        band = np.stack([each[2 * first : 2 * (first + _BAND)] for each in spectra])
        return (band * gain[first : first + _BAND].repeat(2)) @ band.T

    return added(on_every_core(of_band, range(0, len(gain), _BAND)))


def _stage(matrix: Array, pieces: Array) -> Array:
    if platform() in ("cpu", "tpu"):
        return jnp.einsum("ft,ctr->cfr", matrix, pieces)
    # XLA's CUDA compiler fails if it may fuse this product with the reshaping around it.
    rows = lax.optimization_barrier(pieces.mT.reshape(-1, pieces.shape[1]))
    return lax.optimization_barrier(rows @ matrix.T).reshape(len(pieces), -1, len(matrix)).mT


def _transform(series: Array, radices: list[int]) -> tuple[Array, Array, Array]:
    """Both parts of half the spectrum, in scrambled order, and how often each frequency counts."""
    count, n = series.shape
    first, rest = radices[0], math.prod(radices[1:])
    # The series is real and mostly padding, so the first stage needs a quarter of its matrix.
    filled, kept = -(-n // rest), first // 2 + 1
    pieces = jnp.pad(series, ((0, 0), (0, filled * rest - n))).reshape(count, filled, rest)
    real, imaginary = (
        _stage(part, pieces) for part in _rotation(kept, filled, first, series.dtype)
    )
    previous, period = kept, first * rest
    for radix in radices[1:]:
        cosine, sine = _rotation(previous, rest, period, series.dtype)
        period, rest = rest, rest // radix
        turned = [real * cosine - imaginary * sine, real * sine + imaginary * cosine]
        stacked = jnp.concatenate([each.reshape(-1, radix, rest) for each in turned], axis=1)
        cosine, sine = _rotation(radix, radix, radix, series.dtype)
        both = _stage(jnp.block([[cosine, -sine], [sine, cosine]]), stacked)
        real, imaginary, previous = both[:, :radix], both[:, radix:], radix
    twice = np.where(2 * np.arange(kept) % first == 0, 1, 2)
    multiplicity = jnp.repeat(jnp.asarray(twice, series.dtype), math.prod(radices[1:]))
    return real.reshape(count, -1), imaginary.reshape(count, -1), multiplicity
