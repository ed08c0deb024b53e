"""What jgmm concludes from a trace, and what it rewrites there, holds for unusual JAX too."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jgmm

Y = np.random.default_rng(0).normal(size=100)
State = collections.namedtuple("State", "level key")


def test_a_helper_is_not_judged_by_its_name():
    @jax.jit
    def std_normal_cdf(index):
        return jax.scipy.special.ndtr(index)

    result = jgmm.GMM(lambda b, y: (y > 0) - std_normal_cdf(b), 0.1).fit(Y)
    assert_allclose(jax.scipy.special.ndtr(result.params), (Y > 0).mean())


@pytest.mark.parametrize(
    "lagged",
    [lambda y: y[np.maximum(np.arange(len(y)) - 1, 0)], lambda y: np.eye(len(y), k=-1) @ y],
)
def test_any_lag_across_dropped_rows_is_noticed(lagged):
    model = jgmm.GMM(
        lambda rho, y: ((y - rho * lagged(y)) * lagged(y))[:, None], 0.1, vectorized=True
    )
    with pytest.warns(jgmm.JgmmWarning, match="lag"):
        model.fit(np.where(np.arange(100) % 7 == 3, np.nan, Y), missing="drop")


@pytest.mark.slow
def test_a_dgp_keeps_its_scoped_settings():
    def dgp(key):
        with jax.threefry_partitionable(False):
            x = jax.random.normal(jax.random.split(jax.random.key(42))[0], (30,))
        return {"x": x, "y": x + jax.random.normal(key, (30,))}

    study = jgmm.monte_carlo(jgmm.LinearIV("y", ["x"]), dgp, replications=2)
    assert_allclose(study.data(0)["x"], jax.jit(dgp)(jax.random.key(0))["x"])


def test_a_broadcast_may_transpose():
    def step(a, x, shock):
        matrices = lax.broadcast_in_dim(jnp.array([[a, 0.4], [0.0, 0.2]]), (3, 2, 2), (2, 1))
        x = 1 + (matrices * x[:, None, :]).sum(axis=2) + shock
        return x, x[:, 0].mean()

    simulate = jgmm.Markov(step, initial=np.zeros((3, 2)))
    model = jgmm.SMM(simulate, jgmm.Averages(lambda w: w[0]), 0.3, shocks=np.zeros((2, 20)))
    result = model.fit_moments([jax.jit(simulate)(0.5, np.zeros(20)).mean()], cov=[[1e-6]])
    assert_allclose(result.params, 0.5)


@pytest.mark.slow_cases("State")
@pytest.mark.parametrize("kind", [State, lambda *both: list(both)])
def test_states_and_shocks_may_hold_keys(kind):
    def step(rho, state, shock):
        level, key = state
        key, own = jax.random.split(key)
        level = rho * level + shock["e"] + jax.random.normal(own) + jax.random.normal(shock["key"])
        return kind(level, key), level

    def shocks(key):
        keys = jax.random.split(key, (3, 100))
        return {"e": jax.random.normal(keys[0, 0], (100,)), "key": keys[1], "unread": keys[2]}

    def by_scan(rho, shocks):
        return lax.scan(lambda *both: step(rho, *both), kind(0.0, jax.random.key(1)), shocks)[1]

    streamed = jgmm.Markov(step, kind(0.0, jax.random.key(1)))
    statistics = jgmm.Averages(lambda window: window[0] * window[1], lags=1)
    first, second = (
        jgmm.SMM(each, statistics, 0.1, shocks=shocks, draws=20).fit_moments([1.0], [[0.1]]).params
        for each in (streamed, by_scan)
    )
    assert_allclose(first, second)
