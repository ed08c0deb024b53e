"""A Monte Carlo study of SMM, and one fit with thousands of draws.

x_t = rho x / sqrt(1 + bend x^2) + s e_t is observed with noise, and autocovariances are matched.
jgmm's timed runs include drawing their shocks. The peers are handed theirs.
"""

import functools
from typing import Any

import numpy as np

from benchmarks.workloads import Case, Peer, flatten, load_jgmm, sandwich, whitener_of

PERIODS, LAGS, SAMPLES = 500, 4, 50
TRUTH = {"rho": 0.8, "s": 0.6, "noise": 0.7}
START = {"rho": 0.5, "s": 1.0, "noise": 1.0}
BEND = 0.05


def model(bend: float, streamed: bool, **options: Any) -> Any:
    jgmm = load_jgmm()
    import jax
    import jax.numpy as jnp

    def step(p: Any, x: Any, shock: Any) -> Any:
        x = p["rho"] * (x / jnp.sqrt(1 + bend * x**2) if bend else x) + p["s"] * shock[0]
        return x, x + p["noise"] * shock[1]

    def simulate(p: Any, shocks: Any) -> Any:
        return jax.lax.scan(functools.partial(step, p), 0.0, shocks)[1]

    def statistics(y: Any) -> Any:
        return jnp.array([jnp.mean(y[LAGS:] * y[LAGS - j : PERIODS - j]) for j in range(LAGS + 1)])

    if streamed:
        return jgmm.SMM(
            jgmm.Markov(step, 0.0), jgmm.Averages(lambda w: w[0] * w, LAGS), START, **options
        )
    return jgmm.SMM(simulate, statistics, START, **options)


def paths(theta: Any, shocks: np.ndarray, bend: float) -> np.ndarray:
    """`shocks` is 2 x periods x draws if there is a bend, and 2 x draws x periods if not."""
    rho, s, noise = theta
    if not bend:
        from scipy.signal import lfilter

        return (lfilter([s], [1, -rho], shocks[0]) + noise * shocks[1]).T
    path, x = s * shocks[0], 0.0
    for row in path:
        row += rho * x / np.sqrt(1 + bend * x * x)
        x = row
    return path + noise * shocks[1]


def autocovariances(y: np.ndarray) -> np.ndarray:
    sums = [np.einsum("th,th->h", y[LAGS:], y[LAGS - j : PERIODS - j]) for j in range(LAGS + 1)]
    return np.array(sums) / (PERIODS - LAGS)


def problems(bend: float, draws: int, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of a series and its shocks."""
    random, shape = np.random.default_rng(0), lambda h: (2, PERIODS, h) if bend else (2, h, PERIODS)
    return [
        (
            paths(TRUTH.values(), random.normal(size=shape(1)), bend),
            random.normal(size=shape(draws)),
        )
        for _ in range(count)
    ]


def peer_fit(library: str, y: np.ndarray, shocks: np.ndarray, bend: float) -> np.ndarray:
    target, theta, whitener = (
        autocovariances(y)[:, 0],
        np.array(list(START.values())),
        np.eye(LAGS + 1),
    )

    def simulated(theta: np.ndarray) -> np.ndarray:
        return autocovariances(paths(theta, shocks, bend))

    def mean(theta: np.ndarray) -> np.ndarray:
        return simulated(theta).mean(axis=1)

    for step in range(2):
        if library == "SciPy":
            from scipy.optimize import least_squares

            found = least_squares(lambda t, w=whitener: w @ (target - mean(t)), theta, method="lm")
            theta, jacobian = found.x, np.linalg.solve(whitener, found.jac)
        else:
            from estimagic import estimate_msm

            found = estimate_msm(
                mean,
                target,
                np.linalg.inv(whitener.T @ whitener),
                theta,
                {"algorithm": "scipy_ls_lm"},
                weights="optimal",
                jacobian_numdiff_options={"method": "forward"},
            )
            theta, jacobian = found.params, found.jacobian
        samples = simulated(theta)
        covariance = np.cov(samples) * (1 + 1 / samples.shape[1])
        whitener = whitener if step else whitener_of(covariance)
    return np.concatenate([theta, sandwich(jacobian, whitener, covariance)])


def peer_fits(library: str, bend: float, draws: int, count: int) -> Any:
    given = problems(bend, draws, count)
    return lambda: np.array([peer_fit(library, *each, bend) for each in given])


def on_peer_shocks(streamed: bool, bend: float, draws: int, count: int) -> Any:
    def fit(y: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        by_draw = shocks.transpose((2, 1, 0) if bend else (1, 2, 0))
        return flatten(model(bend, streamed, shocks=by_draw).fit(y[:, 0]))

    return lambda: np.array([fit(*each) for each in problems(bend, draws, count)])


def study(streamed: bool, count: int = 256) -> Any:
    smm = model(BEND, streamed, shocks=(PERIODS, 2), draws=50, covariance_draws=SAMPLES)
    return lambda: flatten(
        load_jgmm().monte_carlo(smm, truth=TRUTH, replications=count, progress=False)
    )


def one_fit(streamed: bool, draws: int = 5000) -> Any:
    smm = model(0, streamed, shocks=(PERIODS, 2), draws=draws, covariance_draws=SAMPLES)
    y = problems(0, 1, 1)[0][0][:, 0]
    return lambda: flatten(smm.fit(y))[None]


_partial = functools.partial
_MANY = {name: _partial(peer_fits, name, BEND, 50, 4) for name in ("SciPy", "estimagic")}
_ONE = _partial(peer_fits, "SciPy", 0, 5000, 1)


def _cases(form: str, streamed: bool, floors: tuple[float, float]) -> list[Case]:
    many = {"SciPy": Peer(_MANY["SciPy"], 4, floors[0]), "estimagic": Peer(_MANY["estimagic"], 4)}
    one = {"SciPy": Peer(_ONE, 1, floors[1])}
    return [
        Case(
            f"SMM study, {form}",
            _partial(study, streamed),
            many,
            256,
            _partial(on_peer_shocks, streamed, BEND, 50, 4),
            1e-4,
        ),
        Case(
            f"5,000 draws, {form}",
            _partial(one_fit, streamed),
            one,
            1,
            _partial(on_peer_shocks, streamed, 0, 5000, 1),
            1e-4,
        ),
    ]


CASES = [*_cases("stored", False, (18, 3.4)), *_cases("streamed", True, (19, 2.6))]
