"""One job of an array: `python study.py INDEX COUNT` writes its share of a study to parts/."""

import sys
from pathlib import Path

import jax

import jgmm

jgmm.set_precision("float64")


def dgp(key, n):
    z1, z2, v, e = jax.random.normal(key, (4, n))
    x = 0.5 * (z1 + z2) + v
    return {"y": x + v + e, "x": x, "z1": z1, "z2": z2}


def run(**options):
    return jgmm.monte_carlo(
        jgmm.LinearIV("y", ["x"], ["z1", "z2"]),
        dgp,
        design={"n": [100, 400]},
        truth={"x": 1.0},
        replications=2000,
        **options,
    )


if __name__ == "__main__":
    index, count = map(int, sys.argv[1:])
    Path("parts").mkdir(exist_ok=True)
    # A job that is stopped and queued again resumes from its own folder within the checkpoint.
    run(part=(index, count), checkpoint="checkpoint").save(f"parts/{index}.npz")
