"""What each mechanism for speed gains: `python -m benchmarks.mechanisms [names]`.

Each is switched off in turn, on a workload that it is meant for. Runs with and without it come in
pairs, since a machine's speed drifts, and the range of the pairs shows the noise.
"""

import functools
import os
import sys
import time
from typing import Any

import numpy as np

from benchmarks import designs
from benchmarks.measure import duration, measure, print_header, print_row, ratio_text
from benchmarks.run import CASES
from benchmarks.workloads import Case, Contender, load_jgmm, smm, table

_TURNS = 3


def indirect_inference() -> Any:
    """One fit of an MA(1), whose statistics are those of an auxiliary AR(2)."""
    jgmm = load_jgmm()
    import jax.numpy as jnp

    def statistics(y: Any) -> Any:
        data = {"y": y[2:], "lags": jnp.stack([y[1:-1], y[:-2]], 1)}
        return jgmm.LinearIV("y", ["lags"]).estimate(data).params

    shocks = np.random.default_rng(0).normal(size=1001)
    model = jgmm.SMM(lambda b, e: e[1:] + b * e[:-1], statistics, 0.1, shocks=1001, draws=20)
    return lambda: model.fit(shocks[1:] + 0.5 * shocks[:-1]).params


def simulated_design() -> Any:
    """SMM at three lengths and three numbers of draws, with 200 replications of each."""

    def model(n: int, draws: int) -> Any:
        return smm.model(smm.BEND, True, shocks=(n, 2), draws=draws, covariance_draws=smm.SAMPLES)

    jgmm, design = load_jgmm(), {"n": [400, 600, 1000], "draws": [5, 10, 50]}
    run = functools.partial(jgmm.monte_carlo, truth=smm.TRUTH, replications=200, progress=False)
    return lambda: np.array([each.params["rho"] for each in run(model, design=design).values()])


def _design(sizes: list[int], strengths: list[float]) -> Contender:
    return functools.partial(table.by_jgmm, {"n": sizes, "strength": strengths}, 50)


_OWN = {
    "indirect inference": indirect_inference,
    "nine cells of SMM": simulated_design,
    "five sizes": _design([100, 200, 300, 500, 1000], [0.2]),
    "twenty strengths": _design([250], [0.2 + each / 50 for each in range(20)]),
}
_REPLICATIONS = dict(zip(designs.NAMES, [200, 200, 50, 40], strict=False))  # a second or two
_CASES = [
    *CASES,
    *(Case(name, each, {}, counts_compiling=True) for name, each in _OWN.items()),
    *(Case(x, functools.partial(designs.by_jgmm, x, n), {}) for x, n in _REPLICATIONS.items()),
]
WORKLOADS = {
    "fusion": "GMM study",
    "running-sums": "SMM study, stored",
    "unrolling": "5,000 draws, streamed",
    "random-bits": "SMM study, stored",
    "xla-options": "GMM study",
    "thinning": "million rows, IV",
    "shared-draws": "indirect inference",
    "numpy-sums": "five edits",
    "compile-ahead": "journal's table",
    "shared-methods": "journal's table",
    "padding": "five sizes",
    "families": "nine cells of SMM",
    "lifted-numbers": "twenty strengths",
    "short-studies": "first study of 100",
    "small-algebra": "design: moving_average",
    "separation": "design: volatility_gmm",
    "long-paths": "design: volatility_smm",
    "single-draws": "design: panel_probit",
}


def _in_turns(build: Contender, mechanism: str) -> Any:
    """The times of pairs of runs in one process, after a pair that compiles."""
    from jgmm.execution import switches

    call = build()

    def seconds(*without: str) -> float:
        with switches.without(*without):
            began = time.perf_counter()
            call()
            return time.perf_counter() - began

    return lambda: np.array([(seconds(), seconds(mechanism)) for _ in range(1 + _TURNS)][1:])


def _first_call(build: Contender, without: str) -> float:
    os.environ["JGMM_WITHOUT"] = without  # which the new process inherits
    try:
        return measure(build, repeats=False).best
    finally:
        del os.environ["JGMM_WITHOUT"]


def _pairs(mechanism: str) -> np.ndarray:
    case = next(each for each in _CASES if each.name == WORKLOADS[mechanism])
    if case.counts_compiling:
        return np.array(
            [[_first_call(case.ours, x) for x in ("", mechanism)] for _ in range(_TURNS)]
        )
    return measure(functools.partial(_in_turns, case.ours, mechanism), repeats=False).estimates


if __name__ == "__main__":
    print_header("Mechanism", "workload", "with", "without", "gain", "least", "most")
    for name in sys.argv[1:] or WORKLOADS:
        times = _pairs(name)
        gains = np.percentile(times[:, 1] / times[:, 0], [50, 0, 100])
        medians = map(duration, np.median(times, axis=0))
        print_row(name, WORKLOADS[name], *medians, *map(ratio_text, gains))
