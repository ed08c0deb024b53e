"""How far resamples lie from the data's own statistics, which shows that they are unlike them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jgmm.errors import quoted
from jgmm.execution.driver import xp
from jgmm.execution.precision import rounding_margin

# Blocks lose a little of every autocovariance, which in a long series is many standard deviations
# and does little harm. So a gap must also be a large share of the statistic, unless it is huge.
_FAR, _LARGE_SHARE, _VERY_FAR = 2, 0.2, 4  # all are judgements


def drift_of(resampled: Any, own: Any) -> Array:
    """The gap of each statistic in standard deviations of its resamples, or zero if it is small."""
    gap, spread = abs(resampled.mean(axis=0) - own), resampled.std(axis=0)
    least = xp.where(gap > _LARGE_SHARE * abs(own), _FAR, _VERY_FAR) * spread
    is_far = gap > least + rounding_margin() * abs(own)
    return xp.where(is_far, gap / xp.maximum(spread, rounding_margin() * gap), 0)


def drift_notes(names: Sequence[str], drift: Array | None) -> list[str]:
    if drift is None or not np.any(drift):
        return []
    return [
        f"The resamples of {quoted(np.array(names)[drift > 0])} lie up to {drift.max():,.0f} "
        "standard deviations from the value in the data, so the covariance of the statistics "
        "(Omega) cannot be trusted. This happens when blocks cut a trend or are too short, or when "
        "the rows of one unit are resampled separately. Remove any trend before the fit, use "
        "longer blocks or whole clusters, or simulate Omega."
    ]
