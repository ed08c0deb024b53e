"""A regression with firm and year effects, clustered by firm, on a million rows."""

from typing import Any

import numpy as np

from benchmarks.workloads import Case, Peer, load_jgmm

NAMES = ["x1", "x2"]


def table(rows: int = 1_000_000, firms: int = 100_000, years: int = 20) -> Any:
    import pandas as pd

    random = np.random.default_rng(0)
    firm, year = random.integers(firms, size=rows), random.integers(years, size=rows)
    effect = random.normal(size=firms)[firm] + random.normal(size=years)[year]
    x1, x2 = 0.5 * effect + random.normal(size=(2, rows))
    y = x1 - 2 * x2 + effect + random.normal(size=rows)
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "firm": firm, "year": year})


def ours() -> Any:
    jgmm, data = load_jgmm(), table()

    def fit() -> np.ndarray:
        model = jgmm.LinearIV("y", NAMES, absorb=["firm", "year"], covariance=jgmm.Cluster("firm"))
        result = model.fit(data)
        return np.array([[x[name] for x in (result.params, result.std_errors) for name in NAMES]])

    return fit


def by_linearmodels() -> Any:
    from linearmodels.iv import AbsorbingLS

    data = table()

    def fit() -> np.ndarray:
        model = AbsorbingLS(data.y, data[NAMES], absorb=data[["firm", "year"]].astype("category"))
        result = model.fit(cov_type="clustered", clusters=data.firm)
        return np.concatenate([result.params, result.std_errors])[None]

    return fit


def by_pyfixest() -> Any:
    import pyfixest

    data = table()

    def fit() -> np.ndarray:
        result = pyfixest.feols("y ~ x1 + x2 | firm + year", data, vcov={"CRV1": "firm"})
        return np.concatenate([result.coef(), result.se()])[None]

    return fit


CASES = [
    Case(
        "fixed effects",
        ours,
        {"linearmodels": Peer(by_linearmodels, floor=4.0), "pyfixest": Peer(by_pyfixest)},
        counts_compiling=True,
    )
]
