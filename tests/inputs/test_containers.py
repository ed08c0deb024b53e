"""pandas, polars, Arrow and masked arrays say the same of gaps, types and categories."""

import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jgmm

RANDOM = np.random.default_rng(0)
N = 120
Y, X = RANDOM.normal(size=(2, N))
CODE, IS_GAP = np.arange(N) % 12, np.arange(N) % 17 == 3
WORDS = np.array([f"firm {each}" for each in CODE])
DAYS = np.datetime64("2020-01-01") + CODE


def holed(values):
    return [None if is_gap else each for each, is_gap in zip(values.tolist(), IS_GAP, strict=True)]


def arrow_backed(values):
    return pd.Series(pd.arrays.ArrowExtensionArray(values))


HOLDERS = {
    "list": holed,
    "masked": lambda x: np.ma.array(x, mask=IS_GAP),
    "pandas": lambda x: pd.Series(pd.array(holed(x))),
    "objects": lambda x: pd.Series(holed(x), dtype=object),
    "category": lambda x: pd.Series(pd.Categorical(holed(x))),
    "polars": lambda x: pl.Series(holed(x)),
    "arrow": lambda x: pa.array(holed(x)),
    "chunks": lambda x: pa.chunked_array([holed(x)[:50], holed(x)[50:]]),
    "dictionary": lambda x: pa.chunked_array([pa.array(holed(x)).dictionary_encode()]),
    "pandas on arrow": lambda x: arrow_backed(pa.array(holed(x))),
    "pandas on a dictionary": lambda x: arrow_backed(pa.array(holed(x)).dictionary_encode()),
}


def clustered_error(rows):
    x, y = X[rows], Y[rows]
    terms = x * (y - x * (x @ y) / (x @ x))
    return np.linalg.norm(np.bincount(CODE[rows], terms)) / (x @ x)


def by_firm(labels, **options):
    model = jgmm.LinearIV("y", ["x"], covariance=jgmm.Cluster(labels))
    return model.fit({"y": Y, "x": X}, **options)


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_a_null_label_is_a_gap(hold):
    for labels in (CODE, 2**60 + CODE, WORDS, DAYS):
        fit = by_firm(hold(labels), missing="drop")
        assert fit.n_obs == (~IS_GAP).sum()
        assert_allclose(fit.std_errors["x"], clustered_error(~IS_GAP))


@pytest.mark.filterwarnings("ignore:.*the rest treated as consecutive")
@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_flags_and_codes_keep_their_type_beside_gaps(hold, jit):
    table = (jnp if jit else np).arange(12.0) ** 2
    model = jgmm.GMM(
        lambda mean, row: table[row["code"]] * (row["a"] & ~row["b"]) - mean,
        0.0,
        jit=jit,
        vectorized=not jit,
    )
    data = {"code": hold(CODE), "a": hold(X > 0), "b": Y > 0}
    assert_allclose(
        model.fit(data, missing="drop").params, (CODE**2 * (X > 0) * (Y <= 0))[~IS_GAP].mean()
    )
    with pytest.raises(jgmm.JgmmError, match="7 row.*first at row 3"):
        model.fit(data)


def test_a_formula_combines_flags_with_gaps():
    frame = pd.DataFrame({"y": Y, "a": HOLDERS["pandas"](X > 0), "b": CODE > 3})
    fit = jgmm.LinearIV.from_formula("y ~ I(a & b)").fit(frame, missing="drop")
    both = (X > 0) & (CODE > 3)
    assert_allclose(fit.predict(frame), np.where(IS_GAP, np.nan, both * Y[both & ~IS_GAP].mean()))


def test_a_study_reads_flags_with_gaps_as_a_fit_does():
    frame = pd.DataFrame({"a": HOLDERS["pandas"](X > 0), "b": Y > 0})
    model = jgmm.GMM(lambda mean, row: 1.0 * (row["a"] & row["b"]) - mean, 0.0)
    study = jgmm.fit_many(model, [frame, frame], missing="drop")
    assert_allclose(study.params, ((X > 0) & (Y > 0))[~IS_GAP].mean())


def test_statistics_of_a_frame_see_its_nullable_types():
    frame = pd.DataFrame({"x": HOLDERS["pandas"](X)})
    found = jgmm.moments_of(frame, lambda d: (d.x < 0).mean(), jgmm.Bootstrap(60))
    assert_allclose(found.values, (X[~IS_GAP] < 0).mean())


def test_statistics_of_a_frame_get_wide_integers():
    frame = pd.DataFrame({"a": 10 * CODE, "b": holed(10 * CODE)}).astype({"a": "int8", "b": "Int8"})
    found = jgmm.moments_of(frame, lambda d: (d**2).mean(), jgmm.Bootstrap(150))
    assert_allclose(found.values, [(100 * CODE**2).mean(), (100 * CODE[~IS_GAP] ** 2).mean()])


