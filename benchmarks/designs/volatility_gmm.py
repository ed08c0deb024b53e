"""Stochastic volatility by GMM (after Andersen and Sorensen 1996): many moments, HAC and bounds."""

from typing import Any

import numpy as np

from benchmarks.designs import volatility
from benchmarks.designs.volatility import BOUNDS, BURN_IN, LAGS, TRUTH

DESIGN = {"m": [5, 14, 24], "T": [500, 2000]}
REPLICATIONS, PARAMETER = 1000, "beta"
_EVERY = np.arange(1, LAGS + 1)
_MOMENTS = {  # the powers of |y|, the lags of its products, and the lags of their squares
    5: (np.array([1, 2, 4]), np.array([2]), np.array([1])),
    14: (_EVERY[:4], _EVERY[1::2], _EVERY[::2]),
    24: (_EVERY[:4], _EVERY, _EVERY),
}
_OF_NORMAL = np.array([1, np.sqrt(2 / np.pi), 1, np.sqrt(8 / np.pi), 3])  # E|z|^r, by r


def with_lags(y: Any, xp: Any) -> Any:
    sizes = abs(y)
    return xp.stack([sizes[LAGS - lag : len(y) - lag] for lag in range(LAGS + 1)], axis=1)


def terms(row: Any, m: int, xp: Any) -> Any:
    (powers, lags, squared), now = _MOMENTS[m], row[..., :1]
    parts = now**powers, now * row[..., lags], (now * row[..., squared]) ** 2
    return xp.concatenate(parts, axis=-1)


def expectations(theta: Any, m: int, xp: Any) -> Any:
    (omega, beta, sigma), (powers, lags, squared) = theta, _MOMENTS[m]
    mean, variance = omega / (1 - beta), sigma**2 / (1 - beta**2)
    parts = (
        _OF_NORMAL[powers] * xp.exp(powers * mean / 2 + powers**2 * variance / 8),
        2 / np.pi * xp.exp(mean + (1 + beta**lags) * variance / 4),
        xp.exp(2 * mean + (1 + beta**squared) * variance),
    )
    return xp.concatenate(parts)


def study(jgmm: Any, replications: int) -> Any:
    import jax
    import jax.numpy as jnp

    def model(m: int) -> Any:
        def moments(p: Any, row: Any) -> Any:
            return terms(row, m, jnp) - expectations([p[name] for name in TRUTH], m, jnp)

        return jgmm.GMM(moments, TRUTH, covariance=jgmm.HAC(lags=LAGS, center=True), bounds=BOUNDS)

    def dgp(key: Any, T: int) -> Any:
        shocks = jax.random.normal(key, (BURN_IN + LAGS + T, 2))
        return with_lags(volatility.simulator(jgmm)(TRUTH, shocks), jnp)

    return jgmm.monte_carlo(model, dgp, design=DESIGN, truth=TRUTH, replications=replications)


def replicate(random: np.random.Generator, m: int, T: int) -> tuple[float, float]:
    y = volatility.returns(TRUTH.values(), random.standard_normal((BURN_IN + LAGS + T, 2)))
    return volatility.fit(terms(with_lags(y, np), m, np), lambda x: expectations(x, m, np))
