"""Two-step GMM for (y - exp(x'b)) z by hand and by statsmodels."""

from typing import Any

import numpy as np

from benchmarks.workloads import sandwich, whitener_of


def by_scipy(
    y: np.ndarray, x: np.ndarray, z: np.ndarray, lags: int, whitener: np.ndarray
) -> np.ndarray:
    from scipy.optimize import least_squares

    n, theta = len(y), np.zeros(x.shape[1])

    def covariance(theta: np.ndarray) -> np.ndarray:
        terms = z * (y - np.exp(x @ theta))[:, None]
        total = terms.T @ terms
        for lag in range(1, lags + 1):
            cross = (1 - lag / (lags + 1)) * (terms[lag:].T @ terms[:-lag])
            total += cross + cross.T
        return total / n

    def moments(theta: np.ndarray, whitener: np.ndarray) -> np.ndarray:
        return whitener @ ((y - np.exp(x @ theta)) @ z) / n

    def jacobian(theta: np.ndarray, whitener: np.ndarray) -> np.ndarray:
        return whitener @ (z.T @ (x * np.exp(x @ theta)[:, None])) / -n

    theta = least_squares(moments, theta, jacobian, method="lm", args=(whitener,)).x
    whitener = whitener_of(covariance(theta))
    theta = least_squares(moments, theta, jacobian, method="lm", args=(whitener,)).x
    errors = sandwich(jacobian(theta, np.eye(z.shape[1])), whitener, covariance(theta) / n)
    return np.concatenate([theta, errors])


def by_statsmodels(y: np.ndarray, x: np.ndarray, z: np.ndarray, lags: int) -> np.ndarray:
    """With the analytic Jacobian, and a tolerance that reaches the same minimum."""
    from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

    def mean(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.exp(x @ theta)

    def slopes(theta: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
        return x * mean(theta, x)[:, None]

    model = NonlinearIVGMM(y, x, z, mean)
    model.jac_func = slopes
    fit = model.fit(
        np.zeros(x.shape[1]),
        maxiter=2,
        inv_weights=np.eye(z.shape[1]),
        weights_method="hac" if lags else "cov",
        wargs={"centered": False, **({"maxlag": lags} if lags else {})},
        has_optimal_weights=False,
        optim_args={"gtol": 1e-6, "disp": 0},
    )
    return np.concatenate([fit.params, fit.bse])
