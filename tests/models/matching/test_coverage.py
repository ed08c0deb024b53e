"""Simulations: the intervals of survey errors, counterfactuals and calibrated values cover."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jgmm

pytestmark = pytest.mark.slow


def assert_covers(ratios):
    """Within three Monte Carlo errors, and the errors are the spread to within as many."""
    count = len(ratios)
    assert abs((abs(ratios) < 1.96).mean() - 0.95) < 3 * (0.05 * 0.95 / count) ** 0.5
    assert abs(np.sqrt(np.mean(ratios**2)) - 1) < 3 / (2 * count) ** 0.5


def test_a_median_in_unequal_clusters_and_strata():
    def ratio(seed):
        random = np.random.default_rng(seed)
        home = np.arange(150).repeat(random.integers(1, 8, 150))
        y = home % 3 - 1 + random.normal(size=150)[home] + 0.5 * random.normal(size=len(home))
        covariance = jgmm.Bootstrap(200, cluster="home", strata="region")
        data = {"y": y, "home": home, "region": home % 3}
        found = jgmm.moments_of(data, lambda d: np.median(d["y"]), covariance, key=seed)
        return found.values.item() / found.cov.to_numpy().item() ** 0.5

    assert_covers(np.array(list(map(ratio, range(300)))))


def test_a_counterfactual_share_with_one_draw():
    def collect(fit):
        found = fit.counterfactual(
            lambda y: (y > 0).mean(dtype=float), lambda p: {"m": p["m"] - 0.5}
        )
        truth = {"baseline": stats.norm.cdf(0.5), "changed": 0.5}
        truth["difference"] = 0.5 - truth["baseline"]
        return {
            name: (found.params[name] - x) / found.std_errors[name] for name, x in truth.items()
        }

    model = jgmm.SMM(
        lambda p, e: p["m"] + p["s"] * e,
        lambda y: jnp.array([y.mean(), y.var()]),
        {"m": 0.0, "s": 1.0},
        shocks=1000,
        draws=1,
    )
    study = jgmm.monte_carlo(model, truth={"m": 0.5, "s": 1.0}, replications=500, collect=collect)
    for ratios in study.collected.values():
        assert_covers(ratios)


def test_a_cross_section_matched_to_a_panel():
    model = jgmm.SMM(lambda m, e: m + e[:, :1] + e[:, 1:], jnp.mean, 0.0, shocks=(200, 9), draws=1)
    study = jgmm.monte_carlo(
        model, lambda key: 2**0.5 * jax.random.normal(key, (200,)), replications=1000
    )
    assert_covers(study.params / study.std_errors)


def test_calibrated_values_untargeted_gaps_and_worst_cases():
    def profile(p):
        return p["a"] * jnp.exp(p["c"] * jnp.arange(4))

    cov, random, found = 1e-4 * (np.eye(4) + 1), np.random.default_rng(0), []
    for _ in range(300):
        values = random.multivariate_normal(profile({"a": 1.0, "c": 0.2}), cov)
        options = {"fixed": {"c": random.normal(0.2, 0.01)}, "fixed_cov": {"c": 1e-4}}
        targets = [f"moment[{i}]" for i in range(3)]
        fit = jgmm.MinimumDistance(
            profile, {"a": 1.0, "c": 0.0}, targets=targets, **options
        ).fit_moments(values, cov)
        product = fit.transform(lambda p: p["a"] * p["c"])
        worst = jgmm.MinimumDistance(profile, {"a": 1.0, "c": 0.0}).fit_moments(
            values, std_errors=cov.diagonal() ** 0.5
        )
        found.append(
            [
                (fit.params["a"] - 1) / fit.std_errors["a"],
                (product.params - 0.2) / product.std_errors,
                fit.fit_table().to_frame()["t"].iloc[-1],
                (worst.params["a"] - 1) / worst.std_errors["a"],
            ]
        )
    *exact, cautious = np.transpose(found)
    for ratios in exact:
        assert_covers(ratios)
    assert cautious.std() < 1
