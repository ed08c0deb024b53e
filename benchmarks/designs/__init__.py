"""Five Monte Carlo designs from the literature, each beside a loop in NumPy and SciPy on one core.

They follow the papers in outline, so their figures are not the published ones. Each module has:

- `DESIGN` and `REPLICATIONS`, which are the study's options, and the `PARAMETER` that is compared;
- `study(jgmm, replications)`, which gives `Studies` that begin with the loop's estimator;
- `replicate(random, **cell)`, one turn of the loop, which gives an estimate and its error.
"""

import functools
import importlib
import itertools
import statistics
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from benchmarks.measure import duration, measure, print_header, print_row, ratio_text
from benchmarks.workloads import load_jgmm

NAMES = [
    f"design: {name}"
    for name in (
        "moving_average",
        "volatility_gmm",
        "volatility_smm",
        "panel_probit",
        "common_variance",
    )
]
# With compiling counted. Those below 0.5, and below 1.7 for the geometric mean, are three quarters
# of what was measured.
FLOORS = dict.fromkeys(NAMES, 0.5) | {"design: common_variance": 0.3}
MEAN_FLOOR = 1.0
_THINNING = 10  # the loop runs one in so many replications, and its time is scaled up
_MOST_GAP = 4.5  # between the medians of the two sides, in their Monte Carlo errors
_ERROR_SLACK = 0.1  # of a standard error, since the two sides take slopes and S in their own ways
_MEDIAN_ERROR = 0.93  # of a normal sample's median, in interquartile ranges over the root of n


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name.partition(': ')[2]}")


def _cells(design: ModuleType) -> list[dict[str, Any]]:
    combinations = itertools.product(*design.DESIGN.values())
    return [dict(zip(design.DESIGN, each, strict=True)) for each in combinations]


def by_jgmm(name: str, replications: int) -> Callable[[], np.ndarray]:
    """Like `by_loop`, its call gives an array of cells x replications x (estimate, error)."""
    jgmm, design = load_jgmm(), _module(name)
    warnings.simplefilter("ignore", jgmm.JgmmWarning)

    def call() -> np.ndarray:
        studies = list(design.study(jgmm, replications).values())[: len(_cells(design))]
        pairs = [(x.params[design.PARAMETER], x.std_errors[design.PARAMETER]) for x in studies]
        return np.swapaxes(pairs, 1, 2)

    return call


def by_loop(name: str, replications: int) -> Callable[[], np.ndarray]:
    design = _module(name)

    def call() -> np.ndarray:
        random, turns = np.random.default_rng(0), range(replications)
        return np.array([[design.replicate(random, **x) for _ in turns] for x in _cells(design)])

    return call


def largest_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The sides draw their own data, so their medians are compared, in Monte Carlo errors."""
    low, middle, high = np.nanpercentile(ours, [25, 50, 75], axis=1)
    noise = _MEDIAN_ERROR * (high - low) * (1 / ours.shape[1] + 1 / theirs.shape[1]) ** 0.5
    gaps = abs(middle - np.median(theirs, axis=1)) - [0, _ERROR_SLACK] * middle
    return float((gaps / noise).max())


def compare(names: list[str], replications: int | None = None) -> list[str]:
    """Print a row for each design, and return what falls short."""
    print_header("Workload", "jgmm", "loop", "ratio", "floor", "once warm", "failed", "median gap")
    ratios, faults = [], []
    for name in names:
        count = replications or _module(name).REPLICATIONS
        turns = -(-count // _THINNING)
        ours = measure(functools.partial(by_jgmm, name, count))
        theirs = measure(functools.partial(by_loop, name, turns), one_core=True, repeats=False)
        loop, gap = theirs.first * count / turns, largest_gap(ours.estimates, theirs.estimates)
        ratios.append(loop / ours.first)
        times = duration(ours.first), duration(loop), ratio_text(ratios[-1]), f"{FLOORS[name]}x"
        failed = np.isnan(ours.estimates[..., 0]).mean()
        print_row(name, *times, ratio_text(loop / ours.best), f"{failed:.1%}", f"{gap:.1f}")
        faults += [f"{name}: below the floor against its loop"] * (ratios[-1] < FLOORS[name])
        faults += [f"{name}: the estimates differ from its loop's"] * (not gap <= _MOST_GAP)
    if names == NAMES:
        mean = statistics.geometric_mean(ratios)
        print_row("geometric mean", "", "", ratio_text(mean), f"{MEAN_FLOOR}x", "", "", "")
        faults += ["designs: the geometric mean is below its floor"] * (mean < MEAN_FLOOR)
    return faults
