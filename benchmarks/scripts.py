"""A whole script, from starting Python to the printed table of one fit."""

import compileall
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import duration, print_header, print_row, ratio_text

_OURS = """
from benchmarks.workloads import gmm_study, load_jgmm
{cache}
data = {{name: each[0] for name, each in gmm_study.data_sets(1).items()}}
print(gmm_study.model().fit(data).summary())
"""
_THEIRS = (
    'from benchmarks.workloads import gmm_study; print(gmm_study.peer_fits("statsmodels", 1)())'
)
_REPEATS, _FLOOR = 5, 0.59


def compare() -> bool:
    """Print the table, and say whether the floor is met."""
    # An installed package has its bytecode, as the peers do.
    compileall.compile_dir(Path(__file__).parents[1] / "jgmm", quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        scripts = {
            "statsmodels script": _THEIRS,
            "jgmm script": _OURS.format(cache=""),
            "jgmm script, warm cache": _OURS.format(cache=f"load_jgmm().set_cache({folder!r})"),
            "import jax": "import jax",
            "import jgmm": "import jgmm",
        }
        best = dict.fromkeys(scripts, float("inf"))
        for _ in range(_REPEATS):  # in turn, so that a slow spell hits all alike
            for name, script in scripts.items():
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL
                )
                best[name] = min(best[name], time.perf_counter() - began)
    print_header("whole script", "time", "ratio")
    for name, seconds in best.items():
        print_row(
            name,
            duration(seconds),
            ratio_text(best["statsmodels script"] / seconds) if "script" in name else "",
        )
    return best["statsmodels script"] >= _FLOOR * best["jgmm script"]
