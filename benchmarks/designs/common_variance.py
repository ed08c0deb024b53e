"""Equal against optimal weights (after Altonji and Segal 1996): many cells, and a trivial fit.

Ten independent samples share one variance, which is estimated from their ten sample variances.
"""

from typing import Any

import numpy as np

_LAWS = {  # each with its variance
    "normal": (np.random.Generator.standard_normal, 1.0),
    "t": (lambda random, size: random.standard_t(5, size), 5 / 3),
    "exponential": (np.random.Generator.standard_exponential, 1.0),
    "lognormal": (np.random.Generator.lognormal, np.e * (np.e - 1)),
}
_SAMPLES, _TRUTH = 10, {"variance": 1.0}
DESIGN = {"law": list(_LAWS), "n": [50, 100, 300, 1000]}
REPLICATIONS, PARAMETER = 1000, "variance"


def variances(random: np.random.Generator, law: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The sample variances, and their estimated covariance."""
    draw, variance = _LAWS[law]
    x = draw(random, size=(n, _SAMPLES)) / variance**0.5
    terms = n / (n - 1) * (x - x.mean(axis=0)) ** 2
    return terms.mean(axis=0), np.cov(terms, rowvar=False) / n


def study(jgmm: Any, replications: int) -> Any:
    import jax.numpy as jnp

    optimal = jgmm.MinimumDistance(lambda p: jnp.full(_SAMPLES, p["variance"]), _TRUTH)
    models = {
        "optimal": optimal,
        "equal": optimal.replace(method="one-step"),
        "diagonal": optimal.replace(weighting="diagonal"),
    }
    return jgmm.monte_carlo(
        models, variances, generator="numpy", design=DESIGN, truth=_TRUTH, replications=replications
    )


def replicate(random: np.random.Generator, law: str, n: int) -> tuple[float, float]:
    """All three estimators are weighted means."""
    (values, cov), ones, fits = variances(random, law, n), np.ones(_SAMPLES), []
    for weights in (np.linalg.solve(cov, ones), ones, 1 / cov.diagonal()):
        shares = weights / weights.sum()
        fits.append((shares @ values, (shares @ cov @ shares) ** 0.5))
    return fits[0]
