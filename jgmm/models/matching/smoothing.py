"""Smooth stand-ins for discrete outcomes, so that a simulator has a true derivative."""

from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jgmm.errors import InputError
from jgmm.execution.pytrees import is_traced


def smooth_indicator(x: ArrayLike, bandwidth: ArrayLike) -> Array:
    """1 / (1 + exp(-x / bandwidth)), which tends to 1{x > 0} as the bandwidth falls.

    Smoothing biases an estimate by about bandwidth^2, so keep it small beside the spread of x.
    """
    return jax.nn.sigmoid(x / _checked(bandwidth))


def smooth_choice(utilities: ArrayLike, bandwidth: ArrayLike, axis: int = -1) -> Array:
    """softmax(utilities / bandwidth), which tends to one for the best option and zero elsewhere."""
    return jax.nn.softmax(utilities / _checked(bandwidth), axis=axis)


def _checked(bandwidth: Any) -> Any:
    if not is_traced(bandwidth) and not bandwidth > 0:
        raise InputError(f"bandwidth must be positive, not {bandwidth!r}.")
    return bandwidth
