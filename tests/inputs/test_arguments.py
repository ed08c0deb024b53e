"""What goes through `args` keeps its values, its gaps and its index."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jgmm

RANDOM = np.random.default_rng(0)
AGE = RANDOM.integers(20, 65, 60)
X = pd.Series(1 + RANDOM.normal(size=60))
DATA = pd.DataFrame({"y": 2 * X + RANDOM.normal(size=60)})
SLOPE = X @ DATA.y / (X @ X)
IS_GAP = np.arange(60) % 20 == 7


def slope(jit=True):
    return jgmm.GMM(lambda b, d, x: (d["y"] - b * x) * x, 0.0, vectorized=True, jit=jit)


def gap_to(function, jit=True):
    """Its estimate is the mean of y, less `function(*args)`."""
    return jgmm.GMM(
        lambda m, row, *args: row["y"] - function(*args) - m, 0.0, jit=jit, vectorized=not jit
    )


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("hold", [np.array, jnp.array, pd.Series, pl.Series, pa.array])
def test_narrow_integers_do_not_wrap(hold, jit):
    model = gap_to(lambda age: ((age - 40) ** 3).sum() / 1e3, jit)
    for kind in (np.int8, np.uint8, np.int16):
        found = model.fit(DATA, args=(hold(AGE.astype(kind)),)).params
        assert_allclose(found, DATA.y.mean() - ((AGE - 40) ** 3).sum() / 1e3)


def test_narrow_integers_are_widened_under_a_trace_and_still_index():
    model = gap_to(lambda i: jnp.arange(5000.0)[i * i].mean())
    found = jax.jit(lambda i: model.estimate({"y": DATA.y.to_numpy()}, args=(i,)).params)
    assert_allclose(found(AGE.astype(np.int8)), DATA.y.mean() - (AGE**2).mean())


@pytest.mark.parametrize("hold", [np.array, jnp.array, jax.random.wrap_key_data])
def test_keys_stay_keys(hold):
    raw = np.array([7, 2**32 - 5], np.uint32)
    found = gap_to(jax.random.normal).fit(DATA, args=(hold(raw),)).params
    assert_allclose(found, DATA.y.mean() - jax.random.normal(raw))


NULLS = [
    np.ma.array(X.to_numpy(), mask=IS_GAP),
    X.mask(IS_GAP).astype("Float64"),
    pl.Series(X.mask(IS_GAP).to_numpy()).fill_nan(None),
    pa.array(X.to_numpy(), mask=IS_GAP),
]


@pytest.mark.slow_cases("x0")
@pytest.mark.parametrize("x", NULLS)
def test_masks_and_nulls_are_gaps(x):
    with pytest.raises(jgmm.JgmmError, match=r"3 in args\[0\], first at row 7"):
        slope().fit(DATA, args=(x,))
    assert not slope().estimate(DATA, args=(x,)).converged
    found = gap_to(jnp.nanmean).fit(DATA, args=(x,)).params
    assert_allclose(found, DATA.y.mean() - X[~IS_GAP].mean())
    with pytest.warns(jgmm.JgmmWarning, match="treats them as known values"):
        gap_to(lambda x: (x > 1).sum()).fit(DATA, args=(x,))


@pytest.mark.parametrize("jit", [True, False])
def test_an_index_is_matched_on_every_route(jit):
    model, args = slope(jit), (X.sort_values(),)
    assert_allclose(model.fit(DATA, args=args).params, SLOPE)
    assert_allclose(model.estimate(DATA, args=args).params, SLOPE)
    assert_allclose(jgmm.fit_many(model, [DATA, DATA[::-1]], args=args).params, SLOPE)


def test_a_counterfactual_matches_its_args_too():
    model = jgmm.SMM(lambda b, e, x: b * x + e, jnp.mean, 1.0, shocks=(60,), draws=20)
    fit = model.fit(DATA.y, args=(X,))
    found = fit.counterfactual(lambda y: y[0], args=((X + 1).sort_values(),))
    assert_allclose(found.params["difference"], fit.params)


def test_an_index_that_the_user_may_not_know_of_is_matched_with_a_warning():
    with pytest.warns(jgmm.JgmmWarning, match=r"has reordered args\[0\]"):
        assert_allclose(slope().fit(DATA.sort_values("y"), args=(X,)).params, SLOPE)


def test_an_index_that_cannot_be_matched():
    with pytest.warns(jgmm.JgmmWarning, match="first 1 against 0"):
        assert_allclose(slope().fit(DATA, args=(X.set_axis(X.index + 1),)).params, SLOPE)
    with pytest.raises(jgmm.JgmmError, match="some labels are repeated"):
        slope().fit(DATA.set_axis(X.index // 2), args=(X.set_axis(X.index // 2)[::-1],))
    with pytest.raises(jgmm.JgmmError, match="different orders"):
        gap_to(jnp.dot).fit({"y": DATA.y.to_numpy()}, args=(X, X[::-1]))


@pytest.mark.parametrize("index", [[2, 0, 1], range(99, -1, -1), [f"a{x}" for x in range(60)]])
def test_a_table_of_something_else_is_left_as_it_is(index):
    table = pd.Series(np.arange(len(index)) + 5.0, index)
    assert_allclose(gap_to(lambda x: x[0]).fit(DATA, args=(table,)).params, DATA.y.mean() - 5)
