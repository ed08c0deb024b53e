"""Real and simulated statistics describe the same things, by name, type and length."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat, quietly
from tests.tables import NOISE, V, Z


def test_simulated_columns_are_matched_by_name():
    def step(p, state, e):
        return state, {"wage": p["wage"] + e[0], "hours": p["hours"] + e[1]}

    start, shocks = {"wage": 1.0, "hours": 1.0}, np.random.default_rng(1).normal(size=(4, 600, 2))
    options = {"shocks": shocks, "covariance": jgmm.Robust()}
    model = jgmm.SMM(jgmm.Markov(step, 0.0), jgmm.Averages(lambda w: w[0]), start, **options)
    expected = [5 + Z.mean(), V.mean()] - shocks.mean(axis=(0, 1))
    for data in ({"wage": 5 + Z, "hours": V}, {"hours": V, "wage": 5 + Z}):
        assert_allclose(flat(model.fit(data).params), expected)
    with pytest.raises(jgmm.JgmmError, match="'hours', 'pay'.*'wage', 'hours'"):
        model.fit({"pay": 5 + Z, "hours": V})


def test_given_moments_are_matched_by_name():
    named = jgmm.MinimumDistance(lambda p: {"mean": p[0], "sd": p[1]}, np.ones(2))
    row = pd.DataFrame({"sd": [2.0], "mean": [5.0]})
    cov = pd.DataFrame([[0, 4.0], [1, 0]], ["mean", "sd"], ["sd", "mean"])
    for values in (row, row.T):
        result = named.fit_moments(values, cov)
        assert_allclose([result.params, result.std_errors], [[5, 2], [2, 1]])
    with pytest.raises(jgmm.JgmmError, match="no moment 'spread'.*'mean', 'sd'"):
        named.fit_moments(pd.Series({"spread": 2.0, "centre": 5.0}), np.eye(2))
    unnamed = jgmm.MinimumDistance(lambda p: p * jnp.ones(2), 0.0)
    cov = pd.DataFrame(np.diag([1.0, 0.01]), ["b", "a"], ["b", "a"])
    assert_allclose(unnamed.fit_moments(pd.Series({"a": 1.0, "b": 2.0}), cov).params, 102 / 101)


def test_the_length_of_a_simulated_panel():
    def fit(**options):
        model = jgmm.SMM(
            jnp.add, lambda y: y.mean(axis=1), 0.0, shocks=(3, 1000), draws=1, **options
        )
        return model.fit_moments([1.0, 1.1, 0.9], np.eye(3) / 100, n_obs=100)

    assert_allclose(fit(length_ratio=10).std_errors, (1.1 / 300) ** 0.5)
    assert_allclose(fit().std_errors, (1.1 / 300) ** 0.5, rtol=0.01)  # which is measured


def test_an_empty_cell_is_named():
    def simulate(p, e):
        return {"y": p[0] + p[1] * (e[1] > 2.3) + e[0], "d": 1.0 * (e[1] > 2.3)}

    def statistics(x):
        return {"all": x["y"].mean(), "rare": x["y"] @ x["d"] / x["d"].sum()}

    data = simulate([1.0, 2.0], np.random.default_rng(12).normal(size=(2, 400)))
    with pytest.warns(jgmm.JgmmWarning, match="covariance of 'rare' is not finite"):
        jgmm.SMM(simulate, statistics, np.ones(2), shocks=(2, 400), draws=10, key=1).fit(data)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("kind", [bool, np.uint8, np.int32])
def test_real_and_simulated_data_give_the_same_statistics(kind, jit):
    """On the data's own shocks, the gaps vanish at the truth whatever the statistics do."""

    def simulate(p, e):
        return {name: (x + p > 0).astype(kind) for name, x in zip("abc", e, strict=True)}

    def statistics(d):
        idle = ~d["a"] if kind is bool else 1 - d["a"]
        parts = idle, d["b"] + d["c"], abs(1.0 * d["b"] - d["c"]), (d["c"] + d["c"]) * d["b"]
        return [each.sum() / 400 for each in parts]

    options = {"shocks": NOISE[None], "covariance": jgmm.Bootstrap(20), "method": "one-step"}
    data = simulate(0.3, NOISE)
    fit = quietly(lambda: jgmm.SMM(simulate, statistics, 0.2, jit=jit, **options).fit(data))
    assert fit.criterion(0.3) < 1e-20
