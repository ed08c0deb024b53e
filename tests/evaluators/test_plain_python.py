"""`jit=False`, `solve_model` and `vectorized` give what the traced row-by-row model gives."""

import functools
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from tests import designs
from tests.designs import flat

DATA = designs.linear_data()
GROUPS = np.arange(200) // 5


def assert_alike(found, expected, errors=1e-3):
    """Within a share of a standard error."""
    assert found.status == expected.status
    scale = flat(expected.std_errors)
    assert_allclose(flat(found.params) / scale, flat(expected.params) / scale, atol=errors, rtol=0)
    assert_allclose(flat(found.std_errors), scale, rtol=errors)
    assert_allclose(found.j_statistic, expected.j_statistic, atol=10 * errors)


def by_row(p, row):
    return designs.moment({"a": p["a"], "b": jnp.exp(p["b"])}, row)


def whole(xp):
    def moment(p, data):
        residual = data["y"] - p["a"] - xp.exp(p["b"]) * data["x"]
        return residual[:, None] * xp.stack([data[name] for name in designs.Z], axis=1)

    return moment


def three_ways(**options):
    return [
        jgmm.GMM(by_row, designs.START, **options),
        jgmm.GMM(whole(jnp), designs.START, vectorized=True, **options),
        jgmm.GMM(whole(np), designs.START, vectorized=True, jit=False, **options),
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "one-step"},
        {"method": "iterated", "weighting": "diagonal"},
        {"method": "cue", "covariance": jgmm.HAC(lags=3)},
        {"method": "el"},
        {"covariance": jgmm.Cluster(GROUPS), "se": "windmeijer", "small_sample": True},
        {"se_covariance": jgmm.HAC("qs", bandwidth="andrews"), "starts": 3},
    ],
    ids=lambda options: ", ".join(options),
)
def test_whole_samples_give_the_fit_of_rows(options):
    weights = None if options.get("method") == "el" else 1 + GROUPS % 3
    rows, traced, plain = (each.fit(DATA, weights=weights) for each in three_ways(**options))
    assert_alike(traced, rows, 1e-7)
    assert_alike(plain, rows)


def test_whole_samples_give_the_tests_of_rows():
    def statistics(result):
        null = {"b": 0.6}
        tests = [getattr(result, f"{name}_test")(fixed=null) for name in ("d", "lm", "s", "k")]
        tests += [result.c_test(3), result.d_test(lambda p: p["a"] * p["b"] - 0.5)]
        return [*(test.statistic for test in tests), result.criterion(null)]

    rows, traced, plain = (statistics(each.fit(DATA)) for each in three_ways())
    assert_allclose(traced, rows, rtol=1e-6)
    assert_allclose(plain, rows, rtol=2e-3)


@pytest.mark.slow
def test_studies_and_bootstraps_of_plain_python():
    rows, _, plain = three_ways(covariance=jgmm.HAC(lags=2))

    def collect(estimate):
        return estimate.wald_test(fixed={"a": 1.0})

    studies = [
        jgmm.monte_carlo(each, designs.linear_process, replications=3, collect=collect)
        for each in (rows, plain)
    ]
    assert_allclose(studies[1].params["b"], studies[0].params["b"], atol=1e-5)
    assert_allclose(*(each.collected.statistic for each in studies), atol=1e-3)
    samples = [studies[0].data(number) for number in range(3)]
    assert_allclose(jgmm.fit_many(plain, samples).params["b"], studies[0].params["b"], atol=1e-5)
    resampled = [jgmm.bootstrap(each.fit(DATA), replications=3) for each in (rows, plain)]
    assert_allclose(*(each.params["b"] for each in resampled), atol=1e-5)


def curved(p, row, exp=np.exp):
    return row["y"] - p["a"] - exp(p["b"]) * row["x"]


def one_at_a_time(p, row):
    return float(curved(p, row, math.exp))


@pytest.mark.parametrize(
    ("residual", "instruments", "options"),
    [
        (curved, designs.Z, {"covariance": jgmm.Homoskedastic(), "method": "cue"}),
        (one_at_a_time, lambda r: [1, r["z1"], r["z2"] ** 3], {"covariance": jgmm.HAC(lags=2)}),
        (curved, jgmm.OptimalInstruments(designs.Z), {}),
    ],
)
def test_iv_in_plain_python(residual, instruments, options):
    data = DATA | {
        "y": np.where(np.arange(200) == 7, np.nan, DATA["y"]),
        "unread": np.full(200, np.nan),
    }
    traced = jgmm.IV(functools.partial(curved, exp=jnp.exp), instruments, designs.START, **options)
    plain = jgmm.IV(residual, instruments, designs.START, jit=False, **options)
    expected, found = (each.fit(data, missing="drop") for each in (traced, plain))
    assert_alike(found, expected)
    assert_allclose(found.residuals(), expected.residuals(), atol=1e-3)
    assert_allclose(
        *(jgmm.bootstrap(x, replications=2).params["b"] for x in (found, expected)), atol=1e-4
    )


