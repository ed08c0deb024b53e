"""HAC kernels, with the constants of Andrews (1991) and Newey and West (1994)."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jgmm.execution.driver import xp

# Below this angle the quadratic spectral kernel's closed form cancels, so its Taylor series serves.
# Term j is the one before times -angle^2 / (2j (2j + 3)), and the eighth is below 1e-20.
_SERIES_ANGLE, _SERIES_DIVISORS = 0.5, (238, 180, 130, 88, 54, 28, 10)
# A compiler may divide by multiplying, so lag / bandwidth can exceed 1 by a rounding or two.
_EDGE_EPSILONS = 4


class Kernel(NamedTuple):
    weight: Callable[[Array], Array]  # of lag / bandwidth
    order: int  # the q of the best bandwidth, c (n alpha)^(1 / (2 q + 1))
    constant: float  # its c
    pilot_rate: float | None  # how the Newey-West rule's number of lags grows with n
    is_compact: bool = True  # whether it is zero beyond the bandwidth
    is_definite: bool = False  # whether S can have no negative eigenvalue


def _bartlett(x: Array) -> Array:
    return xp.maximum(1 - x, 0)


def _parzen(x: Array) -> Array:
    return xp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * xp.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    """3 (sin(z) / z - cos(z)) / z^2, with z = 6 pi x / 5."""
    angle = 6 * xp.pi * x / 5
    near = angle < _SERIES_ANGLE
    far, square = xp.where(near, 1, angle), xp.where(near, angle, 0) ** 2
    series = xp.ones_like(square)
    for divisor in _SERIES_DIVISORS:
        series = 1 - square / divisor * series
    return xp.where(near, series, 3 * (xp.sin(far) / far - xp.cos(far)) / far**2)


def _tukey_hanning(x: Array) -> Array:
    return xp.where(x <= 1, (1 + xp.cos(xp.pi * x)) / 2, 0)


def _truncated(x: Array) -> Array:
    return xp.where(x <= 1 + _EDGE_EPSILONS * xp.finfo(x.dtype).eps, xp.ones_like(x), 0)


KERNELS = {
    "bartlett": Kernel(_bartlett, 1, 1.1447, 2 / 9, is_definite=True),
    "parzen": Kernel(_parzen, 2, 2.6614, 4 / 25, is_definite=True),
    "qs": Kernel(_quadratic_spectral, 2, 1.3221, 2 / 25, is_compact=False, is_definite=True),
    "tukey-hanning": Kernel(_tukey_hanning, 2, 1.7462, None),
    "truncated": Kernel(_truncated, 2, 0.6611, None),
}
