"""Time one contender in a process of its own, so that its memory and compilation are its own."""

import dataclasses
import functools
import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.workloads import Contender

_SECONDS, _LEAST_REPEATS, _TOO_LONG_TO_REPEAT = 2.0, 3, 200.0
_KEEPS_MEMORY = dict.fromkeys(["MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"], str(2**30))


@dataclasses.dataclass(frozen=True)
class Timing:
    first: float
    best: float
    megabytes: float  # the process's peak
    estimates: np.ndarray


def _timed(build: Contender, one_core: bool, repeats: bool) -> Timing:
    call, times = build(), []
    from threadpoolctl import threadpool_limits

    while not times or (repeats and (len(times) <= _LEAST_REPEATS or sum(times[1:]) < _SECONDS)):
        with threadpool_limits(1 if one_core else None):
            began = time.perf_counter()
            estimates = call()
            times.append(time.perf_counter() - began)
        if times[-1] > (_SECONDS if len(times) > 1 else _TOO_LONG_TO_REPEAT):
            break
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    return Timing(times[0], min(times[1:] or times), peak, estimates)


def measure(build: Contender, one_core: bool = False, repeats: bool = True) -> Timing:
    """The first call, and the best of the later ones.

    A loop on `one_core` also keeps the memory that it frees. Otherwise glibc hands large temporary
    arrays back to the system, which on some virtual machines makes NumPy six times as slow.
    """
    allowed = os.sched_getaffinity(0) if one_core and hasattr(os, "sched_getaffinity") else None
    try:
        if allowed:
            os.sched_setaffinity(0, {min(allowed)})  # the new process inherits this
        with (
            mock.patch.dict(os.environ, _KEEPS_MEMORY if one_core else {}),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            return pool.submit(_timed, build, one_core, repeats).result()
    finally:
        if allowed:
            os.sched_setaffinity(0, allowed)


def _devices() -> tuple[str, str]:
    import jax

    devices, cores = jax.local_devices(), os.cpu_count()
    return jax.default_backend(), f"{len(devices)} x {devices[0].device_kind}; {cores} CPU cores"


@functools.cache
def back_end() -> tuple[str, str]:
    """The platform that JAX finds, and its devices. This process must leave them to the others."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_devices).result()


def on_the_cpu(build: Contender) -> Any:
    import jax

    jax.config.update("jax_platforms", "cpu")
    return build()


def duration(seconds: float) -> str:
    unit, size = next(
        each
        for each in (("s", 1), ("ms", 1e-3), ("µs", 1e-6))
        if abs(seconds) >= each[1] or each[0] == "µs"
    )
    return f"{seconds / size:.3g} {unit}"


def ratio_text(ratio: float) -> str:
    return f"{ratio:.{2 if ratio < 1 else 1}f}x"


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
