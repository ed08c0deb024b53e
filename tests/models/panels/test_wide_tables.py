"""Labelled tables of units by periods give the fit of the long table that holds the same."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat
from tests.models.panels import by_hand
from tests.models.panels.test_estimates import WIDE, model

LONG = by_hand.long_table(WIDE).assign(id=lambda table: table.id + 10)
TABLES = {name: LONG.pivot(index="id", columns="t", values=name) for name in "yxz"}
MODEL = model(unit="id", time="t")


def long_of(tables):
    return pd.DataFrame({name: each.stack() for name, each in tables.items()})


def assert_same(found, expected):
    assert_allclose(flat(found.params), flat(expected.params), rtol=1e-8)
    assert_allclose(found.cov, expected.cov, rtol=1e-6)


def relabelled(labels):
    return lambda name, table: table.set_axis(labels, axis=1).iloc[:, ::-1]


@pytest.mark.parametrize(
    "change",
    [
        lambda name, table: table.T,
        lambda name, table: table.T if name == "x" else table,
        lambda name, table: table.iloc[:, ::-1],
        lambda name, table: table.sample(frac=1, random_state=ord(name)),
        lambda name, table: table.sample(frac=1, axis=1, random_state=ord(name)),
        lambda name, table: table.add_prefix(name),
        lambda name, table: table.to_numpy() if name == "y" else table,
        lambda name, table: table.reset_index().sample(frac=1, random_state=ord(name)),
        lambda name, table: pl.from_pandas(table.rename(columns=str).reset_index()[::-1]),
        lambda name, table: pa.Table.from_pandas(table.T.rename(columns=str)),
        relabelled(pd.date_range("2001-01-31", periods=8, freq="ME")),
        relabelled(pd.period_range("2001Q3", periods=8, freq="Q").astype(str)),
    ],
)
def test_the_layout_changes_nothing(change):
    assert_same(MODEL.fit({name: change(name, x) for name, x in TABLES.items()}), MODEL.fit(LONG))


@pytest.mark.parametrize(
    "tables",
    [
        {**TABLES, "y": TABLES["y"].iloc[:, 1:], "x": TABLES["x"].iloc[:, :-1]},
        {**TABLES, "y": TABLES["y"].iloc[5:], "x": TABLES["x"].iloc[:-5]},
        {name: each.drop(columns=2005) for name, each in TABLES.items()},
    ],
)
def test_what_a_table_lacks_is_missing(tables):
    expected = MODEL.fit(long_of(tables))
    assert_same(MODEL.fit(tables), expected)
    assert_allclose(jgmm.fit_many(MODEL, [tables] * 2).params["x"], expected.params["x"])


def test_residuals_have_the_layout_of_y():
    turned = {name: each.T[::-1] for name, each in TABLES.items()}
    expected = MODEL.fit({name: each.to_numpy() for name, each in TABLES.items()}).residuals()
    assert_allclose(MODEL.fit(turned).residuals(), expected.T[::-1])


def test_weights_and_clusters_go_with_their_units():
    units = TABLES["y"].index.to_series()
    weights, clusters = 1.0 + units % 3, units // 2
    expected = model(unit="id", time="t", covariance=jgmm.Cluster(LONG.id // 2)).fit(
        LONG, weights=1.0 + LONG.id % 3
    )
    found = model(unit="id", time="t", covariance=jgmm.Cluster(clusters[::-1])).fit(
        {name: each.T for name, each in TABLES.items()}, weights=weights.sort_values()
    )
    assert_same(found, expected)


def test_codes_count_as_they_stand_with_a_warning():
    codes = [202309, 202310, 202311, 202312, 202401, 202402, 202403, 202404]
    with pytest.warns(jgmm.JgmmWarning, match="codes such as 202401"):
        found = MODEL.fit({name: each.set_axis(codes, axis=1) for name, each in TABLES.items()})
    assert_same(found, MODEL.fit(LONG))


def test_years_down_the_rows_of_unnamed_tables_are_warned_of():
    tables = {name: each.iloc[:8].T.rename_axis(None) for name, each in TABLES.items()}
    few = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, 2)}, collapse=True)
    with pytest.warns(jgmm.JgmmWarning, match="rows of 'y' look like periods"):
        few.fit(tables)
