"""The types and indexes of columns change no number in silence."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import formula
from tests.tables import FIRM, FRAME, NOISE, E, V, W, Z


def test_indexes_that_belie_the_positions_warn():
    with pytest.warns(jgmm.JgmmWarning, match="different index labels"):
        jgmm.LinearIV("y", ["x"]).fit({"y": FRAME.y.drop(3), "x": FRAME.x.drop(590)})
    model = jgmm.LinearIV("y", ["x"], covariance=jgmm.HAC(lags=2))
    for index in (
        pd.date_range("1970", periods=600),
        pd.period_range("1970", periods=600, freq="M"),
    ):
        model.fit(FRAME.set_index(index)[::-1])
        with pytest.warns(jgmm.JgmmWarning, match="sort_index"):
            model.fit(FRAME.set_index(index).sample(frac=1, random_state=0))


def test_what_one_column_needs_changes_no_other():
    data = {"treated": Z > 0, "old": V > 0, "poor": W > 0}
    data["y"] = 1.0 + 3 * data["treated"] + data["old"]

    def moment(p, row):
        error = jnp.where(~row["treated"], row["y"] - p[row["old"]], 0)
        return jnp.array([error, error * row["old"], row["poor"] + row["poor"] - p[2]])

    result = jgmm.GMM(moment, np.zeros(3)).fit({**data, "y": data["y"] + 1e-6 * E})
    assert_allclose(result.params, [1, 2, 2 * (W > 0).mean()], atol=1e-6)


def test_long_labels_with_a_gap_stay_distinct():
    labels = pd.array(2**60 + FIRM, "Int64")
    labels[0] = pd.NA
    found, expected = (
        formula("y ~ 1 + x", covariance=jgmm.Cluster("g")).fit(data, missing="drop")
        for data in (FRAME.assign(g=labels), FRAME.assign(g=FIRM)[1:])
    )
    assert_allclose(found.cov, expected.cov)


def test_polars_gives_what_pandas_gives():
    levels, random = ["low", "mid", "high"], np.random.default_rng(0)
    days = pd.date_range("2020-03-01", periods=40, freq="D", tz="Europe/Paris")
    table = pd.DataFrame({"y": NOISE[0], "on": NOISE[1] > 0, "day": days.repeat(10)})
    table["g"] = pd.Categorical(random.choice(levels, 400), levels)
    other = pl.DataFrame(
        {
            "y": NOISE[0],
            "on": NOISE[1] > 0,
            "day": pl.Series(list(table["day"].dt.to_pydatetime())),
            "g": pl.Series(list(table["g"]), dtype=pl.Enum(levels)),
            "unread": pl.Series(range(400), dtype=pl.Int128),
        }
    )
    model = formula("y ~ 1 + g + on", covariance=jgmm.Cluster("day"))
    first, second = model.fit(table), model.fit(other)
    assert first.names == second.names
    assert_allclose(first.cov, second.cov)
