"""What is usual on accelerators: a cache at a URL, donated arrays and another kind of key."""

import jax
import jax.numpy as jnp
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
