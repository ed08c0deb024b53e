"""What a paper reports of a study. Each measure is a value and its Monte Carlo error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jgmm.inference.hypothesis import critical_value

# Both are judgements. For a normal estimate, so many interquartile ranges are 5.4 deviations.
_FAR_RANGES, _FEWEST_FOR_OUTLIERS = 4, 20


class Measure(NamedTuple):
    value: float = math.nan
    error: float = math.nan


def finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)].astype(float)


def known(values: np.ndarray) -> np.ndarray:
    """Drop NaN. An infinite value, such as the length of an unbounded interval, still counts."""
    return values[~np.isnan(values)].astype(float)


@np.errstate(invalid="ignore")  # an infinite mean has no Monte Carlo error
def mean(values: np.ndarray) -> Measure:
    if len(values) < 2:
        return Measure(*values)
    return Measure(values.mean(), values.std(ddof=1) / len(values) ** 0.5)


def median(values: np.ndarray) -> Measure:
    """The error is from the order statistics that bracket the median with 95% confidence."""
    if len(values) < 2:
        return Measure(*values)
    z = critical_value(0.95)
    reach = min(z / (2 * len(values) ** 0.5), 0.5)
    lower, middle, upper = map(float, _quantiles(values, [0.5 - reach, 0.5, 0.5 + reach]))
    return Measure(middle, (upper - lower) / (2 * z))


@np.errstate(invalid="ignore")
def _quantiles(values: np.ndarray, shares: Sequence[float] | np.ndarray) -> np.ndarray:
    """NumPy's own are NaN beside an infinite value."""
    found = np.quantile(values, shares)
    return np.where(np.isnan(found), np.quantile(values, shares, method="nearest"), found)


def root_mean_square(values: np.ndarray) -> Measure:
    square = mean(values**2)
    return Measure(
        square.value**0.5, square.error / (2 * square.value**0.5) if square.value else 0.0
    )


def deviation(values: np.ndarray) -> Measure:
    if len(values) < 2:
        return Measure()
    if np.isinf(values).any():
        return Measure(math.inf)
    return root_mean_square((values - values.mean()) * (len(values) / (len(values) - 1)) ** 0.5)


def share(events: np.ndarray) -> Measure:
    if not len(events):
        return Measure()
    rate = events.mean()
    return Measure(rate, (rate * (1 - rate) / len(events)) ** 0.5)


def rejections(p_values: np.ndarray, size: float) -> Measure:
    return share(finite(p_values) < size)


def adjusted_rejections(statistics: np.ndarray, under_null: np.ndarray, size: float) -> Measure:
    """The error allows for that of the critical value, as if the two studies were independent."""
    statistics, under_null = known(statistics), known(under_null)
    if not (len(statistics) and len(under_null)):
        return Measure()
    reach = (size * (1 - size) / len(under_null)) ** 0.5
    critical = _quantiles(under_null, np.clip(1 - size + np.array([-reach, 0, reach]), 0, 1))
    more, found, fewer = (share(statistics > each) for each in critical)
    return Measure(found.value, math.hypot(found.error, (more.value - fewer.value) / 2))


def interquartile_range(values: np.ndarray) -> Measure:
    """The error takes the density at each quartile from the order statistics around it."""
    if len(values) < 2:
        return Measure()
    reach = min(critical_value(0.95) * (3 / 16 / len(values)) ** 0.5, 0.25)
    around = np.quantile(values, np.add.outer([0.25, 0.75], [-reach, 0, reach]))
    low, high = (around[:, 2] - around[:, 0]) / (2 * reach)
    variance = (3 * low**2 + 3 * high**2 - 2 * low * high) / 16 / len(values)
    return Measure(around[1, 1] - around[0, 1], variance**0.5)


def outliers(values: np.ndarray) -> int:
    """How many values lie far out, if those few make most of the variance; otherwise none."""
    if len(values) < _FEWEST_FOR_OUTLIERS:
        return 0
    lower, middle, upper = np.quantile(values, [0.25, 0.5, 0.75])
    squares = (values - middle) ** 2
    is_far = squares > (_FAR_RANGES * (upper - lower)) ** 2
    return int(is_far.sum()) if upper > lower and squares[is_far].sum() > squares.sum() / 2 else 0


def of_parameter(
    values: np.ndarray, errors: np.ndarray, truth: float, level: float
) -> dict[str, Measure]:
    """Failed replications are NaN in both arrays, and one on a bound in `errors`."""
    estimates, misses = finite(values), finite(values - truth)
    return {
        "mean": mean(estimates),
        "bias": mean(misses),
        "median_bias": median(misses),
        "std_dev": deviation(estimates),
        "iqr": interquartile_range(estimates),
        "rmse": root_mean_square(misses),
        "median_absolute_error": median(abs(misses)),
        "mean_std_error": mean(known(errors)),
        "coverage": share(known(np.abs(values - truth) - critical_value(level) * errors) <= 0),
    }
