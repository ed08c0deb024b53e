"""What `--bench` times. Each workload is written twice: for jgmm, and as a loop in NumPy.

The loops are what a careful user would write. They have analytic Jacobians, work on whole arrays
of rows or draws, and start from the same values as jgmm.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jgmm
from jgmm.execution.compilation import compiled_off_the_cpu

_MOST_STEPS, _SETTLED = 100, 1e-9  # of the loops' solver, and the step at which it ends
_PERIODS = 200
_SMM_TRUTH, _SMM_START = np.array([0.6, 1.0]), np.array([0.4, 0.8])

Linearize = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # gives g and its Jacobian


class Workload(NamedTuple):
    """Both functions give estimates and then standard errors, stacked on a first axis."""

    name: str
    by_jgmm: Callable[[], np.ndarray]  # with NaN for a fit that did not converge
    by_numpy: Callable[[], np.ndarray]


def _numbers(found: Any) -> np.ndarray:
    is_converged = np.asarray(found.converged)[..., None]
    return np.where(is_converged, np.array([found.params, found.std_errors], float), np.nan)


def _gauss_newton(linearize: Linearize, theta: np.ndarray, weight: np.ndarray) -> np.ndarray:
    for _ in range(_MOST_STEPS):
        moments, jacobian = linearize(theta)
        step = _bread(jacobian, weight) @ moments
        theta = theta - step
        if abs(step).max() < _SETTLED:
            break
    return theta


def _bread(jacobian: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)


def _with_errors(
    linearize: Linearize, theta: np.ndarray, weight: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Add the sandwich errors, given the `variance` of the mean moments."""
    bread = _bread(linearize(theta)[1], weight)
    return np.array([theta, np.diag(bread @ variance @ bread.T) ** 0.5])


