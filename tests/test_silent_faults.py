"""Inputs that could give a wrong number in silence, and invariances that would show others."""

import functools
import inspect
import itertools
import re
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.results.diagnosis import explain
from jgmm.status import Status
from tests import designs
from tests.designs import flat
from tests.models.panels import by_hand

formula = jgmm.LinearIV.from_formula
NOISE = np.random.default_rng(0).normal(size=(3, 400))


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("kind", [bool, np.uint8, np.int32])
def test_real_and_simulated_data_give_the_same_statistics(kind, jit):
    """On the data's own shocks, the gaps vanish at the truth whatever the statistics do."""

    def simulate(p, e):
        return {name: (x + p > 0).astype(kind) for name, x in zip("abc", e, strict=True)}

    def statistics(d):
        idle = ~d["a"] if kind is bool else 1 - d["a"]
        parts = idle, d["b"] + d["c"], abs(1.0 * d["b"] - d["c"]), (d["c"] + d["c"]) * d["b"]
        return [each.sum() / 400 for each in parts]

    options = {"shocks": NOISE[None], "covariance": jgmm.Bootstrap(20), "method": "one-step"}
    data = simulate(0.3, NOISE)
    fit = quietly(lambda: jgmm.SMM(simulate, statistics, 0.2, jit=jit, **options).fit(data))
    assert fit.criterion(0.3) < 1e-20


def quietly(call):
    with warnings.catch_warnings(action="ignore", category=jgmm.JgmmWarning):
        return call()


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


def smoothed(bandwidth):
    return jgmm.SMM(
        lambda p, e: jgmm.smooth_indicator(p + e, bandwidth), jnp.mean, 0.2, shocks=400, draws=10
    )


@pytest.mark.slow
def test_narrow_smoothing_is_as_rough_as_a_jump():
    works = 1.0 * (0.3 + NOISE[0] > 0)
    right = (0.618 * 0.382 / 400 * 1.1) ** 0.5 / 0.381  # the probit's, with ten draws
    fit = smoothed(1e-4).fit(works)
    study = jgmm.fit_many(smoothed(1e-4), np.stack([works] * 3), chunk_size=3)
    assert_allclose([fit.std_errors, *study.std_errors], right, rtol=0.25)
    assert "DerivativeFree" not in smoothed(0.2).fit(works).summary()


@pytest.mark.slow
def test_a_jump_inside_an_auxiliary_model():
    auxiliary = jgmm.GMM(lambda b, y: y * (y > 1) - b, 0.0)
    direct, nested = (
        jgmm.SMM(lambda p, e: p + e, each, 0.2, shocks=400, draws=10).fit(0.3 + NOISE[0])
        for each in (lambda y: (y * (y > 1)).mean(), auxiliary.estimate)
    )
    assert_allclose(nested.std_errors, direct.std_errors, rtol=0.1)
    assert not jax.jit(smoothed(1e-4).estimate)(1.0 * (NOISE[0] > 0)).converged


def reusing(function):
    """The same function, but it writes every result into one array."""
    held = {}

    def call(*args):
        found = np.asarray(function(*args))
        out = held.setdefault(found.shape, np.zeros(found.shape))
        out[...] = found
        return out

    return call


PLAIN = {
    "distance": lambda wrap: jgmm.MinimumDistance(
        wrap(lambda p: [p[0], p[0] ** 2 + p[1], p[0] * p[1]]), np.ones(2), jit=False
    ).fit_moments(np.array([2.0, 7.1, 6.0]), 0.01 * np.eye(3)),
    "rows": lambda wrap: jgmm.GMM(
        wrap(lambda p, y: np.c_[y - p[0], y**2 - p[1], y**3]),
        np.ones(2),
        vectorized=True,
        jit=False,
    ).fit(NOISE[0]),
    "row by row": lambda wrap: jgmm.IV(
        wrap(lambda p, r: float(r["y"]) - p[0] - p[1] * r["x"]),
        wrap(lambda r: [1, float(r["x"]), r["x"] ** 2]),
        np.ones(2),
        jit=False,
    ).fit({"y": NOISE[0, :30], "x": NOISE[1, :30]}),
    "simulated": lambda wrap: jgmm.SMM(
        wrap(lambda p, e: p[0] + p[1] * e),
        wrap(lambda y: [y.mean(), y.std(), abs(y).mean()]),
        np.ones(2),
        shocks=400,
        draws=3,
        covariance_draws=200,
        jit=False,
    ).fit(NOISE[0]),
}


