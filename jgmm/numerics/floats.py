"""The working precision, which follows JAX's global switch."""

from typing import Any

import jax
import numpy as np


def real() -> Any:
    return np.float64 if jax.enable_x64.value else np.float32


def integer() -> Any:
    return np.int64 if jax.enable_x64.value else np.int32


def epsilon(power: float = 1.0) -> float:
    """A power of the machine epsilon. Every tolerance is one, so that it follows the precision."""
    return float(np.finfo(real()).eps) ** power
