"""Closed forms."""

import collections

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose

import jgmm
from tests import designs
from tests.designs import flat

RANDOM = np.random.default_rng


def test_gamma_from_mean_and_variance():
    Gamma = collections.namedtuple("Gamma", "shape scale")
    x = RANDOM(0).gamma(3, 2, 500)

    def moment(p, x):
        mean = p.shape * p.scale
        return {"mean": x - mean, "variance": (x - mean) ** 2 - mean * p.scale}

    result = jgmm.GMM(moment, Gamma(1, 1), bounds={"shape": (0, None)}).fit(x)
    assert_allclose(result.params, [x.mean() ** 2 / x.var(), x.var() / x.mean()], rtol=1e-9)
    assert isinstance(result.params, Gamma)
    assert result.moment_names == ("mean", "variance")
    assert "just identified" in result.j_test().reason


def test_poisson_mean_from_one_scalar_moment_and_an_integer_start():
    x = RANDOM(0).poisson(4, 300)
    result = jgmm.GMM(lambda rate, x: x - rate, 0).fit(x)
    assert_allclose([result.params, result.std_errors], [x.mean(), x.std() / 300**0.5], rtol=1e-12)


def test_score_gives_the_normal_estimates_and_their_sandwich():
    x = RANDOM(1).standard_t(8, 400) + 3
    density = jgmm.score(lambda p, x: stats.norm.logpdf(x, p["mean"], jnp.sqrt(p["variance"])))
    result = jgmm.GMM(density, {"mean": -5.0, "variance": 200.0}).fit(x)  # not concave there
    assert_allclose(flat(result.params), [x.mean(), x.var()], rtol=1e-8)
    assert_allclose(result.cov, np.cov([x, (x - x.mean()) ** 2], ddof=0) / 400, rtol=1e-7)


def test_score_says_when_it_stops_short_of_a_maximum():
    model = jgmm.GMM(jgmm.score(lambda t, x: -jnp.log1p((x - t) ** 2)), 0.0)
    x = np.array([-5.0, 5.0] * 4)
    with pytest.warns(jgmm.JgmmWarning, match="not a maximum"):
        assert model.fit(x).status == jgmm.Status.NOT_A_MAXIMUM
    assert_allclose(model.fit(x, start=0.5).params, 24**0.5)


def test_exponential_moments_reach_the_likelihood_bound():
    t = 2.0
    cov = np.array([[1 / t**2, 4 / t**3], [4 / t**3, 20 / t**4]])
    result = jgmm.MinimumDistance(lambda t: jnp.array([1 / t, 2 / t**2]), 1.0).fit_moments(
        [1 / t, 2 / t**2], cov
    )
    assert_allclose(result.jacobian.ravel(), [1 / t**2, 4 / t**3])
    assert_allclose([result.params, result.cov.item()], [t, t**2])


@pytest.mark.parametrize(("method", "variance"), [("one-step", 25.25), ("two-step", 100 / 101)])
def test_two_measures_of_one_mean(method, variance):
    model = jgmm.MinimumDistance(lambda m: {"u": m, "v": m}, 0.0, method=method)
    result = model.fit_moments({"v": 3.0, "u": 1.0}, np.diag([100.0, 1.0]))
    assert_allclose(result.cov.item(), variance)
    assert_allclose(result.j_statistic, 4 / 101)  # the same under either weight


def test_newey_west_of_an_alternating_series():
    assert_allclose(jgmm.long_run_covariance([1, -1, 1, -1], jgmm.HAC(lags=1)), [[0.25]])


def hall(p, row):
    error = 1 - (1 + p["r"]) / (1 + p["delta"]) * row["cg"] ** -p["gamma"]
    return error * jnp.array([1, row["cg_l1"], row["R_l1"], row["cg_l2"]])


def test_halls_euler_equation_identifies_only_a_ratio():
    start, data = {"delta": 0.01, "r": 0.02, "gamma": 1.0}, jgmm.datasets.euler()
    with pytest.warns(jgmm.JgmmWarning, match="Not identified: 'delta', 'r'\\."):
        result = jgmm.GMM(hall, start).fit(data)
    assert not result.converged
    assert np.isnan(flat(result.std_errors)).all()
    assert result.summary().startswith("WARNING")
    with pytest.warns(jgmm.JgmmWarning, match="exactly"):  # at gamma = 0 and delta = r
        held = jgmm.GMM(hall, start, fixed={"r": 0.02}).fit(data)
    assert held.converged
    assert_allclose(flat(held.params), [0.02, 0.02, 0], atol=1e-10)
    assert (held.std_errors["r"], held.j_test().df) == (0, 2)


def test_two_step_follows_the_textbook_in_the_users_order():
    data = designs.linear_data()
    result = jgmm.GMM(designs.moment, designs.START).fit(data)
    theta, cov, j, weight = designs.two_step(data)
    assert result.names == ("b", "a")
    assert_allclose(flat(result.params), theta, rtol=1e-10)
    assert_allclose(result.cov, cov, rtol=1e-9)
    assert_allclose(result.weight, weight, rtol=1e-9)
    assert_allclose(result.j_test().statistic, j, rtol=1e-9)
    assert_allclose(
        result.conf_int(0.9)["b"],
        theta[0] + np.array([-1, 1]) * 1.6448536269514722 * cov[0, 0] ** 0.5,
    )


def test_j_at_a_singular_weight_is_the_pseudo_inverse_form():
    data, weight = designs.linear_data(), np.diag([1.0, 1, 0, 1])
    result = jgmm.GMM(designs.moment, designs.START, method="one-step", initial_weight=weight).fit(
        data
    )
    y, x, z = designs.matrices(data)
    theta, slopes = designs.linear_gmm(y, x, z, weight), z.T @ x
    terms = z * (y - x @ theta)[:, None]
    leftover = np.eye(4) - slopes @ np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
    middle = np.linalg.pinv(leftover @ designs.robust(terms) @ leftover.T, rcond=1e-10)
    assert_allclose(flat(result.params), theta, rtol=1e-10)
    assert_allclose(result.j_statistic, 200 * terms.mean(0) @ middle @ terms.mean(0), rtol=1e-8)
    with pytest.raises(jgmm.JgmmError, match="needs the optimal weighting matrix"):
        result.d_test(fixed={"b": 2})
