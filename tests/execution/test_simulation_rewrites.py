"""The rewrites of simulators and their statistics give the numbers of plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jgmm
from jgmm.evaluators.matching import simulators
from jgmm.execution.compilation import compiled
from jgmm.execution.rewrites import elimination
from jgmm.execution.rewrites.fusion import single_loop
from jgmm.execution.rewrites.inverse_erf import erf_inv_of_bits
from jgmm.execution.rewrites.small_algebra import with_small_algebra
from jgmm.execution.sharing.draws import runs_singly
from jgmm.execution.switches import without
from jgmm.execution.tracing.staging import stage

RANDOM = np.random.default_rng(0)
SAMPLE = RANDOM.normal(size=(40, 3))


def test_elimination_pivots_and_gives_no_finite_answer_to_a_singular_system():
    regular = [
        [[0, 2, 1], [0, 0, 3], [4, 1, 1]],
        [[1e-20, 1, 0], [1, 1, 0], [0, 0, -1]],
        [[1, 1, 1], [1, 1, 2], [1, 2, 1]],
        np.diag([1e-150, 1, 1e150]),
    ]
    faulty = [
        [[1, 2, 0], [2, 4, 0], [0, 0, 1]],
        [[0, 1, 2], [0, 3, 1], [0, 1, 1]],
        np.zeros((3, 3)),
        [[1, 0, 0], [np.nan, 1, 0], [0, 0, 1]],
    ]
    matrices, side = np.array(regular + faulty, float), np.array([1.0, 3, -2])
    found = np.asarray(jax.vmap(elimination.solve, (0, None))(matrices, side))
    assert_allclose(found[:4], [np.linalg.solve(each, side) for each in matrices[:4]], rtol=1e-14)
    assert not np.isfinite(found[4:]).all(axis=1).any()


def autoregression(y):
    lags = jnp.stack([y[1:-1, 0], y[:-2, 0]], -1)
    return jnp.linalg.solve(lags.T @ lags, lags.T @ y[2:, 0])


def pooled(y):
    z = jnp.concatenate([jnp.ones((1, 2, 20)), y.T[:2].reshape(2, 2, 20)]).reshape(3, -1)
    return jnp.linalg.inv((z @ z.T)[:2, :2]) @ (z @ z.T)[:2, 2]


def unlike_factors(y):
    return [y.T @ jax.nn.softplus(y[:, :2]), SAMPLE[:, 0] @ y, y.reshape(2, 60) @ y.reshape(60, 2)]


def after_a_loop(y):
    return autoregression(jax.lax.scan(lambda x, e: (x / 2 + e,) * 2, y[0], y)[1])


@pytest.mark.parametrize("statistics", [autoregression, pooled, unlike_factors, after_a_loop])
def test_small_algebra_keeps_values_and_slopes(statistics):
    def on_draws(staged, theta, shocks):
        def function(theta, shocks):
            drawn = jax.vmap(staged, (None, -1), -1)
            return drawn(theta, shocks), jax.jacfwd(drawn)(theta, shocks)

        return single_loop(function)(theta, shocks)

    theta, shocks = np.array([0.3, 1.5]), RANDOM.normal(size=(40, 3, 5))
    staged = stage(lambda theta, e: statistics(theta[0] + theta[1] * e), theta, SAMPLE)
    rewritten = with_small_algebra(staged)
    assert "lu" not in rewritten.program.primitives
    assert rewritten.program != staged.program
    found = compiled(on_draws)(rewritten, theta, shocks)
    expected = jax.jit(on_draws)(staged, theta, shocks)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def test_written_out_algebra_has_a_reverse_derivative():
    staged = stage(lambda y: autoregression(y).sum(), SAMPLE)
    found, expected = (jax.jit(jax.grad(x))(SAMPLE) for x in (with_small_algebra(staged), staged))
    assert_allclose(found, expected, atol=1e-14)


@jax.jit
def solve(matrix, side):
    return matrix[0] / side


@pytest.mark.parametrize(
    "function",
    [
        lambda y: solve(y[:3], y[3]),
        lambda y: jnp.linalg.solve(y[:10].reshape(5, 6)[:, :5], y[:5, 0]),
        lambda y: y.astype(np.float32).T @ y.astype(np.float32),
        lambda y: (y > 0).astype(int).T @ (y > 0).astype(int),
        lambda y: y @ y.T,
    ],
)
def test_other_algebra_is_left_alone(function):
    staged = stage(function, SAMPLE)
    assert with_small_algebra(staged) is staged


def test_the_inverse_error_function_in_every_range():
    x = np.concatenate([RANDOM.uniform(-1, 1, 2000), np.logspace(-300, -1, 50)])
    edges = np.array([0, 1, -1, 1.5, np.nan, np.inf])
    tails = 1 - 2.0 ** -np.arange(1, 53)
    every = np.concatenate([x, tails, edges])
    found = jax.jit(erf_inv_of_bits)(every.view(np.int64))
    assert_allclose(found[: len(x)], special.erfinv(x), rtol=1e-13)
    assert_allclose(found[len(x) : -6], special.erfinv(tails), rtol=2e-10)  # x * x is rounded
    assert_array_equal(found[-6:], [0, np.inf, -np.inf, np.nan, np.nan, np.nan])
    assert_allclose(found, jax.lax.erf_inv(every), rtol=1e-14)


def switching(p, state, e):
    level = p["rho"] * state["level"] + e[0]
    count = state["count"] + 1
    return {"level": level, "count": count}, {"y": level + e[1], "odd": count % 2 * 1.0}


@pytest.mark.usefixtures("on_the_cpu")
@pytest.mark.slow_cases("0-0")
@pytest.mark.parametrize(("lags", "burn_in"), [(0, 0), (2, 7)])
def test_one_long_path_gives_the_streamed_fit(lags, burn_in, monkeypatch):
    def terms(window):
        now = window[0]["y"]
        return jnp.array([now * window[lags]["y"], now**2 * window[lags // 2]["odd"]])

    def fit():
        statistics, start = jgmm.Averages(terms, lags=lags), {"rho": 0.7}
        options = {"shocks": (burn_in + 4000, 2), "draws": 1, "covariance": jgmm.HAC(lags=2)}
        return jgmm.SMM(simulate, statistics, start, **options).fit(data)

    simulate = jgmm.Markov(switching, {"level": 0.0, "count": 0}, burn_in=burn_in)
    data = simulate({"rho": 0.8}, np.random.default_rng(1).normal(size=(burn_in + 200, 2)))
    calls, original = [], simulators.means_of_path
    monkeypatch.setattr(simulators, "means_of_path", lambda *x: calls.append(1) or original(*x))
    with without("long-paths"):
        expected = fit()
    assert not calls
    found = fit()
    assert calls
    assert_allclose(found.params["rho"], expected.params["rho"], rtol=1e-9)
    assert_allclose(found.cov, expected.cov, rtol=1e-9)


@pytest.mark.usefixtures("on_the_cpu")
def test_only_large_samples_without_a_loop_or_much_shared_work_run_singly():
    def rule(function, size, draws=10, shared=0):
        return runs_singly(stage(function, np.zeros(size)), draws, size, shared)

    assert rule(jnp.exp, 5000)
    assert not rule(jnp.exp, 100)
    assert not rule(jnp.exp, 5000, draws=32)
    assert not rule(jnp.exp, 5000, shared=5000)
    assert not rule(lambda e: jax.lax.scan(lambda x, e: (x + e, x), 0.0, e)[1], 5000)
