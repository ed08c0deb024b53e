"""Public-domain data for examples, taken from the copies in statsmodels.

Each function returns a dict of NumPy columns. `const` is a column of ones, `_l1` and `_l2` mark
lags, and time series are in date order.
"""

from importlib import resources

import numpy as np

__all__ = ["euler", "growth", "grunfeld"]


def euler() -> dict[str, np.ndarray]:
    """US quarters, 1959 to 2009: FRED (St. Louis Fed), compiled by Skipper Seabold.

    `cg` is the gross growth of real consumption per head, and `R` the gross real return on the
    previous quarter's 3-month bill. Example: `jgmm.datasets.euler()["cg"]`.
    """
    return _read("euler")


def growth() -> dict[str, np.ndarray]:
    """US quarters, 1959 to 2009: FRED (St. Louis Fed), compiled by Skipper Seabold.

    `gdp`, `consumption`, `investment` and `inflation` are 400 times log differences.
    Example: `jgmm.datasets.growth()["gdp"]`.
    """
    return _read("growth")


def grunfeld() -> dict[str, np.ndarray]:
    """Grunfeld's panel of 11 US firms, restored by Kleiber and Zeileis.

    The columns are `firm`, `year`, `invest`, `value` and `capital`.
    Example: `jgmm.datasets.grunfeld()["invest"]`.
    """
    return _read("grunfeld")


def _read(name: str) -> dict[str, np.ndarray]:
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        table = np.genfromtxt(file, delimiter=",", names=True, dtype=None)
    return {column: table[column].copy() for column in table.dtype.names or ()}