def test_arrow_keeps_the_order_of_categories_from_pandas():
    frame = pd.DataFrame({"y": Y, "g": pd.Categorical(holed(CODE % 3), [2, 0, 1])})
    model = jgmm.LinearIV.from_formula("y ~ 1 + g")
    expected = model.fit(frame, missing="drop").params
    assert_allclose(expected["Intercept"], Y[~IS_GAP & (CODE % 3 == 2)].mean())
    for table in (pa.Table.from_pandas(frame), pa.RecordBatch.from_pandas(frame)):
        assert model.fit(table, missing="drop").params == expected


@pytest.mark.parametrize("spell", [str, "{:03}".format, "{:.1f}".format])
def test_a_number_and_its_text_are_one_cluster(spell):
    labels = np.array([*CODE[:60].tolist(), *map(spell, CODE[60:])], dtype=object)
    with pytest.warns(jgmm.JgmmWarning, match="holds both 0 and the text"):
        fit = by_firm(labels)
    assert_allclose(fit.std_errors["x"], clustered_error(slice(None)))
    assert len(fit.warnings) == 1
    model = jgmm.LinearIV("y", ["x"], covariance=jgmm.Cluster("firm"))
    with pytest.warns(jgmm.JgmmWarning, match="holds both|a warning of their own"):
        study = jgmm.fit_many(model, [{"y": Y, "x": X, "firm": labels}] * 2)
    assert_allclose(study.std_errors["x"], fit.std_errors["x"])


@pytest.mark.parametrize(
    ("label", "words"), [("", "'' in 7 row"), ("nan", "'nan' in 7"), ("firm 1 ", "two groups")]
)
def test_doubtful_labels_are_named(label, words):
    data = {"y": Y, "x": X, "firm": np.where(IS_GAP, label, WORDS)}
    for model in (
        jgmm.LinearIV("y", ["x"], absorb=["firm"], small_sample=True),
        jgmm.LinearIV("y", ["x"], covariance=jgmm.Cluster("firm")),
        jgmm.LinearIV.from_formula("y ~ x + firm"),
    ):
        with pytest.warns(jgmm.JgmmWarning, match=words):
            assert model.fit(data).n_obs == N


def test_missing_values_of_stata_are_gaps():
    labels = np.where(IS_GAP, pd.io.stata.StataMissingValue(102), CODE.astype(object))
    assert_allclose(by_firm(labels, missing="drop").std_errors["x"], clustered_error(~IS_GAP))


@pytest.mark.parametrize("step", ["MS", "D", "h"])
def test_times_with_a_zone_count_alike_in_every_library(step):
    periods = np.delete(np.arange(N + 1), 40)
    times = pd.date_range("2020-10-24", periods=N + 1, freq=step, tz="Europe/Paris")[periods]
    frame = pd.DataFrame({"y": Y, "x": X, "t": times})
    model = jgmm.LinearIV("y", ["x"], covariance=jgmm.HAC(lags=3, time="t"))
    expected = model.fit(frame.assign(t=periods)).cov
    table = pa.Table.from_pandas(frame)
    for data in (frame, table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_allclose(model.fit(data).cov, expected)


@pytest.mark.parametrize("odd", ["90 or older", datetime.date(2020, 1, 1), "x" * 5000])
def test_a_refusal_shows_the_value_at_fault(odd):
    column = np.array(["80", 70, *[odd if row == 50 else row for row in range(2, N)]], dtype=object)
    if not isinstance(odd, str):
        column[0] = 80
    with pytest.raises(jgmm.JgmmError, match="row 50") as caught:
        jgmm.LinearIV("y", ["x"]).fit({"y": Y, "x": column})
    assert repr(odd)[:30] in str(caught.value)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize(
    "statistics",
    [
        jgmm.Averages(lambda w: {"mean": w[0]["x"], "share": w[0]["x"] == 5}),
        lambda d: {"mean": jnp.nanmean(d["x"]), "share": jnp.mean(d["x"] < 4, dtype=float)},
    ],
)
def test_a_share_that_counts_gaps_as_false_is_named(statistics):
    with pytest.warns(jgmm.JgmmWarning, match="^'share' depends on a missing value"):
        jgmm.moments_of({"x": holed(CODE)}, statistics, missing="pairwise")


def test_a_share_that_keeps_its_gaps_runs_over_the_other_rows():
    statistics = jgmm.Averages(lambda w: (w[0]["x"] < 4) + 0 * w[0]["x"])
    found = jgmm.moments_of({"x": holed(CODE)}, statistics, jgmm.Robust(), missing="pairwise")
    assert_allclose(found.values, (CODE[~IS_GAP] < 4).mean())
