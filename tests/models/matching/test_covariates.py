"""Both sides of SMM describe the same rows, where the simulation uses the data's covariates."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jgmm

N, START = 120, {"a": 0.0, "b": 1.0}
FEW = 24  # rows, where plain Python calls a function for each of them
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=N)
Y = 1 + 2 * X + X**2 + RANDOM.normal(size=N)
WEIGHTS, IS_LOST = np.where(X > 0, 3.0, 1.0), RANDOM.random(N) < np.where(X > 0, 0.5, 0.1)
GAPPED = np.where(IS_LOST, np.nan, Y)
JOINED_UP = pytest.mark.filterwarnings(
    "ignore:.*the rest treated as consecutive"
)  # plain code may have lags
PRODUCTS = jgmm.Averages(lambda w: {"y": w[0]["y"], "xy": w[0]["y"] * w[0]["x"]})


def line(p, e, x):
    return {"y": p["a"] + p["b"] * x + e, "x": x}


def products(data):
    return {"y": data["y"].mean(), "xy": (data["y"] * data["x"]).mean()}


def model(simulate=line, statistics=PRODUCTS, shocks=N, **options):
    """Antithetic pairs leave no noise in these statistics, so the fit is least squares."""
    options = {"draws": 2, "antithetic": True, "covariance_draws": 40} | options
    return jgmm.SMM(simulate, statistics, START, shocks=shocks, **options)


def assert_least_squares(result, weights, x=X):
    expected = np.polyfit(x, Y[: len(x)], 1, w=np.sqrt(1.0 * weights))
    assert_allclose([result.params["b"], result.params["a"]], expected, rtol=1e-4)


@JOINED_UP
@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("statistics", [PRODUCTS, products], ids=["averages", "function"])
def test_dropped_rows_leave_the_simulation_even_if_their_covariate_is_missing(statistics, jit):
    is_kept = ~IS_LOST[:FEW] & (np.arange(FEW) != 7)
    x = np.where(np.arange(FEW) == 7, np.nan, X[:FEW])
    result = model(statistics=statistics, shocks=FEW, jit=jit).fit(
        {"y": GAPPED[:FEW], "x": x}, args=(x,), missing="drop"
    )
    assert_least_squares(result, is_kept, X[:FEW])


@pytest.mark.parametrize("jit", [True, False])
def test_weights_reach_covariates_that_the_function_encloses(jit):
    x, weights = X[:FEW], WEIGHTS[:FEW]
    enclosing = model(lambda p, e: line(p, e, x), shocks=FEW, covariance=jgmm.Robust(), jit=jit)
    result = enclosing.fit({"y": GAPPED[:FEW], "x": x}, weights=weights, missing="drop")
    assert_least_squares(result, weights * ~IS_LOST[:FEW], x)


@JOINED_UP
def test_a_simulated_frame_loses_the_same_rows():
    frames = model(lambda *both: pd.DataFrame(line(*both)), products, jit=False)
    result = frames.fit(pd.DataFrame({"y": GAPPED, "x": X}), args=(X,), missing="drop")
    assert_least_squares(result, ~IS_LOST)


def test_pairwise_gaps_are_gaps_in_the_simulation():
    result = model(covariance=jgmm.Robust()).fit(
        {"y": GAPPED, "x": X}, args=(X,), missing="pairwise"
    )
    assert_least_squares(result, ~IS_LOST)


def test_a_trend_is_a_covariate_and_a_streamed_model_follows_it():
    def step(p, time, e, trend):
        return time + 1, line(p, e, trend[time])

    trend, streamed = np.arange(N) / N, jgmm.Markov(step, jnp.int32(0))
    for simulate, args in ((streamed, (trend,)), (lambda p, e: line(p, e, jnp.arange(N) / N), ())):
        result = model(simulate).fit({"y": GAPPED, "x": trend}, args=args, missing="drop")
        assert_least_squares(result, ~IS_LOST, trend)


@pytest.mark.slow
def test_the_simulated_errors_are_those_of_the_complete_rows():
    result = model(statistics=products, covariance_draws=2000).fit(
        {"y": GAPPED, "x": X}, args=(X,), missing="drop"
    )
    design = np.column_stack([np.ones(N), X])[~IS_LOST]
    assert_allclose(result.cov.diagonal(), np.linalg.inv(design.T @ design).diagonal(), rtol=0.1)
    mean = result.counterfactual(lambda data: data["y"].mean(), {"a": result.params["a"] + 1})
    assert_allclose(mean.params["difference"], 1)


def test_a_simulation_without_covariates_keeps_all_its_rows():
    shocks, grid = RANDOM.normal(size=(3, N)), np.ones(10)
    mean = jgmm.Averages(lambda w: w[0])
    plain = jgmm.SMM(
        lambda m, e, grid: m + grid[0] * e, mean, 0.0, shocks=shocks, covariance=jgmm.Robust()
    )
    result = plain.fit(Y, weights=WEIGHTS, args=(grid,))
    assert_allclose(result.params, np.average(Y, weights=WEIGHTS) - shocks.mean())


def test_repeated_covariates_cannot_be_matched_so_they_are_named():
    longer = model(shocks=3 * N, covariance=jgmm.Robust())
    with pytest.warns(jgmm.JgmmWarning, match=r"shape \(360,\).*describe different samples"):
        longer.fit({"y": Y, "x": X}, args=(np.tile(X, 3),), weights=WEIGHTS)


@pytest.mark.slow
def test_every_route_weights_the_simulation(compiled_route):
    weighted, data = model(covariance=jgmm.Robust()), {"y": Y, "x": X}
    options = {"args": (X,), "weights": WEIGHTS}
    assert_least_squares(jax.jit(lambda data: weighted.estimate(data, **options))(data), WEIGHTS)
    study = jgmm.fit_many(weighted, [data, data | {"y": GAPPED}], missing="drop", **options)
    expected = [np.polyfit(X, Y, 1, w=(WEIGHTS * x) ** 0.5)[1] for x in (1, ~IS_LOST)]
    assert_allclose(study.params["a"], expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("statistics", [PRODUCTS, products], ids=["averages", "function"])
def test_a_bootstrap_simulates_the_complete_rows(statistics):
    x = np.where(IS_LOST, np.nan, X)
    result = model(statistics=statistics, covariance_draws=400).fit(
        {"y": Y, "x": x}, args=(x,), missing="drop"
    )
    resampled = jgmm.bootstrap(result, replications=400)
    assert_allclose(resampled.params["a"].std(), result.std_errors["a"], rtol=0.15)
    assert abs(resampled.params["a"].mean() - result.params["a"]) < 0.2 * result.std_errors["a"]