def test_a_plain_residual_may_not_span_rows():
    model = jgmm.IV(
        lambda p, r: curved(p, r) - p["b"] * np.mean(r["x"]), designs.Z, designs.START, jit=False
    )
    with pytest.raises(jgmm.JgmmError, match="different values for a row on its own"):
        model.fit(DATA)


def lagged(p, data):
    y = data["y"]
    return {
        "level": y[2:] - p["c"] - p["rho"] * y[1:-1],
        "lag": (y[2:] - p["c"] - p["rho"] * y[1:-1]) * y[1:-1],
    }


@pytest.mark.parametrize("jit", [True, False])
def test_n_is_the_number_of_returned_rows(jit):
    y, start = designs.ma_data(), {"c": 0.0, "rho": 0.0}
    labels = np.arange(len(y)) // 10
    columns = {"y": y[2:], "c": np.ones(len(y) - 2), "rho": y[1:-1]}
    expected = jgmm.LinearIV("y", list(start), covariance=jgmm.Cluster(labels[2:])).fit(columns)
    frame = pd.DataFrame({"y": y, "unused": np.nan, "text": "a", "group": labels})

    def fit(labels):
        model = jgmm.GMM(lagged, start, vectorized=True, jit=jit, covariance=jgmm.Cluster(labels))
        return model.fit(frame)

    result = fit(labels[2:])
    assert (result.n_obs, result.moment_names) == (len(y) - 2, ("level", "lag"))
    assert_alike(result, expected)
    with pytest.raises(jgmm.JgmmError, match="cannot tell which cluster labels"):
        fit("group")
    frame.loc[50, "y"] = np.nan
    with pytest.warns(jgmm.JgmmWarning, match="treated as consecutive"):
        jgmm.GMM(lagged, start, vectorized=True, jit=jit).fit(frame, missing="drop")


def solve(p):
    return {"scale": p["sigma"] * 1.0, "lag": 1}


def simulate(p, shocks, solution):
    return solution["scale"] * (shocks[1:] + solution["lag"] * p["b"] * shocks[:-1])


def covariances(y):
    return {
        "square": (y * y).mean(),
        "one": (y[1:] * y[:-1]).mean(),
        "two": (y[2:] * y[:-2]).mean(),
    }


def smm(simulate=simulate, statistics=covariances, **options):
    options = {
        "shocks": (301,),
        "draws": 4,
        "covariance_draws": 50,
        "solve_model": solve,
        **options,
    }
    return jgmm.SMM(simulate, statistics, designs.MA_START, **options)


Y = designs.ma_data()


@pytest.mark.quick_cases("covariance")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"antithetic": True, "store_shocks": False},
        {"covariance": jgmm.Bootstrap(50, block_length=5)},
    ],
    ids=lambda options: ", ".join(options),
)
def test_plain_simulators_get_the_same_shocks(options):
    expected = smm(designs.moving_average, solve_model=None, **options).fit(Y)
    assert_alike(smm(**options).fit(Y), expected, 1e-8)
    assert_alike(smm(jit=False, **options).fit(Y), expected)


@pytest.mark.slow
def test_markov_steps_and_averages_get_the_solution():
    def step(p, last, shock, solution):
        return shock, solution["scale"] * (shock + p["b"] * last)

    averages = jgmm.Averages(lambda w: w[0] * w, lags=2, transform=lambda m: m / m[0] ** 0.5)
    options = {"statistics": averages, "covariance": jgmm.HAC(lags=2), "draws": 1}
    expected = smm(designs.moving_average, solve_model=None, **options).fit(Y)
    markov = jgmm.Markov(step, initial=0.0, burn_in=1)
    assert_alike(smm(markov, **options).fit(Y), expected, 1e-8)
    assert_alike(smm(markov, jit=False, **options).fit(Y), expected)


