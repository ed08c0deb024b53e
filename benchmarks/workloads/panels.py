"""Two-step difference and system GMM with their tests, from a long table."""

import contextlib
import functools
import io
from typing import Any

import numpy as np

from benchmarks.workloads import Case, Peer, load_jgmm

NAMES = ("L1.y", "x")


def table(units: int, periods: int = 10) -> Any:
    import pandas as pd

    random = np.random.default_rng(0)
    effect, (y, x) = random.normal(size=units), np.zeros((2, periods + 30, units))
    for t in range(1, len(y)):
        x[t] = 0.5 * x[t - 1] + 0.3 * effect + random.normal(size=units)
        y[t] = 0.6 * y[t - 1] + x[t] + effect + random.normal(size=units)
    labels = {"id": np.repeat(np.arange(units), periods), "t": np.tile(np.arange(periods), units)}
    return pd.DataFrame({**labels, "y": y[30:].T.ravel(), "x": x[30:].T.ravel()})


def ours(system: bool, units: int = 20_000) -> Any:
    jgmm, data = load_jgmm(), table(units)
    lags = {"y": (2, None), "x": (1, None)}

    def fit() -> np.ndarray:
        model = jgmm.DynamicPanel(
            "y", {"y": 1, "x": 0}, gmm=lags, unit="id", time="t", system=system
        )
        result = model.fit(data)
        result.summary()  # for the tests, which the peer always computes
        return np.array(
            [[each[name] for each in (result.params, result.std_errors) for name in NAMES]]
        )

    return fit


def by_pydynpd(system: bool) -> Any:
    from pydynpd import regression, specification_tests

    # pydynpd 0.2.2 needs in1d, and 1 x 1 arrays to pass for numbers, which NumPy 2.4 has ended.
    vars(np).setdefault("in1d", np.isin)
    specification_tests.float = lambda matrix: np.asarray(matrix).item()
    specification_tests.math = np
    data, command = (
        table(20_000),
        "y L1.y x | gmm(y, 2:.) gmm(x, 1:.)" + " | nolevel" * (not system),
    )

    def fit() -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):
            found = regression.abond(command, data.copy(), ["id", "t"]).models[0].regression_table
        return np.concatenate([found["coefficient"][:2], found["std_err"][:2]])[None]

    return fit


CASES = [
    Case(
        f"panel, {name} GMM",
        functools.partial(ours, system),
        {"pydynpd": Peer(functools.partial(by_pydynpd, system), floor=floor)},
        counts_compiling=True,
    )
    for name, system, floor in (("difference", False, 4.9), ("system", True, 9.7))
]
