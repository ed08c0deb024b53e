"""What the user's JAX functions may do, and what they are given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.tables import NOISE, V, Z


@pytest.mark.slow
def test_the_debugging_tools_of_jax(capsys):
    def step(p, x, e):
        jax.debug.print("state {}", state := jnp.array([p * x[0] + e, x[0]]))
        return state, state[0]

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        assert jgmm.GMM(lambda p, y: jnp.array([y - p, (y - p) ** 3]), 0.0).fit(Z).converged
    statistics = jgmm.Averages(lambda w: w[0] * w[1], lags=1)
    model = jgmm.SMM(
        jgmm.Markov(step, np.zeros(2)),
        statistics,
        0.1,
        shocks=Z[None, :12],
        covariance=jgmm.Robust(),
    )
    assert model.fit(V[:12]).converged
    assert "state [" in capsys.readouterr().out


@pytest.mark.slow_cases("start1-1-<lambda>")
@pytest.mark.parametrize(
    ("start", "name", "read"),
    [
        ({"mean": 0.0, "var": 1.0}, "var", lambda p: (p["mean"], p["var"])),
        (np.array([0.0, 1.0]), 1, lambda p: (p[0], p[-1])),
        ({"all": np.array([0.0, 1.0])}, "all[1]", lambda p: tuple(p["all"])),
    ],
)
def test_a_fixed_parameter_is_a_constant(start, name, read):
    def moved(p, e):
        mean, variance = read(p)
        return mean + e + jnp.sqrt(variance) * e**2

    y, options = 1 + NOISE[0], {"start": start, "fixed": {name: 0.0}}
    mean = jgmm.GMM(lambda p, y: y - moved(p, 0.0 * y), **options)
    smm = jgmm.SMM(moved, jnp.mean, shocks=NOISE[1:2], covariance=jgmm.Bootstrap(50), **options)
    assert_allclose(mean.fit(y)._values, [y.mean(), 0])
    assert_allclose(smm.fit(y)._values, [y.mean() - NOISE[1].mean(), 0])
    if name == 1:
        assert_allclose(jax.jit(mean.estimate)(y).params, [y.mean(), 0])