@pytest.mark.parametrize("name", PLAIN)
def test_an_array_that_plain_python_returns_may_be_reused(name):
    right, found = PLAIN[name](lambda f: lambda *args: np.array(f(*args))), PLAIN[name](reusing)
    assert_allclose(found.cov, right.cov, rtol=1e-12)
    for point in ([1.0, 3.0], [2.0, 3.0], [1.0, 3.0]):
        assert found.criterion(np.array(point)) == right.criterion(np.array(point))


@pytest.mark.parametrize("form", ["object", "array", "closure", "nothing"])
def test_a_solution_may_be_updated_in_place(form):
    agent = types.SimpleNamespace(values=np.zeros(2))
    give, read = {
        "object": (lambda: agent, lambda x: x.values),
        "array": (lambda: {"values": agent.values}, lambda x: x["values"]),
        "closure": (lambda: lambda: agent.values, lambda x: x()),
        "nothing": (lambda: None, lambda _: agent.values),
    }[form]

    def in_place(p):
        agent.values[:] = p
        return give()

    def errors(solve, read):
        return (
            jgmm.SMM(
                lambda p, e, solution: np.exp(read(solution)[0] + read(solution)[1] * e),
                lambda y: (y[:, None] < [1, 2, 4]).mean(axis=0),
                np.array([0.0, 1.0]),
                shocks=400,
                draws=3,
                covariance_draws=200,
                solve_model=solve,
                jit=False,
            )
            .fit(np.exp(0.5 + 0.8 * NOISE[0]))
            .std_errors
        )

    assert_allclose(errors(in_place, read), errors(np.copy, lambda x: x), rtol=1e-12)


TABLE = pd.DataFrame({"y": NOISE[0], "x": NOISE[1], "on": NOISE[2] > 0, "n": np.arange(400) % 7})
TABLE["q"] = pd.Categorical(1 + np.arange(400) % 4, [3, 1, 2, 4])
TABLE["g"] = np.array(["u", "v", "w"])[np.arange(400) % 3]
RETYPED = [{}, {"q": int}, {"q": float, "n": float}, {"on": int, "g": "category", "n": "category"}]


@pytest.mark.parametrize("terms", ["q + on + n", "C(n) + g*x", "center(x):q + I(n**2) + C(on)"])
def test_fitted_rows_give_their_fitted_values_however_they_come(terms):
    fit, random = formula(f"y ~ 1 + {terms}").fit(TABLE), np.random.default_rng(0)
    for kinds, count in zip(RETYPED, (1, 5, 400, 30), strict=True):
        rows = random.permutation(400)[:count]
        new = TABLE.iloc[rows].astype(kinds)
        for data in (new, {name: np.asarray(each) for name, each in new.items()}):
            assert_allclose(fit.predict(data), fit.predict()[rows], atol=1e-12)


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x / x.max())", "np.cumsum(x)", "x.rank()"])
def test_a_term_that_spans_rows_is_named(term):
    fit = formula(f"y ~ 1 + {{{term}}}").fit(TABLE)
    assert_allclose(fit.predict(TABLE), fit.predict())
    with pytest.warns(jgmm.JgmmWarning, match="depends on the other rows"):
        fit.predict(TABLE.tail(3))


def test_a_category_of_another_type_is_refused():
    with pytest.raises(jgmm.JgmmError, match="'q' has a category"):
        formula("y ~ 1 + q").fit(TABLE).predict(TABLE.astype({"q": str}))


