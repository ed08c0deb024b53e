"""Run the workloads beside their peers: `python -m benchmarks.run [letters]`."""

import functools
import math
import platform
import sys
from importlib.metadata import version

import numpy as np

from benchmarks import scripts
from benchmarks.measure import Timing, duration, measure, print_header, print_row
from benchmarks.workloads import Case, Contender, gmm_study, hac, million_rows, smm

CASES = sorted(
    [*gmm_study.CASES, *smm.CASES, *million_rows.CASES, *hac.CASES], key=lambda case: case.name
)
_PACKAGES = ("jax", "numpy", "scipy", "statsmodels", "linearmodels", "optimagic", "arch")


def disagreement(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest gap in an estimate or an error, over the largest estimate."""
    count = min(len(ours), len(theirs))
    return float(np.abs(ours[:count] - theirs[:count]).max() / np.abs(theirs).max())


@functools.cache
def best_of(build: Contender) -> Timing:
    """BLAS threads help some peers and hinder others, so each gets the better of the two."""
    return min((measure(build, one_core) for one_core in (False, True)), key=lambda each: each.best)


def compare(case: Case) -> list[str]:
    """Print a row for each peer, and return what falls short."""
    ours, alone, faults = measure(case.ours), measure(case.ours, one_core=True), []
    estimates = (
        ours.estimates
        if case.comparable is None
        else measure(case.comparable, repeats=False).estimates
    )
    each, compiling = ours.best / case.fits, max(ours.first - ours.best, 0)
    for name, peer in case.peers.items():
        theirs = best_of(peer.build)
        time, gap = theirs.best / peer.fits, disagreement(estimates, theirs.estimates)
        print_row(
            case.name,
            duration(each),
            f"{name} {duration(time)}",
            f"{time / each:.1f}x",
            f"{peer.floor}x" if peer.floor else "",
            f"{time / (alone.best / case.fits):.1f}x",
            duration(compiling),
            f"{math.ceil(compiling / (time - each)):,}" if time > each else "never",
            f"{ours.megabytes:,.0f} / {theirs.megabytes:,.0f}",
            f"{gap:.0e}",
        )
        if not gap <= case.tolerance:
            faults.append(f"{case.name}: the estimates differ from those of {name}")
        if peer.floor and time / each < peer.floor:
            faults.append(f"{case.name}: below the floor against {name}")
    return faults


def main(letters: str) -> None:
    print(
        f"Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    )
    print_header(
        "Workload",
        "jgmm",
        "peer",
        "ratio",
        "floor",
        "ratio, one core",
        "compile",
        "fits to repay it",
        "peak MB, jgmm / peer",
        "gap",
    )
    faults = [fault for case in CASES if case.name[0] in letters for fault in compare(case)]
    if "F" in letters and not scripts.compare():
        faults.append("F: the whole script is over its limit")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main("".join(sys.argv[1:]).upper() or "ABCDEF")
