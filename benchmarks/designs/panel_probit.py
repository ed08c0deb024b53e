"""A panel probit with AR(1) errors (after Bruins, Duffy, Keane and Smith 2018): large samples.

It matches the coefficients of a linear probability model. The simulated choices are smoothed over
`width`, or are steps if that is zero. The regressor is the same in all replications.
"""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

_SHAPE, _DRAWS = (5, 1000), 10  # periods by people
_TRUTH, _START = {"b": 1.0, "r": 0.4}, {"b": 0.7, "r": 0.3}
_OMEGA_BLOCKS, _STEP = 40, 0.05  # 400 samples in all, as jgmm takes; a difference across steps
_X = np.random.default_rng(0).standard_normal(_SHAPE)
DESIGN = {"width": [0, 0.03]}
REPLICATIONS, PARAMETER = 200, "b"


def latent(b: Any, r: Any, shocks: Any, xp: Any) -> Any:
    errors = [shocks[..., 0, :]]
    for period in range(1, len(_X)):
        errors.append(shocks[..., period, :] + r * errors[-1])
    return xp.stack(errors, axis=-2) + b * _X


def coefficients(y: Any, xp: Any) -> Any:
    """Regress the choice on a constant, x, the lag of x and its own lag."""
    variables = xp.broadcast_arrays(xp.ones(()), _X[1:], _X[:-1], y[..., :-1, :], y[..., 1:, :])
    table = xp.stack(variables, axis=-3).reshape(*y.shape[:-2], len(variables), -1)
    gram = table @ table.mT
    return xp.linalg.solve(gram[..., :-1, :-1], gram[..., :-1, -1:])[..., 0]


def study(jgmm: Any, replications: int) -> Any:
    import jax

    def choices(p: Any, shocks: Any, width: float) -> Any:
        value = latent(p["b"], p["r"], shocks, jax.numpy)
        return jgmm.smooth_indicator(value, width) if width else 1.0 * (value > 0)

    def model(width: float) -> Any:
        return jgmm.SMM(
            lambda p, shocks: choices(p, shocks, width),
            lambda y: coefficients(y, jax.numpy),
            _START,
            shocks=_SHAPE,
            draws=_DRAWS,
        )

    def dgp(key: Any) -> Any:
        return choices(_TRUTH, jax.random.normal(key, _SHAPE), 0)

    return jgmm.monte_carlo(model, dgp, design=DESIGN, truth=_TRUTH, replications=replications)


def _statistics(theta: Any, shocks: np.ndarray, width: float) -> np.ndarray:
    value = latent(theta[0], theta[1], shocks, np)
    return coefficients(
        0.5 * np.tanh(value / (2 * width)) + 0.5 if width else 1.0 * (value > 0), np
    )


def replicate(random: np.random.Generator, width: float) -> tuple[float, float]:
    """Two steps, with Omega simulated at the first estimate."""
    observed = _statistics(list(_TRUTH.values()), random.standard_normal(_SHAPE), 0)
    shocks = random.standard_normal((_DRAWS, *_SHAPE))

    def minimum(whitener: np.ndarray, start: Any) -> Any:
        def gaps(theta: np.ndarray) -> np.ndarray:
            return whitener @ (observed - _statistics(theta, shocks, width).mean(axis=0))

        def wide_differences(theta: np.ndarray) -> np.ndarray:
            changes = [gaps(theta + step) - gaps(theta - step) for step in _STEP * np.eye(2)]
            return np.column_stack(changes) / (2 * _STEP)

        return least_squares(gaps, start, "2-point" if width else wide_differences, xtol=1e-3)

    first = minimum(np.eye(len(observed)), list(_START.values())).x
    blocks = (random.standard_normal(shocks.shape) for _ in range(_OMEGA_BLOCKS))
    omega = np.cov(np.vstack([_statistics(first, each, width) for each in blocks]), rowvar=False)
    fit = minimum(np.linalg.inv(np.linalg.cholesky((1 + 1 / _DRAWS) * omega)), first)
    return fit.x[0], np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0])
