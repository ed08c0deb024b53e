"""Every model by every route by every known fault: all end as `fit` does on the same data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from jgmm.execution import switches
from jgmm.status import Status
from tests import designs
from tests.designs import START, X, Z
from tests.studies.kinds import PANEL, panel

pytestmark = pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
N = 200


def rows(seed=0):
    return designs.linear_data(seed, N) | {"firm": np.arange(N) % 25, "w": np.ones(N)}


def changed(name, where, value, data=None):
    data = data or rows(1)
    data[name] = np.array(data[name], float)
    data[name][where] = value
    return data


def collinear():
    data = rows(2)
    return data | {"z3": data["z2"] + 1e-7 * data["z3"]}


# What goes wrong in rows, and how `fit` ends: with a status, or with an error that stands for one.
ROW_FAULTS = {
    "none": (rows(), Status.CONVERGED),
    "a missing value": (changed("y", 3, np.nan), Status.NON_FINITE),
    "an infinite value": (changed("z1", 3, np.inf), Status.NON_FINITE),
    "a missing label": (changed("firm", 3, np.nan), Status.NON_FINITE),
    "a negative weight": (changed("w", 3, -1), Status.NON_FINITE),
    "too few clusters": (rows(3) | {"firm": np.arange(N) % 4}, Status.SINGULAR_COVARIANCE),
    "redundant moments": (rows(4) | {"z3": rows(4)["z2"]}, Status.SINGULAR_COVARIANCE),
    "nearly collinear moments": (collinear(), Status.CONVERGED),
    "a regressor of zeros": (rows(5) | {"x": np.zeros(N)}, Status.NOT_IDENTIFIED),
}


def whole(p, data):
    return designs.residual(p, data)[:, None] * (
        data["y"].__array_namespace__().stack([data[x] for x in Z], axis=1)
    )


CLUSTERED = {"covariance": jgmm.Cluster("firm")}
ROW_MODELS = {
    "GMM": jgmm.GMM(designs.moment, START, **CLUSTERED),
    "vectorized": jgmm.GMM(whole, START, vectorized=True, **CLUSTERED),
    "plain GMM": jgmm.GMM(whole, START, vectorized=True, jit=False, **CLUSTERED),
    "IV": jgmm.IV(designs.residual, Z, START, **CLUSTERED),
    "plain IV": jgmm.IV(designs.residual, Z, START, jit=False, **CLUSTERED),
    "LinearIV": jgmm.LinearIV("y", X, Z, **CLUSTERED),
}


def ending(fit):
    """The status, estimates and errors. Those of a failed fit do not count."""
    try:
        found = fit()
    except jgmm.JgmmError as error:
        return error, None
    numbers = np.concatenate(
        [np.ravel(x) for x in jax.tree.leaves((found.params, found.std_errors))]
    )
    return Status(int(found.status)), numbers if found.converged else None


class Replication:
    def __init__(self, study, number):
        self.status, self.converged = study.status[number], study.converged[number]
        self.params, self.std_errors = jax.tree.map(
            lambda x: x[number], (study.params, study.std_errors)
        )


def assert_ends_as(found, expected, status, name):
    """Where `fit` raises, the other routes report the `status`."""
    raised = isinstance(expected[0], Exception)
    assert raised or status is None or expected[0] == status, name
    assert found[0] == (status if raised else expected[0]), name
    if expected[1] is not None:
        assert_allclose(found[1], expected[1], rtol=1e-4, atol=1e-6, err_msg=name)


def check_routes(model, faults, fit=None, estimate=None, is_traced=True, **options):
    fit, estimate = fit or model.fit, estimate or model.estimate
    sets = [jax.tree.map(lambda x: np.asarray(x, float), data) for data, _ in faults.values()]
    stacked = jax.tree.map(lambda *each: np.stack(each), *sets)
    studies = [jgmm.fit_many(model, sets, key=None, **options)]
    if is_traced:
        with switches.without("short-studies"):
            studies.append(jgmm.fit_many(model, stacked, key=None, **options))
    for number, (name, (_, status)) in enumerate(faults.items()):
        data = sets[number]
        expected = ending(lambda: fit(data, **options))  # noqa: B023
        for study in studies:
            assert_ends_as(ending(lambda: Replication(study, number)), expected, status, name)  # noqa: B023
            again = ending(lambda: study.refit(number))  # noqa: B023
            assert type(again[0]) is type(expected[0]), name
            if isinstance(again[0], Status):
                assert "In the study" not in " ".join(study.refit(number).warnings), name
        assert_ends_as(ending(lambda: estimate(data, **options)), expected, status, name)  # noqa: B023


@pytest.mark.quick_cases("plain GMM", "plain IV")
@pytest.mark.parametrize("name", ROW_MODELS)
def test_models_of_rows(name):
    check_routes(ROW_MODELS[name], ROW_FAULTS, is_traced="plain" not in name, weights="w")


@pytest.mark.slow
def test_a_trace_cannot_try_again_and_never_passes_what_fit_fails():
    sets = [jax.tree.map(lambda x: np.asarray(x, float), data) for data, _ in ROW_FAULTS.values()]
    stacked = jax.tree.map(lambda *each: np.stack(each), *sets)
    found = jax.vmap(lambda data: ROW_MODELS["LinearIV"].estimate(data, weights="w"))(stacked)
    expected = [status == Status.CONVERGED for _, status in ROW_FAULTS.values()]
    assert found.converged[0]
    assert not (found.converged & ~np.array(expected)).any()


def shares(y):
    """Comparisons turn a missing value into a zero."""
    return y.__array_namespace__().stack(
        [y.mean(), (y * y).mean(), (1.0 * (y > 0)).mean() * 0 + (y**3).mean()]
    )


@pytest.mark.slow_cases("True")
@pytest.mark.parametrize("jit", [True, False])
def test_smm(jit):
    y = np.random.default_rng(0).normal(size=100)
    model = jgmm.SMM(
        lambda p, e: p[0] + p[1] * e,
        lambda y: shares(y.__array_namespace__().where(y == y, y, 0)),
        np.array([0.1, 1.0]),
        shocks=100,
        draws=3,
        covariance_draws=30,
        jit=jit,
    )
    faults = {
        "none": (y, Status.CONVERGED),
        "missing": (np.where(y > 2, np.nan, y), Status.NON_FINITE),
    }
    check_routes(model, faults, is_traced=jit)


@pytest.mark.slow_cases("True")
@pytest.mark.parametrize("jit", [True, False])
def test_minimum_distance(jit):
    model = jgmm.MinimumDistance(lambda t: t * np.array([1.0, 2.0]), 0.0, jit=jit)
    values = np.array([1.0, 2.1])
    faults = {
        "none": ((values, np.eye(2)), Status.CONVERGED),
        "missing": ((values * [1, np.nan], np.eye(2)), Status.NON_FINITE),
        "asymmetric": ((values, np.array([[1, 0.5], [0, 1]])), Status.NON_FINITE),
        "singular": ((values, np.ones((2, 2))), Status.SINGULAR_COVARIANCE),
    }
    fit, estimate = (
        lambda pair, f=f: f(*pair) for f in (model.fit_moments, model.estimate_moments)
    )
    check_routes(model, faults, fit, estimate, is_traced=jit)


def faulty_panels():
    sets = [panel(seed) for seed in range(3)]
    sets[1]["y"][3, 2], sets[2]["y"][:, 0] = np.inf, np.nan
    return sets, [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]


@pytest.mark.slow
def test_panels_in_a_compiled_study():
    """The first panel has fewer instruments than the last."""
    sets, statuses = (each[::-1] for each in faulty_panels())
    study = jgmm.fit_many(PANEL, sets, chunk_size=2)
    for number, (data, status) in enumerate(zip(sets, statuses, strict=True)):
        found = ending(functools.partial(Replication, study, number))
        assert_ends_as(found, ending(functools.partial(PANEL.fit, data)), status, str(number))
    assert_allclose(study.j_p_value[::2], [PANEL.fit(data).j_p_value for data in sets[::2]])


@pytest.mark.slow
def test_panels_by_every_route():
    faults = zip(*faulty_panels(), strict=True)
    check_routes(PANEL, dict(zip(["none", "infinite", "a lost period"], faults, strict=True)))


def separated(seed, is_separated):
    random = np.random.default_rng(seed)
    z, dummy = random.normal(size=600), 1.0 * (np.arange(600) < 20)
    y = random.poisson(np.exp(0.5 * z)) * (1 - dummy * is_separated)
    z = z * (1 - dummy)
    return {"y": y, "x": np.c_[np.ones(600), z, dummy, z**2]}


@pytest.mark.slow
def test_an_estimate_that_runs_off():
    model = jgmm.IV(
        lambda p, r: r["y"] - jnp.exp(r["x"][:3] @ p),
        lambda r: r["x"],
        np.zeros(3),
        method="one-step",
    )
    faults = {
        "none": (separated(0, False), Status.CONVERGED),
        "separated": (separated(4, True), Status.DIVERGED),
    }
    check_routes(model, faults)
    assert jax.jit(model.estimate)(faults["separated"][0]).status == Status.DIVERGED


@pytest.mark.slow
def test_moments_that_jump_in_some_data_sets_only():
    model = jgmm.GMM(lambda t, r: r["y"] - t - r["size"] * (r["x"] < t), 0.0)
    y, x = np.random.default_rng(0).normal(size=(2, 400))
    sets = [{"y": y, "x": x, "size": np.full(400, size)} for size in (0.0, 2.0)]
    check_routes(
        model, {"smooth": (sets[0], Status.CONVERGED), "jumps": (sets[1], Status.CONVERGED)}
    )
    traced = jax.vmap(model.estimate)(jax.tree.map(lambda *each: np.stack(each), *sets))
    assert traced.converged.tolist() == [True, False]


@pytest.mark.slow
def test_a_kink_is_no_jump_under_a_trace():
    model = jgmm.GMM(lambda t, x: jnp.where(x > t, x - t, 0.2 * (x - t)), 0.0)
    assert jax.vmap(model.estimate)(np.random.default_rng(0).normal(size=(50, 60))).converged.all()


def test_the_order_of_a_grid_changes_nothing():
    def simulate(p, e):
        return {
            "wage": p["mean"] + e[0] + p["premium"] * (p["mean"] + e[1] > 0),
            "bonus": p["premium"] + e[2],
        }

    model = jgmm.SMM(
        simulate,
        lambda d: jnp.array([d["wage"].mean(), d["bonus"].mean()]),
        {"mean": 0.1, "premium": 0.5},
        shocks=(3, 300),
        draws=3,
    )
    first, second = (
        jgmm.monte_carlo(model, truth={"mean": 0.0}, grid={"premium": grid}, replications=4)
        for grid in ([0.0, 2.0], [2.0, 0.0])
    )
    for premium in first:
        assert_array_equal(first[premium].std_errors["mean"], second[premium].std_errors["mean"])
    assert "DerivativeFree" in first[2.0].summary()


@pytest.mark.slow_cases("compiled")
@pytest.mark.parametrize("route", ["short", "compiled"])
def test_a_bootstrap_hands_over_too(route):
    """With rows so alike, many resamples need another basis, or have a constant moment."""
    year = np.random.default_rng(0).integers(2010, 2021, 300).astype(float)
    data = {"y": np.sin(np.arange(300)), "const": np.ones(300), "year": year, "square": year**2}
    result = jgmm.LinearIV("y", ["const", "year", "square"]).fit(data)
    with switches.without(*["short-studies"] * (route == "compiled")):
        study = jgmm.bootstrap(result, replications=100)
    assert study.converged.all()
    assert_allclose(study.bootstrap_std_errors["square"], result.std_errors["square"], rtol=0.25)


def test_a_fault_of_every_replication_is_raised_at_once():
    def dgp(key):
        calls.append(key)
        data = designs.linear_process(key)
        return data | {"z3": data["z2"]}

    calls = []
    with pytest.raises(jgmm.JgmmError, match="(?s)'z3' is a linear combination.*Every replication"):
        jgmm.monte_carlo(
            ROW_MODELS["plain IV"],
            lambda key: dgp(key) | {"firm": np.arange(N) % 25},
            replications=10**4,
        )
    assert len(calls) < 100


def test_refit_says_when_it_ends_otherwise():
    state = {"shift": 0.0}
    model = jgmm.GMM(lambda t, x: x - t + state["shift"], 0.0, vectorized=True, jit=False)
    study = jgmm.fit_many(model, np.random.default_rng(0).normal(size=(2, 50)))
    assert not study.refit(0).warnings
    state["shift"] = 1.0
    with pytest.warns(jgmm.JgmmWarning, match="In the study, replication 0"):
        assert "different estimates" in study.refit(0).warnings[0]


@pytest.mark.slow
def test_whole_numbers_never_wrap():
    jgmm.set_precision("float32")
    try:
        sales = np.random.default_rng(0).integers(10**9, 9 * 10**9, 500)
        model = jgmm.GMM(lambda t, x, scale: x / scale - t, 0.0)
        for chunk_size in (None, 2):
            study = jgmm.fit_many(model, [sales, sales], args=(5 * 10**9,), chunk_size=chunk_size)
            assert_allclose(study.params, sales.mean() / 5e9, rtol=1e-5)
        with pytest.raises(jgmm.JgmmError, match="as int32.*cannot hold"):
            jgmm.GMM(lambda t, x: (x >> 31) - t, 0.0).fit(sales)
    finally:
        jgmm.set_precision("float64")


def frame(seed, n, levels="bca"):
    random = np.random.default_rng(seed)
    group = pd.Categorical(random.choice(list(levels), n), list("bca"))
    x = random.lognormal(size=n)
    return pd.DataFrame({"y": np.log(x) + group.codes + random.normal(size=n), "x": x, "g": group})


def test_fit_many_takes_what_fit_takes():
    model = jgmm.LinearIV.from_formula("y ~ 1 + np.log(x) + g")
    sets = [frame(0, 50, "ca"), frame(1, 80), frame(2, 65), frame(3, 80)]
    sets[2].loc[5, "x"] = np.nan
    study = jgmm.fit_many(model, sets, missing="drop")
    assert study.names == ("Intercept", "np.log(x)", "g[T.c]", "g[T.a]")
    for number in (1, 2, 3):
        expected = ending(lambda: model.fit(sets[number], missing="drop"))  # noqa: B023
        assert_ends_as(ending(lambda: Replication(study, number)), expected, None, "")  # noqa: B023
    # Its one dummy is measured from another base, so it must not pass for the others' dummy.
    assert study.status[0] == Status.NOT_IDENTIFIED
    assert "lack a category" in study.refit(0).warnings[-1]
    assert jgmm.fit_many(model, sets).converged.tolist() == [False, True, False, True]


@pytest.mark.slow
def test_data_sets_of_unequal_length_share_their_programs(compiled_route):
    model = jgmm.GMM(designs.moment, START, covariance=jgmm.HAC(), small_sample=True)
    sets = [designs.linear_data(seed, n) for seed, n in enumerate([60, 300] * 32 + [77])]
    sets[3]["x"][9] = np.nan
    study = jgmm.fit_many(model, sets, missing="drop")
    for number in (0, 1, 3, 64):
        expected = model.fit(sets[number], missing="drop")
        assert_allclose(study.std_errors["b"][number], expected.std_errors["b"], rtol=1e-8)
        assert_array_equal(study.data(number)["y"], sets[number]["y"])


def test_labels_are_matched_in_every_data_set():
    model = jgmm.MinimumDistance(lambda t: {"one": t, "two": 2 * t}, 0.0)
    values, cov = (
        pd.Series({"two": 2.2, "one": 1.0}),
        pd.DataFrame(np.diag([4.0, 1.0]), ["two", "one"], ["two", "one"]),
    )
    study = jgmm.fit_many(model, [(values, cov), (values[::-1], cov)], chunk_size=2)
    assert_allclose(study.params, 1.05)


@pytest.mark.slow_cases("64")
@pytest.mark.parametrize("chunk_size", [None, 64])
def test_an_estimate_near_zero_takes_no_more_steps(chunk_size):
    x = 1 + 0.1 * np.random.default_rng(0).normal(size=(2000 if chunk_size else 250, 30))
    study = jgmm.fit_many(jgmm.GMM(lambda t, x: x - jnp.exp(t), 0.0), x, chunk_size=chunk_size)
    assert study.iterations.max() < 30
    assert_allclose(study.params, np.log(x.mean(axis=1)), rtol=0, atol=1e-14)
