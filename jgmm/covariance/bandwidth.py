"""HAC bandwidths. Series have one row for each moment, and time along the last axis."""

import math
from typing import Any

from jax import Array

from jgmm.covariance.kernels import Kernel
from jgmm.covariance.sample import Sample
from jgmm.errors import InputError
from jgmm.execution.driver import xp
from jgmm.execution.precision import epsilon
from jgmm.execution.pytrees import is_traced
from jgmm.numerics.linalg import nonzero

# Newey and West (1994) take floor(c (n / 100)^rate) lags, with a smaller c after prewhitening.
_PILOT_LAGS, _PREWHITENED_PILOT_LAGS, _PILOT_ROWS = 4, 3, 100
_DEFAULT_RATE = 2 / 9  # theirs for the Bartlett kernel, which the default takes for every kernel
# So that rounding cannot take a whole number of lags down by one.
_FLOOR_GUARD, _FLOOR_EPSILONS = 1e-9, 4


def default_lags(n: Any) -> Any:
    return _pilot_lags(_PILOT_LAGS, n, _DEFAULT_RATE)


def _pilot_lags(constant: int, n: Any, rate: float) -> Any:
    lags = constant * (n / _PILOT_ROWS) ** rate
    if is_traced(n):
        return xp.floor(lags * (1 + _FLOOR_EPSILONS * epsilon()) + _FLOOR_GUARD)
    return math.floor(lags + _FLOOR_GUARD)


def automatic_bandwidth(
    rule: str, kernel: Kernel, weights: Any, series: Array, sample: Sample, is_prewhitened: bool
) -> Array:
    """c (n alpha)^(1 / (2 q + 1)), for a kernel with constant c and order q (Andrews 1991).

    The two rules differ in how they estimate alpha. `series` is already centred and prewhitened.
    """
    weights = xp.asarray(weights or [1.0] * len(series), series.dtype)
    if len(weights) != len(series):
        raise InputError(
            f"bandwidth_weights has {len(weights)} entries for {len(series)} moments. Give one "
            "each."
        )
    if rule == "andrews":
        is_paired = sample.within(xp.ones_like(series[0, 1:]), lost=1 + is_prewhitened)
        alpha = _andrews(series, is_paired, weights, kernel.order)
        count = sample.n - is_prewhitened
    else:
        constant = _PREWHITENED_PILOT_LAGS if is_prewhitened else _PILOT_LAGS
        lags, most = (
            _pilot_lags(constant, n, kernel.pilot_rate or 0) for n in (sample.n, sample.counted)
        )
        alpha, count = _newey_west(weights @ series, lags, most, kernel.order), sample.n
    bandwidth = kernel.constant * (count * alpha) ** (1 / (2 * kernel.order + 1))
    return xp.maximum(bandwidth, epsilon())  # lags are divided by it


def _andrews(series: Array, is_paired: Array, weights: Array, order: int) -> Array:
    """Andrews's (1991) alpha, from an AR(1) with root rho and variance s^2 for each moment.

    It is the mean of r^2 under the weights w s^4 / (1 - rho)^4, where r = 2 rho / (1 - rho^2) at
    order 1 and 2 rho / (1 - rho)^2 at order 2.
    """
    shares = is_paired / is_paired.sum()
    past, present = (
        (each - (each @ shares)[:, None]) * is_paired for each in (series[:, :-1], series[:, 1:])
    )
    rho = (past * present).sum(axis=1) / nonzero((past * past).sum(axis=1))
    variance = (present - rho[:, None] * past) ** 2 @ shares
    importance = weights * (variance / nonzero(variance.max())) ** 2 / (1 - rho) ** 4
    ratio = 2 * rho / (1 - rho**2 if order == 1 else (1 - rho) ** 2)
    return (importance * ratio**2).sum() / nonzero(importance.sum())


def _newey_west(series: Array, lags: Any, most: int, order: int) -> Array:
    """Newey and West's (1994) alpha, from the autocovariances c_j of one series up to `lags`:

    alpha = (2 sum(j^order c_j) / (c_0 + 2 sum(c_j)))^2.
    """
    reach = range(1, min(most, len(series) - 1) + 1)
    sums = [(lag <= lags) * (series[lag:] @ series[:-lag]) for lag in reach]
    curvature = sum(lag**order * each for lag, each in zip(reach, sums, strict=True))
    return (2 * curvature / nonzero(series @ series + 2 * sum(sums))) ** 2