def test_a_term_is_the_same_in_every_spelling():
    fits = [formula(f"y ~ 1 + {each}").fit(TABLE) for each in ("x*C(g)", "C(g)*x")]
    for names, df in ((["C(g)"], 2), (["x"], 1), (["x:C(g)", "C(g):x"], 2), (["x:C(g)[T.v]"], 1)):
        tests = [fit.wald_test(f"{name} = 0") for fit, name in itertools.product(fits, names)]
        tests += [fit.wald_test(fixed={names[0]: 0}) for fit in fits]
        assert {each.df for each in tests} == {df}
        assert_allclose([each.statistic for each in tests], tests[0].statistic)
    assert ":" not in "".join(map(str, jgmm.compare(fits, keep=["C(g)"]).to_frame().index))


@pytest.mark.parametrize(
    ("terms", "null"), [("1 + C(arm)", "C(arm)[T.1] = C(arm)[T.2]"), ("C(arm)", "C(arm)[1] = 0")]
)
def test_a_variance_of_rounding_gives_no_test(terms, null):
    state, refusals = np.arange(600) % 30, []
    model = formula(f"y ~ {terms}", covariance=jgmm.Cluster("state"))
    for seed in range(20):
        y = np.random.default_rng(seed).normal(size=600)
        data = {"y": y, "state": state, "arm": np.where(state < 2, state + 1, 0)}
        fit = quietly(lambda: model.fit(data))  # noqa: B023
        try:
            assert np.isnan(fit.wald_test(null).statistic)
        except jgmm.JgmmError as error:
            refusals.append(str(error))
    assert all("no sampling variance" in each for each in refusals)


@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
def test_a_regressor_that_varies_only_by_rounding_is_dropped(transform):
    y, people = by_hand.simulated()["y"], np.random.default_rng(0).lognormal(size=(300, 8))
    options = {"gmm": {"y": (2, 4)}, "iv": {"area": 0}, "transform": transform}
    model, area = jgmm.DynamicPanel("y", {"y": 1, "area": 0}, **options), people[:, :1]
    with pytest.warns(jgmm.JgmmWarning, match="'area' were dropped"):
        right, found = (
            model.fit({"y": y, "area": x}) for x in (area + 0 * people, people / (people / area))
        )
    assert_allclose(flat(found.params), flat(right.params))


@pytest.mark.parametrize(
    "options", [{"iv": {"y": 1}}, {"transform": "orthogonal"}, {"system": True}], ids=str
)
def test_an_instrument_that_holds_the_error_is_named(options):
    data = by_hand.simulated()
    assert not jgmm.DynamicPanel("y", {"y": 1}, iv={"y": 2}).fit(data).warnings
    with pytest.warns(jgmm.JgmmWarning, match="'y' is an instrument in iv"):
        jgmm.DynamicPanel("y", {"y": 1}, **{"iv": {"y": 2}} | options).fit(data)
    with pytest.warns(jgmm.JgmmWarning, match="'y' is the dependent variable"):
        formula("y ~ 1 + [x ~ y]").fit(TABLE)


def test_instruments_that_one_unit_alone_has_are_dropped():
    random = np.random.default_rng(0)
    y = random.normal(size=(800, 31)) + random.normal(size=(800, 1))
    for period in range(1, 31):
        y[:, period] += 0.5 * y[:, period - 1]
    since = np.arange(11) - random.integers(-3, 8, size=(800, 1))
    is_seen = (since >= 0) & (since < 7) | (np.arange(800) == 0)[:, None]
    model = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, None)})
    fit = model.fit({"y": np.where(is_seen, y[:, 20:], np.nan)})
    assert abs(fit.params["L1.y"] - 0.5) < 3 * fit.std_errors["L1.y"]
    assert "collinear instrument" in fit.summary()


def test_no_advice_is_of_an_option_that_is_set_or_lacking():
    options = {"starts": 3, "method": "one-step", "bounds": {"b": (-9, 9)}}
    spent = {
        r"starts=|one-step|add bounds|use float64|leave the solver|use IV|draws": jgmm.IV(
            designs.residual, designs.Z, designs.START, **options
        ).fit(designs.linear_data()),
        r"starts=|in the solver|leave the solver|draws": jgmm.DynamicPanel(
            "y", {"y": 1}, gmm={"y": (2, 3)}
        ).fit(by_hand.simulated()),
    }
    for (pattern, fit), status in itertools.product(spent.items(), Status):
        said = explain(fit._outcome._replace(status=status), fit._problem)
        assert not re.search(pattern, " ".join(said), re.IGNORECASE), status
    model = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, 6)}, collapse=True)
    with pytest.raises(jgmm.JgmmError, match="Use fewer lags"):
        model.fit(by_hand.simulated(units=4))


