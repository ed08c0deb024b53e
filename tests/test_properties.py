"""Invariances that theory promises, on inputs that hypothesis chooses."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import jgmm
from tests import designs

seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)
SEEDS = st.integers(0, 10**6)


def recombined(theta, row, mix, chart, bend):
    b, a = chart @ (theta + bend * theta**3)
    return mix @ designs.moment({"a": a, "b": b}, row)


MODEL = jgmm.GMM(recombined, np.zeros(2), method="iterated")


def fit(data, mix=np.eye(4), chart=np.eye(2), bend=0.0):
    result = MODEL.fit(data, args=(mix, chart, bend))
    slopes = chart * (1 + 3 * bend * result.params**2)
    errors = np.sqrt(np.diag(slopes @ result.cov @ slopes.T))
    return [*chart @ (result.params + bend * result.params**3), *errors, result.j_statistic]


def well_conditioned(seed, count):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(count, count)))[0] @ np.tri(count)


@pytest.mark.slow
@seeded
@given(SEEDS, st.permutations(range(4)))
def test_permuting_rows_and_moments(seed, order):
    data, rows = designs.linear_data(seed), np.random.default_rng(seed).permutation(200)
    assert_allclose(
        fit({name: each[rows] for name, each in data.items()}, np.eye(4)[order]),
        fit(data),
        rtol=1e-6,
    )


@seeded
@given(SEEDS, arrays(float, 4, elements=st.floats(-8, 8)))
def test_recombining_and_rescaling_moments(seed, powers):
    data = designs.linear_data(seed)
    assert_allclose(
        fit(data, 10 ** powers[:, None] * well_conditioned(seed, 4)), fit(data), rtol=1e-6
    )


@seeded
@given(SEEDS, arrays(float, 2, elements=st.floats(-6, 6)), st.floats(0, 1))
def test_reparametrising(seed, powers, bend):
    data = designs.linear_data(seed)
    assert_allclose(
        fit(data, chart=well_conditioned(seed, 2) * 10**powers, bend=bend), fit(data), rtol=1e-6
    )


BATCHED = jax.jit(jax.vmap(lambda data: MODEL.estimate(data, args=(np.eye(4), np.eye(2), 0.0))))


@pytest.mark.slow
@seeded
@given(st.lists(SEEDS, min_size=3, max_size=3))
def test_vmap_equals_a_loop(seeds):
    sets = list(map(designs.linear_data, seeds))
    batch = BATCHED(jax.tree.map(lambda *each: jnp.stack(each), *sets))
    assert_allclose(
        np.column_stack([batch.params, batch.std_errors, batch.j_statistic]),
        list(map(fit, sets)),
        rtol=1e-7,
    )


@seeded
@given(
    arrays(float, (30, 3), elements=st.floats(-100, 100, width=32)),
    st.sampled_from(["bartlett", "parzen", "qs"]),
    st.sampled_from([2.5, 20]),
)
def test_positive_kernels_give_semi_definite_estimates(x, kernel, bandwidth):
    values = np.linalg.eigvalsh(jgmm.long_run_covariance(x, jgmm.HAC(kernel, bandwidth=bandwidth)))
    assert values[0] >= -1e-12 * np.mean(x**2)


COLUMNS = ("y", "x", "const", "z1", "z2", "z3")
CONTAINERS = [
    dict,
    pd.DataFrame,
    pl.DataFrame,
    lambda data: pd.DataFrame(data).to_records(index=False),
    lambda data: {name: each.tolist() for name, each in data.items()},
    lambda data: {name: jnp.asarray(each) for name, each in data.items()},
]
WAYS = [
    jgmm.GMM(designs.moment, designs.START, method="iterated"),
    jgmm.IV(designs.residual, designs.Z, designs.START, method="iterated"),
    jgmm.LinearIV("y", designs.X, designs.Z, method="iterated"),
    jgmm.LinearIV.from_formula("y ~ [x ~ z1 + z2 + z3] + const", method="iterated"),
]


def slope(result):
    name = "b" if "b" in result.names else "x"
    return [result.params[name], result.std_errors[name], result.j_statistic]


@seeded
@given(
    SEEDS,
    st.sampled_from(WAYS),
    st.sampled_from(CONTAINERS),
    st.permutations(COLUMNS),
    st.lists(
        st.sampled_from(["int8", "int16", "int64", "float32", "float64"]), min_size=6, max_size=6
    ),
)
def test_containers_types_and_the_order_of_columns(seed, model, container, order, types):
    whole = {name: np.round(8 * x).clip(-127, 127) for name, x in designs.linear_data(seed).items()}
    given = {name: whole[name].astype(kind) for name, kind in zip(order, types, strict=True)}
    found = slope(model.fit(container(given)))
    assert_allclose(found, slope(WAYS[0].fit(whole)), rtol=1e-6)


@seeded
@given(SEEDS, st.sampled_from(WAYS), arrays(float, 6, elements=st.floats(-5, 5)))
def test_units_of_the_data(seed, model, powers):
    data, units = designs.linear_data(seed), dict(zip(COLUMNS, 10**powers, strict=True))
    found = slope(model.fit({name: units[name] * each for name, each in data.items()}))
    ratio = units["y"] / units["x"]
    assert_allclose(found / np.array([ratio, ratio, 1]), slope(WAYS[0].fit(data)), rtol=1e-6)


@seeded
@given(st.lists(SEEDS, min_size=2, max_size=2), st.permutations(COLUMNS))
def test_fit_estimate_and_fit_many_agree(seeds, order):
    first, second = map(designs.linear_data, seeds)
    model = jgmm.GMM(designs.moment, designs.START)
    many = jgmm.fit_many(model, [first, {name: second[name] for name in order}])
    expected = slope(jgmm.GMM(designs.moment, {"a": 0.0, "b": 0.0}).fit(second))
    assert_allclose(slope(model.estimate(second)), expected, rtol=1e-7)
    assert_allclose(np.array(slope(many))[:, 1], expected, rtol=1e-7)
