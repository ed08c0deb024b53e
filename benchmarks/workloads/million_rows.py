"""Two-step GMM on a million rows, with 10 parameters and 20 instruments."""

import functools
from typing import Any

import numpy as np

from benchmarks.workloads import Case, Peer, exponential, flatten, load_jgmm, whitener_of


def arrays(is_linear: bool, n: int = 10**6, k: int = 10, m: int = 20) -> tuple[np.ndarray, ...]:
    random = np.random.default_rng(0)
    z, shared = random.normal(size=(n, m)), random.normal(size=n)
    z[:, 0] = 1
    x = z[:, :k].copy()
    x[:, -1] = z[:, k - 1 :].sum(axis=1) / m**0.5 + 0.5 * shared
    index = x @ np.linspace(0.2, -0.2, k) * (10 / k) ** 0.5
    return (
        (index if is_linear else np.exp(index)) + 0.5 * shared + 0.5 * random.normal(size=n),
        x,
        z,
    )


def ours(kind: str, **sizes: int) -> Any:
    jgmm = load_jgmm()
    import jax.numpy as jnp

    data = dict(zip("yxz", arrays(kind == "LinearIV", **sizes), strict=True))
    start = np.zeros(data["x"].shape[1])

    def residual(b: Any, row: Any) -> Any:
        return row["y"] - jnp.exp(row["x"] @ b)

    if kind == "LinearIV":
        linear = jgmm.LinearIV("y", ["x"], ["z"])
        return lambda: np.concatenate([(fit := linear.fit(data)).params["x"], fit.std_errors["x"]])[
            None
        ]
    model = (
        jgmm.IV(residual, ["z"], start)
        if kind == "IV"
        else jgmm.GMM(lambda b, row: residual(b, row) * row["z"], start)
    )
    return lambda: flatten(model.fit(data))[None]


def scipy_fit(starts_at_2sls: bool) -> Any:
    y, x, z = arrays(False)

    def fit() -> np.ndarray:
        first = whitener_of(z.T @ z / len(z)) if starts_at_2sls else np.eye(z.shape[1])
        return exponential.by_scipy(y, x, z, 0, first)[None]

    return fit


def statsmodels_fit() -> Any:
    y, x, z = arrays(False)
    return lambda: exponential.by_statsmodels(y, x, z, 0)[None]


def linear_fit(library: str) -> Any:
    y, x, z = arrays(True)
    k = x.shape[1]

    def fit() -> np.ndarray:
        if library == "linearmodels":
            from linearmodels.iv import IVGMM

            found = IVGMM(y, x[:, :-1], x[:, -1:], z[:, k - 1 :]).fit()
            return np.concatenate([found.params, found.std_errors])[None]
        from statsmodels.sandbox.regression.gmm import LinearIVGMM

        found = LinearIVGMM(y, x, z).fit(np.zeros(k), maxiter=2, wargs={"centered": False})
        return np.concatenate([found.params, found.bse])[None]

    return fit


_partial = functools.partial
CASES = [
    Case(
        "million rows, GMM",
        _partial(ours, "GMM"),
        {
            "statsmodels": Peer(statsmodels_fit, floor=12),
            "SciPy": Peer(_partial(scipy_fit, False), floor=2.0),
        },
        tolerance=1e-4,
    ),
    Case(
        "million rows, IV",
        _partial(ours, "IV"),
        {"SciPy": Peer(_partial(scipy_fit, True), floor=1.7)},
    ),
    Case(
        "million rows, LinearIV",
        _partial(ours, "LinearIV"),
        {
            "statsmodels": Peer(_partial(linear_fit, "statsmodels"), floor=2.1),
            "linearmodels": Peer(_partial(linear_fit, "linearmodels")),
        },
    ),
]
