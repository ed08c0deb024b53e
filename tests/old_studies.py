"""Work that jgmm 0.1.0 got wrong, and stored by `python -m tests.old_studies folder`."""

import sys
from pathlib import Path

import jax
import numpy as np

import jgmm
from tests.execution.test_nested_loops import decay, exact_decay


def model(scale=0.01):
    return jgmm.SMM(
        decay, lambda x: x, 0.3, shocks=lambda key: scale * jax.random.normal(key, (8,)), draws=20
    )


def nested_study(folder):
    def dgp(key):
        return exact_decay(0.2) + 0.01 * jax.random.normal(key, (8,))

    return jgmm.monte_carlo(model(), dgp, replications=6, checkpoint=folder)


def nested_fit(folder):
    return model().fit_moments(exact_decay(0.2), cov=1e-4 * np.eye(8), checkpoint=folder)


if __name__ == "__main__":
    jgmm.set_precision("float64")
    print(nested_study(Path(sys.argv[1], "nested-study")).params)
    print(nested_fit(Path(sys.argv[1], "nested-fit")).params)
