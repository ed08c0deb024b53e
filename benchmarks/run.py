"""Run the workloads beside their peers: `python -m benchmarks.run [words]`.

Words choose the workloads whose names hold any of them, as in `study` or `"later fit"`.
"""

import functools
import math
import platform
import sys
from importlib.metadata import version

import numpy as np

from benchmarks import designs, scripts, workers
from benchmarks.measure import (
    Timing,
    back_end,
    duration,
    measure,
    on_the_cpu,
    print_header,
    print_row,
    ratio_text,
)
from benchmarks.workloads import (
    Case,
    Contender,
    first_answers,
    fixed_effects,
    gmm_study,
    hac,
    million_rows,
    panels,
    smm,
    structural,
    table,
)

CASES = [
    case
    for each in (table, first_answers, panels, fixed_effects, gmm_study, smm, million_rows, hac)
    for case in each.CASES
]
_NEW_PROCESSES = 3
_PACKAGES = (
    "jax",
    "numpy",
    "scipy",
    "statsmodels",
    "linearmodels",
    "optimagic",
    "optimistix",
    "arch",
    "DFO-LS",
    "pydynpd",
    "pyfixest",
)


def disagreement(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest difference in an estimate or an error, over the largest estimate."""
    count = min(len(ours), len(theirs))
    return float(np.abs(ours[:count] - theirs[:count]).max() / np.nanmax(np.abs(theirs)))


@functools.cache
def best_of(build: Contender) -> Timing:
    """BLAS threads help some peers and hinder others, so each gets the better of the two."""
    return min((measure(build, one_core) for one_core in (False, True)), key=lambda each: each.best)


def compare(case: Case) -> list[str]:
    """Print a row for each peer, and return what falls short."""
    ours, faults = measure(case.ours), []
    estimates = comparable(case, ours)
    faults += unlike_the_cpu(case, ours)
    each, compiling = ours.best / case.fits, max(ours.first - ours.best, 0)
    for name, peer in case.peers.items():
        theirs = best_of(peer.build)
        time, gap = theirs.best / peer.fits, disagreement(estimates, theirs.estimates)
        print_row(
            case.name,
            duration(each),
            f"{name} {duration(time)}",
            ratio_text(time / each),
            f"{peer.floor}x" if peer.floor else "",
            duration(compiling),
            f"{math.ceil(compiling / (time - each)):,}" if time > each else "never",
            f"{ours.megabytes:,.0f} / {theirs.megabytes:,.0f}",
            f"{gap:.0e}",
        )
        faults += shortfalls(case, name, time / each, gap)
    return faults


def compare_in_turn(case: Case) -> list[str]:
    """The same from the best of a few new processes, in turn since a machine's speed drifts."""
    if case.counts_compiling:  # then `best` is the first call
        time_ours = time_theirs = functools.partial(measure, repeats=False)
    else:
        time_ours, time_theirs = measure, best_of.__wrapped__
    once = functools.cache(time_theirs)  # for a peer that sets no floor
    runs = [
        [
            time_ours(case.ours),
            *((time_theirs if x.floor else once)(x.build) for x in case.peers.values()),
        ]
        for _ in range(_NEW_PROCESSES)
    ]
    ours, *peers = (min(side, key=lambda each: each.best) for side in zip(*runs, strict=True))
    estimates, faults = comparable(case, ours), unlike_the_cpu(case, ours)
    for (name, peer), theirs in zip(case.peers.items(), peers, strict=True):
        each, time = ours.best / case.fits, theirs.best / case.fits  # both do the same work
        ratio, gap = time / each, disagreement(estimates, theirs.estimates)
        times = duration(each), f"{name} {duration(time)}", ratio_text(ratio)
        memory = f"{ours.megabytes:,.0f} / {theirs.megabytes:,.0f}"
        floor = f"{peer.floor}x" if peer.floor else ""
        print_row(case.name, *times, floor, "", "", memory, f"{gap:.0e}")
        faults += shortfalls(case, name, ratio, gap)
    return faults


def comparable(case: Case, ours: Timing) -> np.ndarray:
    """jgmm's estimates on the random numbers of the peers."""
    return (ours if case.comparable is None else measure(case.comparable, repeats=False)).estimates


def unlike_the_cpu(case: Case, ours: Timing) -> list[str]:
    """On an accelerator, the same call must give the estimates that it gives on the CPU."""
    if back_end()[0] == "cpu":
        return []
    there = measure(functools.partial(on_the_cpu, case.ours), repeats=False)
    difference = disagreement(ours.estimates, there.estimates)
    print_row(case.name, "", "jgmm on the CPU", *[""] * 5, f"{difference:.0e}")
    return [f"{case.name}: the estimates differ from the CPU's"] * (
        not difference <= case.tolerance
    )


def shortfalls(case: Case, name: str, ratio: float, gap: float) -> list[str]:
    faults = [] if gap <= case.tolerance else [f"the estimates differ from those of {name}"]
    if ratio < (case.peers[name].floor or 0):
        faults.append(f"below the floor against {name}")
    return [f"{case.name}: {fault}" for fault in faults]


def main(words: list[str]) -> None:
    def is_chosen(name: str) -> bool:
        return not words or any(word.lower() in name.lower() for word in words)

    cases = [each for each in CASES if is_chosen(each.name)]
    models = list(filter(is_chosen, structural.MODELS))
    published = list(filter(is_chosen, designs.NAMES))
    if not (cases or models or published or is_chosen("whole script") or is_chosen(workers.NAME)):
        names = [*designs.NAMES, *(each.name for each in CASES), "whole script", workers.NAME]
        names += structural.MODELS
        sys.exit(f"No workload has such a name. They are: {'; '.join(names)}.")
    print(
        f"Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    )
    print("Back end: {}, {}".format(*back_end()))
    faults = designs.compare(published) if published else []
    print_header(
        "Workload",
        "jgmm",
        "peer",
        "ratio",
        "floor",
        "compile",
        "fits to repay it",
        "peak MB, jgmm / peer",
        "difference",
    )
    for case in cases:
        faults += (compare_in_turn if case.counts_compiling or case.takes_turns else compare)(case)
    if is_chosen("whole script") and not scripts.compare():
        faults.append("whole script: below the floor against statsmodels")
    if is_chosen(workers.NAME) and not workers.compare():
        faults.append(f"{workers.NAME}: below the floor, or the estimates differ")
    if models:
        faults += structural.compare(models)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main(sys.argv[1:])
