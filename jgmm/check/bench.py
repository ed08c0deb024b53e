"""Time each workload on each device and in each precision, beside its loop in NumPy."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

import jgmm
from jgmm.check.answers import Places
from jgmm.check.workloads import WORKLOADS, Workload

_MOST_REPEATS, _ENOUGH_SECONDS = 3, 2.0  # after which a call is not timed again; judgements
_HEADS = (
    *("workload", "on", "precision", "first, s", "programs", "compiling, s", "again, s"),
    *("vs NumPy", "vs CPU", "gap", "verdict"),
)
_WIDTHS = (21, 5, *map(len, _HEADS[2:-2]), 5, 7)
_LEGEND = """
The first call includes tracing and compiling. "compiling" adds up the compiler's time on all
threads. "again" is the quickest of up to three later calls, from data on the host to results on the
host, and the two ratios say how many times as fast that is. The gap is the largest from NumPy's
answers, in standard errors."""


class _Timing(NamedTuple):
    numbers: np.ndarray
    seconds: float


def _once(run: Callable[[], np.ndarray]) -> _Timing:
    began, numbers = time.perf_counter(), run()
    return _Timing(numbers, time.perf_counter() - began)


def _quickest(run: Callable[[], np.ndarray]) -> _Timing:
    timings = [_once(run)]
    while len(timings) < _MOST_REPEATS and sum(x.seconds for x in timings) < _ENOUGH_SECONDS:
        timings.append(_once(run))
    return min(timings, key=lambda each: each.seconds)


@contextlib.contextmanager
def _compilations() -> Iterator[list[float]]:
    """Yield a list that gets the seconds of each compilation."""
    seconds: list[float] = []

    def listen(event: str, duration_secs: float, **_: str | int) -> None:
        if event.endswith("backend_compile_duration"):
            seconds.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def _print_row(*cells: str) -> None:
    """Print one line of a Markdown table, which also lines up as plain text."""
    padded = (
        cell.rjust(width) if head in _HEADS[3:-1] else cell.ljust(width)
        for cell, width, head in zip(cells, _WIDTHS, _HEADS, strict=True)
    )
    print(f"| {' | '.join(padded)} |", flush=True)


def _passes(
    workload: Workload, loop: _Timing, places: Places, precision: str, tolerance: float
) -> bool:
    """Print a line for each place."""
    verdicts, on_cpu = [], None
    for name, place in places.items():
        try:
            with place():
                with _compilations() as compiling:
                    first = _once(workload.by_jgmm)
                again = _quickest(workload.by_jgmm)
        except Exception as error:  # the report is most wanted when something breaks
            verdicts.append(" ".join(f"ERROR {type(error).__name__}: {error}".split()))
            _print_row(workload.name, name, precision, *"-" * 7, verdicts[-1])
            continue
        gap = np.max([abs(x.numbers - loop.numbers) / loop.numbers[1] for x in (first, again)])
        verdicts.append("ok" if gap <= tolerance else "MISMATCH" if gap > 0 else "NOT CONVERGED")
        _print_row(
            *(workload.name, name, precision, f"{first.seconds:.3f}"),
            *(str(len(compiling)), f"{sum(compiling):.3f}", f"{again.seconds:.3f}"),
            f"{loop.seconds / again.seconds:.1f}x",
            "-" if on_cpu is None else f"{on_cpu / again.seconds:.1f}x",
            *(f"{gap:.0e}", verdicts[-1]),
        )
        on_cpu = again.seconds if name == "cpu" else on_cpu
    return set(verdicts) == {"ok"}


def report(places: Places, tolerances: Mapping[str, float]) -> bool:
    """Print the table for each precision in `tolerances`, and say whether all answers agree."""
    print()
    _print_row(*_HEADS)
    _print_row(*("-" * width for width in _WIDTHS))
    verdicts = []
    for build in WORKLOADS:
        loop = None
        for precision, tolerance in tolerances.items():
            jgmm.set_precision(precision)
            workload = build()
            if loop is None:
                loop = _quickest(workload.by_numpy)
                _print_row(
                    workload.name, "NumPy", "float64", *"---", f"{loop.seconds:.3f}", *"----"
                )
            verdicts.append(_passes(workload, loop, places, precision, tolerance))
    limits = " and ".join(f"{limit:g} in {name}" for name, limit in tolerances.items())
    print(f"{_LEGEND} Up to {limits} passes.")
    return all(verdicts)
