"""The Jacobian of a simulation, judged against the noise of its draws."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm import Status

PEOPLE, START = 500, {"a": 0.3, "b": 0.3}


def earnings(p, shocks):
    return p["a"] * shocks[:, :1] + p["b"] * shocks[:, 1:]


def variances(y):
    """Each is a^2 + b^2."""
    return y.var(axis=0)


def panel(seed, years=10):
    shocks = np.random.default_rng(seed).normal(size=(PEOPLE, years + 1))
    return earnings({"a": 0.3, "b": 0.4}, shocks)


def components(statistics=variances, years=10, **options):
    options = {"shocks": (PEOPLE, years + 1), "draws": 5, "covariance_draws": 100} | options
    options = {name: each for name, each in options.items() if each is not None}
    return jgmm.SMM(earnings, statistics, START, **options)


OWN = np.random.default_rng(9).normal(size=(6, PEOPLE, 11))
WAYS = {
    "traced": {},
    "plain": {"jit": False},
    "diagonal": {"weighting": "diagonal"},
    "own shocks": {
        "shocks": OWN,
        "draws": None,
        "covariance_draws": None,
        "covariance": jgmm.Bootstrap(),
    },
}


@pytest.mark.slow_cases("traced", "own shocks")
@pytest.mark.parametrize("way", WAYS)
def test_a_rank_that_only_the_noise_gives_is_no_identification(way):
    with pytest.warns(jgmm.JgmmWarning, match="Not identified: 'a', 'b'.*noise of the draws"):
        result = components(**WAYS[way]).fit(panel(0))
    assert result.status == Status.NOT_IDENTIFIED
    assert np.isnan(result.std_errors["a"])


@pytest.mark.slow_cases("40")
@pytest.mark.parametrize("draws", [5, 40])
def test_nor_do_the_jumps_of_a_share_identify_anything(draws):
    model = components(lambda y: (y > 0.4).mean(axis=0, dtype=float), draws=draws)
    with pytest.warns(jgmm.JgmmWarning, match="noise of the draws"):
        assert model.fit(panel(0)).status == Status.NOT_IDENTIFIED


def test_one_covariance_more_identifies_both_components():
    def statistics(y):
        return jnp.append(variances(y), (y[:, 0] * y[:, 1]).mean())

    result = components(statistics).fit(panel(0))
    assert abs(result.params["a"] - 0.3) < 3 * result.std_errors["a"] < 0.1


@pytest.mark.slow
def test_no_route_takes_the_noise_for_identification(compiled_route):
    model, panels = components(), np.stack([panel(seed) for seed in range(8)])
    assert not jax.vmap(model.estimate)(panels).converged.any()
    assert model.estimate(panels[0]).status == Status.NOT_IDENTIFIED
    with pytest.warns(jgmm.JgmmWarning, match="noise of the draws"):
        assert model.fit_moments(variances(panels[0])).status == Status.NOT_IDENTIFIED
    with pytest.warns(jgmm.JgmmWarning, match="not identified"):
        assert not jgmm.fit_many(model, panels, key=None).converged.any()


@pytest.mark.slow
def test_the_noise_is_seen_with_as_many_statistics_as_parameters():
    with pytest.warns(jgmm.JgmmWarning, match="failed"):
        study = jgmm.fit_many(components(years=2), [panel(seed, 2) for seed in range(200)])
    assert study.converged.mean() < 0.05


def scale(draws, lags=15, **options):
    def autocovariances(y):
        return jnp.array([(y[j:] * y[: 100 - j]).mean() for j in range(lags)])

    return jgmm.SMM(lambda s, u: s * u, autocovariances, 1.0, shocks=100, draws=draws, **options)


@pytest.mark.slow
def test_the_bias_of_few_draws_is_measured_and_enough_draws_are_named():
    y = np.random.default_rng(0).normal(size=100)
    with pytest.warns(jgmm.JgmmWarning, match="too few draws") as caught:
        result = scale(1).fit(y)
    share, bias, enough = re.search(
        r"about (\d+)%.*up to ([\d.]+) .*about (\d+) draws", str(caught[0].message)
    ).groups()
    # The slope of each covariance in log s^2 is its own noise, which is half the variance of g.
    noise, information = 14 / 2, (result.params / result.std_errors / 2) ** 2
    assert_allclose(int(share) / 100, noise / information, rtol=0.3)
    assert_allclose(float(bias), noise / information**0.5, rtol=0.3)
    assert scale(int(enough)).fit(y).warnings == ()


@pytest.mark.slow
def test_a_study_warns_where_its_intervals_fail_and_only_there():
    def coverage(study):
        return np.mean(abs(study.params - 1) < 1.96 * study.std_errors)

    with pytest.warns(jgmm.JgmmWarning, match="draws are too few"):
        assert coverage(jgmm.monte_carlo(scale(2), truth=1.0, replications=400)) < 0.88
    assert coverage(jgmm.monte_carlo(scale(20), truth=1.0, replications=400)) > 0.91


def test_a_monte_carlo_study_says_why_its_intervals_fail():
    with pytest.warns(jgmm.JgmmWarning, match="cover the truth in as few as.*draws are too few"):
        jgmm.monte_carlo(components(), truth={"a": 0.1, "b": 0.5}, replications=5)


def test_a_bootstrap_repeats_the_warning():
    with pytest.warns(jgmm.JgmmWarning, match="too few draws"):
        result = scale(1).fit(np.random.default_rng(0).normal(size=100))
    with pytest.warns(jgmm.JgmmWarning, match="draws are too few"):
        jgmm.bootstrap(result, replications=3)


@pytest.mark.slow
def test_very_many_draws_are_cleared_by_a_part_of_them(monkeypatch, on_the_cpu):
    def refuse(*_):
        raise AssertionError("A second set of draws was made.")

    monkeypatch.setattr("jgmm.problems.simulated.SimulatedProblem.redrawn", refuse)
    assert scale(4096, lags=2).fit(np.random.default_rng(0).normal(size=100)).converged
