"""Reading a long table, and what a panel's fit says of it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat
from tests.models.panels import by_hand
from tests.models.panels.test_estimates import INSTRUMENTS, WIDE, X, model

LONG = by_hand.long_table(WIDE).drop(index=np.arange(5, 2400, 37))
NAMED = {"unit": "id", "time": "t"}
EXPECTED = model(time_effects=True, **NAMED).fit(LONG)


def dated(values):
    return lambda frame: frame.assign(t=pd.Series(list(values)).iloc[frame.t - 2001].array)


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.sample(frac=1, random_state=0),
        lambda frame: frame.assign(id="firm " + frame.id.astype(str)).iloc[::-1],
        lambda frame: frame.assign(id=frame.id + 2**62, t=frame.t.astype(float)),
        lambda frame: frame.assign(id=frame.id.astype("category"), t=5 * frame.t),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.set_index(["t", "id"]),
        lambda frame: pl.DataFrame({name: each.to_numpy() for name, each in frame.items()}),
        lambda frame: frame.assign(t=(frame.t - 2001).astype(np.uint8)),
        dated(pd.period_range("1999Q3", periods=8, freq="Q")),
        dated(pd.date_range("1999-11-30", periods=8, freq="ME")),
        dated(pd.date_range("1999-01-01", periods=8, freq="YS")),
        dated(pd.date_range("2020-03-26", periods=8, freq="D", tz="Europe/Paris")),
        dated(pd.date_range("2020-02-03", periods=8, freq="7D").date),
    ],
)
def test_the_form_of_the_table_changes_nothing(change):
    fit = model(time_effects=True, **NAMED).fit(change(LONG))
    assert_allclose(flat(fit.params), flat(EXPECTED.params), rtol=1e-9)
    assert fit.n_obs == EXPECTED.n_obs


def test_a_row_that_is_absent_is_a_row_that_is_missing():
    wide = {name: LONG.pivot(index="id", columns="t", values=name).to_numpy() for name in "yxz"}
    for data in (wide, LONG.set_index(["id", "t"])):
        assert_allclose(model(time_effects=True).fit(data).cov, EXPECTED.cov, rtol=1e-8)


def test_no_lag_steps_over_a_period_that_no_unit_has():
    table = by_hand.long_table(by_hand.simulated(periods=10))
    absent = model(**NAMED).fit(table[table.t != 2005])
    missing = model(**NAMED).fit(table.assign(**table[["y", "x", "z"]].where(table.t != 2005)))
    assert absent.n_obs == 300 * 5
    assert_allclose(flat(absent.params), flat(missing.params))
    assert "1 of them without any row" in absent.summary()


@pytest.mark.parametrize("system", [False, True])
def test_residuals_sit_in_their_rows(system):
    table = LONG.sample(frac=1, random_state=1)
    fit, indexed = model(system=system, **NAMED).fit(table), table.set_index(["id", "t"])

    def lag(column):
        return column.reindex(list(zip(table.id, table.t - 1, strict=True))).to_numpy()

    b = fit.params
    levels = indexed.y - b["L1.y"] * lag(indexed.y) - b["x"] * indexed.x - b["z"] * indexed.z
    assert_allclose(
        fit.residuals(), levels - (b["Intercept"] if system else lag(levels)), atol=1e-12
    )
    assert np.isfinite(fit.residuals()).sum() == fit.n_obs


def test_the_summary_has_the_counts_and_the_tests():
    text = " ".join(EXPECTED.summary().split())
    count = len(EXPECTED.moment_names)
    for part in (
        "Dependent y",
        f"Units {len(EXPECTED.row_moments())},",
        f"Instruments {count}:",
        f"{EXPECTED.n_obs:,}",
    ):
        assert part in text
    for test in (EXPECTED.j_test(), EXPECTED.sargan_test(), EXPECTED.ar_test(2)):
        assert str(test) in text
    assert "Difference in Hansen" in text
    assert "too few" in EXPECTED.ar_test(6).reason
    assert "too few" in EXPECTED.ar_test(60).reason


@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
def test_collinear_columns_are_reported(transform):
    table = LONG.assign(size=np.sin(LONG.id) / 3, macro=np.cos(LONG.t), twice=2 * LONG.z)
    options = {**NAMED, "time_effects": True, "transform": transform}
    redundant = jgmm.DynamicPanel(
        "y",
        {**X, "size": 0, "macro": 0},
        gmm=INSTRUMENTS["gmm"],
        iv={"z": 0, "twice": 0},
        **options,
    )
    with pytest.warns(jgmm.JgmmWarning, match="'size', 'macro' were dropped as collinear"):
        fit = redundant.fit(table)
    assert_allclose(flat(fit.params), flat(model(**options).fit(LONG).params))
    assert "1 collinear instrument(s): 'iv(twice)[L0]'" in " ".join(fit.summary().split())


def test_many_instruments_warn_and_too_many_are_refused():
    options = {"gmm": {"y": (2, None), "x": (1, None)}, "iv": {"z": 0}}
    with pytest.warns(jgmm.JgmmWarning, match="49 instruments for 60 units.*collapse.*lag limits"):
        jgmm.DynamicPanel("y", X, **options).fit(by_hand.simulated(60))
    with pytest.raises(jgmm.JgmmError, match="49 instruments for 40 units.*collapse.*lag limits"):
        jgmm.DynamicPanel("y", X, **options).fit(by_hand.simulated(40))
    with pytest.warns(jgmm.JgmmWarning, match="49 instruments for 40 units"):
        fit = jgmm.DynamicPanel("y", X, **options, method="one-step").fit(by_hand.simulated(40))
    assert fit.converged
    assert fit.j_test().reason
    assert "Sargan test: chi2(46)" in fit.summary()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (pd.concat([LONG, LONG.iloc[[9]]]), "duplicate.*id 1 in t 2003"),
        (LONG[LONG.t < 2003], "too few periods"),
        (LONG[(LONG.t + LONG.id) % 2 == 0], "too few periods"),
        (LONG.assign(t=LONG.t.astype(str)), "such as '2001'"),
        (LONG.assign(t=LONG.t / 4), "such as 500.25"),
        (LONG.assign(t=LONG.t // 4 * 10000 + LONG.t % 4), "spread over"),
        (dated(pd.date_range("2020-01-31", periods=8, freq="BME"))(LONG), "to_period"),
        (LONG.assign(x=LONG.x.mask(LONG.index == 3, -np.inf)), "infinite"),
        (LONG.assign(id=LONG.id.mask(LONG.index == 3)), "needs its unit and time"),
        (LONG.assign(x=LONG.x.astype(str)), "not numbers"),
        (LONG.rename(columns={"id": "ID"}), "Did you mean 'ID'"),
    ],
)
def test_bad_tables(table, words):
    with pytest.raises(jgmm.JgmmError, match=words):
        model(**NAMED).fit(table)


def test_rows_without_a_label_can_be_dropped():
    fit = model(**NAMED).fit(LONG.assign(id=LONG.id.mask(LONG.index == 3)), missing="drop")
    assert_allclose(flat(fit.params), flat(model(**NAMED).fit(LONG.drop(index=3)).params))
    assert "1 with missing values dropped" in fit.summary()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x": {"y": (0, 1)}}, "dependent variable .* at lag 0"),
        ({"x": ["y"]}, "dict of lags"),
        ({"x": {"y": (1, None)}}, "last lag of 'y' in x"),
        ({"gmm": {"y": (3, 2)}}, "last lag of 'y' in gmm"),
        ({"gmm": {"y": (2, 3, 4)}}, "the first and the last"),
        ({"gmm": None}, "no instruments"),
        ({"time_effects": "level"}, "system=True"),
        ({"transform": "fod"}, "orthogonal"),
        ({"method": "one-step", "se": "windmeijer"}, "two-step"),
        ({"colapse": True}, "Did you mean 'collapse'"),
        ({"unit": None}, "name of its unit column"),
        ({"gmm": {"y": (9, None)}}, "0 instrument"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(jgmm.JgmmError, match=words):
        jgmm.DynamicPanel(
            **{"y": "y", "x": {"y": 1}, "gmm": {"y": (2, 3)}, **NAMED, **options}
        ).fit(LONG)
