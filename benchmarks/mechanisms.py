"""What each mechanism for speed gains: `python -m benchmarks.mechanisms [names]`.

Each is switched off in turn, on a workload that it is meant for.
"""

import functools
import os
import sys
import time
from typing import Any

import numpy as np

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
_CASES = [*CASES, *(Case(name, each, {}, counts_compiling=True) for name, each in _OWN.items())]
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
}


def _in_turns(build: Contender, mechanism: str) -> Any:
    """The best times with and without it, in one process since a machine's speed drifts."""
    from jgmm.execution import switches

    call = build()

    def seconds(*without: str) -> float:
        with switches.without(*without):
            began = time.perf_counter()
            call()
            return time.perf_counter() - began

    return lambda: np.min([(seconds(), seconds(mechanism)) for _ in range(1 + _TURNS)], axis=0)


@functools.cache
def _first_call(build: Contender, without: str) -> float:
    os.environ["JGMM_WITHOUT"] = without  # which the new process inherits
    try:
        return measure(build, repeats=False).best
    finally:
        del os.environ["JGMM_WITHOUT"]


if __name__ == "__main__":
    print_header("Mechanism", "workload", "with", "without", "gain")
    for name in sys.argv[1:] or WORKLOADS:
        case = next(each for each in _CASES if each.name == WORKLOADS[name])
        if case.counts_compiling:
            on, off = (_first_call(case.ours, each) for each in ("", name))
        else:
            on, off = measure(
                functools.partial(_in_turns, case.ours, name), repeats=False
            ).estimates
        print_row(name, case.name, duration(on), duration(off), ratio_text(off / on))
