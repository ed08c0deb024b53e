"""Hold a few fits on the device to closed forms in NumPy, and to the same fits on the CPU."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jgmm

# For each kind of device, the context in which jgmm runs there. The CPU comes first.
Places = dict[str, Callable[[], AbstractContextManager[object]]]

_ROWS, _REPLICATIONS, _ROWS_OF_EACH = 200_000, 2000, 500
_DRAWS, _PERIODS, _PERSISTENCE = 1000, 500, 0.5
_LINE = "{:<26}{:<6}{:>9}{:>9}{:>10}{:>10}  {}"


class _Job(NamedTuple):
    name: str
    run: Callable[[], Any]
    expected: np.ndarray  # the estimates and then their errors, from NumPy alone


class _Run(NamedTuple):
    numbers: np.ndarray
    converged: bool
    first: float  # seconds, with compiling
    again: float


def _linear_data(*shape: int) -> dict[str, np.ndarray]:
    normals = np.random.default_rng(0).normal(size=(*shape, 5))
    shared, noise, ones = normals[..., 0], normals[..., 1], np.ones((*shape, 1))
    x = normals[..., 2:].sum(axis=-1) + shared
    return {
        "y": 1 + 2 * x + (shared + noise) * (1 + abs(normals[..., 2]) / 2),
        "x": np.concatenate([ones, x[..., None]], axis=-1),
        "z": np.concatenate([ones, normals[..., 2:]], axis=-1),
    }


def _two_step(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Linear GMM from an identity weight, with sandwich errors (Hansen 1982)."""
    slopes, target, weight = z.mT @ x, z.mT @ y[..., None], np.eye(z.shape[-1])
    for _ in range(2):
        bread = np.linalg.solve(slopes.mT @ weight @ slopes, slopes.mT @ weight)
        terms = z * (y[..., None] - x @ (theta := bread @ target))
        weight = np.linalg.inv(spread := terms.mT @ terms)
    return np.stack([theta[..., 0], np.linalg.diagonal(bread @ spread @ bread.mT) ** 0.5])


def _location_and_scale(y: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """The a and b at which a + b x, with x an AR(1), has the mean and the mean square of y."""
    x = shocks.copy()
    for period in range(1, _PERIODS):
        x[:, period] += _PERSISTENCE * x[:, period - 1]
    scale = y.std() / x.std()
    location = y.mean() - scale * x.mean()
    fitted = location + scale * x
    bread = np.linalg.inv([[1, x.mean()], [2 * fitted.mean(), 2 * (fitted * x).mean()]])
    spread = np.cov([y, y * y], ddof=0) / len(y) * (1 + 1 / _DRAWS)
    return np.array([[location, scale], np.diag(bread @ spread @ bread.T) ** 0.5])


def _jobs() -> list[_Job]:
    def step(p: Array, x: Array, shock: Array) -> tuple[Array, Array]:
        x = _PERSISTENCE * x + shock
        return x, p[0] + p[1] * x

    gmm = jgmm.GMM(lambda b, row: (row["y"] - row["x"] @ b) * row["z"], np.zeros(2))
    one, many = _linear_data(_ROWS), _linear_data(_REPLICATIONS, _ROWS_OF_EACH)
    normals = np.random.default_rng(1).normal(size=(1 + _DRAWS, _PERIODS))
    y, shocks = 1 + 2 * normals[0], normals[1:]
    smm = jgmm.SMM(
        jgmm.Markov(step, 0.0),
        jgmm.Averages(lambda window: jnp.array([window[0], window[0] ** 2])),
        np.array([0.5, 1.0]),
        shocks=shocks,
        covariance=jgmm.Robust(),
    )
    return [
        _Job(f"GMM fit, {_ROWS:,} rows", lambda: gmm.fit(one, progress=False), _two_step(**one)),
        _Job(
            f"GMM study, {_REPLICATIONS:,} fits",
            lambda: jgmm.fit_many(gmm, many, progress=False),
            _two_step(**many),
        ),
        _Job(
            f"SMM fit, {_DRAWS:,} draws",
            lambda: smm.fit(y, progress=False),
            _location_and_scale(y, shocks),
        ),
    ]


def _timed(job: _Job) -> _Run:
    seconds = []
    for _ in range(2):
        began, found = time.perf_counter(), job.run()
        numbers = np.array([found.params, found.std_errors], float)
        seconds.append(time.perf_counter() - began)
    return _Run(numbers, bool(np.all(found.converged)), *seconds)


def _passes(job: _Job, places: Places, tolerance: float) -> bool:
    """Print a line for each place, of which the CPU comes first."""
    verdicts, on_cpu = [], None
    for name, place in places.items():
        try:
            with place():
                run = _timed(job)
        except Exception as error:  # the report is most wanted when something breaks
            print(_LINE.format(job.name, name, *"----", f"ERROR {type(error).__name__}: {error}"))
            verdicts.append(False)
            continue
        others = [job.expected] if on_cpu is None else [job.expected, on_cpu]
        gaps = [np.max(abs(run.numbers - each) / job.expected[1]) for each in others]
        is_close = all(gap <= tolerance for gap in gaps)
        verdict = "MISMATCH" if not is_close else "ok" if run.converged else "NOT CONVERGED"
        times, shown = (f"{x:.3f}" for x in (run.first, run.again)), [f"{x:.0e}" for x in gaps]
        print(_LINE.format(job.name, name, *times, *[*shown, "-"][:2], verdict), flush=True)
        verdicts.append(verdict == "ok")
        on_cpu = run.numbers
    return all(verdicts)


def report(places: Places, tolerance: float) -> bool:
    """Print the table, and say whether every line has passed."""
    print("\n" + _LINE.format("", "on", "first, s", "again, s", "vs NumPy", "vs CPU", "").rstrip())
    verdicts = [_passes(job, places, tolerance) for job in _jobs()]
    print(f"\nGaps are the largest, in standard errors. Up to {tolerance:g} passes.")
    return all(verdicts)
