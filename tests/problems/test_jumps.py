"""Moments that jump are found, however the jump is hidden."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.tables import NOISE


def smoothed(bandwidth):
    return jgmm.SMM(
        lambda p, e: jgmm.smooth_indicator(p + e, bandwidth), jnp.mean, 0.2, shocks=400, draws=10
    )


@pytest.mark.slow
def test_narrow_smoothing_is_as_rough_as_a_jump():
    works = 1.0 * (0.3 + NOISE[0] > 0)
    right = (0.618 * 0.382 / 400 * 1.1) ** 0.5 / 0.381  # the probit's, with ten draws
    fit = smoothed(1e-4).fit(works)
    study = jgmm.fit_many(smoothed(1e-4), np.stack([works] * 3), chunk_size=3)
    assert_allclose([fit.std_errors, *study.std_errors], right, rtol=0.25)
    assert "DerivativeFree" not in smoothed(0.2).fit(works).summary()


@pytest.mark.slow
def test_a_jump_inside_an_auxiliary_model():
    auxiliary = jgmm.GMM(lambda b, y: y * (y > 1) - b, 0.0)
    direct, nested = (
        jgmm.SMM(lambda p, e: p + e, each, 0.2, shocks=400, draws=10).fit(0.3 + NOISE[0])
        for each in (lambda y: (y * (y > 1)).mean(), auxiliary.estimate)
    )
    assert_allclose(nested.std_errors, direct.std_errors, rtol=0.1)
    assert not jax.jit(smoothed(1e-4).estimate)(1.0 * (NOISE[0] > 0)).converged


@pytest.mark.slow
def test_curvature_and_bounds_are_not_taken_for_roughness(compiled_route, monkeypatch):
    """The statistic b / (1 + b^2) is nearly flat at the bound, and has a closed-form inverse."""
    monkeypatch.setattr("jgmm.studies.running.job.on_the_host", None)
    model = jgmm.SMM(
        lambda p, e: p["b"] / (1 + p["b"] ** 2) + e - e.mean() + 0.06 * e[0],
        jnp.mean,
        {"b": 0.2},
        shocks=20,
        draws=2,
        antithetic=True,
        bounds={"b": (-0.99, 0.99)},
    )
    means = np.array([0.45, 0.48, 0.49, 0.499, 0.6])
    study = jgmm.fit_many(model, np.repeat(means[:, None], 20, axis=1))
    inverse = (1 - np.sqrt(1 - 4 * means[:-1] ** 2)) / (2 * means[:-1])
    assert_allclose(study.params["b"], [*inverse, 0.99], rtol=1e-6)
