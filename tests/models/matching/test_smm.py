"""SMM against closed forms, and its paths against one another."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jgmm
from tests import designs
from tests.designs import AUTOCOVARIANCES, MA_START, flat, moving_average

RANDOM = np.random.default_rng(0)
Y, SHOCKS = 1 + RANDOM.normal(size=100), RANDOM.normal(size=(2070, 100))
MEAN = jgmm.Averages(lambda w: w[0])


def location(mean, shocks):
    return mean + shocks


def test_simulated_omega_carries_one_plus_one_over_h():
    result = jgmm.SMM(location, jnp.mean, 0.0, shocks=SHOCKS).fit(Y)
    assert_allclose(result.params, Y.mean() - SHOCKS.mean())
    assert_allclose(result.cov.item(), (1 + 1 / 2070) * SHOCKS.mean(axis=1).var(ddof=1))


def test_one_long_simulation_carries_t_over_n():
    model = jgmm.SMM(
        location, MEAN, 0.0, shocks=SHOCKS[:4].reshape(1, 400), covariance=jgmm.Robust()
    )
    assert_allclose(model.fit(Y).cov.item(), (1 + 100 / 400) * Y.var() / 100)
    assert_allclose(model.fit_moments([1.0], [[0.02]], n_obs=100).cov.item(), 1.25 * 0.02)


def test_antithetic_pairs_remove_the_noise_of_a_linear_statistic():
    model = jgmm.SMM(
        location, MEAN, 0.0, shocks=100, draws=4, antithetic=True, covariance=jgmm.Robust()
    )
    result = model.fit(Y)
    assert_allclose([result.params, result.cov.item()], [Y.mean(), Y.var() / 100])


def test_j_is_divided_by_the_factor_and_the_table_shows_the_fit():
    model = jgmm.SMM(
        lambda m, e: m + e, lambda y: {"u": y[0], "v": y[1]}, 0.0, shocks=np.zeros((4, 2))
    )
    result = model.fit_moments({"u": 1.0, "v": 3.0}, np.eye(2))
    table = result.fit_table().to_frame()
    assert_allclose(result.j_statistic, 2 / 1.25)
    assert_allclose(
        table.loc["v", ["data", "model", "t"]].to_numpy(float), [3, 2, (2 / 1.25) ** 0.5]
    )


def test_a_bootstrap_omega_for_a_median():
    y = np.random.default_rng(3).normal(size=2001)
    result = jgmm.SMM(
        location, jnp.median, 0.5, shocks=2001, draws=8, covariance=jgmm.Bootstrap(400)
    ).fit(y)
    resamples = np.median(np.random.default_rng(0).choice(y, (2000, 2001)), axis=1)
    assert_allclose(result.std_errors, (1 + 1 / 8) ** 0.5 * resamples.std(), rtol=0.15)


def step(p, state, shock, drift):
    level = p["rho"] * state[0] + drift + p["s"] * shock["e"]
    return jnp.array([level, state[0]]), {"y": level, "change": level - state[0]}


def spreads(means):
    return {
        "sd": jnp.sqrt(means["square"]),
        "correlations": means["products"] / means["square"],
        "change": means["change"],
    }


def contribution(w):
    return {
        "square": w[0]["y"] ** 2,
        "products": w[0]["y"] * jnp.array([w[1]["y"], w[2]["y"]]),
        "change": jnp.cos(w[0]["change"]),
    }


def test_streaming_and_regenerating_change_nothing():
    simulate, statistics = (
        jgmm.Markov(step, [0, 0], burn_in=20),
        jgmm.Averages(contribution, 2, spreads),
    )
    truth, shocks = {"rho": 0.6, "s": 1.0}, np.random.default_rng(1).normal(size=220)
    data = pd.DataFrame(simulate(truth, {"e": shocks}, 0.1)).assign(label="text")
    level = [0.0]
    for shock in shocks:
        level.append(0.6 * level[-1] + 0.1 + shock)
    assert_allclose(data["y"], level[21:])
    assert_allclose(statistics(data)["sd"], np.sqrt(np.mean(data["y"][2:] ** 2)))

    def fit(simulate, **options):
        model = jgmm.SMM(
            simulate,
            statistics,
            {"rho": 0.2, "s": 2.0},
            shocks=lambda key: {"e": jax.random.normal(key, (220,))},
            draws=75,
            covariance_draws=130,
            **options,
        )
        return model.fit(data, args=(0.1,))

    streamed, stored = fit(simulate), fit(lambda *args: simulate(*args), store_shocks=False)
    assert streamed.moment_names == ("sd", "correlations[0]", "correlations[1]", "change")
    assert_allclose(flat(streamed.params), flat(stored.params), rtol=1e-8)
    assert_allclose(streamed.cov, stored.cov, rtol=1e-7)
    assert np.all(np.abs(flat(streamed.params) - flat(truth)) < 3 * flat(streamed.std_errors))


def test_hac_omega_from_the_datas_complete_windows():
    y = designs.ma_data()
    y[100] = np.nan
    model = jgmm.SMM(
        moving_average,
        AUTOCOVARIANCES,
        MA_START,
        shocks=(shocks := np.random.default_rng(1).normal(size=(9, 301))),
        covariance=jgmm.HAC(lags=3),
        weighting="diagonal",
    )
    result = model.fit(y, missing="drop")
    terms = np.column_stack([y[2:], y[2:] ** 2, y[2:] * y[1:-1], y[2:] * y[:-2]])
    terms[np.isnan(terms).any(axis=1)] = np.nan
    centred, times = np.nan_to_num(terms - np.nanmean(terms, axis=0)), np.arange(298)
    omega = centred.T @ np.maximum(1 - np.abs(times[:, None] - times) / 4, 0) @ centred / 295**2
    assert_allclose(result.fit_table().to_frame()["data"], np.nanmean(terms, axis=0))
    simulated = [AUTOCOVARIANCES(moving_average(result.params, each)) for each in shocks]
    assert_allclose(result.moment_cov, omega + np.cov(simulated, rowvar=False) / 9)
    assert np.count_nonzero(result.weight) == 4


@pytest.mark.parametrize(
    "outcome", [lambda t, e: t + e > 0, lambda t, e: (t + e) * (e > t)], ids=["zero", "wrong"]
)
def test_jumps_are_named(outcome):
    model = jgmm.SMM(
        lambda p, e: outcome(p["t"], e),
        lambda y: {"share": y.mean()},
        {"t": 0.1},
        shocks=500,
        draws=10,
        solver=jgmm.GaussNewton(),
    )
    data = outcome(0.3, np.random.default_rng(0).normal(size=500))
    with pytest.warns(jgmm.JgmmWarning, match="'share' in 't'.*smooth_indicator.*DerivativeFree"):
        result = model.fit(data)
    assert result.status == jgmm.Status.NOT_DIFFERENTIABLE
    assert np.isnan(result.std_errors["t"])


def test_a_kink_raises_no_alarm():
    def censored(t, e):
        return jnp.where(t + e > 0, t + e, 0)

    result = jgmm.SMM(censored, jnp.mean, 1.0, shocks=100, draws=3).fit(censored(0.2, Y - 1))
    assert abs(result.params - 0.2) < 3 * result.std_errors


@pytest.mark.parametrize(
    ("outcome", "solver"),
    [
        (lambda t, e: t + e > 0, jgmm.DerivativeFree()),
        (lambda t, e: jgmm.smooth_indicator(t + e, 0.02), jgmm.GaussNewton()),
    ],
    ids=["derivative-free", "smoothed"],
)
def test_both_remedies_give_the_probit_answer(outcome, solver):
    y = np.random.default_rng(0).normal(size=2000) + 0.3 > 0
    result = jgmm.SMM(outcome, jnp.mean, 0.0, shocks=2000, draws=50, solver=solver).fit(y)
    expected = stats.norm.ppf(y.mean())
    error = (1.02 * y.var() / 2000) ** 0.5 / stats.norm.pdf(expected)
    assert abs(result.params - expected) < 0.5 * error
    assert_allclose(result.std_errors, error, rtol=0.1)


def test_smooth_choice_tends_to_the_best_option():
    assert_allclose(jgmm.smooth_choice(jnp.array([[0.0, 1.0, 0.5]]), 0.01), [[0, 1, 0]], atol=1e-12)


def test_a_function_with_only_a_reverse_rule():
    cube = jax.custom_vjp(lambda t: t**3)
    cube.defvjp(lambda t: (t**3, t), lambda t, change: (3 * t**2 * change,))
    result = jgmm.SMM(lambda t, e: cube(t) + e, jnp.mean, 2.0, shocks=SHOCKS).fit(Y)
    assert_allclose(result.params**3, Y.mean() - SHOCKS.mean())
    assert_allclose(result.jacobian.item(), -3 * result.params**2)


@pytest.mark.slow
def test_an_auxiliary_model_equals_its_closed_form():
    auxiliary, y = jgmm.LinearIV("y", ["lag"]), designs.ma_data()

    def fit(statistics):
        return jgmm.SMM(
            lambda b, e: e[1:] + b * e[:-1],
            statistics,
            0.1,
            shocks=301,
            draws=4,
            covariance_draws=40,
        ).fit(y)

    nested, direct = (
        fit(lambda y: auxiliary.estimate({"y": y[1:], "lag": y[:-1]})),
        fit(lambda y: y[1:] @ y[:-1] / (y[:-1] @ y[:-1])),
    )
    assert nested.moment_names == ("lag",)
    assert_allclose(
        [nested.params, nested.std_errors], [direct.params, direct.std_errors], rtol=1e-8
    )


def test_a_simulated_omega_has_the_datas_gaps():
    def walk(mean, shocks):
        return mean + jnp.cumsum(shocks)

    y = np.where(np.arange(100) % 3, np.nan, Y)
    result = jgmm.SMM(walk, MEAN, 0.0, shocks=SHOCKS).fit(y, missing="drop")
    paths = SHOCKS.cumsum(axis=1)
    assert_allclose(
        result.cov.item(),
        paths[:, ::3].mean(axis=1).var(ddof=1) + paths.mean(axis=1).var(ddof=1) / 2070,
    )
