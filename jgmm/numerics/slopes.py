"""Slopes from values alone, for carrying sampling error through a function that may jump."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jgmm.execution.driver import each, once, xp
from jgmm.execution.precision import epsilon, real, rounding_margin
from jgmm.numerics.arrays import EitherArray

# All are judgements. Lengths are in steps, each of which is about one standard error.
_NARROW_POWER = 0.2  # 7e-4 in float64, which leaves about nine digits
_WIDE, _PROBE = 1.0, 0.5
_MOST_MISS = 0.03  # of Simpson's rule by a smooth function, as a share of its change


def uneven_shares(count: int) -> np.ndarray:
    """A unit vector that mixes directions, with no two shares alike so that nothing cancels."""
    shares = np.cos(1 + 2 * np.arange(count)) / 4 + 1
    return (shares / np.linalg.norm(shares)).astype(real())


def is_smooth(function: Callable[[Array], Array], center: EitherArray, steps: EitherArray) -> Array:
    """Whether the change of each value along a mix of the steps is the integral of its slope."""
    narrow, direction = epsilon(_NARROW_POWER), uneven_shares(len(steps)) @ steps
    places = np.add.outer([-_PROBE, 0, _PROBE], [-narrow, narrow]).astype(real()).reshape(-1, 1)
    found = each(function, center + places * direction)
    slopes, values = (found[1::2] - found[::2]) / (2 * narrow), (found[1::2] + found[::2]) / 2
    miss = abs(values[2] - values[0] - _PROBE * (slopes[0] + 4 * slopes[1] + slopes[2]) / 3)
    allowed = _MOST_MISS * 2 * _PROBE * abs(slopes).mean(axis=0) + rounding_margin() * abs(
        values[1]
    )
    return ~(miss > allowed).any()


def slopes_by_steps(
    function: Callable[[Any], Any], center: EitherArray, steps: EitherArray, may_jump: bool
) -> Array:
    """The change in a vector-valued function along each row of `steps`, by central differences.

    A smooth function gets a narrow difference, which is its derivative. One that jumps gets a whole
    step, which is its trend. A side on which the function is not finite is left out.
    """
    function, width = once(function), real()(epsilon(_NARROW_POWER))
    if may_jump:
        width = xp.where(is_smooth(function, center, steps), width, real()(_WIDE))
    found = each(function, center + width * xp.concatenate([steps, -steps, 0 * steps[:1]]))
    ends = xp.stack([found[: len(steps)], found[len(steps) : -1]])
    is_finite = xp.isfinite(ends)
    ends, sides = xp.where(is_finite, ends, found[-1]), is_finite.sum(axis=0).astype(real())
    return (ends[0] - ends[1]) / (width * sides)
