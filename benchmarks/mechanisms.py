"""What each mechanism for speed gains: `python -m benchmarks.mechanisms [names]`.

Each is switched off in turn, on the workload that it helps the most.
"""

import functools
import os
import sys

from benchmarks.measure import duration, measure, print_header, print_row, ratio_text
from benchmarks.run import CASES
from benchmarks.workloads import Case, table

_STRENGTHS = {"n": [250], "strength": [0.2 + each / 50 for each in range(20)]}
_TWENTY_CELLS = Case(
    "twenty strengths", functools.partial(table.by_jgmm, _STRENGTHS, 50), {}, counts_compiling=True
)
WORKLOADS = {
    "fusion": "GMM study",
    "unrolling": "GMM study",
    "xla-options": "GMM study",
    "running-sums": "SMM study, stored",
    "shared-draws": "5,000 draws, stored",
    "thinning": "5,000 draws, stored",
    "numpy-sums": "five edits",
    "compile-ahead": "journal's table",
    "padding": "journal's table",
    "shared-methods": "journal's table",
    "lifted-numbers": _TWENTY_CELLS.name,
    "short-studies": "first study of 100",
}


@functools.cache
def seconds(workload: str, without: str) -> float:
    case = next(each for each in (*CASES, _TWENTY_CELLS) if each.name == workload)
    os.environ["JGMM_WITHOUT"] = without  # which the new process inherits
    return measure(case.ours, repeats=not case.counts_compiling).best


if __name__ == "__main__":
    print_header("Mechanism", "workload", "with", "without", "gain")
    for name in sys.argv[1:] or WORKLOADS:
        on, off = (seconds(WORKLOADS[name], each) for each in ("", name))
        print_row(name, WORKLOADS[name], duration(on), duration(off), ratio_text(off / on))