@pytest.mark.slow
def test_a_plain_study_simulates_the_data_of_a_traced_one():
    models = smm(), smm(jit=False)
    traced, plain = (jgmm.monte_carlo(m, truth=designs.MA_TRUTH, replications=2) for m in models)
    assert_allclose(plain.data(1), traced.data(1))
    assert_allclose(plain.params["b"], traced.params["b"], atol=1e-4)
    study = jgmm.bootstrap(plain.refit(0), replications=20)
    assert_allclose(study.bootstrap_std_errors["b"], plain.std_errors["b"][0], rtol=0.5)


@pytest.mark.parametrize("jit", [True, False])
def test_the_model_is_solved_once_at_each_point(jit):
    points = []

    def note(p):
        points.append((float(p["b"]), float(p["sigma"])))

    def counted(p):
        jax.debug.callback(note, p) if jit else note(p)
        return {"scale": jax.lax.stop_gradient(p["sigma"]) if jit else p["sigma"], "lag": 1}

    model = smm(solve_model=counted, jit=jit, solver=jgmm.DerivativeFree(), draws=130)
    result = model.fit(Y)
    assert len(points) == len(set(points)) == result.evaluations


@pytest.mark.quick_cases("{'se': 'windmeijer'}")
@pytest.mark.parametrize(
    "options",
    [
        {"method": "cue"},
        {"se": "windmeijer"},
        {"method": "cue", "fixed": {"sigma": 1.0}},
    ],
    ids=str,
)
def test_the_slopes_of_omega_solve_nothing_again(options):
    def counted(p):
        jax.debug.callback(lambda *values: points.append(tuple(map(float, values))), *p.values())
        return {"scale": p["sigma"], "lag": 1, "unused": jnp.log(0 * p["b"])}

    points = []
    result = smm(solve_model=counted, **options).fit(Y)
    assert len(points) == len(set(points))
    expected = smm(designs.moving_average, solve_model=None, **options).fit(Y)
    assert_allclose(flat(result.params), flat(expected.params), rtol=1e-8)
    assert_allclose(result.cov, expected.cov, rtol=1e-7)


def with_noisy_solution(kind, noise):
    rng, y = np.random.default_rng(0), Y + 1

    def solve(p):
        return p + noise * rng.normal()

    options = {"solve_model": solve, "jit": False}
    if kind == "SMM":
        options |= {"shocks": 300, "draws": 5}
        return jgmm.SMM(lambda p, e, mean: mean + e, np.mean, 0.5, **options).fit(y)
    if kind == "GMM":
        return jgmm.GMM(lambda p, y, mean: y - mean, 0.5, vectorized=True, **options).fit(y)
    return jgmm.MinimumDistance(lambda p, mean: mean, 0.5, **options).fit_moments([1.0], [[0.004]])


@pytest.mark.parametrize("kind", ["SMM", "GMM", "MinimumDistance"])
def test_a_solution_that_changes_by_chance_is_reported(kind):
    with pytest.warns(jgmm.JgmmWarning, match="changed from one run to the next"):
        with_noisy_solution(kind, 0.02)
    assert not with_noisy_solution(kind, 1e-6).warnings  # as from a solver that starts warm


def test_a_jump_on_a_bound_is_not_taken_for_chance():
    model = jgmm.MinimumDistance(
        lambda p: p + 0.05 * (p > 0), 1.0, bounds={"theta": (0, 2)}, jit=False
    )
    with pytest.warns(jgmm.JgmmWarning, match="on a bound"):
        result = model.fit_moments([-1.0], [[0.01]])
    assert result.params == 0
    assert "one run to the next" not in " ".join(result.warnings)


def test_plain_functions_get_their_own_floats_and_arrays_in_one_thread():
    def careless(p, shocks, solution, count, table):
        assert {type(each) for each in p.values()} == {float}
        assert (type(count), type(table), type(shocks)) == (int, np.ndarray, np.ndarray)
        assert threading.current_thread() is threading.main_thread()
        found = simulate(p, shocks, solution) * table[0]
        shocks[:], table[:], p["b"] = 0, 0, 0
        return found

    model = smm(careless, jit=False, solve_model=lambda p, *args: solve(p))
    result = model.fit(Y, args=(3, jnp.ones(2)))
    assert_array_equal(flat(result.params), flat(smm(jit=False).fit(Y).params))


def test_workers_change_no_number():
    model = smm(lambda *inputs: simulate(*inputs), jit=False)
    expected = model.fit(Y)
    with ThreadPoolExecutor(3) as threads:
        for workers in (threads, 2):
            result = model.fit(Y, workers=workers)
            assert_array_equal(result.cov, expected.cov)
            assert result.history == expected.history


