"""Covariances over a panel's periods, the user's own, and the wild bootstrap."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linearmodels import PooledOLS
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat


def table(seed=0, units=12, periods=25):
    random = np.random.default_rng(seed)
    x, u = random.normal(size=(2, 1, periods)) + random.normal(size=(2, units, periods))
    firm, year = np.indices(x.shape).reshape(2, -1)
    columns = {
        "y": (x + u).ravel(),
        "x": x.ravel(),
        "z": x.ravel() ** 3,
        "firm": firm,
        "year": 1990 + year,
    }
    return pd.DataFrame(columns).assign(one=1.0).sample(frac=0.8, random_state=0)


DATA = table()
X = DATA[["one", "x"]].to_numpy()


def ols(covariance, data=DATA):
    return jgmm.LinearIV("y", ["one", "x"], covariance=covariance).fit(data)


def by_pairs(weights):
    scores = X * ols(jgmm.Robust()).residuals()[:, None] @ np.linalg.inv(X.T @ X)
    return scores.T @ weights @ scores


def test_driscoll_kraay_as_linearmodels():
    indexed = DATA.set_index(["firm", "year"]).sort_index()
    model = PooledOLS(indexed.y, indexed[["one", "x"]])
    expected = model.fit(cov_type="kernel", bandwidth=3, debiased=False).cov
    assert_allclose(ols(jgmm.HAC(lags=3, time="year")).cov, expected)
    dated = DATA.assign(year=pd.bdate_range("2020", periods=25)[DATA.year - 1990])
    assert_allclose(ols(jgmm.HAC(lags=3, time="year"), dated).cov, expected)


def test_lags_within_units_respect_gaps():
    year, firm = DATA.year.to_numpy(), DATA.firm.to_numpy()
    weights = np.maximum(1 - abs(year - year[:, None]) / 3, 0) * (firm == firm[:, None])
    assert_allclose(ols(jgmm.HAC(lags=2, time="year", unit="firm")).cov, by_pairs(weights))


@pytest.mark.parametrize("index", [[], ["firm", "year"]])
def test_stacked_units_are_not_one_series(index):
    data = DATA.sort_values(["firm", "year"])
    with pytest.warns(jgmm.JgmmWarning, match="several units stacked"):
        ols(jgmm.HAC(lags=2), data.set_index(index) if index else data)


@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])
def test_conleys_errors_from_a_function(xp):
    def conley(terms, data):
        near = xp.maximum(1 - xp.abs(data["firm"] - data["firm"][:, None]) / 3, 0)
        return terms.T @ near @ terms / len(terms)

    firm = DATA.firm.to_numpy()
    assert_allclose(
        (fit := ols(conley)).cov, by_pairs(np.maximum(1 - abs(firm - firm[:, None]) / 3, 0))
    )
    with pytest.raises(jgmm.JgmmError, match="how the observations depend"):
        jgmm.bootstrap(fit, replications=9)


@pytest.mark.slow_cases("cue")
@pytest.mark.parametrize("method", ["two-step", "cue"])
def test_a_function_can_stand_in_for_any_covariance(method):
    found, expected = (
        jgmm.LinearIV("y", ["one", "x"], ["one", "z", "firm"], covariance=each, method=method).fit(
            DATA
        )
        for each in (lambda terms, _: terms.T @ terms / len(terms), jgmm.Robust())
    )
    assert_allclose(found.cov, expected.cov)
    assert_allclose(found.weak_instruments().effective_f, expected.weak_instruments().effective_f)


@pytest.mark.slow
def test_a_function_does_not_count_rows_that_only_hold_a_place():
    def centred(terms, _):
        return jnp.cov(terms.T, bias=True)

    series = np.where(np.arange(len(DATA)) % 9, DATA.y, np.nan)
    statistics = jgmm.Averages(lambda w: jnp.array([w[0], w[0] ** 2, w[0] * w[1]]), lags=1)
    found, expected = (
        jgmm.SMM(
            lambda p, e: p[0] + p[1] * e,
            statistics,
            np.ones(2),
            shocks=(240,),
            draws=5,
            covariance=each,
        ).fit(series, missing="drop")
        for each in (centred, jgmm.Robust())
    )
    assert_allclose(found.cov, expected.cov)


def test_a_first_weight_from_each_data_set():
    def weight(data):
        z = jnp.stack([data["one"], data["x"], data["z"]])
        return jnp.linalg.inv(z @ z.T)

    def moment(p, row):
        return (row["y"] - p[0] - p[1] * row["x"]) * jnp.array([row["one"], row["x"], row["z"]])

    own = jgmm.GMM(moment, np.zeros(2), method="one-step", initial_weight=weight)
    two_stage = jgmm.LinearIV("y", ["one", "x"], ["one", "x", "z"], method="one-step")
    studies = jgmm.fit_many({"own": own, "2sls": two_stage}, [table(1), table(2)])
    assert_allclose(studies["own"].params[:, 1], studies["2sls"].params["x"])
    found, expected = (jgmm.bootstrap(each.fit(DATA), replications=4) for each in (own, two_stage))
    assert_allclose(found.params[:, 1], expected.params["x"])


def test_a_wild_resample_flips_whole_clusters():
    data = DATA[DATA.firm < 4]
    fit, x = ols(jgmm.Cluster("firm"), data), data[["one", "x"]].to_numpy()
    signs = 1 - 2 * np.indices([2] * 4).reshape(4, -1)
    possible = (
        fit.params["x"] + np.linalg.lstsq(x, fit.residuals()[:, None] * signs[data.firm])[0][1]
    )
    found = jgmm.bootstrap(fit, replications=40, resample="wild").params["x"]
    assert abs(found[:, None] - possible).min(axis=1).max() < 1e-10
    assert len(np.unique(found.round(8))) > 10


@pytest.mark.slow
@pytest.mark.parametrize("unit", [None, "firm"])
def test_a_resample_keeps_the_dependence_that_the_covariance_counts(unit):
    fit = ols(jgmm.HAC(lags=2, time="year", unit=unit), table(units=150, periods=150))
    study = jgmm.bootstrap(fit, replications=300)
    assert_allclose(flat(study.bootstrap_std_errors), flat(fit.std_errors), rtol=0.25)
    assert_allclose(study.std_errors["x"].mean(), fit.std_errors["x"], rtol=0.15)


@pytest.mark.parametrize("options", [{"lags": 2}, {"kernel": "qs", "bandwidth": 3.0}])
def test_short_spells_on_a_long_calendar_take_room_only_for_their_rows(options):
    random, units = np.random.default_rng(0), np.repeat(np.arange(100), 4)
    days = (random.integers(300, size=(100, 1)) + np.array([0, 1, 2, 7])).ravel()
    order, y = random.permutation(400), random.normal(size=400)
    data = {"y": y[order], "one": np.ones(400), "day": days[order], "unit": units[order]}
    covariance = jgmm.HAC(**options, time="day", unit="unit")
    result = jgmm.LinearIV("y", ["one"], covariance=covariance).fit(data)
    distances = abs(np.subtract.outer(days, days)) / 3
    angles = 6 * np.pi * np.maximum(distances, 1e-4) / 5
    spectral = 3 * (np.sin(angles) / angles - np.cos(angles)) / angles**2
    kernel = np.maximum(1 - distances, 0) if "lags" in options else spectral
    variance = (y - y.mean()) @ (kernel * np.equal.outer(units, units)) @ (y - y.mean()) / 400**2
    np.testing.assert_allclose(result.std_errors["one"] ** 2, variance, rtol=1e-6)
    assert result._problem.sample.context.length <= 4 * 400
