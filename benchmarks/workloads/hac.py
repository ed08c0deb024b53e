"""Long-run covariances of 20 series."""

import functools
from typing import Any

import numpy as np

from benchmarks.workloads import Case, Peer, load_jgmm


def series(n: int) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(n + 1, 20))
    return noise[1:] + 0.5 * noise[:-1]


def ours(kernel: str, n: int, bandwidth: float) -> Any:
    jgmm, x = load_jgmm(), series(n)
    return lambda: jgmm.long_run_covariance(x, jgmm.HAC(kernel, bandwidth=bandwidth)).reshape(1, -1)


def by_arch(kernel: str, n: int, bandwidth: float) -> Any:
    from arch.covariance import kernel as kernels

    estimator, x = getattr(kernels, kernel), series(n)
    return lambda: estimator(x, bandwidth=bandwidth, center=False).cov.long_run.reshape(1, -1)


_partial = functools.partial
CASES = [
    Case(
        "HAC, Bartlett",
        _partial(ours, "bartlett", 100_000, 51),
        {"arch": Peer(_partial(by_arch, "Bartlett", 100_000, 50), floor=15)},
        tolerance=1e-9,
    ),
    Case(
        "HAC, quadratic spectral",
        _partial(ours, "qs", 20_000, 10),
        {"arch": Peer(_partial(by_arch, "QuadraticSpectral", 20_000, 10), floor=360)},
        tolerance=1e-9,
    ),
]
