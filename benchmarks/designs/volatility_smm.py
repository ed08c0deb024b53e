"""Stochastic volatility by SMM: one path ten times as long as the data, and a HAC weight."""

from typing import Any

import numpy as np

from benchmarks.designs import volatility
from benchmarks.designs.volatility import BOUNDS, BURN_IN, LAGS, TRUTH

DESIGN = {"T": [1000, 2000]}
REPLICATIONS, PARAMETER = 500, "beta"
_LONGER = 10


def study(jgmm: Any, replications: int) -> Any:
    import jax
    import jax.numpy as jnp

    simulate = volatility.simulator(jgmm)

    def of_window(y: Any) -> Any:
        sizes = abs(y)
        now = sizes[0]
        powers = jnp.array([now, now**2, now**3, now**4])
        return jnp.concatenate([powers, now * sizes[2::2], (now * sizes[1::2]) ** 2])

    def model(T: int) -> Any:
        return jgmm.SMM(
            simulate,
            jgmm.Averages(of_window, lags=LAGS),
            TRUTH,
            shocks=(BURN_IN + _LONGER * T, 2),
            draws=1,
            covariance=jgmm.HAC(lags=LAGS),
            bounds=BOUNDS,
        )

    def dgp(key: Any, T: int) -> Any:
        return simulate(TRUTH, jax.random.normal(key, (BURN_IN + T, 2)))

    return jgmm.monte_carlo(model, dgp, design=DESIGN, truth=TRUTH, replications=replications)


def _terms(y: np.ndarray) -> np.ndarray:
    """The same 14 terms, with each one's periods side by side in memory."""
    sizes = abs(y)
    now, *lagged = (sizes[LAGS - lag : len(y) - lag] for lag in range(LAGS + 1))
    square = now * now
    products = [now * each for each in lagged[1::2]] + [square * each**2 for each in lagged[::2]]
    return np.array([now, square, square * now, square * square, *products]).T


def replicate(random: np.random.Generator, T: int) -> tuple[float, float]:
    y = volatility.returns(TRUTH.values(), random.standard_normal((BURN_IN + T, 2)))
    shocks = random.standard_normal((BURN_IN + _LONGER * T, 2))

    def simulated(theta: np.ndarray) -> np.ndarray:
        return _terms(volatility.returns(theta, shocks)).mean(axis=0)

    return volatility.fit(_terms(y), simulated, 1 + 1 / _LONGER)
