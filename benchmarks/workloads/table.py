"""A journal's Monte Carlo table, from a new process to the printed text.

Four estimators of an exponential mean with an endogenous regressor, at three sample sizes and two
strengths of the instruments: 24 studies of 1,000 replications.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.workloads import Case, Peer, load_jgmm, whitener_of

DESIGN = {"n": [100, 250, 1000], "strength": [0.2, 0.4]}
METHODS = ("one-step", "two-step", "iterated", "cue")
TRUTH, START, REPLICATIONS = np.array([0.1, 0.4, 0.2]), np.zeros(3), 1000
_COMPARED = 20  # replications of each cell
_BATCH = 20  # under one `vmap`; with a whole cell, JAX's batched LAPACK hangs on two cores
_MOST_STEPS, _SETTLED = 100, 1e-7  # of the peers' iterated estimator


def sample(normals: Any, strength: float, xp: Any) -> dict[str, Any]:
    z1, z2, z3, w, v, e = normals
    x = strength * (z1 + z2 + z3) + 0.3 * v
    y = xp.exp(TRUTH[0] + TRUTH[1] * x + TRUTH[2] * w) + 0.3 * (0.5 * v + e)
    return {"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "z3": z3}


def peers_normals() -> Iterator[tuple[np.ndarray, float]]:
    """For each cell, those of all its replications, and its strength."""
    random = np.random.default_rng(0)
    for n, strength in itertools.product(*DESIGN.values()):
        yield random.normal(size=(REPLICATIONS, 6, n)), strength


def by_replication(cells: list[Any]) -> np.ndarray:
    """A row for each replication, with the estimates and errors of every cell and method."""
    return np.hstack([np.reshape(each, (len(each), -1)) for each in cells])


def models() -> dict[str, Any]:
    jgmm = load_jgmm()
    import jax.numpy as jnp

    def moment(t: Any, row: Any) -> Any:
        error = row["y"] - jnp.exp(t[0] + t[1] * row["x"] + t[2] * row["w"])
        return error * jnp.array(
            [1, row["w"], row["z1"], row["z2"], row["z3"], row["w"] * row["z1"]]
        )

    return {method: jgmm.GMM(moment, START, method=method) for method in METHODS}


def by_jgmm(design: Any = DESIGN, replications: int = REPLICATIONS) -> Any:
    jgmm, estimators = load_jgmm(), models()
    import jax

    def dgp(key: Any, n: int, strength: float) -> Any:
        return sample(jax.random.normal(key, (6, n)), strength, jax.numpy)

    def run() -> np.ndarray:
        studies = jgmm.monte_carlo(
            estimators, dgp, design=design, truth=TRUTH, replications=replications, progress=False
        )
        return (
            studies.table(["bias", "rmse", "coverage"], parameter="theta[1]").to_frame().to_numpy()
        )

    import pandas  # noqa: F401

    return run


def on_peers_data() -> Any:
    jgmm, estimators = load_jgmm(), models()

    def run() -> np.ndarray:
        sets = [
            sample(x, strength, np) for some, strength in peers_normals() for x in some[:_COMPARED]
        ]
        fits = jgmm.fit_many(estimators, sets, progress=False).values()
        found = np.stack([np.hstack([each.params, each.std_errors]) for each in fits], axis=1)
        return by_replication(np.split(found, len(sets) // _COMPARED))

    return run


def matrices(data: dict[str, Any], xp: Any) -> tuple[Any, Any, Any]:
    one, w = xp.ones(len(data["y"])), data["w"]
    z = [one, w, data["z1"], data["z2"], data["z3"], w * data["z1"]]
    return data["y"], xp.column_stack([one, data["x"], w]), xp.column_stack(z)


def by_scipy() -> Any:
    """Later methods go on from earlier ones, and all but CUE have analytic Jacobians."""
    from scipy.optimize import least_squares

    def fits(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        def covariance(t: np.ndarray) -> np.ndarray:
            terms = z * (y - np.exp(x @ t))[:, None]
            return terms.T @ terms / len(y)

        def root_at(t: np.ndarray) -> np.ndarray:
            return whitener_of(covariance(t))

        def jacobian(t: np.ndarray) -> np.ndarray:
            return -z.T @ (x * np.exp(x @ t)[:, None]) / len(y)

        def step(t: np.ndarray, root: np.ndarray) -> np.ndarray:
            white = root @ z.T / len(y)
            return least_squares(
                lambda t: white @ (y - np.exp(x @ t)), t, lambda t: root @ jacobian(t), method="lm"
            ).x

        def with_errors(t: np.ndarray, root: np.ndarray) -> np.ndarray:
            slopes = root @ jacobian(t)
            bread = np.linalg.solve(slopes.T @ slopes, slopes.T @ root)
            return np.r_[t, np.sqrt(np.diag(bread @ covariance(t) @ bread.T) / len(y))]

        one = step(START, np.eye(6))
        two = iterated = step(one, root := root_at(one))
        for _ in range(_MOST_STEPS):
            last, iterated = iterated, step(iterated, root_at(iterated))
            if abs(iterated - last).max() < _SETTLED:
                break
        cue = least_squares(
            lambda t: root_at(t) @ (z.T @ (y - np.exp(x @ t))) / len(y),
            two,
            method="lm",
            ftol=1e-12,
        ).x
        ends = (one, np.eye(6)), (two, root), (iterated, root_at(iterated)), (cue, root_at(cue))
        return [with_errors(*each) for each in ends]

    return lambda: by_replication(
        [
            [fits(*matrices(sample(each, strength, np), np)) for each in normals]
            for normals, strength in peers_normals()
        ]
    )


def by_optimistix() -> Any:
    """What a JAX user would write: one `jit` of a `vmap` for each sample size."""
    import jax
    import jax.numpy as jnp
    import optimistix

    jax.config.update("jax_enable_x64", True)
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    def fits(normals: Any, strength: Any) -> Any:
        y, x, z = matrices(sample(normals, strength, jnp), jnp)

        def moments(t: Any) -> Any:
            return z.T @ (y - jnp.exp(x @ t)) / len(y)

        def covariance(t: Any) -> Any:
            terms = z * (y - jnp.exp(x @ t))[:, None]
            return terms.T @ terms / len(y)

        def root_at(t: Any) -> Any:
            return jnp.linalg.inv(jnp.linalg.cholesky(covariance(t)))

        def solve(residual: Any, t: Any) -> Any:
            return optimistix.least_squares(lambda t, _: residual(t), solver, t, throw=False).value

        def step(t: Any, root: Any) -> Any:
            return solve(lambda t: root @ moments(t), t)

        def with_errors(t: Any, root: Any) -> Any:
            slopes = root @ jax.jacfwd(moments)(t)
            bread = jnp.linalg.solve(slopes.T @ slopes, slopes.T @ root)
            return jnp.r_[t, jnp.sqrt(jnp.diag(bread @ covariance(t) @ bread.T) / len(y))]

        one = step(jnp.asarray(START), jnp.eye(6))
        two = step(one, root_at(one))
        iterated = jax.lax.while_loop(
            lambda state: (state[0] < _MOST_STEPS) & (abs(state[2] - state[1]).max() >= _SETTLED),
            lambda state: (state[0] + 1, state[2], step(state[2], root_at(state[2]))),
            (0, one, two),
        )[2]
        cue = solve(lambda t: root_at(t) @ moments(t), two)
        roots = jnp.stack([jnp.eye(6), *jax.vmap(root_at)(jnp.stack([one, iterated, cue]))])
        return jax.vmap(with_errors)(jnp.stack([one, two, iterated, cue]), roots)

    program = jax.jit(jax.vmap(fits, (0, None)))

    def cell(normals: np.ndarray, strength: float) -> np.ndarray:
        batches = np.split(normals, REPLICATIONS // _BATCH)
        return np.concatenate([np.asarray(program(each, strength)) for each in batches])

    return lambda: by_replication([cell(*each) for each in peers_normals()])


CASES = [
    Case(
        "journal's table",
        by_jgmm,
        {"SciPy": Peer(by_scipy, floor=1.5), "optimistix": Peer(by_optimistix)},
        comparable=on_peers_data,
        tolerance=1e-4,
        counts_compiling=True,
    )
]
