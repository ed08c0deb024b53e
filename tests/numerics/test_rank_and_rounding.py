"""Rank is judged at the precision of each column."""

import numpy as np
import pytest

import jgmm


def shares(dtype, seed=0, count=500):
    random = np.random.default_rng(seed)
    parts = random.dirichlet([2, 2, 2], count).astype(dtype).T
    v, noise = random.normal(size=(2, count))
    x = 3 * parts[0] - parts[1] + v
    groups = {"unit": np.arange(count) // 10, "year": np.arange(count) % 10}
    return dict(zip("abc", parts, strict=True), x=x, y=x + v + noise, one=np.ones(count), **groups)


def residual(p, row):
    return row["y"] - p[0] - p[1] * row["x"]


@pytest.mark.parametrize(
    "model",
    [
        jgmm.LinearIV("y", ["one", "x"], ["one", *"abc"]),
        jgmm.LinearIV("y", ["one", "x"], ["one", *"abc"], method="one-step"),
        jgmm.LinearIV("y", ["one", "a", "b", "x"], ["one", *"abc"]),
        jgmm.LinearIV(
            "y", ["x"], [*"abc"], absorb=["unit", "year"], covariance=jgmm.Cluster("unit")
        ),
        jgmm.GMM(lambda p, r: [residual(p, r) * r[name] for name in ("one", *"abc")], np.zeros(2)),
    ],
)
@pytest.mark.parametrize("widened", [False, True])
def test_the_rounding_of_float32_columns_is_no_instrument(model, widened):
    for seed in range(3):
        data = shares(np.float32, seed)
        data |= {name: data[name].astype(float) for name in "abc" * widened}
        with pytest.raises(jgmm.JgmmError, match="redundant"):
            model.fit(data)


@pytest.mark.slow
def test_rounding_at_a_level_that_effects_absorb_is_no_instrument():
    data = shares(float)
    data["c"] = (data["c"] + 5000).astype(np.float32)
    model = jgmm.LinearIV("y", ["x"], [*"abc"], absorb=["unit"], covariance=jgmm.Cluster("unit"))
    with pytest.raises(jgmm.JgmmError, match="rounding of the data"):
        model.fit(data)
    assert not model.estimate(data).converged


def test_an_exact_column_keeps_its_small_variation_beside_float32_ones():
    data = shares(np.float32)
    small = np.random.default_rng(1).normal(size=500)
    data |= {"small": small, "near": 1 + 1e-8 * small}
    fits = [
        jgmm.LinearIV("y", ["one", "x"], ["one", *"ab", z]).fit(data) for z in ("near", "small")
    ]
    assert fits[0].j_statistic == pytest.approx(fits[1].j_statistic, rel=1e-5)


def test_a_float32_column_that_the_effects_explain_is_swept_away():
    data, random = shares(float), np.random.default_rng(1)
    data["age"] = (random.random(50)[data["unit"]] + data["year"] / 3).astype(np.float32)
    options = {"absorb": ["unit", "year"], "small_sample": True}
    with pytest.warns(jgmm.JgmmWarning, match="effects absorb 'age'"):
        assert jgmm.LinearIV("y", ["x", "age"], **options).fit(data).names == ("x",)


def test_an_instrument_that_two_effects_make_redundant_is_refused():
    for seed in range(20):
        random = np.random.default_rng(seed)
        state, year = random.integers(0, [[30], [8]], (2, 600))
        a, b, v, noise = random.normal(size=(4, 600))
        data = {"a": a, "b": b, "c": state + 10 * year - a - b, "x": a + v, "y": v + noise}
        model = jgmm.LinearIV("y", ["x"], [*"abc"], absorb=["state", "year"], small_sample=True)
        with pytest.raises(jgmm.JgmmError, match="redundant"):
            model.fit(data | {"state": state, "year": year})


@pytest.mark.parametrize("effect", ["one", "unit", "year"])
@pytest.mark.parametrize(("precision", "level"), [("float64", 1e10), ("float32", 1e4)])
def test_a_large_level_erases_no_variation(effect, precision, level):
    data = {name: x[np.arange(500) % 7 > 0] for name, x in shares(float).items()}
    levels = level * np.random.default_rng(1).uniform(1, 2, 50)[data[effect].astype(int)]
    dummies = np.hstack([np.eye(50)[data["unit"]], np.eye(10)[data["year"]]])
    right = np.linalg.lstsq(np.column_stack([data["x"], dummies]), data["y"])[0][0]
    model = jgmm.LinearIV("y", ["x"], absorb=["unit", "year"], small_sample=True)
    lifted = {name: (data[name] + levels).astype(precision) for name in "xy"}
    jgmm.set_precision(precision)
    try:
        assert model.fit(data | lifted).params["x"] == pytest.approx(right, abs=2e-3)
    finally:
        jgmm.set_precision("float64")


def dynamic(seed, units=300, periods=8):
    random = np.random.default_rng(seed)
    effect, y = random.normal(size=units), np.zeros((units, periods + 10))
    for period in range(1, periods + 10):
        y[:, period] = 0.5 * y[:, period - 1] + effect + random.normal(size=units)
    return y[:, 10:]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("lone", [0, -1])
def test_a_period_with_one_unit_leaves_the_rest_of_a_panel_as_it_is(seed, lone):
    options = {"collapse": True, "time_effects": True, "transform": "orthogonal"}
    model, y = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, 3)}, **options), dynamic(seed)
    right = model.fit({"y": np.delete(y, lone, axis=1)})
    y[1:, lone] = np.nan
    with pytest.warns(jgmm.JgmmWarning, match="no standard error for 'period"):
        fit = model.fit({"y": y})
    assert fit.params["L1.y"] == pytest.approx(right.params["L1.y"], abs=0.02)
    assert fit.std_errors["L1.y"] == pytest.approx(right.std_errors["L1.y"], rel=0.1)
    assert fit.ar_test(2).statistic == pytest.approx(right.ar_test(2).statistic, abs=0.2)


def test_a_panel_drops_a_float32_trend_that_its_time_effects_explain():
    age = np.random.default_rng(1).uniform(20, 60, (300, 1)) + np.arange(8)
    options = {"gmm": {"y": (2, 3)}, "iv": {"age": 0}, "time_effects": True}
    model = jgmm.DynamicPanel("y", {"y": 1, "age": 0}, **options)
    with pytest.warns(jgmm.JgmmWarning, match="'age' were dropped"):
        fits = [model.fit({"y": dynamic(0), "age": age.astype(x)}) for x in (np.float32, float)]
    assert fits[0].params == pytest.approx(fits[1].params)
    assert fits[0].j_test().df == fits[1].j_test().df
