"""Derivatives of an estimate against finite differences of refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests import designs

DATA = designs.linear_data(n=80, invalid=0.3)
DIRECTIONS = np.random.default_rng(1).normal(size=(2, 80))


def curved(p, row, power):
    return (row["y"] - p["a"] - jnp.exp(p["b"]) * row["x"]) * jnp.array(
        [1, row["z1"], row["z2"], row["z3"] + power * row["z1"] ** 2]
    )


def check(function, differentiate):
    """`function` runs one compiled fit, whose program the differences share."""
    steps = 1e-4 * np.eye(3)
    differences = [(function(step) - function(-step)) / 2e-4 for step in steps]
    assert np.abs(differences).min() > 1e-5
    assert_allclose(jax.jit(differentiate(function))(np.zeros(3)), differences, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("method", ["one-step", "two-step", "iterated", "cue", "el", "et"])
def test_data_weights_and_args(method, differentiate):
    model = jgmm.GMM(curved, designs.START, method=method)

    def slope(t):
        data = {**DATA, "y": DATA["y"] + t[0] * DIRECTIONS[0]}
        return model.estimate(data, weights=1 + t[1] * DIRECTIONS[1], args=(0.5 + t[2],)).params[
            "b"
        ]

    check(slope, differentiate)


@pytest.mark.slow
def test_smm_in_its_data():
    model = jgmm.SMM(
        designs.moving_average, designs.AUTOCOVARIANCES, designs.MA_START, shocks=301, draws=5
    )
    y, directions = designs.ma_data(), np.random.default_rng(2).normal(size=(3, 300))
    check(lambda t: model.estimate(y + t @ directions).params["b"], jax.grad)
