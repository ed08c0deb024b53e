"""The labels of given moments and of simulated frames are matched, or the user hears of it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jgmm

VALUES, VARIANCES, SLOPES = np.array([[1.0, 2.5, 2.0], [0.1, 0.4, 0.9], [1.0, 2.0, 3.0]])
EXPECTED = (SLOPES * VALUES / VARIANCES).sum() / (SLOPES**2 / VARIANCES).sum()
UNNAMED = jgmm.MinimumDistance(lambda b: b * jnp.array(SLOPES), 0.0)
GROUPED = jgmm.MinimumDistance(lambda b: {"share": b * jnp.array(SLOPES)}, 0.0)
BY_AGE = jgmm.MinimumDistance(lambda b: {"w": pd.Series(b * SLOPES, [30, 40, 50])}, 0.0, jit=False)


def labelled(labels):
    return pd.Series(VALUES, labels), pd.DataFrame(np.diag(VARIANCES), labels, labels)


@pytest.mark.parametrize(
    ("model", "labels"), [(UNNAMED, [0, 1, 2]), (GROUPED, [0, 1, 2]), (BY_AGE, [30, 40, 50])]
)
def test_entries_are_matched_in_any_order(model, labels):
    values, cov = labelled(labels)
    errors = pd.Series(VARIANCES**0.5, labels).iloc[[1, 0, 2]]
    cov = cov.iloc[[0, 2, 1], [1, 2, 0]]
    assert_allclose(model.fit_moments(values.iloc[[2, 0, 1]], cov).params, EXPECTED)
    assert_allclose(model.fit_moments(VALUES, cov).params, EXPECTED)
    assert_allclose(model.fit_moments(values[::-1], std_errors=errors).params, EXPECTED)


@pytest.mark.parametrize("labels", [[1, 2, 3], ["b", "a", "c"]])
def test_the_labels_of_the_values_place_their_errors(labels):
    values, cov = labelled(labels)
    errors = pd.Series(VARIANCES**0.5, labels)[::-1]
    assert_allclose(UNNAMED.fit_moments(values, cov.iloc[::-1, ::-1]).params, EXPECTED)
    assert_allclose(UNNAMED.fit_moments(values, std_errors=errors).params, EXPECTED)
    assert_allclose(UNNAMED.fit_moments(values, pd.DataFrame(cov.to_numpy())).params, EXPECTED)


@pytest.mark.parametrize(
    ("model", "values", "cov"),
    [
        (UNNAMED, labelled([3, 1, 2])[0], np.eye(3)),
        (GROUPED, labelled([3, 2, 1])[0].to_frame(), np.eye(3)),
        (UNNAMED, pd.Series(list("cccbba")).value_counts(), np.eye(3)),
        (UNNAMED, VALUES, labelled([3, 2, 1])[1]),
        (BY_AGE, labelled([40, 50, 60])[0], np.eye(3)),
    ],
)
def test_labels_that_speak_against_position_are_warned_of(model, values, cov):
    for route in (model.fit_moments, model.estimate_moments):
        with pytest.warns(jgmm.JgmmWarning, match="taken in the order in which they come"):
            route(values, cov)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_every_library_gives_the_same_table(table):
    model = jgmm.MinimumDistance(lambda b: dict(zip("abc", b * SLOPES, strict=True)), 0.0)
    values = table({"c": VALUES[2:], "a": VALUES[:1], "b": VALUES[1:2]})
    cov = table(dict(zip("cba", np.diag(VARIANCES[::-1]), strict=True)))
    assert_allclose(model.fit_moments(values, cov).params, EXPECTED)


def test_a_masked_moment_is_missing():
    with pytest.raises(jgmm.JgmmError, match=r"'share\[1\]' are not finite"):
        GROUPED.fit_moments({"share": np.ma.masked_equal(VALUES, 2.5)}, np.eye(3))


CODES = 1 + np.arange(40) % 2
WORDS = np.where(CODES == 2, "public", "private")
PAY = 2.0 * CODES + np.random.default_rng(0).normal(size=40)


def fitted(real, simulated, statistics, table=pd.DataFrame):
    model = jgmm.SMM(
        lambda b, e: table({"sector": simulated, "pay": b * CODES + e}),
        statistics,
        1.0,
        shocks=(40,),
        draws=20,
        covariance_draws=20,
        jit=False,
    )
    return model.fit(pd.DataFrame({"sector": real, "pay": PAY}))


@pytest.mark.parametrize(
    ("real", "simulated", "label", "table"),
    [
        (WORDS, CODES, 2, pd.DataFrame),
        (CODES, WORDS, "public", pd.DataFrame),
        (np.char.upper(WORDS), WORDS, "public", pd.DataFrame),
        (CODES, WORDS, "public", dict),
    ],
)
def test_a_column_that_is_spelled_otherwise_is_named(real, simulated, label, table):
    with pytest.warns(jgmm.JgmmWarning, match="'sector' holds .* in a simulated sample"):
        fitted(real, simulated, lambda d: (d["pay"] * (d["sector"] == label)).mean(), table)


def test_categories_in_another_order_are_named():
    backward = pd.Categorical(WORDS, ["public", "private"])
    with pytest.warns(jgmm.JgmmWarning, match="in the same order"):
        fitted(backward, WORDS, lambda d: d.groupby("sector", observed=True).pay.mean().iloc[0])


def test_labels_that_only_group_may_differ():
    def statistics(d):
        return d.groupby("sector").pay.mean().sum()

    assert fitted(WORDS, CODES, statistics).params == fitted(CODES, CODES, statistics).params
