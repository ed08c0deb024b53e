"""A slow study in plain Python, on two workers against none: `python -m benchmarks.workers`.

Starting the workers is counted.
"""

import functools
import math
import sys
from typing import Any

import numpy as np

from benchmarks.measure import duration, measure, print_header, print_row
from benchmarks.workloads import load_jgmm

NAME, _FLOOR = "slow plain-Python study", 1.6
REPLICATIONS, ROWS, PERIODS = 230, 200, 1500
OFFERS = np.linspace(0.1, 4, 40).tolist()


def reservation_wage(benefit: float) -> float:
    """Of a search model, by backward induction in Python's own loops."""
    wage = benefit
    for _ in range(PERIODS):
        best = sum(wage + math.log1p(math.exp(offer - wage)) for offer in OFFERS) / len(OFFERS)
        wage = 0.5 * benefit + 0.5 * best
    return wage


def moments(benefit: float, wages: np.ndarray, wage: float) -> np.ndarray:
    return wages - wage


def study(workers: int | None) -> Any:
    jgmm = load_jgmm()
    model = jgmm.GMM(moments, 0.5, vectorized=True, jit=False, solve_model=reservation_wage)
    data = reservation_wage(1.0) + np.random.default_rng(0).normal(size=(REPLICATIONS, ROWS))
    return lambda: jgmm.fit_many(model, data, workers=workers).params


def compare() -> bool:
    """Print the table, and say whether the floor is met with the same estimates."""
    alone, shared = (measure(functools.partial(study, x), repeats=False) for x in (None, 2))
    ratio, gap = alone.best / shared.best, abs(alone.estimates - shared.estimates).max()
    print_header("Workload", "workers=2", "no workers", "ratio", "floor", "difference")
    times = duration(shared.best), duration(alone.best), f"{ratio:.2f}x", f"{_FLOOR}x"
    print_row(NAME, *times, f"{gap:.0e}")
    return ratio >= _FLOOR and gap == 0


if __name__ == "__main__":
    sys.exit(not compare())
