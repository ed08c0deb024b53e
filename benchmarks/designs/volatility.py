"""The stochastic volatility model that two designs share, and the fit that both their loops use.

The return is y = exp(h / 2) z, where h = omega + beta h(-1) + sigma u.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

TRUTH = {"omega": -0.736, "beta": 0.9, "sigma": 0.363}
BOUNDS = {"beta": (0, 0.999), "sigma": (1e-4, None)}
LAGS, BURN_IN = 10, 100
_BOX = (-np.inf, BOUNDS["beta"][0], BOUNDS["sigma"][0]), (np.inf, BOUNDS["beta"][1], np.inf)


def simulator(jgmm: Any) -> Any:
    import jax.numpy as jnp

    def step(p: Any, last: Any, shocks: Any) -> tuple[Any, Any]:
        h = p["omega"] + p["beta"] * last + p["sigma"] * shocks[0]
        return h, jnp.exp(h / 2) * shocks[1]

    return jgmm.Markov(step, initial=lambda p: p["omega"] / (1 - p["beta"]), burn_in=BURN_IN)


def returns(theta: Any, shocks: np.ndarray) -> np.ndarray:
    """The same path in NumPy, by a linear filter."""
    omega, beta, sigma = theta
    h = lfilter([sigma], [1, -beta], shocks[:, 0]) + omega / (1 - beta)
    return (shocks[:, 1] * np.exp(h / 2))[BURN_IN:]


def fit(
    terms: np.ndarray, predicted: Callable[[np.ndarray], np.ndarray], inflation: float = 1.0
) -> tuple[float, float]:
    """Give beta and its error. The centred S is free of the parameters, so one search will do."""
    means, scales = terms.mean(axis=0), terms.std(axis=0)
    standard = (terms - means) / scales
    total = standard.T @ standard
    for lag in range(1, LAGS + 1):
        cross = (1 - lag / (LAGS + 1)) * (standard[lag:].T @ standard[:-lag])
        total += cross + cross.T
    whitener = np.linalg.inv(np.linalg.cholesky(inflation * total)) * len(terms) / scales
    found = least_squares(
        lambda theta: whitener @ (means - predicted(theta)),
        list(TRUTH.values()),
        bounds=_BOX,
        x_scale="jac",
    )
    return found.x[1], np.sqrt(np.linalg.pinv(found.jac.T @ found.jac)[1, 1])