@pytest.mark.parametrize("workers", [None, 1])
def test_an_exception_keeps_its_traceback_and_names_the_point(workers):
    def fragile(p):
        if p["b"] != 0.1:
            raise ZeroDivisionError("no equilibrium")
        return solve(p)

    with pytest.raises(
        ZeroDivisionError, match=r"(?s)no equilibrium.*b = 0.105.*sigma = 1.2"
    ) as caught:
        smm(jit=False, solve_model=fragile).fit(Y, workers=workers)
    assert "in fragile" in str(caught.getrepr(style="native", chain=True)) + str(
        caught.value.__cause__
    )


def test_an_edited_plain_function_cannot_reach_a_result():
    state = {"scale": 1.0}
    result = smm(lambda *inputs: state["scale"] * simulate(*inputs), jit=False).fit(Y)
    state["scale"] = 1.1
    with pytest.raises(jgmm.JgmmError, match="no longer give the moments"):
        result.d_test(fixed={"b": 0.3})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: smm(lambda p, e, s: np.exp(e)).fit(Y), "jit=False"),
        (lambda: smm(jit=False, solver=jgmm.GaussNewton()), "needs exact derivatives"),
        (lambda: smm().fit(Y, workers=2), "workers is only for"),
        (lambda: smm(shocks=jax.random.split(jax.random.key(0), 4)), "lambda key: key"),
        (lambda: jax.jit(smm(jit=False).estimate)(Y), "cannot run under jit"),
        (lambda: jgmm.GMM(by_row, designs.START, jit=False), "add vectorized=True"),
        (
            lambda: smm(lambda p, e, s: np.random.default_rng().normal(size=300), jit=False).fit(Y),
            "different numbers each time",
        ),
        (
            lambda: smm(lambda p, e, s: p["b"] + p["sigma"] * Y, jit=False).fit(Y),
            "does not use its shocks",
        ),
        (
            lambda: jgmm.GMM(lambda *both: whole(jnp)(*both).T, designs.START, vectorized=True).fit(
                DATA
            ),
            "4 row.s. of 200",
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_mistakes_get_their_remedy(call, words):
    with pytest.raises(jgmm.JgmmError, match=words):
        call()


def chances(p):
    """A fixed point whose solution is known: the logit of a + b times the state."""
    index = p["a"] + p["b"] * jnp.arange(5.0)

    def halve(state):
        return (state[0] + index) / 2, abs(state[0] - index).max()

    return jax.nn.sigmoid(lax.while_loop(lambda s: s[1] > 1e-14, halve, (jnp.ones(5), jnp.inf))[0])


@pytest.mark.slow
def test_a_nested_fixed_point_with_integer_states():
    rng = np.random.default_rng(0)
    states = rng.integers(5, size=500)
    data = {"state": states, "d": rng.logistic(size=500) < 0.5 * states - 1}

    def density(p, row, chances):
        return jnp.log(jnp.where(row["d"] > 0, chances[row["state"]], 1 - chances[row["state"]]))

    def logit(p, row):
        return (row["d"] - jax.nn.sigmoid(p["a"] + p["b"] * row["state"])) * jnp.array(
            [1, row["state"]]
        )

    expected = jgmm.GMM(logit, designs.START).fit(data)
    models = [
        jgmm.GMM(jgmm.score(lambda p, row: density(p, row, chances(p))), designs.START),
        jgmm.GMM(jgmm.score(density), designs.START, solve_model=chances),
        jgmm.GMM(
            lambda p, row, chances: (
                (row["d"] - chances[row["state"]]) * jnp.array([1.0, row["state"]])
            ),
            designs.START,
            solve_model=chances,
        ),
        jgmm.IV(
            lambda p, row, chances: row["d"] - chances[row["state"]],
            lambda row: jnp.array([1.0, row["state"]]),
            designs.START,
            solve_model=chances,
        ),
    ]
    for model in models:
        assert_alike(model.fit(data), expected, 1e-6)
    assert_alike(models[2].estimate(data), expected, 1e-6)


def test_an_error_in_a_trial_is_logged_with_its_traceback(caplog):
    y = np.random.default_rng(0).lognormal(size=30)
    model = jgmm.IV(lambda b, row: math.log(row["y"]) - b, ["one"], 0.0, jit=False)
    with caplog.at_level("INFO", "jgmm"):
        result = model.fit({"y": y, "one": np.ones(30)})
    assert_allclose(result.params, np.log(y).mean(), rtol=1e-7)
    (record, *_) = (each for each in caplog.records if "whole columns" in each.getMessage())
    assert record.exc_info[0] is TypeError
