"""Fits without derivatives: on moments that jump or are jagged, and on smooth ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jgmm
from tests import designs
from tests.designs import flat

RNG = np.random.default_rng(0)
X = RNG.normal(size=4000)
LINE = {"x": X, "y": 1 + 0.5 * X + RNG.normal(size=len(X))}


def below(p, row):
    return ((row["y"] <= p["a"] + p["b"] * row["x"]) - 0.5) * jnp.array([1, row["x"]])


@pytest.mark.parametrize("start", [{"a": 0.0, "b": 0.0}, {"a": 1e-4, "b": 3.0}], ids=str)
def test_the_default_fits_a_median_regression(start):
    result = jgmm.GMM(below, start).fit(LINE)
    error = 0.5 / stats.norm.pdf(0) / len(X) ** 0.5
    deviations = optimize.minimize(
        lambda b: abs(LINE["y"] - b[0] - b[1] * X).sum(), [1, 0.5], method="Nelder-Mead"
    )
    assert result.status == jgmm.Status.CONVERGED
    assert_allclose(flat(result.params), deviations.x, atol=0.5 * error)
    assert_allclose(flat(result.std_errors), error, rtol=0.15)
    assert "DerivativeFree, since the moments jump" in str(result.summary())
    assert result.evaluations <= 2 * 20 * 3
    named = jgmm.GMM(below, start, solver=jgmm.DerivativeFree()).fit(LINE)
    assert_array_equal(flat(named.params), flat(result.params))


def mixture(p, e):
    return p["a"] * e[0] + p["b"] * jnp.exp(e[1] / 2)


def quartiles(y):
    return jnp.quantile(y, jnp.array([0.25, 0.5, 0.75]))


def of_quartiles(**options):
    return jgmm.SMM(mixture, quartiles, {"a": 1.5, "b": 0.7}, shocks=(2, 1000), draws=4, **options)


QUARTILES = quartiles(mixture({"a": 1.0, "b": 1.0}, RNG.normal(size=(2, 1000))))


@pytest.mark.slow
def test_jagged_moments_get_the_slopes_of_their_trend():
    result = of_quartiles().fit_moments(QUARTILES)
    many, theta = np.random.default_rng(1).normal(size=(2, 10**6)), flat(result.params)

    def population(theta):
        return np.quantile(theta[0] * many[0] + theta[1] * np.exp(many[1] / 2), [0.25, 0.5, 0.75])

    slopes = [(population(theta + h) - population(theta - h)) / 0.2 for h in 0.1 * np.eye(2)]
    cov = np.linalg.inv(slopes @ np.linalg.solve(result.moment_cov, np.transpose(slopes)))
    assert_allclose(flat(result.std_errors), np.sqrt(np.diagonal(cov)), rtol=0.2)
    assert result.evaluations <= 2 * 20 * 3


def test_gauss_newton_by_name_keeps_its_status_and_names_the_jags():
    with pytest.warns(jgmm.JgmmWarning, match="jagged in 'a'"):
        result = of_quartiles(solver=jgmm.GaussNewton()).fit_moments(QUARTILES)
    assert result.status in (jgmm.Status.CONVERGED, jgmm.Status.STALLED)


def test_a_loop_that_counts_is_a_jump_and_one_that_converges_is_not():
    from jax import lax

    def waiting(rate, hazard):
        return lax.while_loop(lambda t: rate * t < hazard, lambda t: t + 1.0, 0.0)

    def root(t):
        return lax.while_loop(lambda x: abs(x * x - t) > 1e-13, lambda x: (x + t / x) / 2, 1.0)

    hazards = np.random.default_rng(0).exponential(size=2000)
    counted = jgmm.GMM(lambda rate, e: waiting(rate, e) - 4.5, 0.5, bounds={"theta": (0.05, 2)})
    result = counted.fit(hazards)
    assert abs(result.params + np.log(1 - 1 / 4.5)) < 3 * result.std_errors
    smooth, direct = (
        jgmm.GMM(lambda t, y, f=f: y - f(t), 2.0).fit(hazards) for f in (root, jnp.sqrt)
    )
    assert "Solver" not in str(smooth.summary())
    assert_allclose(smooth.params, hazards.mean() ** 2)
    assert smooth.evaluations <= direct.evaluations + 2


def test_a_nan_is_a_rejected_step_and_bounds_are_never_crossed():
    seen = []

    def moments(p):
        seen.append(p["b"])
        return [np.log(p["a"]), p["b"], p["a"] * p["b"]]

    values, cov = [np.log(0.01), 0.0, 0.0], 1e-4 * np.eye(3)
    model = jgmm.MinimumDistance(moments, {"a": 5.0, "b": 2.0}, jit=False, bounds={"b": (0.5, 3)})
    with pytest.warns(jgmm.JgmmWarning, match="'b' is on a bound"):
        result = model.fit_moments(values, cov)
    best = optimize.brentq(lambda a: np.log(a / 0.01) / a + 0.25 * a, 1e-3, 1)
    assert_allclose(flat(result.params), [best, 0.5], rtol=1e-5)
    assert 0.5 <= min(seen) <= max(seen) <= 3


def test_scales_and_starts_far_from_one():
    y = np.random.default_rng(0).gamma(3, 200, size=500)

    def moment(p, y):
        return jnp.array([y - p[0] * p[1], y**2 - p[0] * (p[0] + 1) * p[1] ** 2])

    result = jgmm.GMM(moment, np.ones(2), solver=jgmm.DerivativeFree()).fit(y)
    assert_allclose(result.params, [y.mean() ** 2 / y.var(), y.var() / y.mean()], rtol=1e-5)


def test_what_is_not_identified_says_so():
    def moment(p, row):
        return designs.moment({"a": 1.0, "b": p["a"] * p["b"]}, row)

    with pytest.warns(jgmm.JgmmWarning, match="Not identified"):
        jgmm.GMM(moment, {"a": 1.0, "b": 1.0}, solver=jgmm.DerivativeFree()).fit(
            designs.linear_data()
        )


def test_a_likelihood_is_climbed():
    density = jgmm.score(lambda p, y: -jnp.log(p["sd"]) - (y - p["mean"]) ** 2 / p["sd"] ** 2 / 2)
    exact, free = (
        jgmm.GMM(density, {"mean": 1.0, "sd": 3.0}, solver=solver).fit(X)
        for solver in (jgmm.GaussNewton(), jgmm.DerivativeFree())
    )
    assert_allclose(flat(free.params), [X.mean(), X.std()], atol=1e-5)
    assert_allclose(flat(free.std_errors), flat(exact.std_errors), rtol=1e-3)


def choices(p, e):
    """Ordered choices among three, with a regressor."""
    return {
        "x": e[0],
        "choice": jnp.searchsorted(jnp.array([0.0, 1.0]), p["a"] + p["b"] * e[0] + e[1]),
    }


def shares(data):
    chosen = data["choice"][:, None] == jnp.arange(1, 3)
    return jnp.stack([chosen * 1.0, chosen * data["x"][:, None]]).mean(axis=1)


def of_choices(**options):
    return jgmm.SMM(choices, shares, {"a": 0.0, "b": 0.3}, shocks=(2, 1000), draws=4, **options)


@pytest.mark.slow
def test_a_study_decides_once_and_says_so():
    study = jgmm.monte_carlo(
        of_choices(covariance_draws=100), truth={"a": 0.4, "b": 0.8}, replications=40
    )
    assert study.converged.all()
    assert "DerivativeFree, since the moments jump" in str(study.summary())
    assert abs(study.params["b"].mean() - 0.8) < 3 * study.params["b"].std() / 40**0.5
    again = study.refit(3)
    assert abs(again.params["b"] - study.params["b"][3]) < 0.3 * again.std_errors["b"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": "one-step"}, {"weighting": "diagonal"}], ids=str
)
@pytest.mark.parametrize(
    ("make", "truth"),
    [(of_quartiles, {"a": 1.0, "b": 1.0}), (of_choices, {"a": 0.4, "b": 0.8})],
    ids=["quantiles", "choices"],
)
def test_coverage_and_the_size_of_j(make, truth, options):
    study = jgmm.monte_carlo(make(covariance_draws=200, **options), truth=truth, replications=600)
    assert study.converged.all()
    for name, value in truth.items():
        covers = abs(study.params[name] - value) < 1.96 * study.std_errors[name]
        assert abs(covers.mean() - 0.95) < 0.027  # three Monte Carlo errors
    assert abs(study.rejection_rate() - 0.05) < 0.027