def _exponential_mean(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Two-step GMM on E[z (y - exp(x'b))] = 0, from an identity weight."""

    def linearize(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(x @ theta)
        return z.T @ (y - mean) / len(y), -z.T @ (x * mean[:, None]) / len(y)

    def variance(theta: np.ndarray) -> np.ndarray:
        terms = z * (y - np.exp(x @ theta))[:, None]
        return terms.T @ terms / len(y) ** 2

    first = _gauss_newton(linearize, np.zeros(x.shape[1]), np.eye(z.shape[1]))
    theta = _gauss_newton(linearize, first, weight := np.linalg.inv(variance(first)))
    return _with_errors(linearize, theta, weight, variance(theta))


def gmm_study(replications: int = 4000, rows: int = 500) -> Workload:
    """An exponential mean with an endogenous regressor."""
    normals = np.random.default_rng(2).normal(size=(replications, rows, 6))
    ones, shared, noise = np.ones((replications, rows, 1)), normals[..., 4], normals[..., 5]
    regressor = 0.4 * normals[..., 1:4].sum(axis=-1) + 0.3 * shared
    x = np.concatenate([ones, regressor[..., None], normals[..., :1]], axis=-1)
    y = np.exp(x @ [0.1, 0.4, 0.2]) + 0.3 * (0.5 * shared + noise)
    data = {"y": y, "x": x, "z": np.concatenate([ones, normals[..., :4]], axis=-1)}
    model = jgmm.GMM(lambda b, row: (row["y"] - jnp.exp(row["x"] @ b)) * row["z"], np.zeros(3))
    return Workload(
        f"GMM study, {replications:,} fits",
        lambda: _numbers(jgmm.fit_many(model, data, progress=False)),
        lambda: np.stack(list(map(_exponential_mean, *data.values())), axis=1),
    )


def _paths(theta: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Simulate x' = a tanh(x) + b e from zero. Each period has x and its slopes in a and b."""
    paths = np.zeros((len(shocks) + 1, 3, shocks.shape[1]))
    for last, new, shock in zip(paths[:-1], paths[1:], shocks, strict=True):
        bent = np.tanh(last[0])
        new[0] = theta[0] * bent + theta[1] * shock
        np.multiply(theta[0] * (1 - bent * bent), last[1:], out=new[1:])
        new[1] += bent
        new[2] += shock
    return paths


def _statistics(xp: ModuleType, pair: Array | np.ndarray) -> Any:
    """Three products of a value and its lag."""
    product = pair[0] * pair[1]
    return xp.stack([pair[0] * pair[0], product, product * product])


def _matched(shocks: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """SMM at the inverse of the data's own covariance. The `shocks` have periods first."""
    terms = _statistics(np, pairs.T)
    target, variance = terms.mean(axis=1), np.cov(terms, ddof=0) / len(pairs)

    def linearize(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        paths = _paths(theta, shocks)
        x, lag = paths[1:, 0], paths[:-1, 0]
        product, of_x, of_lag = x * lag, paths[1:, 1:], paths[:-1, 1:]
        against = functools.partial(np.einsum, "td,tpd->p")
        jacobian = [
            2 * against(x, of_x),
            against(lag, of_x) + against(x, of_lag),
            2 * (against(product * lag, of_x) + against(product * x, of_lag)),
        ]
        sums = np.array([np.vdot(x, x), product.sum(), np.vdot(product, product)])
        return sums / x.size - target, np.array(jacobian) / x.size

    theta = _gauss_newton(linearize, _SMM_START, weight := np.linalg.inv(variance))
    return _with_errors(linearize, theta, weight, variance * (1 + 1 / shocks.shape[1]))


def _autoregression(draws: int, samples: int) -> tuple[jgmm.SMM, np.ndarray, np.ndarray]:
    """Give the model, its shocks with periods first, and data sets of each value with its lag."""

    def step(p: Array, lag: Array, shock: Array) -> tuple[Array, Array]:
        x = p[0] * jnp.tanh(lag) + p[1] * shock
        return x, jnp.stack([x, lag])

    random = np.random.default_rng(3)
    shocks = random.normal(size=(_PERIODS, draws))
    series = _paths(_SMM_TRUTH, random.normal(size=(_PERIODS, samples)))[:, 0].T
    model = jgmm.SMM(
        jgmm.Markov(step, 0.0),
        jgmm.Averages(lambda window: _statistics(jnp, window[0])),
        _SMM_START,
        shocks=shocks.T,
        covariance=jgmm.Robust(),
    )
    return model, shocks, np.stack([series[:, 1:], series[:, :-1]], axis=-1)


def smm_study(replications: int = 300, draws: int = 20) -> Workload:
    """A nonlinear autoregression. All replications have the same shocks, so NumPy can have them."""
    model, shocks, data = _autoregression(draws, replications)
    return Workload(
        f"SMM study, {replications:,} fits",
        lambda: _numbers(jgmm.fit_many(model, data, key=None, progress=False)),
        lambda: np.stack([_matched(shocks, each) for each in data], axis=1),
    )


def smm_fit(draws: int = 5000) -> Workload:
    model, shocks, (data,) = _autoregression(draws, 1)
    return Workload(
        f"SMM fit, {draws:,} draws",
        lambda: _numbers(model.fit(data, progress=False)),
        lambda: _matched(shocks, data),
    )


def hac_sum(rows: int = 200_000, lags: int = 50) -> Workload:
    """The Newey-West covariance of 20 series."""
    noise = np.random.default_rng(4).normal(size=(rows + 1, 20))
    series, kernel = noise[1:] + 0.5 * noise[:-1], jgmm.HAC("bartlett", lags=lags)

    def with_errors(matrix: np.ndarray) -> np.ndarray:
        """An entry's variance is about 2/3 S_ii S_jj bandwidth / n (Andrews 1991)."""
        scales = np.diag(matrix)
        return np.array([matrix, (np.outer(scales, scales) * 2 / 3 * (lags + 1) / rows) ** 0.5])

    def by_numpy() -> np.ndarray:
        total = series.T @ series
        for lag in range(1, lags + 1):
            product = series[lag:].T @ series[:-lag]
            total += (1 - lag / (lags + 1)) * (product + product.T)
        return with_errors(total / rows)

    def by_jgmm() -> np.ndarray:
        """Unless it is compiled, the host does the sum whatever the device."""
        covariance = compiled_off_the_cpu(jgmm.long_run_covariance)
        return with_errors(np.asarray(covariance(series, spec=kernel), float))

    return Workload(f"HAC sum, {rows:,} rows", by_jgmm, by_numpy)


WORKLOADS: tuple[Callable[[], Workload], ...] = (gmm_study, smm_study, smm_fit, hac_sum)
