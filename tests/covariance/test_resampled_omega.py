"""Omega from resamples follows the design, and says when the resamples are unlike the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jgmm


@pytest.mark.parametrize("members", [[2] * 10 + [100], [3] * 10 + [40], [2] * 20])
def test_each_stratum_gets_its_own_factor(members):
    random, stratum = np.random.default_rng(0), np.repeat(range(len(members)), members)
    y = random.normal(size=len(stratum)) * np.where(np.array(members)[stratum] < 10, 10, 1)
    right = sum(count * y[stratum == at].var(ddof=1) for at, count in enumerate(members))
    found = jgmm.moments_of({"y": y}, lambda d: d["y"].sum(), jgmm.Bootstrap(2000, strata=stratum))
    assert found.cov.iloc[0, 0] == pytest.approx(right, rel=0.1)


def survey(homes=120):
    random, home = np.random.default_rng(0), np.repeat(np.arange(homes), 3)
    columns = {"village": home // 2, "home": home, "income": 1 + random.normal(size=len(home))}
    return pd.DataFrame(columns | {"wealth": 7 * random.permutation(len(home))})


def village_error(by_village):
    return by_village.std() / len(by_village) ** 0.5


def mean_square(data):
    return (data.groupby("home").income.sum() ** 2).mean()


@pytest.mark.parametrize(
    ("form", "statistics"),
    [
        (lambda x: x, mean_square),
        (lambda x: x.assign(home="h" + x.home.astype(str)), mean_square),
        (lambda x: x.set_index("home"), mean_square),
        (
            lambda x: {name: x[name].to_numpy() for name in x},
            lambda d: (jax.ops.segment_sum(d["income"], d["home"], 120) ** 2).mean(),
        ),
    ],
)
def test_the_copies_of_a_unit_within_a_cluster_stay_apart(form, statistics):
    data = survey()
    found = jgmm.moments_of(form(data), statistics, jgmm.Bootstrap(200, cluster="village"))
    squares = (np.bincount(data.home, data.income) ** 2).reshape(-1, 2).mean(axis=1)
    assert found.cov.iloc[0, 0] ** 0.5 == pytest.approx(village_error(squares), rel=0.15)


def test_whole_numbers_that_are_values_are_not_numbered_anew():
    data = survey()
    found = jgmm.moments_of(data, lambda d: d.wealth.mean(), jgmm.Bootstrap(200, cluster="village"))
    right = village_error(data.groupby("village").wealth.mean().to_numpy())
    assert found.cov.iloc[0, 0] ** 0.5 == pytest.approx(right, rel=0.15)


def test_a_bootstrap_of_a_vectorized_function_keeps_the_copies_apart_too():
    def moments(p, data):
        totals = np.bincount(data["home"].astype(int), data["income"])
        return totals[data["home"].astype(int)] ** 2 - p

    model = jgmm.GMM(moments, 1.0, vectorized=True, jit=False, covariance=jgmm.Cluster("village"))
    fit = model.fit(survey())
    study = jgmm.bootstrap(fit, replications=100)
    assert study.bootstrap_std_errors == pytest.approx(fit.std_errors, rel=0.25)


def roughness(y):
    return {"roughness": jnp.diff(y).std(), "mean": y.mean()}


TREND = np.cumsum(0.5 + np.random.default_rng(0).normal(size=200))
BLOCKS = jgmm.Bootstrap(200, block_length=20)


@pytest.mark.slow
def test_blocks_that_cut_a_trend_are_reported():
    with pytest.warns(jgmm.JgmmWarning, match="resamples of 'roughness' lie"):
        jgmm.moments_of(TREND, roughness, BLOCKS)
    assert jgmm.moments_of(np.diff(TREND), roughness, BLOCKS).n_obs == 199


@pytest.mark.slow_cases("covariance")
@pytest.mark.parametrize("option", ["covariance", "se_covariance"])
def test_a_fit_reports_them_too(option):
    model = jgmm.SMM(
        lambda sigma, shocks: sigma * shocks.cumsum(),
        lambda y: {"roughness": jnp.diff(y).std()},
        1.0,
        shocks=(200,),
        draws=20,
        **{option: BLOCKS},
    )
    with pytest.warns(jgmm.JgmmWarning, match="resamples of 'roughness' lie"):
        model.fit(TREND)


def test_a_bootstrap_of_a_blind_fit_says_so():
    y, unit = np.random.default_rng(0).normal(size=100), np.arange(100) // 5
    model = jgmm.LinearIV("y", ["one", "law"], covariance=jgmm.Cluster("unit"))
    with pytest.warns(jgmm.JgmmWarning, match="no standard error for 'law'"):
        fit = model.fit({"y": y, "one": np.ones(100), "law": 1.0 * (unit == 0), "unit": unit})
    with pytest.warns(jgmm.JgmmWarning, match="'law', and the resamples miss the same sampling"):
        study = jgmm.bootstrap(fit, replications=5, resample="wild")
    assert np.isfinite(study.std_errors["law"]).all()


def test_unnamed_statistics_meet_unnamed_moments():
    y = np.random.default_rng(0).normal(size=100)
    found = jgmm.moments_of(y, lambda y: jnp.array([y.mean(), y.var()]), jgmm.Bootstrap(200))
    fit = jgmm.MinimumDistance(lambda p: p, np.ones(2)).fit_moments(found)
    np.testing.assert_allclose(fit.params, [y.mean(), y.var()])
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(found.cov)))
