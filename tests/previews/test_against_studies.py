"""A preview against 1,000 replications, in designs where large-sample theory holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm

REPLICATIONS = 1000


def moving_average():
    def simulate(p, shocks):
        return p["sigma"] * (shocks[1:] + p["b"] * shocks[:-1])

    def statistics(y):
        return jnp.array([jnp.mean(y[lag:] * y[: len(y) - lag]) for lag in range(4)])

    truth = {"b": 0.3, "sigma": 1.0}
    return jgmm.SMM(simulate, statistics, truth, shocks=(1001,), draws=5), None, truth


def counts():
    def residual(p, row):
        return row["y"] * jnp.exp(-p["a"] - p["b"] * row["x"]) - 1

    def dgp(key):
        z, w, u, v = jax.random.normal(key, (4, 2000))
        x = (z + w + u + v) / 2
        y = jnp.exp(0.5 + 0.3 * x + 0.4 * u - 0.08)
        return {"y": y, "x": x, "one": jnp.ones(2000), "z": z, "w": w}

    truth = {"a": 0.5, "b": 0.3}
    return jgmm.IV(residual, ["one", "z", "w"], truth), dgp, truth


@pytest.mark.slow
@pytest.mark.parametrize("design", [moving_average, counts])
def test_errors_coverage_and_power_are_those_of_a_study(design):
    model, dgp, truth = design()
    preview = model.preview(truth, dgp)
    study = jgmm.monte_carlo(model, dgp, truth=truth, replications=REPLICATIONS)
    for name, value in truth.items():
        error, estimates = preview.std_errors[name], study.params[name]
        # Each limit is three standard errors of the study and the preview together.
        assert_allclose(estimates.std(), error, rtol=0.085)
        assert abs(np.mean(abs(estimates - value) < 1.96 * error) - 0.95) < 0.025
        nulls = value + 2 * error * np.array([[-1], [1]])  # on both sides, which cancels skewness
        rejected = np.mean(abs(estimates - nulls) > 1.96 * study.std_errors[name])
        assert abs(rejected - preview.power({name: nulls[0, 0]})) < 0.05
