"""In float32, long sums do not drift and whole numbers do not wrap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.covariance import lag_sums
from jgmm.execution import switches
from jgmm.execution.rewrites import running_sums
from jgmm.execution.sharing import blocks
from jgmm.execution.totals import Total
from tests.execution.test_accelerators import float32  # noqa: F401

pytestmark = pytest.mark.usefixtures("float32")
LONG, ROUNDING = 2**20, 4 * np.finfo(np.float32).eps
TENTHS = np.full(LONG, 0.1, np.float32)  # added one by one, they are 1% too many


def step(p, state, shock):
    return state, p[0] + p[1] * shock


SIMULATORS = {
    "streamed": jgmm.Markov(step, 0.0),
    "scan": lambda p, shocks: jax.lax.scan(lambda *both: step(p, *both), 0.0, shocks)[1],
}


@pytest.mark.quick_cases("scan-cpu")
@pytest.mark.parametrize("platform", ["cpu", "tpu"])
@pytest.mark.parametrize("name", SIMULATORS)
@pytest.mark.filterwarnings("ignore:The draws in shocks are copies of one")
def test_a_long_simulation(name, platform, as_accelerator):
    as_accelerator(platform)
    data = 3 + np.random.default_rng(0).normal(size=10_000) / 2
    model = jgmm.SMM(
        SIMULATORS[name],
        jgmm.Averages(lambda w: jnp.array([w[0], w[0] ** 2])),
        np.array([2.5, 0.6]),
        shocks=np.resize([1.0, -1.0], (2, LONG)),  # whose mean is 0 and whose variance is 1
        covariance=jgmm.Robust(),
    )
    fit = model.fit(data)
    assert fit.converged
    assert np.all(abs(fit.params - [data.mean(), data.std()]) < 0.01 * fit.std_errors)


def test_a_sum_that_is_made_a_loop_and_its_slope():
    closed = jax.make_jaxpr(lambda x: x.sum(axis=0))(columns := np.c_[TENTHS, TENTHS])

    def total(scale):
        return running_sums.evaluate(closed.jaxpr, (), scale * columns)[0]

    assert "scan" in str(jax.make_jaxpr(total)(1.0))
    assert_allclose(jax.jit(lambda: jax.jvp(total, (1.0,), (1.0,)))(), 0.1 * LONG, rtol=ROUNDING)


def test_many_blocks_and_many_pieces():
    def total(values):
        return blocks._loop(lambda block, _: block.sum(), 2, (), values, None, LONG, LONG // 2, 1)

    assert_allclose(jax.jit(total)(TENTHS), 0.1 * LONG, rtol=ROUNDING)
    pieces = blocks.added([{"sum": each} for each in TENTHS[:50_000]])["sum"]
    assert pieces.dtype == np.float32
    assert_allclose(pieces, 5000, rtol=ROUNDING)


@pytest.mark.parametrize("driver", [lambda function: function, jax.jit], ids=["host", "device"])
def test_many_pieces_of_a_series(driver, monkeypatch):
    monkeypatch.setattr(lag_sums, "_PIECE", 4)
    found = driver(lambda x: lag_sums.bartlett_sum(x, 1))(TENTHS[None, :40_000])
    assert_allclose(found, 400, rtol=ROUNDING)


def test_the_host_adds_in_pieces_beside_an_accelerator(as_accelerator, monkeypatch):
    as_accelerator()
    test_many_pieces_of_a_series(lambda function: function, monkeypatch)


def test_a_total_of_other_types_and_an_infinite_one():
    total = Total.of([jnp.int32(0), jnp.float32(0)])
    for term in (1.0, np.inf, 1.0):
        total = total.plus([jnp.int32(2**24 + 1), jnp.float32(term)])
    assert total.value == [3 * (2**24 + 1), np.inf]


LARGE = np.random.default_rng(0).integers(3 * 10**9, 9 * 10**9, 64)
MEAN = jgmm.GMM(lambda t, row: row["x"] / 1e9 - t, 1.0)
OF_ARGUMENT = jgmm.GMM(lambda t, y, x: y + jnp.mean(x) / 1e9 - t, 1.0)
NOISE = np.resize([1.0, -1.0], 64)


def compiled(study):
    with switches.without("short-studies"):
        return study().params[0]


def smm(simulate, shocks, data):
    return jgmm.SMM(simulate, lambda y: y.mean() / 1e9, 1.0, shocks=shocks).fit(data).params


ROUTES = {
    "fit": lambda: MEAN.fit({"x": LARGE}).params,
    "unsigned": lambda: MEAN.fit({"x": LARGE.astype(np.uint64)}).params,
    "linear": lambda: (
        jgmm.LinearIV("y", ["c"], ["c"]).fit({"y": LARGE, "c": np.full(64, 10**9)}).params["c"]
    ),
    "args": lambda: OF_ARGUMENT.fit(NOISE, args=(LARGE,)).params,
    "statistics": lambda: smm(
        lambda t, e: 1e9 * (t + e), np.stack([NOISE, 2 * NOISE + 1, -1 - NOISE]), LARGE
    ),
    "shocks": lambda: smm(
        lambda t, e: e - 1e9 * t, np.stack([LARGE + 10**9, LARGE - 10**9]), NOISE
    ),
    "estimate": lambda: MEAN.estimate({"x": LARGE}).params,
    "stacked": lambda: compiled(lambda: jgmm.fit_many(MEAN, {"x": np.stack([LARGE] * 2)})),
    "fixed column": lambda: compiled(
        lambda: jgmm.monte_carlo(
            MEAN, lambda key: {"x": LARGE, "e": jax.random.normal(key, (64,))}, replications=2
        )
    ),
    "args of a study": lambda: compiled(
        lambda: jgmm.fit_many(OF_ARGUMENT, np.stack([NOISE] * 2), args=(LARGE,))
    ),
}


@pytest.mark.quick_cases("fit", "unsigned", "linear", "args")
@pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
@pytest.mark.parametrize("route", list(ROUTES))
def test_whole_numbers_beyond_int32(route):
    assert_allclose(ROUTES[route](), LARGE.mean() / 1e9, rtol=1e-4)


@pytest.mark.quick_cases("fit")
@pytest.mark.parametrize("route", ["fit", "estimate", "study"])
def test_labels_that_are_equal_in_int32_stay_apart(route):
    model, groups = (
        jgmm.GMM(lambda t, r: r["y"] - t, 0.0, covariance=jgmm.Cluster("g")),
        np.arange(64) % 32,
    )
    y = np.random.default_rng(0).normal(size=64)
    data = {"y": y, "g": 2**40 + groups // 2 + groups % 2 * 2**32}
    if route == "study":
        with switches.without("short-studies"):
            found = jgmm.fit_many(model, jax.tree.map(lambda x: np.stack([x, x]), data))
    else:
        found = getattr(model, route)(data)
    expected = np.linalg.norm(np.bincount(groups, y - y.mean())) / 64
    assert_allclose(found.std_errors, expected, rtol=1e-4)
