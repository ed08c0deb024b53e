"""Tests of a null at which a variance vanishes or a derivative is infinite."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import formula, quietly


@pytest.mark.parametrize(
    ("terms", "null"), [("1 + C(arm)", "C(arm)[T.1] = C(arm)[T.2]"), ("C(arm)", "C(arm)[1] = 0")]
)
def test_a_variance_of_rounding_gives_no_test(terms, null):
    state, refusals = np.arange(600) % 30, []
    model = formula(f"y ~ {terms}", covariance=jgmm.Cluster("state"))
    for seed in range(20):
        y = np.random.default_rng(seed).normal(size=600)
        data = {"y": y, "state": state, "arm": np.where(state < 2, state + 1, 0)}
        fit = quietly(lambda: model.fit(data))  # noqa: B023
        try:
            assert np.isnan(fit.wald_test(null).statistic)
        except jgmm.JgmmError as error:
            refusals.append(str(error))
    assert all("no sampling variance" in each for each in refusals)


def test_a_null_at_zero_under_a_root():
    x = np.random.default_rng(0).normal(size=(300, 3)) + np.array([1, 1.3, 0.9])
    fits = [
        jgmm.GMM(
            lambda p, row, f=f: row - p["a"] - f(p["v"]) * np.array([0, 1, 0]), {"a": 0.0, "v": 0.1}
        ).fit(x)
        for f in (jnp.sqrt, jnp.positive)
    ]
    for test in ("d_test", "s_test"):
        assert_allclose(
            *(getattr(each, test)(fixed={"v": 0.0}).statistic for each in fits), rtol=1e-6
        )
