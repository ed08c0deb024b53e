"""Each way in which a fit can fail has its own status."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.status import Status
from tests import designs
from tests.designs import flat

DATA = designs.linear_data()


def test_a_perfect_fit_has_estimates_and_no_errors():
    with pytest.warns(jgmm.JgmmWarning, match="fits every row exactly"):
        result = jgmm.GMM(designs.moment, designs.START).fit({**DATA, "y": 1 + 2 * DATA["x"]})
    assert result.status == Status.PERFECT_FIT
    assert_allclose(flat(result.params), [2, 1])
    assert np.isnan([*flat(result.std_errors), result.j_statistic]).all()


def shaped(t, x, shape):
    return x - shape[0] * t**2 - shape[1] * jnp.exp(-t) - shape[2] * t


@pytest.mark.slow_cases("shape0--3-6-no root")
@pytest.mark.parametrize(
    ("shape", "mean", "status", "words"),
    [
        ([1, 0, 0], -3, Status.NO_ROOT, "no root"),
        ([0, 1, 0], -3, Status.DIVERGED, "infinity"),
        ([0, 0, 0], 1, Status.NOT_IDENTIFIED, "'theta'"),
    ],
)
def test_each_failure_has_its_own_status(shape, mean, status, words):
    model, x, args = jgmm.GMM(shaped, 1.0), mean + DATA["z1"], (np.array(shape, float),)
    with pytest.warns(jgmm.JgmmWarning, match=words):
        result = model.fit(x, args=args)
    assert (result.status, result.converged) == (status, False)
    assert np.isnan(result.std_errors)
    assert model.estimate(x, args=args).status == status


def test_the_iteration_limit():
    model = jgmm.GMM(shaped, 9.0, solver=jgmm.GaussNewton(max_iterations=1))
    with pytest.warns(jgmm.JgmmWarning, match="did not converge"):
        assert (
            model.fit(3 + DATA["z1"], args=(np.array([1.0, 0, 0]),)).status == Status.MAX_ITERATIONS
        )


def test_weights_that_cycle():
    # Each moment grows noisy as the estimate nears its own root, so the weight swings to the other.
    def moment(t, row):
        return jnp.array(
            [1 - t + row["e"] * jnp.exp(3 * t), -1 - t + row["f"] * jnp.exp(-3 * t + 0.5)]
        )

    data = {"e": np.array([1.0, -1, 1, -1] * 5), "f": np.array([1.0, 1, -1, -1] * 5)}
    with pytest.warns(jgmm.JgmmWarning, match="did not settle"):
        result = jgmm.GMM(moment, 0.3, method="iterated", covariance=jgmm.Robust(center=True)).fit(
            data
        )
    assert result.status == Status.WEIGHTS_CYCLE


def test_zero_outside_the_convex_hull():
    x = np.abs(DATA["z1"])
    with pytest.warns(jgmm.JgmmWarning, match="convex hull"):
        result = jgmm.GMM(lambda t, x: jnp.array([x - t, x**2 + t**2 + 0.1]), 0.5, method="el").fit(
            x
        )
    assert result.status == Status.OUTSIDE_HULL


@pytest.mark.parametrize("outcome", [0, 1])
def test_separation_in_a_logit_is_divergence(outcome):
    dummy = np.arange(200) < 10
    data = {
        "y": np.where(dummy, outcome, DATA["y"] > 1),
        "x": np.column_stack([DATA["const"], DATA["z2"], dummy]),
    }
    density = jgmm.score(lambda b, r: r["y"] * (r["x"] @ b) - jnp.logaddexp(0, r["x"] @ b))
    with pytest.warns(
        jgmm.JgmmWarning, match="^The estimate of 'theta\\[2\\]' runs off to infinity[^']*$"
    ):
        assert jgmm.GMM(density, np.zeros(3)).fit(data).status == jgmm.Status.DIVERGED
