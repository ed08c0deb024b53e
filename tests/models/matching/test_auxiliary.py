"""SMM with an auxiliary estimate from the data, with a filter, and with a key for one call."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.filters.hp_filter import hpfilter

import jgmm
from jgmm.errors import InputError, NotApplicableError, UsageError

N = 200
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(size=N + 1)
Y = 1.2 * (NOISE[1:] + 0.4 * NOISE[:-1])
START = {"b": 0.3, "sigma": 1.0}


def moving_average(p, shocks):
    return p["sigma"] * (shocks[1:] + p["b"] * shocks[:-1])


def autoregression(y):
    """Least squares on two lags."""
    x = jnp.stack([y[1:-1], y[:-2]])
    slopes = jnp.linalg.solve(x @ x.T, x @ y[2:])
    return {"slopes": slopes, "variance": jnp.mean((y[2:] - slopes @ x) ** 2)}


def score(window, fit):
    error = window[0] - fit["slopes"] @ window[1:]
    return {"slopes": error * window[1:], "variance": error**2 - fit["variance"]}


def smm(statistics, **options):
    options = {"shocks": (N + 1,), "draws": 10} | options
    return jgmm.SMM(moving_average, statistics, START, **options)


def emm(**options):
    return smm(jgmm.Averages(score, lags=2), auxiliary=autoregression, **options)


def assert_same(found, expected, rtol=1e-6):
    assert_allclose(*(jax.tree.leaves(x.params) for x in (found, expected)), rtol=rtol)
    assert_allclose(found.cov, expected.cov, rtol=10 * rtol)
    assert_allclose(found.j_statistic, expected.j_statistic, rtol=10 * rtol)


def test_a_key_for_one_call_is_the_key_of_another_model():
    statistics = jgmm.Averages(lambda w: w[0] * w, lags=2)
    model, other, values = smm(statistics), smm(statistics, key=7), statistics(Y)
    expected = other.fit(Y)
    assert_same(model.fit(Y, key=7), expected)
    assert_same(model.fit_moments(values, key=jax.random.key(7)), expected)
    assert abs(model.fit(Y).params["b"] - expected.params["b"]) > 1e-4
    with pytest.raises(NotApplicableError, match="key would change nothing"):
        smm(statistics, shocks=np.zeros((10, N + 1))).fit(Y, key=1)


@pytest.mark.slow
def test_the_key_and_the_auxiliary_estimate_may_be_traced():
    statistics = jgmm.Averages(lambda w: w[0] * w, lags=2)
    found = jax.jit(lambda key: smm(statistics).estimate_moments(statistics(Y), key=key))(7)
    assert_same(found, smm(statistics, key=7).fit(Y))

    def b(shift, key):
        return emm().estimate(Y + shift * NOISE[:-1], key=key).params["b"]

    value, slope = jax.jit(jax.value_and_grad(b))(0.0, jax.random.key(7))
    sides = [emm(key=7).fit(Y + step * NOISE[:-1]).params["b"] for step in (-1e-4, 0, 1e-4)]
    assert_allclose([value, slope], [sides[1], (sides[2] - sides[0]) / 2e-4], rtol=1e-3)


@pytest.mark.parametrize("covariance", ["simulated", jgmm.HAC(), jgmm.Bootstrap(block_length=5)])
def test_emm_is_smm_with_the_auxiliary_estimate_written_in(covariance):
    fit = autoregression(Y)
    by_hand = smm(jgmm.Averages(lambda w: score(w, fit), lags=2), covariance=covariance)
    assert_same(emm(covariance=covariance).fit(Y), by_hand.fit(Y))


def test_a_counterfactual_of_emm_and_what_emm_refuses():
    result = emm().fit(Y)
    found = result.counterfactual(lambda y: jnp.mean(y**2), params={"sigma": 2.0}).params
    assert_allclose(found["changed"] / found["baseline"], 4 / result.params["sigma"] ** 2)
    with pytest.raises(NotApplicableError, match="auxiliary estimate from the data"):
        emm().fit_moments([0.0, 0.0, 0.0])
    with pytest.raises(InputError, match="auxiliary function returned NaN"):
        smm(lambda y, cut: jnp.mean(1.0 * (y < cut)), auxiliary=lambda y: np.nan * y[0]).fit(Y)
    with pytest.raises(UsageError, match="Return numbers or arrays"):
        smm(score, auxiliary=lambda y: object(), jit=False).fit(Y)


def above(data, cuts):
    """The mean excess over each cut point, and one autocovariance."""
    excess = data["y"][:, None] - cuts
    return {
        "excess": ((excess + abs(excess)) / 2).mean(axis=0),
        "lag": data["y"][1:] @ data["y"][:-1] / N,
    }


def in_a_dict(p, shocks):
    return {"y": moving_average(p, shocks)}


def with_cuts(statistics=above, simulate=in_a_dict, **options):
    options = {"shocks": (N + 1,), "draws": 5, "covariance_draws": 60} | options
    return jgmm.SMM(simulate, statistics, START, **options)


def terciles(data):
    return np.quantile(data["y"], [1 / 3, 2 / 3])


def test_cut_points_from_plain_python_skip_dropped_rows_and_follow_a_dataframe():
    cuts, data = terciles({"y": Y}), pd.DataFrame({"y": Y})
    expected = with_cuts(lambda data: above(data, cuts)).fit(data)
    assert_same(with_cuts(auxiliary=terciles).fit(data), expected)
    in_pandas = with_cuts(
        lambda frame, cuts: above({"y": frame.y.to_numpy()}, cuts),
        lambda p, shocks: pd.DataFrame(in_a_dict(p, shocks)),
        auxiliary=lambda frame: frame.y.quantile([1 / 3, 2 / 3]),
        jit=False,
    )
    assert_allclose(in_pandas.fit(data).params["b"], expected.params["b"], rtol=1e-3)
    seen = []
    model = with_cuts(
        lambda data, cuts: seen.append(cuts) or above(data, cuts), auxiliary=terciles, jit=False
    )
    with pytest.warns(jgmm.JgmmWarning, match="dropped"):
        model.fit({"y": np.append(Y, np.nan)}, missing="drop")
    assert_allclose(seen[-1], cuts)


@pytest.mark.parametrize("length", [N, 2 * N])
def test_a_bootstrap_estimates_the_auxiliary_anew_for_both_sides(length):
    """Were one side to keep the old estimate, the shift by it would not cancel."""
    seen = []

    def shifted(data, first):
        return {
            "square": (data["y"] ** 2).mean() + 100 * first,
            "lag": (data["y"][1:] * data["y"][:-1]).mean(),
        }

    def first(data):
        seen.append((len(data["y"]), data["y"][0]))
        return data["y"][0]

    model = with_cuts(shifted, auxiliary=first, jit=False, shocks=(length + 1,))
    result = model.fit({"y": Y})
    study = jgmm.bootstrap(result, replications=3)
    assert len(set(seen)) == 4
    assert {count for count, _ in seen} == {N}
    assert (abs(study.params["sigma"] - result.params["sigma"]) < 0.3).all()


@pytest.mark.slow
def test_a_compiled_study_gives_each_replication_its_own_auxiliary(compiled_route, compilations):
    study = jgmm.monte_carlo(emm(), truth=START, replications=6)
    study.refit(0)
    compilations.clear()
    for index in (2, 5):
        assert_allclose(study.refit(index).params["b"], study.params["b"][index], rtol=1e-5)
    assert compilations == []


@pytest.mark.slow
def test_a_fit_by_jgmm_stands_for_its_parameters_also_in_a_compiled_bootstrap(compiled_route):
    def moments(fit, row):
        return score(row["window"], fit)

    inner = jgmm.GMM(moments, {"slopes": np.zeros(2), "variance": 1.0})

    def fitted(y):
        return inner.estimate({"window": jnp.stack([y[2:], y[1:-1], y[:-2]], axis=1)})

    results = [x.fit(Y) for x in (smm(jgmm.Averages(score, lags=2), auxiliary=fitted), emm())]
    assert_same(*results, rtol=1e-5)
    studies = [jgmm.bootstrap(each, replications=100) for each in results]
    assert_allclose(*(each.params["b"] for each in studies), rtol=1e-4)
    assert_allclose(np.std(studies[0].params["b"]), results[0].std_errors["b"], rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["simulated", jgmm.HAC()])
def test_emm_covers_the_truth(covariance):
    model = emm(covariance=covariance, shocks=(1001,), draws=4)
    study = jgmm.monte_carlo(model, truth=START, replications=600)
    covered = [abs(study.params[x] - START[x]) < 1.96 * study.std_errors[x] for x in START]
    print(np.mean(covered, axis=1), np.mean(study.j_p_value < 0.05))
    assert_allclose(np.mean(covered, axis=1), 0.95, atol=0.027)  # three Monte Carlo errors
    assert_allclose(np.mean(study.j_p_value < 0.05), 0.05, atol=0.027)


SECOND = np.diff(np.eye(N), 2, axis=0)
CYCLE = np.eye(N) - np.linalg.inv(np.eye(N) + 1600 * SECOND.T @ SECOND)
TRENDING = Y + 0.5 * np.arange(N)


def products(window):
    return window[0] * window


@pytest.mark.parametrize("covariance", [jgmm.HAC(), jgmm.Bootstrap(200, block_length=8)])
@pytest.mark.parametrize(
    ("function", "filtered"),
    [
        (lambda y: CYCLE @ y, hpfilter(TRENDING)[0]),
        (lambda y: hpfilter(np.asarray(y))[0], hpfilter(TRENDING)[0]),
        (lambda y: y[4:] - y[:-4], TRENDING[4:] - TRENDING[:-4]),
    ],
    ids=["jax", "plain", "shorter"],
)
def test_omega_is_that_of_the_filtered_series(function, filtered, covariance):
    found = jgmm.moments_of(TRENDING, jgmm.Averages(products, 1, filter=function), covariance)
    expected = jgmm.moments_of(filtered, jgmm.Averages(products, 1), covariance)
    assert_allclose(found.values, expected.values, rtol=1e-7)
    assert_allclose(found.cov, expected.cov, rtol=1e-6)


@pytest.mark.parametrize("jit", [True, False])
def test_a_filter_reaches_the_samples_of_a_markov_simulator(jit):
    def step(p, last, shock):
        return shock, p["sigma"] * (shock + p["b"] * last)

    options = {"shocks": (41,), "draws": 12, "covariance": jgmm.HAC(), "jit": jit}
    statistics = jgmm.Averages(products, 1, filter=lambda y: y[1:] - y[:-1])
    found = jgmm.SMM(jgmm.Markov(step, 0.0, 1), statistics, START, **options).fit(Y[:40])
    expected = jgmm.SMM(
        lambda p, shocks: jnp.diff(moving_average(p, shocks)),
        jgmm.Averages(products, 1),
        START,
        **options | {"jit": True},
    ).fit(np.diff(Y[:40]))
    assert_allclose(found.params["b"], expected.params["b"], rtol=1e-4)
    assert_allclose(found.cov, expected.cov, rtol=1e-3 if jit else 0.05)


def test_a_filter_needs_every_row_and_keeps_their_labels():
    statistics = jgmm.Averages(products, 1, filter=lambda y: y[101:] - y[:-101])
    with pytest.raises(NotApplicableError, match="cannot be dropped"):
        smm(statistics).fit(np.append(Y[1:], np.nan), missing="drop")
    with pytest.raises(NotApplicableError, match="turns 200 rows into 99"):
        jgmm.moments_of(Y, statistics, jgmm.Cluster(np.arange(N) // 5))
    assert "each 3.041 times as long" in str(smm(statistics, shocks=(2 * N + 1,)).fit(Y).summary())
