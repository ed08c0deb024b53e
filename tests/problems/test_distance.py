"""The resamples of minimum distance."""

import numpy as np
from numpy.testing import assert_allclose

import jgmm


def test_a_bootstrap_draws_a_calibrated_value_too():
    """The estimate is the value less b, so its variance is the sum of theirs."""
    model = jgmm.MinimumDistance(
        lambda p: (p["a"] + p["b"])[None],
        {"a": 0.0, "b": 2.0},
        fixed={"b": 2.0},
        fixed_cov={"b": 0.16},
    )
    study = jgmm.bootstrap(model.fit_moments([3.0], [[0.09]]), replications=200)
    assert_allclose(np.std(study.params["a"]), 0.5, rtol=0.15)  # three standard errors
