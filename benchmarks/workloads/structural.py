"""One fit of a structural model with its standard errors, in a new process, compiling counted.

Both sides get the same shocks and the optimal weight. jgmm is given no solver and no width.
"""

import functools
import importlib
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import duration, measure, print_header, print_row, ratio_text
from benchmarks.workloads import load_jgmm

EVALUATIONS_PER_DIMENSION = 20
_NEW_PROCESSES = 3


class Structural(NamedTuple):
    module: str
    width: Any  # of the script's differences, chosen by hand; None for DFO-LS
    floor: float
    is_traced: bool = True
    most_excess: float = 1.0  # of jgmm's criterion over the peer's, on the scale of J


MODELS = {
    "life cycle": Structural("examples.life_cycle", [1e-3, 1e-2], 0.63),
    # On JAX 0.12.2, a third of jgmm's time goes to tracing the derivative rules of `ndtri`.
    "bus engines": Structural("benchmarks.models.bus_engines", 0.03, 0.28),
    # In these two, two fifths of jgmm's time measure the noise of the draws, which no peer does.
    "job search": Structural("examples.job_search", 0.1, 0.38, is_traced=False),
    # DFO-LS spends its whole budget on restarts, and has ended up to 3.9 lower.
    "firms on a grid": Structural("benchmarks.models.firms", None, 1.0, most_excess=5.2),
}


def _task(spec: Structural, seed: int) -> tuple[Any, Any, np.ndarray, np.ndarray, np.ndarray]:
    """The model, its statistics as a vector, those of the data, their covariance, and shocks."""
    import jax

    load_jgmm()
    model, rng = importlib.import_module(spec.module), np.random.default_rng(seed)
    xp = jax.numpy if spec.is_traced else np

    def vector(sample: Any) -> Any:
        found = model.statistics(sample)
        return xp.hstack(list(found.values())) if isinstance(found, dict) else found

    data = model.simulate(model.TRUTH, rng.standard_normal(model.SHOCKS), model.solve(model.TRUTH))
    each = jax.jit(vector) if spec.is_traced else vector
    omega = np.cov(
        [each(data[rows]) for rows in rng.integers(len(data), size=(200, len(data)))], rowvar=False
    )
    shocks = rng.standard_normal((model.DRAWS, *model.SHOCKS))
    return model, vector, np.asarray(each(data)), omega, shocks


def by_jgmm(spec: Structural, seed: int) -> Any:
    jgmm, (model, _, target, omega, shocks) = load_jgmm(), _task(spec, seed)

    def fit() -> np.ndarray:
        result = jgmm.SMM(
            model.simulate,
            model.statistics,
            model.START,
            shocks=shocks,
            solve_model=model.solve,
            jit=spec.is_traced,
            bounds=model.BOUNDS,
            method="one-step",
            initial_weight=np.linalg.inv((1 + 1 / model.DRAWS) * omega),
        ).fit_moments(target, omega)
        criterion = result.history[-1][1] if np.isfinite(result.cov).all() else np.inf
        return np.array([criterion, result.evaluations, len(model.START)])

    return fit


def by_script(spec: Structural, seed: int) -> Any:
    import dfols
    import jax
    from scipy.optimize import least_squares

    model, vector, target, omega, shocks = _task(spec, seed)
    root, calls = np.linalg.inv(np.linalg.cholesky((1 + 1 / model.DRAWS) * omega)), []
    start, bounds = np.array(list(model.START.values())), np.array(list(model.BOUNDS.values())).T
    shocks = jax.numpy.asarray(shocks) if spec.is_traced else shocks

    def whitened(x: Any) -> Any:
        solution = model.solve(p := dict(zip(model.START, x, strict=True)))

        def one(draw: Any) -> Any:
            return vector(model.simulate(p, draw, solution))

        found = jax.lax.map(one, shocks) if spec.is_traced else np.array(list(map(one, shocks)))
        return root @ (target - found.mean(axis=0))

    compiled = jax.jit(whitened) if spec.is_traced else whitened

    def residual(x: np.ndarray) -> np.ndarray:
        calls.append(x)
        return np.asarray(compiled(x))

    def fit() -> np.ndarray:
        if spec.width is None:  # in its mode for noise, which restarts until jgmm's budget is spent
            np.random.seed(seed)
            found = dfols.solve(
                residual,
                start,
                bounds=tuple(bounds),
                scaling_within_bounds=True,
                objfun_has_noise=True,
                maxfun=EVALUATIONS_PER_DIMENSION * (len(start) + 1),
            )
            return np.array([found.obj, len(calls)])
        found = least_squares(
            residual, start, bounds=bounds, diff_step=spec.width, xtol=1e-5, ftol=1e-4
        )
        return np.array([2 * found.cost, len(calls)])

    return fit


def compare(names: list[str]) -> list[str]:
    """Print a row for each model, and return what falls short. Each run has other data."""
    print_header(
        "Workload",
        "jgmm",
        "peer",
        "ratio",
        "floor",
        "evaluations",
        "budget",
        "peer's",
        "criterion less the peer's",
    )
    faults = []
    for name in names:
        spec = MODELS[name]
        runs = [
            [
                measure(functools.partial(side, spec, seed), repeats=False)
                for side in (by_jgmm, by_script)
            ]
            for seed in range(1, 1 + _NEW_PROCESSES)
        ]
        ours, theirs = (np.mean([each.first for each in side]) for side in zip(*runs, strict=True))
        excess = [a.estimates[0] - b.estimates[0] for a, b in runs]
        counts = [[int(each.estimates[1]) for each in side] for side in zip(*runs, strict=True)]
        budget = EVALUATIONS_PER_DIMENSION * (int(runs[0][0].estimates[2]) + 1)
        peer = "DFO-LS" if spec.width is None else "script"
        print_row(
            f"{name}",
            duration(ours),
            f"{peer} {duration(theirs)}",
            ratio_text(theirs / ours),
            f"{spec.floor}x",
            *(", ".join(map(str, each)) for each in (counts[0], [budget], counts[1])),
            ", ".join(f"{each:.1f}" for each in excess),
        )
        checks = {
            "below the floor": theirs / ours < spec.floor,
            "over the budget": max(counts[0]) > budget,
            "a criterion above the peer's, or no standard errors": max(excess) > spec.most_excess,
        }
        faults += [f"{name}: {fault}" for fault, applies in checks.items() if applies]
    return faults
