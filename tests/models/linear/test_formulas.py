"""Formulas give the regression that they spell, and predict by the same coding."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat, formula
from tests.tables import FRAME, TABLE, YEAR, V, W


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]), y)[0]


def test_narrow_integers_do_not_overflow_in_a_formula():
    age = np.arange(600) % 47 + 18
    result = formula("y ~ 1 + age + I(age**2)").fit(FRAME.assign(age=age.astype("int8")))
    assert_allclose(flat(result.params), least_squares(FRAME.y, age, age**2))


def test_terms_are_computed_before_rows_are_dropped():
    data = FRAME.assign(w=np.where(V > 0.5, np.nan, W), g=np.where(V > 1, "rare", YEAR % 2))
    result = formula("y ~ 1 + center(w) + lag(y) + C(g)").fit(data, missing="drop")
    full = data.assign(past=data.y.shift(1)).dropna()
    expected = least_squares(full.y, full.w, full.past, full.g == "1")
    assert_allclose(flat(result.params)[1:], expected[1:])


@pytest.mark.parametrize("name", ["C", "I", "scale", "gdp.pc", "a b", "log"])
def test_any_column_name(name):
    term = name if name.isidentifier() else f"`{name}`"
    result = formula(f"y ~ 1 + {term}").fit(FRAME.rename(columns={"x": name}))
    assert_allclose(flat(result.params), least_squares(FRAME.y, FRAME.x))


def test_the_summary_says_when_there_is_no_intercept():
    assert "none; write 1" in formula("y ~ x").fit(FRAME).summary()
    assert "none; write 1" not in formula("y ~ 1 + x").fit(FRAME).summary()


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


def test_a_formula_in_the_constructor():
    with pytest.raises(jgmm.JgmmError, match="from_formula"):
        jgmm.LinearIV("y ~ 1 + x")


def test_brackets_without_a_tilde_are_not_taken_for_instruments_in_silence():
    with pytest.warns(jgmm.JgmmWarning, match="are regressors, and not instruments"):
        result = formula("y ~ 1 + [w + I(w**2)]").fit(FRAME)
    assert_allclose(flat(result.params), least_squares(FRAME.y, W, W**2))
    assert not formula("y ~ 1 + C(g, levels=[1, 0])").fit(FRAME.assign(g=YEAR % 2)).warnings
