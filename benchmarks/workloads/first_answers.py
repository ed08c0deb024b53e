"""The time from a question to its answer, in a new process, with compiling counted."""

import functools
from typing import Any

import numpy as np

from benchmarks.workloads import Case, Peer, exponential, flatten, gmm_study, load_jgmm
from benchmarks.workloads.gmm_study import INSTRUMENTS, LAGS

# Each edit gives other instruments, so that every one of them has a new trace.
EDITS = (
    lambda z: z,
    lambda z: [*z, z[1] * z[2]],
    lambda z: [*z, z[1] ** 2],
    lambda z: z[:-1],
    lambda z: [*z[:-2], z[-2] + z[-1]],
)
SPECIFICATIONS = (
    (["const", "w", "x"], ["const", "w", "z1", "z2"]),
    (["const", "w", "x"], ["const", *INSTRUMENTS]),
    (["const", "x"], ["const", "z1", "z2", "z3"]),
)


def sample(n: int) -> dict[str, np.ndarray]:
    return {name: each[0] for name, each in gmm_study.data_sets(1, n).items()}


def moment_with(edit: int) -> Any:
    import jax.numpy as jnp

    def moment(p: Any, row: Any) -> Any:
        error = row["y"] - jnp.exp(p["a"] + p["b"] * row["x"] + p["c"] * row["w"])
        return error * jnp.array([1, *EDITS[edit]([row[name] for name in INSTRUMENTS])])

    return moment


def by_jgmm(edits: Any, sizes: Any) -> Any:
    jgmm, samples = load_jgmm(), [sample(n) for n in sizes]

    def fit(edit: int) -> list[np.ndarray]:
        start, covariance = {"a": 0, "b": 0, "c": 0}, jgmm.HAC(lags=LAGS)
        model = jgmm.GMM(moment_with(edit), start, covariance=covariance)
        return [flatten(model.fit(data)) for data in samples]

    return lambda: np.concatenate([fit(edit) for edit in edits])


def by_jit_and_scipy(edits: Any, sizes: Any) -> Any:
    """`jax.jit` of the rows' moments and of G, and the rest in NumPy and SciPy."""
    import jax
    import scipy.optimize  # noqa: F401

    jax.config.update("jax_enable_x64", True)
    samples = [sample(n) for n in sizes]

    def fit(edit: int) -> list[np.ndarray]:
        def rows(theta: Any, data: Any) -> Any:
            params = dict(zip("abc", theta, strict=True))
            return jax.vmap(moment_with(edit), (None, 0))(params, data)

        moments = jax.jit(rows)
        jacobian = jax.jit(jax.jacfwd(lambda *both: rows(*both).mean(axis=0)))

        def on(data: Any) -> np.ndarray:
            return exponential.two_step(
                lambda theta: np.asarray(moments(theta, data)),
                lambda theta: np.asarray(moments(theta, data)).mean(axis=0),
                lambda theta: np.asarray(jacobian(theta, data)),
                3,
                LAGS,
            )

        return list(map(on, samples))

    return lambda: np.concatenate([fit(edit) for edit in edits])


def linear_fits(library: str) -> Any:
    import pandas as pd

    frame = pd.DataFrame({**sample(20_000), "const": 1.0})
    if library == "jgmm":
        jgmm = load_jgmm()
        return lambda: np.concatenate(
            [flatten(jgmm.LinearIV("y", x, z).fit(frame)) for x, z in SPECIFICATIONS]
        )[None]
    from linearmodels.iv import IVGMM

    def fit(x: list[str], z: list[str]) -> np.ndarray:
        excluded = [name for name in z if name not in x]
        found = IVGMM(frame["y"], frame[x[:-1]], frame["x"], frame[excluded]).fit()
        return np.concatenate([found.params, found.std_errors])

    return lambda: np.concatenate([fit(x, z) for x, z in SPECIFICATIONS])[None]


_partial = functools.partial


def _against_jit(name: str, floor: float, *task: Any) -> Case:
    peers = {"jit + SciPy": Peer(_partial(by_jit_and_scipy, *task), floor=floor)}
    return Case(name, _partial(by_jgmm, *task), peers, tolerance=1e-4, counts_compiling=True)


CASES = [
    _against_jit("five edits", 1.05, range(len(EDITS)), [500]),
    _against_jit("twenty lengths", 5.6, [0], range(400, 600, 10)),
    Case(
        "three linear models",
        _partial(linear_fits, "jgmm"),
        {"linearmodels": Peer(_partial(linear_fits, "linearmodels"), floor=1.2)},
        counts_compiling=True,
    ),
    Case(
        "later fit",
        _partial(gmm_study.loop_over_fit, 64),
        {"statsmodels": Peer(_partial(gmm_study.peer_fits, "statsmodels", 64), 64, 0.15)},
        fits=64,
        tolerance=1e-4,
        takes_turns=True,
    ),
]
