"""Lags run in the order of time, and reach as far as the calendar says."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jgmm

N = 90
Y, X = np.random.default_rng(0).normal(size=(2, N))
MONTHS = pd.date_range("1990-01", periods=N, freq="MS")
FRAME = pd.DataFrame({"y": Y, "x": X})
CLOCKS = {
    "dates in the index": FRAME.set_axis(MONTHS),
    "periods in the index": FRAME.set_axis(MONTHS.to_period()),
    "text in the index": FRAME.set_axis(MONTHS.strftime("%Y-%m")),
    "years in the index": FRAME.set_axis(np.arange(1900, 1900 + N)),
    "a column of dates": FRAME.assign(when=MONTHS),
    "a column of years": FRAME.assign(year=np.arange(1900, 1900 + N)),
    "polars": pl.DataFrame({"y": Y, "x": X, "when": MONTHS.to_numpy()}),
}
SHUFFLE = np.random.default_rng(1).permutation(N)
LAGGED = jgmm.Averages(lambda w: w[0]["y"] * w[1]["x"], lags=1)


def at(data, rows):
    return data.iloc[rows] if hasattr(data, "iloc") else data[rows]


def vectorized(lag, jit=True):
    def moment(b, d):
        x = d["x"][: N - lag]
        return (d["y"][lag:] - b[0] * x) * x

    return jgmm.GMM(moment, [0.0], vectorized=True, jit=jit)


TAKERS = [
    lambda data: jgmm.moments_of(data, LAGGED, jgmm.Robust()),
    lambda data: vectorized(1).fit(data),
    lambda data: vectorized(1, jit=False).estimate(data),
    lambda data: jgmm.LinearIV.from_formula("y ~ lag(x)").fit(data, missing="drop"),
]


@pytest.mark.parametrize("data", CLOCKS.values(), ids=CLOCKS)
def test_lags_on_rows_out_of_order_are_warned_of(data):
    for take in TAKERS:
        take(data)
        with pytest.warns(jgmm.JgmmWarning, match="newest to the oldest.*are leads"):
            take(at(data, np.arange(N)[::-1]))
        with pytest.warns(jgmm.JgmmWarning, match="out of time order"):
            take(at(data, SHUFFLE))
    with pytest.warns(jgmm.JgmmWarning, match="out of order, and this covariance"):
        jgmm.LinearIV("y", ["x"], covariance=jgmm.HAC(lags=2)).fit(at(data, SHUFFLE))


def test_any_statistics_that_take_lags_are_found():
    data = CLOCKS["dates in the index"][::-1]
    with pytest.warns(jgmm.JgmmWarning, match="are leads"):
        jgmm.moments_of(data, lambda d: d.y.cov(d.x.shift()), jgmm.Bootstrap(60))
    jgmm.moments_of(data, lambda d: d.y.cov(d.x), jgmm.Bootstrap(60))
    with pytest.warns(jgmm.JgmmWarning, match="are leads"):
        jgmm.fit_many(vectorized(1), [data, data])


def test_order_is_free_where_nothing_depends_on_it():
    data = at(CLOCKS["dates in the index"], SHUFFLE)
    for jit in (True, False):
        assert_allclose(vectorized(0, jit).fit(data).params, X @ Y / (X @ X))
    hac = jgmm.LinearIV("y", ["x"], covariance=jgmm.HAC(lags=2))
    assert_allclose(hac.fit(data.sort_index()[::-1]).cov, hac.fit(FRAME.assign(t=X)).cov)


def newey_west(periods):
    kernel = np.maximum(1 - abs(periods - periods[:, None]) / 5, 0)
    return np.sqrt((Y - Y.mean()) @ kernel @ (Y - Y.mean())) / N


def hac_error(times):
    model = jgmm.LinearIV("y", ["one"], covariance=jgmm.HAC(lags=4, time="t"))
    return model.fit({"y": Y, "one": np.ones(N), "t": times}).std_errors["one"]


def test_seasons_of_dates_keep_their_distances():
    summers = (12 * np.arange(30)[:, None] + [5, 6, 7]).ravel()
    months = pd.date_range("1970-01", periods=360, freq="ME")[summers]
    for times in (months, months.to_period("M"), months.date):
        assert_allclose(hac_error(times), newey_west(summers))
    junes = (365 * np.arange(3)[:, None] + np.arange(30)).ravel()
    assert_allclose(hac_error(np.datetime64("2021-06-01") + junes), newey_west(junes))


def test_trading_days_count_in_their_order():
    days = pd.bdate_range("2021-02-01", periods=N + 1).delete(20)
    for times in (days, days.date, days.tz_localize("America/New_York")):
        assert_allclose(hac_error(times), newey_west(np.arange(N)))


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d", "%Y0000%m"])
def test_codes_count_in_their_order_with_a_warning(form):
    with pytest.warns(jgmm.JgmmWarning, match="skips most of its periods, as from 1990"):
        found = hac_error(MONTHS.strftime(form).astype(int))
    assert_allclose(found, newey_west(np.arange(N)))