@pytest.mark.parametrize(
    ("start", "name", "read"),
    [
        ({"mean": 0.0, "var": 1.0}, "var", lambda p: (p["mean"], p["var"])),
        (np.array([0.0, 1.0]), 1, lambda p: (p[0], p[-1])),
        ({"all": np.array([0.0, 1.0])}, "all[1]", lambda p: tuple(p["all"])),
    ],
)
def test_a_fixed_parameter_is_a_constant(start, name, read):
    def moved(p, e):
        mean, variance = read(p)
        return mean + e + jnp.sqrt(variance) * e**2

    y, options = 1 + NOISE[0], {"start": start, "fixed": {name: 0.0}}
    mean = jgmm.GMM(lambda p, y: y - moved(p, 0.0 * y), **options)
    smm = jgmm.SMM(moved, jnp.mean, shocks=NOISE[1:2], covariance=jgmm.Bootstrap(50), **options)
    assert_allclose(mean.fit(y)._values, [y.mean(), 0])
    assert_allclose(smm.fit(y)._values, [y.mean() - NOISE[1].mean(), 0])
    if name == 1:
        assert_allclose(jax.jit(mean.estimate)(y).params, [y.mean(), 0])


def test_a_formula_in_the_constructor():
    with pytest.raises(jgmm.JgmmError, match="from_formula"):
        jgmm.LinearIV("y ~ 1 + x")


def test_a_null_at_zero_under_a_root():
    x = np.random.default_rng(0).normal(size=(300, 3)) + np.array([1, 1.3, 0.9])
    fits = [
        jgmm.GMM(
            lambda p, row, f=f: row - p["a"] - f(p["v"]) * np.array([0, 1, 0]), {"a": 0.0, "v": 0.1}
        ).fit(x)
        for f in (jnp.sqrt, jnp.positive)
    ]
    for test in ("d_test", "s_test"):
        assert_allclose(
            *(getattr(each, test)(fixed={"v": 0.0}).statistic for each in fits), rtol=1e-6
        )


def test_any_option_that_a_message_advises_exists_and_is_not_set():
    """Every model, under each set of options, meets each bad data set and takes a test."""
    good = designs.linear_data(n=60) | {"firm": np.arange(60) % 3}
    tables = [
        good,
        good | {"y": np.r_[np.nan, good["y"][1:]]},
        good | {designs.Z[-1]: good[designs.Z[1]]},
    ]
    panels = [by_hand.simulated(), by_hand.simulated(units=4)]
    builders = [
        (jgmm.LinearIV, ("y", designs.X, designs.Z), tables),
        (jgmm.IV, (designs.residual, designs.Z, designs.START), tables),
        (functools.partial(jgmm.DynamicPanel, gmm={"y": (2, None)}), ("y", {"y": 1}), panels),
    ]
    choices = [
        {},
        {"method": "one-step"},
        {"weighting": "diagonal"},
        {"collapse": True},
        {"covariance": jgmm.Cluster("firm")},
    ]
    advised = set()
    for (kind, args, data_sets), options in itertools.product(builders, choices):
        known = {*inspect.signature(kind).parameters, *inspect.signature(jgmm.GMM.fit).parameters}
        for data in data_sets if set(options) <= known else ():
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                try:
                    fit = kind(*args, **options).fit(data)
                    fit.c_test(-1)
                except jgmm.JgmmError as error:
                    said.append(error)
            text = " ".join(str(getattr(each, "message", each)) for each in said)
            for name, value in re.findall(r'\b(\w+)=("[\w-]+"|\w*)', text):
                assert name in known, text
                assert repr(options.get(name, "...")).replace("'", '"') != value, text
                advised.add(name)
    assert advised >= {"missing", "method", "weighting", "collapse"}
