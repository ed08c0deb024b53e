"""Seeded simulations with a known truth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgmm
from tests import designs
from tests.designs import MA_START, MA_TRUTH, START, Z, linear_process, residual

pytestmark = pytest.mark.slow


def coverage(study):
    return study.summary().to_frame()["coverage"]


def between(values, lowest, highest):
    assert np.all((lowest <= np.asarray(values)) & (np.asarray(values) <= highest)), values


def test_classical_tests_have_size_and_power():
    def tests(fit):
        def product(p):
            return p["a"] * p["b"] - 2

        return {
            "Wald": fit.wald_test(product),
            "D": fit.d_test(product),
            "LM": fit.lm_test(fixed={"b": 2.0}),
            "C": fit.c_test("z3"),
        }

    studies = jgmm.monte_carlo(
        jgmm.IV(residual, Z, START),
        lambda key, truth: linear_process(key, truth["b"], 1000, truth["invalid"]),
        grid={"b": [2.0, 2.3], "invalid": [0.0, 0.2]},
        replications=4000,
        collect=tests,
    )
    between(
        [studies[2.0, 0.0].rejection_rate(name) for name in ("J", "Wald", "D", "LM", "C")],
        0.035,
        0.065,
    )
    between([studies[2.3, 0.0].rejection_rate(name) for name in ("Wald", "D", "LM")], 0.8, 1)
    between([studies[2.0, 0.2].rejection_rate(name) for name in ("J", "C")], 0.8, 1)


@pytest.mark.parametrize("draws", [1, 10])
@pytest.mark.parametrize(
    "covariance", ["simulated", jgmm.HAC("truncated", lags=3)], ids=["simulated", "data"]
)
@pytest.mark.parametrize(
    "weighting",
    [{"method": "one-step"}, {"weighting": "diagonal"}, {}],
    ids=["identity", "diagonal", "optimal"],
)
def test_smm_of_a_moving_average(draws, covariance, weighting):
    model = jgmm.SMM(
        designs.moving_average,
        designs.AUTOCOVARIANCES,
        MA_START,
        shocks=1001,
        draws=draws,
        covariance=covariance,
        **weighting,
    )
    study = jgmm.monte_carlo(model, truth=MA_TRUTH, replications=2000)
    between(study.rejection_rate(), 0.035, 0.07)
    between(coverage(study), 0.93, 0.97)


@pytest.mark.parametrize(
    "options",
    [
        {"shocks": 1001, "draws": 2, "antithetic": True},
        {"shocks": 2501, "draws": 1},
        {"shocks": 1001, "draws": 2, "se": "windmeijer"},
        {"shocks": 1001, "draws": 2, "method": "cue"},
    ],
    ids=["antithetic", "long", "windmeijer", "cue"],
)
def test_other_variance_factors(options):
    model = jgmm.SMM(designs.moving_average, designs.AUTOCOVARIANCES, MA_START, **options)
    study = jgmm.monte_carlo(
        model,
        lambda key: designs.moving_average(MA_TRUTH, jax.random.normal(key, (1001,))),
        truth=MA_TRUTH,
        replications=2000,
    )
    between(study.rejection_rate(), 0.035, 0.07)
    between(coverage(study), 0.93, 0.97)


@pytest.mark.parametrize(
    "covariance",
    [jgmm.Robust(), jgmm.HAC(lags=2), jgmm.Cluster(np.arange(1000) // 2)],
    ids=["robust", "hac", "cluster"],
)
def test_weak_instruments(covariance):
    def tests(fit):
        return {
            "Wald": fit.wald_test(lambda p: p["b"] - 2),
            "S": fit.s_test(fixed={"b": 2.0}),
            "K": fit.k_test(fixed={"b": 2.0}),
        }

    model = jgmm.IV(residual, Z, START, covariance=covariance)
    study = jgmm.monte_carlo(
        model,
        functools.partial(linear_process, n=1000, strength=0.03),
        replications=4000,
        collect=tests,
    )
    assert study.rejection_rate("Wald") > 0.15
    between([1 - study.rejection_rate(name) for name in "SK"], 0.93, 0.97)


@pytest.mark.parametrize("method", ["one-step", "two-step", "iterated"])
def test_misspecified_errors_cover_the_pseudo_true_value(method):
    process = functools.partial(linear_process, n=2000, invalid=1.0, strength=0.3)
    models = {
        se: jgmm.IV(residual, Z, START, method=method, se=se) for se in ("sandwich", "misspecified")
    }
    pseudo_true = models["sandwich"].fit(process(jax.random.key(1), n=8_000_000)).params
    studies = jgmm.monte_carlo(models, process, truth=pseudo_true, replications=2000)
    between(coverage(studies["misspecified"])["b"], 0.93, 0.97)
    assert coverage(studies["sandwich"])["b"] < 0.9


@pytest.mark.parametrize("method", ["el", "et"])
def test_tilting_inside_a_study(method):
    model = jgmm.IV(residual, Z, START, method=method)
    study = jgmm.monte_carlo(
        model,
        functools.partial(linear_process, n=1000),
        truth={"b": 2, "a": 1},
        replications=2000,
        collect=lambda fit: {"LR": fit.lr_test()},
    )
    between(study.rejection_rate("LR"), 0.035, 0.065)
    between(coverage(study), 0.93, 0.97)


def test_estimated_optimal_instruments_come_near_the_bound():
    def process(key):
        x, e = jax.random.normal(key, (2, 2000))
        return {"x": x, "y": 1 + 2 * x + jnp.exp(x / 2) * e}

    model = jgmm.IV(
        residual, jgmm.OptimalInstruments(lambda r: jnp.array([1, r["x"], r["x"] ** 2])), START
    )
    study = jgmm.monte_carlo(model, process, truth={"b": 2, "a": 1}, replications=6000)
    bound = np.diag(np.linalg.inv(np.exp(0.5) * np.array([[2, -1], [-1, 1]]))) / 2000
    between(
        [study.params[name].var() / each for name, each in zip("ba", bound, strict=True)], 0.9, 1.1
    )
    between(coverage(study), 0.93, 0.97)


def test_smm_converges_on_kinks():
    def censored(p, shocks):
        return jnp.maximum(p["mean"] + p["sd"] * shocks, 0)

    def statistics(y):
        return jnp.array(
            [y.mean(), (y**2).mean(), jnp.minimum(y, 1).mean(), jnp.abs(y - 0.5).mean()]
        )

    model = jgmm.SMM(censored, statistics, {"mean": 0.0, "sd": 2.0}, shocks=500, draws=10)
    study = jgmm.monte_carlo(model, truth={"mean": 0.4, "sd": 1.0}, replications=1000)
    assert study.converged.all()
    between(coverage(study), 0.93, 0.97)
