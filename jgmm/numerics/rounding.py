"""The precision of a column, which its values show even after it was widened to float64."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jgmm.execution.driver import xp
from jgmm.numerics.arrays import EitherArray

_BITS, _LAST_BITS = 24, 4  # of a float32, and those that round numbers such as 2.5 leave unused
# Ten times the typical error of one rounding, which allows for a short calculation; a judgement.
SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)


def is_single_precision(values: EitherArray) -> Array:
    """Whether the values were rounded to float32. Whole numbers that it can hold are exact."""
    values = xp.where(xp.isfinite(values), values, 0)
    digits = xp.frexp(values)[0] * 2.0**_BITS
    is_exact = (digits % 2**_LAST_BITS == 0) | (values % 1 == 0) & (abs(values) < 2.0**_BITS)
    return (digits % 1 == 0).all() & ~is_exact.all()


def rounding_noise(values: np.ndarray, size: ArrayLike, seed: int) -> np.ndarray:
    """Errors of this size with seeded signs, to see what rounding does to a calculation."""
    signs = np.random.default_rng(seed).choice([-1, 1], values.shape)
    return np.asarray(signs * size, values.dtype)
