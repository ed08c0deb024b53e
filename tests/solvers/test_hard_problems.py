"""Units, bounds and awkward criteria: the right answer, or the right status."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.status import Status
from tests import designs
from tests.designs import flat

DATA = designs.linear_data()
COUNTS = {**DATA, "y": np.exp(0.2 * DATA["y"])}


def rescaled(p, row, moments, params):
    error = row["y"] - jnp.exp(p[0] * params[0] + p[1] * params[1] * row["x"])
    return error * (moments * jnp.array([1, row["z1"], row["z2"], row["z1"] ** 2]))


def fit_rescaled(method, moments=1.0, params=1.0):
    scales = np.ones(4) * moments, np.ones(2) * params
    result = jgmm.GMM(rescaled, np.zeros(2), method=method).fit(COUNTS, args=scales)
    return np.concatenate(
        [result.params * params, result.std_errors * params, [result.j_statistic]]
    )


@pytest.mark.parametrize(
    "change", [{"moments": 1e-8}, {"moments": 1e8}, {"params": np.array([1e6, 1e-6])}]
)
def test_common_units_change_nothing(change):
    assert_allclose(fit_rescaled("two-step", **change), fit_rescaled("two-step"), rtol=1e-7)


@pytest.mark.parametrize("method", ["iterated", "cue"])
def test_one_huge_moment_changes_nothing_where_theory_says_so(method):
    for moments in ([1, 1e6, 1, 1], [1, 1, 1, 1e10]):
        assert_allclose(fit_rescaled(method, np.array(moments)), fit_rescaled(method), rtol=1e-6)


@pytest.mark.parametrize(("center", "spread"), [(5e4, 2e4), (1990, 10)], ids=["dollars", "years"])
def test_a_regressor_with_its_square(center, spread):
    t, y = DATA["z1"], DATA["y"]
    model = jgmm.LinearIV("y", ["const", "t", "square"])
    raw, plain = (
        model.fit({"y": y, "const": DATA["const"], "t": each, "square": each**2})
        for each in (center + spread * t, t)
    )
    assert_allclose(raw.params["square"] * spread**2, np.polyfit(t, y, 2)[0], rtol=1e-7)
    assert_allclose(raw.std_errors["square"] * spread**2, plain.std_errors["square"], rtol=1e-6)


def test_data_near_a_million():
    model = jgmm.IV(designs.residual, designs.Z, designs.START)
    near, plain = (
        model.fit({name: each + 1e6 * (name != "const") for name, each in DATA.items()}),
        model.fit(DATA),
    )
    found = [[each.params["b"], each.std_errors["b"], each.j_statistic] for each in (near, plain)]
    assert_allclose(*found, rtol=1e-6)


def test_mean_and_variance_near_a_million():
    x = 1e6 + DATA["z1"]
    result = jgmm.GMM(lambda p, x: jnp.array([x - p[0], (x - p[0]) ** 2 - p[1]]), np.ones(2)).fit(x)
    assert_allclose(result.params - [1e6, 0], [DATA["z1"].mean(), x.var()], rtol=1e-7)


def logarithm(p, x):
    return jnp.array(
        [x - jnp.log(p["a"]), x - 0.5 * jnp.log(p["a"]) - jnp.log(jnp.sqrt(p["a"])) + x**2 - 1]
    )


def test_steps_into_a_negative_log_and_starts_on_a_bound():
    x = DATA["z1"]
    free = jgmm.GMM(logarithm, {"a": 1.0})
    bounded = jgmm.GMM(logarithm, {"a": 0}, bounds={"a": (0, 3)})
    expected = free.fit(x).params["a"]
    for result in (free.fit(x, start={"a": 1e4}), bounded.fit(x), bounded.fit(x, start={"a": 3})):
        assert_allclose(result.params["a"], expected, rtol=1e-8)


def test_an_estimate_on_a_bound_equals_the_fit_that_fixes_it():
    with pytest.warns(jgmm.JgmmWarning, match="'b' is on a bound"):
        result = jgmm.GMM(
            designs.moment, designs.START, bounds={"b": (None, 1.5)}, method="one-step"
        ).fit(DATA)
    y, x, z = designs.matrices(DATA)
    assert result.status == Status.ON_BOUND
    assert result.params["b"] == 1.5
    assert np.isnan(result.std_errors["b"])
    assert_allclose(
        result.params["a"], designs.linear_gmm(y - 1.5 * x[:, 0], x[:, 1:], z, np.eye(4))
    )


def test_many_starts_find_the_lower_minimum_and_report_the_other():
    model = jgmm.MinimumDistance(
        lambda t: jnp.array([t**2 - 1, 0.1 * (t - 1)]), -2.0, method="one-step", starts=20
    )
    result = model.fit_moments([0.0, 0.0])
    assert_allclose(result.params, 1)
    assert_allclose(
        [each for each, _ in result.minima], [1, np.roots([2, 2, 0.01]).min()], rtol=1e-6
    )
    assert "2 distinct minima" in result.summary()


@pytest.mark.parametrize(
    "solver",
    [jgmm.Optax(optax.lbfgs()), jgmm.Optax(optax.adam(0.05)), jgmm.DerivativeFree()],
    ids=["lbfgs", "adam", "derivative-free"],
)
def test_other_solvers_reach_the_textbook_estimate(solver):
    result = jgmm.GMM(designs.moment, designs.START, solver=solver).fit(DATA)
    theta, cov, *_ = designs.two_step(DATA)
    assert_allclose(flat(result.params), theta, rtol=1e-4)
    assert_allclose(result.cov, cov, rtol=1e-3)
