"""What a paper reports of a study. Each measure is a value and its Monte Carlo error."""

import math
from typing import NamedTuple

import numpy as np

from jgmm.inference.hypothesis import critical_value


class Measure(NamedTuple):
    value: float = math.nan
    error: float = math.nan


def finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)].astype(float)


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
    lower, middle, upper = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return Measure(middle, (upper - lower) / (2 * z))


def root_mean_square(values: np.ndarray) -> Measure:
    square = mean(values**2)
    return Measure(
        square.value**0.5, square.error / (2 * square.value**0.5) if square.value else 0.0
    )


def deviation(values: np.ndarray) -> Measure:
    if len(values) < 2:
        return Measure()
    return root_mean_square((values - values.mean()) * (len(values) / (len(values) - 1)) ** 0.5)


def share(events: np.ndarray) -> Measure:
    if not len(events):
        return Measure()
    rate = events.mean()
    return Measure(rate, (rate * (1 - rate) / len(events)) ** 0.5)


def rejections(p_values: np.ndarray, size: float) -> Measure:
    return share(finite(p_values) < size)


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
        "rmse": root_mean_square(misses),
        "mean_std_error": mean(finite(errors)),
        "coverage": share(finite(np.abs(values - truth) - critical_value(level) * errors) <= 0),
    }
