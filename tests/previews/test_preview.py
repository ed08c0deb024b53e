"""Previews against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jgmm
from jgmm.core import presets
from jgmm.core.weightings.weighting import Weighting

POINTS = np.arange(1.0, 7.0)
VARIANCES = np.array([1.0, 9.0, 0.5, 4.0, 2.0, 0.7]) / 100
LINE = {"a": 1.0, "b": 0.5}
DESIGN = np.column_stack([np.ones(6), POINTS])


def line(p):
    return p["a"] + p["b"] * POINTS


def given(function, cov):
    return lambda key, truth: (function(truth), cov)


def distance(function=line, truth=LINE, cov=None, **options):
    cov = np.diag(VARIANCES) if cov is None else cov
    model = jgmm.MinimumDistance(function, truth, **options)
    return model.preview(truth, given(function, cov), samples=10)


def gls(rows=slice(None)):
    return np.linalg.inv(DESIGN[rows].T / VARIANCES[rows] @ DESIGN[rows])


def test_minimum_distance_is_generalized_least_squares():
    preview = distance()
    assert_allclose(preview.cov, gls())
    assert_allclose(preview.jacobian, -DESIGN)
    assert_allclose(preview.sensitivity().matrix, gls() @ DESIGN.T / VARIANCES)
    table = preview.summary().to_frame()
    assert_allclose(table["alone"], np.linalg.inv(gls()).diagonal() ** -0.5)
    assert_allclose(table["collinearity"], abs(gls()[0, 1]) / np.sqrt(gls().diagonal().prod()))
    assert_allclose(preview.elasticities().to_frame()["b"], 0.5 * POINTS / line(LINE))
    assert preview.warnings == ()


def test_a_model_without_standard_errors_has_the_usual_preview():
    preview = distance(se="none")
    assert_allclose(preview.cov, gls())
    assert "not computed" not in str(preview.summary())


def test_the_models_own_weight_and_restrictions_count():
    bread = np.linalg.pinv(DESIGN)
    assert_allclose(distance(method="one-step").cov, bread * VARIANCES @ bread.T)
    assert_allclose(distance(fixed={"b": 0.5}).cov, np.diag([1 / (1 / VARIANCES).sum(), 0]))
    shares = distance(
        lambda p: p["s"], {"s": np.array([0.4, 0.6])}, np.eye(2), constraints=[jgmm.Simplex("s")]
    )
    assert_allclose(shares.cov, [[0.5, -0.5], [-0.5, 0.5]])


def test_shrunk_weights_functions_and_penalties_count():
    cov = np.diag(VARIANCES) + 0.004
    weight = np.linalg.inv((cov + np.diag(cov.diagonal())) / 2)
    bread = np.linalg.solve(DESIGN.T @ weight @ DESIGN, DESIGN.T @ weight)
    for weighting in (
        jgmm.Shrunk(0.5),
        lambda s: np.linalg.inv(cov + np.diag(cov.diagonal())) + 0 * s,
    ):
        assert_allclose(distance(cov=cov, weighting=weighting).cov, bread @ cov @ bread.T)
    ridge = distance(penalty=lambda p: 9 * jnp.array([p["a"], p["b"]]))
    inverted = np.linalg.inv(np.linalg.inv(gls()) + 81 * np.eye(2))
    expected = inverted @ np.linalg.inv(gls()) @ inverted
    assert_allclose(ridge.cov, expected)
    bias = -81 * inverted[1] @ [1, 0.5]
    assert_allclose(ridge.power({"b": 0.5}), stats.ncx2.sf(3.841459, 1, bias**2 / expected[1, 1]))


def test_power_is_that_of_a_noncentral_chi_squared():
    preview, gaps = distance(), np.array([0.1, 0.03])
    expected = stats.ncx2.sf(stats.chi2.ppf(0.9, 2), 2, gaps @ np.linalg.solve(gls(), gaps))
    assert_allclose(preview.power({"a": 0.9, "b": 0.47}, size=0.1), expected)
    assert_allclose([preview.power({"b": 0.5}), preview.power({"b": 1e3})], [0.05, 1])


@pytest.mark.parametrize("weighting", ["optimal", "diagonal"])
def test_selection_finds_the_best_design(weighting):
    chosen = distance(weighting=weighting).select(3)
    assert set(chosen[:2]) == {"moment[0]", "moment[5]"}
    assert chosen[2] == "moment[2]"
    errors = np.sqrt(gls([0, 2, 5]).diagonal())
    assert_allclose(chosen.summary().to_frame().iloc[2], errors)
    assert_allclose(list(distance(targets=chosen).std_errors.values()), errors)


def test_too_few_and_redundant_moments_are_described():
    truth = {"a": 1.0, "b": 2.0, "c": 3.0}
    preview = distance(lambda p: jnp.array([p["a"] * p["b"], p["c"]]), truth, np.eye(2) / 4)
    assert_allclose(list(preview.std_errors.values()), [np.inf, np.inf, 0.5])
    assert "not identified: 'a', 'b'. There are 2" in preview.warnings[0]
    assert np.isnan(preview.power({"a": 0}))
    mix = np.vstack([np.eye(6), np.ones(6)])
    twice = distance(lambda p: mix @ line(p), cov=mix * VARIANCES @ mix.T)
    assert_allclose(twice.cov, gls())
    assert "'moment[6]'" in twice.warnings[0]
    assert "barely" in distance(lambda p: p["a"] + p["b"] * (POINTS + 100)).warnings[0]


def test_gmm_of_an_exponential_attains_the_bound():
    def moments(rate, x):
        return jnp.array([x - 1 / rate, x**2 - 2 / rate**2])

    def dgp(key, truth):
        return jax.random.exponential(key, (1000,)) / truth

    preview = jgmm.GMM(moments, 1.0).preview(2.0, dgp)
    assert_allclose(preview.std_errors, 2 / 1000**0.5, rtol=0.02)
    assert_allclose(preview.moment_cov, [[1 / 4, 4 / 8], [4 / 8, 20 / 16]], rtol=0.08)
    assert preview.warnings == ()


def instrumented(strength):
    def dgp(key):
        z, w, u, v = jax.random.normal(key, (4, 400))
        x = strength * z + u + v
        return {"y": 2 * x + w + u, "x": x, "z": z, "w": w}

    return dgp


@pytest.mark.slow
def test_instruments_are_judged_against_their_noise():
    model, truth = jgmm.LinearIV("y", ["x", "w"], ["z", "w"], method="one-step"), {"x": 2, "w": 1}
    assert_allclose(model.preview(truth, instrumented(1.0)).std_errors["x"], 0.05, rtol=0.03)
    useless = model.preview(truth, instrumented(0.0))
    assert_allclose(list(useless.std_errors.values()), [np.inf, 0.05], rtol=0.1)


def normal(statistics, **options):
    return jgmm.SMM(lambda mean, e: mean + e, statistics, 0.0, shocks=(100,), draws=4, **options)


def test_smm_counts_its_draws_and_takes_omega_from_a_dgp():
    preview = normal(jnp.mean).preview(1.0)
    assert_allclose(preview.std_errors, (1.25 / 100) ** 0.5, rtol=0.04)
    assert "at least 10 draws" in " ".join(preview.summary().split())
    wider = normal(jnp.mean).preview(1.0, lambda key: 1 + 2 * jax.random.normal(key, (100,)))
    assert_allclose(wider.std_errors, (4.25 / 100) ** 0.5, rtol=0.04)
    assert "a fit would report" in wider.warnings[0]


def test_an_auxiliary_estimate_is_held_across_the_samples_of_a_dgp():
    model = normal(lambda y, center: (y - center).mean(), auxiliary=jnp.mean)
    preview = model.preview(1.0, lambda key: 1 + jax.random.normal(key, (100,)), samples=500)
    assert_allclose(preview.std_errors, (1.25 / 100) ** 0.5, rtol=0.08)


@pytest.mark.slow
def test_a_share_gets_its_slope_from_differences():
    preview = normal(lambda y: (y > 0).mean(dtype=float)).preview(0.0)
    assert_allclose(preview.std_errors, (1.25 * np.pi / 2 / 100) ** 0.5, rtol=0.05)


@pytest.mark.slow
def test_the_noise_of_the_draws_identifies_nothing():
    def simulate(p, e):
        return p["mean"] + p["a"] * e[:, :1] + p["b"] * e[:, 1:]

    truth = {"a": 0.1, "b": 0.5, "mean": 1.0}
    model = jgmm.SMM(
        simulate, lambda y: jnp.append(y.var(axis=0), y.mean()), truth, shocks=(50, 9), draws=5
    )
    expected = [np.inf, np.inf, (1.2 * (0.01 + 0.25 / 8) / 50) ** 0.5]
    assert_allclose(list(model.preview(truth).std_errors.values()), expected, rtol=0.06)


@pytest.mark.slow
def test_a_design_can_be_tuned_under_jit_vmap_and_grad():
    # sin(f y) has the slope f exp(-f^2 / 2) in the mean, and the variance (1 - exp(-2 f^2)) / 2.
    def exact(f):
        return jnp.sqrt(1.25 * jnp.sinh(f**2) / f**2 / 100)

    def error(f):
        return normal(lambda y: jnp.sin(f * y).mean()).preview(0.0).std_errors

    frequencies = jnp.array([1.0, 1.5])
    found = jax.jit(jax.vmap(jax.value_and_grad(error)))(frequencies)
    assert_allclose(found, jax.vmap(jax.value_and_grad(exact))(frequencies), rtol=0.08)


def test_a_standard_error_has_a_derivative_in_the_design():
    def error(point):
        truth = {"b": 1.0}
        model = jgmm.MinimumDistance(lambda p: p["b"] * jnp.array([1.0, point]), truth)
        return model.preview(truth, lambda key: (jnp.array([1.0, point]), np.eye(2))).std_errors[
            "b"
        ]

    assert_allclose(jax.jit(jax.value_and_grad(error))(2.0), [5**-0.5, -2 * 5**-1.5])


def test_plain_python_is_previewed_on_the_host():
    assert_allclose(distance(jit=False).cov, gls())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jgmm.MinimumDistance(line, LINE).preview(LINE), "Pass dgp"),
        (lambda: distance(bounds={"b": (0, 1)}).select(1), "Choose from 2"),
        (lambda: distance(fixed={"b": 0.4}), "different values"),
        (lambda: distance(fixed={"b": 0.5}).power({"b": 0}), "free parameters"),
        (lambda: normal(jnp.mean, bounds={"theta": (-1, 1)}).preview(2.0), "outside"),
    ],
)
def test_bad_input_is_explained(call, words):
    with pytest.raises(jgmm.JgmmError, match=words):
        call()


def test_a_weighting_of_an_unknown_form_is_not_taken_for_shrinkage(monkeypatch):
    class Squared(Weighting):
        name = "squared"

        def whitening(self, problem, matrix, theta):
            return super().whitening(problem, matrix @ matrix, theta)

    monkeypatch.setitem(presets.WEIGHTINGS, "squared", Squared())
    with pytest.raises(jgmm.JgmmError, match="cannot foresee the weighting 'squared'"):
        distance(weighting="squared")
