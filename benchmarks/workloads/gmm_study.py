"""Monte Carlo studies of GMM, with and without compiling."""

import functools
from typing import Any

import numpy as np

from benchmarks.workloads import Case, Peer, exponential, flatten, load_jgmm

INSTRUMENTS = ("w", "z1", "z2", "z3", "z4")
LAGS = 4


def columns(normals: Any, xp: Any) -> dict[str, Any]:
    w, shared, noise, *z = normals
    x = 0.3 * sum(z) + 0.5 * shared
    y = xp.exp(0.2 + 0.3 * x - 0.2 * w) + 0.5 * shared + 0.5 * noise
    return {"y": y, "x": x, **dict(zip(INSTRUMENTS, (w, *z), strict=True))}


def data_sets(count: int, n: int = 500) -> dict[str, np.ndarray]:
    normals = np.random.default_rng(0).normal(size=(count, 7, n)).swapaxes(0, 1)
    return {name: np.ascontiguousarray(each) for name, each in columns(normals, np).items()}


def model(lags: int = LAGS) -> Any:
    jgmm = load_jgmm()
    import jax.numpy as jnp

    def moment(p: Any, row: Any) -> Any:
        error = row["y"] - jnp.exp(p["a"] + p["b"] * row["x"] + p["c"] * row["w"])
        return error * jnp.array([1, *(row[name] for name in INSTRUMENTS)])

    return jgmm.GMM(moment, {"a": 0, "b": 0, "c": 0}, covariance=jgmm.HAC(lags=lags))


def study(count: int = 2048, n: int = 500, lags: int = LAGS) -> Any:
    gmm, data, jgmm = model(lags), data_sets(count, n), load_jgmm()
    return lambda: flatten(jgmm.fit_many(gmm, data, progress=False))


def loop_over_fit(count: int) -> Any:
    gmm, data = model(), data_sets(count)
    sets = [{name: each[index] for name, each in data.items()} for index in range(count)]
    return lambda: np.array([flatten(gmm.fit(each)) for each in sets])


def peer_fits(library: str, count: int, n: int = 500, lags: int = LAGS) -> Any:
    import scipy.optimize  # noqa: F401

    data, sets = data_sets(count, n), []
    for index in range(count):
        y, x, *z = (each[index] for each in data.values())
        sets.append(
            (
                y,
                np.column_stack([np.ones_like(y), x, z[0]]),
                np.column_stack([np.ones_like(y), *z]),
                lags,
            )
        )
    if library == "SciPy":
        return lambda: np.array([exponential.by_scipy(*each, np.eye(6)) for each in sets])
    return lambda: np.array([exponential.by_statsmodels(*each) for each in sets])


def shares(count: int, n: int = 500) -> dict[str, np.ndarray]:
    """A share whose mean is logistic in six regressors, with twelve instruments."""
    normals = np.random.default_rng(1).normal(size=(count, n, 14))
    z, shared, noise = normals[..., :12].copy(), normals[..., 12], normals[..., 13]
    z[..., 0] = 1
    x = z[..., :6].copy()
    x[..., 5] = 0.3 * z[..., 5:].sum(axis=-1) + 0.5 * shared
    y = 1 / (1 + np.exp(-x @ np.linspace(0.4, -0.4, 6))) + 0.05 * (shared + noise)
    return {"y": y, "x": x, "z": z}


def larger_study(count: int) -> Any:
    jgmm, data = load_jgmm(), shares(count)
    import jax

    gmm = jgmm.GMM(lambda b, row: (row["y"] - jax.nn.sigmoid(row["x"] @ b)) * row["z"], np.zeros(6))

    def run() -> np.ndarray:
        found = jgmm.fit_many(gmm, data, progress=False)
        return np.hstack([found.params, found.std_errors])

    return run


def larger_by_scipy(count: int) -> Any:
    from scipy.special import expit

    def fit(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        def jacobian(b: np.ndarray) -> np.ndarray:
            mean = expit(x @ b)
            return z.T @ (x * (mean * (mean - 1))[:, None]) / len(y)

        return exponential.two_step(
            lambda b: z * (y - expit(x @ b))[:, None],
            lambda b: (y - expit(x @ b)) @ z / len(y),
            jacobian,
            6,
            0,
        )

    data = shares(count)
    return lambda: np.array([fit(*each) for each in zip(*data.values(), strict=True)])


_partial = functools.partial


def _peer(library: str, count: int, floor: float | None, *sizes: int) -> Peer:
    return Peer(_partial(peer_fits, library, count, *sizes), count, floor)


CASES = [
    Case(
        "GMM study",
        study,
        {"SciPy": _peer("SciPy", 512, 8.1), "statsmodels": _peer("statsmodels", 64, 34)},
        fits=2048,
        tolerance=1e-4,
    ),
    Case(
        "GMM study, 600 rows",
        _partial(study, 2000, 600, 3),
        {"SciPy": _peer("SciPy", 512, 7.6, 600, 3)},
        fits=2000,
        tolerance=1e-4,
    ),
    Case(
        "GMM study, 12 moments",
        _partial(larger_study, 2000),
        {"SciPy": Peer(_partial(larger_by_scipy, 512), 512, 3.4)},
        fits=2000,
        tolerance=1e-4,
    ),
    Case(
        "first study of 100",
        _partial(study, 100),
        {"a loop over fit": Peer(_partial(loop_over_fit, 100), floor=1)},
        counts_compiling=True,
    ),
    Case(
        "first study of 2,000",
        _partial(study, 2000),
        {"SciPy": _peer("SciPy", 2000, 0.31)},
        tolerance=1e-4,
        counts_compiling=True,
    ),
]
