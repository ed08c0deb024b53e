"""An MA(1) by indirect inference (after Gourieroux, Monfort and Renault 1993).

Each draw needs a small regression: the statistics are an AR(r)'s coefficients, weighted equally.
"""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

_SHOCKS, _TRUE, _START, _LIMITS = 251, 0.5, 0.2, (-0.99, 0.99)
_OMEGA_SAMPLES = 400  # as many as jgmm takes
DESIGN = {"r": [1, 2, 3], "draws": [1, 10]}
REPLICATIONS, PARAMETER = 1000, "b"


def series(b: Any, shocks: Any) -> Any:
    return shocks[..., 1:] - b * shocks[..., :-1]


def coefficients(y: Any, r: int, xp: Any) -> Any:
    x = xp.stack([y[..., r - lag : -lag] for lag in range(1, r + 1)], axis=-1)
    return xp.linalg.solve(x.mT @ x, x.mT @ y[..., r:, None])[..., 0]


def study(jgmm: Any, replications: int) -> Any:
    import jax

    def model(r: int, draws: int) -> Any:
        return jgmm.SMM(
            lambda p, shocks: series(p["b"], shocks),
            lambda y: coefficients(y, r, jax.numpy),
            {"b": _START},
            shocks=(_SHOCKS,),
            draws=draws,
            method="one-step",
            bounds={"b": _LIMITS},
        )

    def dgp(key: Any) -> Any:
        return series(_TRUE, jax.random.normal(key, (_SHOCKS,)))

    return jgmm.monte_carlo(
        model, dgp, design=DESIGN, truth={"b": _TRUE}, replications=replications
    )


def replicate(random: np.random.Generator, r: int, draws: int) -> tuple[float, float]:
    observed = coefficients(series(_TRUE, random.standard_normal(_SHOCKS)), r, np)
    shocks = random.standard_normal((draws, _SHOCKS))

    def gaps(theta: np.ndarray) -> np.ndarray:
        return observed - coefficients(series(theta[0], shocks), r, np).mean(axis=0)

    fit = least_squares(gaps, [_START], bounds=_LIMITS)
    samples = series(fit.x[0], random.standard_normal((_OMEGA_SAMPLES, _SHOCKS)))
    slope = fit.jac[:, 0]
    influences = coefficients(samples, r, np) @ slope / (slope @ slope)
    return fit.x[0], influences.std(ddof=1) * (1 + 1 / draws) ** 0.5
