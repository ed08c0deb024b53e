"""JAX's own settings, and what is usual on accelerators: a cache at a URL, donated arrays."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.studies.kinds import MEAN, SETS, normal


def test_a_cache_may_be_a_url(monkeypatch):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)  # so that JAX never opens it
    jgmm.set_cache("gs://bucket/cache")
    assert settings["jax_compilation_cache_dir"] == "gs://bucket/cache"


def test_a_result_outlives_the_users_array_on_an_accelerator(as_accelerator):
    as_accelerator()
    data = jnp.asarray(SETS[0]) + 3
    result = MEAN.fit(data)
    before = result.criterion(2.0)
    data.delete()
    assert_allclose(result.criterion(2.0), before)


def test_another_kind_of_key_is_refused_with_the_right_kind():
    with pytest.raises(jgmm.JgmmError, match="threefry"):
        jgmm.monte_carlo(MEAN, normal, replications=2, key=jax.random.key(1, impl="rbg"))


DEBUGGING = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_debug_key_reuse": True,
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_disable_jit": True,
    "jax_check_tracer_leaks": True,
    "jax_transfer_guard": "disallow",
}


@contextlib.contextmanager
def everywhere(settings):
    """Unlike JAX's own contexts, it reaches all threads."""
    before = dict(jax.config.values)
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            if jax.config.values[name] != value:
                jax.config.update(name, value)


def of_rows():
    model = jgmm.GMM(lambda mu, y: jnp.array([y - mu, y * y - mu * mu - 1.0]), 0.1)
    return model.fit(SETS[0]).params, jgmm.fit_many(model, SETS).params[0]


def simulated():
    def step(rho, x, shock):
        return (rho * x + shock,) * 2

    statistics = jgmm.Averages(lambda window: window[0] * window, lags=1)
    model = jgmm.SMM(jgmm.Markov(step, 0.0), statistics, 0.1, shocks=(100,), draws=20)
    result = model.fit(np.random.default_rng(0).normal(size=100))
    study = jgmm.monte_carlo(model, truth=0.5, replications=3)
    resampled = jgmm.bootstrap(result, replications=3)
    return (
        result.params,
        *study.params,
        *resampled.params,
        result.d_test(fixed={"theta": 0.0}).statistic,
    )


@pytest.mark.slow
@pytest.mark.parametrize("run", [of_rows, simulated])
def test_debugging_settings_change_no_result(run, compiled_route):
    with everywhere(DEBUGGING):
        found = run()
    assert_allclose(found, run())


def test_the_rules_of_promotion_still_hold_in_the_users_function():
    model = jgmm.GMM(lambda mu, y: (jnp.ones((2, 2)) * jnp.stack([y, y]) - mu).ravel(), 0.1)
    with jax.numpy_rank_promotion("raise"), pytest.raises(jgmm.JgmmError, match="rank_promotion"):
        model.fit(SETS[0])


@pytest.mark.parametrize("is_announced", [False, True])
def test_a_custom_vjp_gives_the_jacobian(is_announced):
    with everywhere({"jax_custom_vjp3": is_announced}):
        double = jax.custom_vjp(lambda p: 2 * p)
        double.defvjp(lambda p: (2 * p, None), lambda _, slope: (2 * slope,))
        result = jgmm.GMM(lambda p, y: y - double(p), 0.1).fit(SETS[0])
    assert_allclose([result.params, result.jacobian.item()], [SETS[0].mean() / 2, -2])
