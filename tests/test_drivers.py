"""The contract of the two drivers: `fit` on the host and `estimate` on the device agree."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution.sharing import rows
from jgmm.status import Status
from tests import designs
from tests.designs import START, X, Z

N = 300
RANDOM = np.random.default_rng(5)
DATA = {
    **designs.linear_data(3, N, invalid=0.1),
    "firm": RANDOM.integers(40, size=N),
    "day": np.arange(N) // 6,
    "w": RANDOM.uniform(0.5, 2, N),
}
SERIES = designs.ma_data()
MARKOV = jgmm.Markov(lambda p, last, e: (e, p["sigma"] * (e + p["b"] * last)), 0.0, burn_in=1)


def residual(p, row):
    return row["y"] - p["a"] - jnp.exp(p["b"]) * row["x"]


def product(p, row):
    return residual(p, row) * jnp.array([row[name] for name in Z])


def general(p, row):
    u = residual(p, row)
    return {"u": u, "z1": u * row["z1"], "z2": jnp.arcsinh(u) * row["z2"], "z3": u * row["z3"]}


def system(p, row):
    return jnp.array([residual(p, row), row["x"] - p["c"] * row["z1"]])


def gmm(moment=product, start=START, **options):
    return jgmm.GMM(moment, start, **options), (DATA,)


def linear(**options):
    return jgmm.LinearIV("y", X, Z, **options), (DATA,)


def optimal(instruments):
    return jgmm.IV(system, instruments, {**START, "c": 0.0}), (DATA,)


def smm(simulate=designs.moving_average, statistics=designs.AUTOCOVARIANCES, **options):
    return jgmm.SMM(simulate, statistics, designs.MA_START, shocks=301, draws=6, **options), (
        SERIES,
    )


def distance(**options):
    model = jgmm.MinimumDistance(lambda t: t[0] ** jnp.arange(1, 4) + t[1], np.ones(2), **options)
    return model, (np.array([2.1, 3.9, 8.2]), 0.01 * (np.eye(3) + 0.3))


CASES = {
    "two-step, HAC": gmm(covariance=jgmm.HAC(lags=3), se="windmeijer"),
    "one-step, two-way clusters": gmm(
        general, method="one-step", covariance=jgmm.Cluster("firm", "day"), small_sample=True
    ),
    "iterated, automatic HAC": gmm(
        general, method="iterated", covariance=jgmm.HAC("qs", bandwidth="andrews", prewhiten=True)
    ),
    "cue, clusters": gmm(general, method="cue", covariance=jgmm.Cluster("firm", center=True)),
    "cue, automatic HAC": gmm(method="cue", covariance=jgmm.HAC(bandwidth="newey-west")),
    "el": gmm(general, method="el"),
    "et, fixed": gmm(method="et", fixed={"a": 1.0}),
    "diagonal": gmm(
        weighting="diagonal", se="windmeijer", se_covariance=jgmm.HAC("parzen", lags=30)
    ),
    "misspecified": gmm(general, se="misspecified", initial_weight=np.diag([1, 2, 3, 4])),
    "starts": gmm(starts=12, se="efficient"),
    "adam": gmm(solver=jgmm.Optax(optax.adam(0.05))),
    "lbfgs": gmm(solver=jgmm.Optax(optax.lbfgs())),
    "derivative-free": gmm(solver=jgmm.DerivativeFree()),
    "score": gmm(jgmm.score(lambda p, r: -jnp.logaddexp(u := residual(p, r), -u))),
    "liml": linear(method="cue", covariance=jgmm.Homoskedastic()),
    "linear": linear(covariance=jgmm.Robust(center=True), se="windmeijer"),
    "homoskedastic system": (
        jgmm.IV(system, Z, {**START, "c": 0}, covariance=jgmm.Homoskedastic(), se="windmeijer"),
        (DATA,),
    ),
    "estimated instruments": optimal(jgmm.OptimalInstruments(Z)),
    "a given variance": optimal(
        jgmm.OptimalInstruments(
            Z, variance=lambda p, r: jnp.array([[1 + r["z1"] ** 2, 0.5], [0.5, 1.0]])
        )
    ),
    "smm, cue": smm(method="cue", covariance_draws=100),
    "smm, streamed": smm(MARKOV, antithetic=True, covariance=jgmm.HAC(), store_shocks=False),
    "smm, bootstrap": smm(
        covariance=jgmm.Bootstrap(80, block_length=10), se_covariance="simulated"
    ),
    "distance": distance(method="iterated"),
    "on a bound": gmm(bounds={"b": (None, 0.5)}),
    "not identified": gmm(lambda p, r: product({"a": p["a"] + p["b"], "b": 0.7}, r)),
    "iteration limit": gmm(solver=jgmm.GaussNewton(max_iterations=1)),
    "no root": gmm(lambda t, r: t**2 + r["y"] ** 2, 1.0),
}
FAILURES = {
    "on a bound": Status.ON_BOUND,
    "not identified": Status.NOT_IDENTIFIED,
    "iteration limit": Status.MAX_ITERATIONS,
    "no root": Status.NO_ROOT,
}
# These solvers stop at a looser tolerance, where rounding can choose another last step.
LOOSE = ("adam", "lbfgs", "derivative-free")


def fit(model, *data, **options):
    method = model.fit if len(data) == 1 else model.fit_moments
    return designs.quietly(lambda: method(*data, **options))


def assert_agree(found, expected, tolerance=1e-7):
    for name in ("params", "cov", "j_statistic", "moment_cov", "jacobian"):
        ours, theirs = (
            np.concatenate(list(map(np.ravel, jax.tree.leaves(getattr(each, name)))))
            for each in (found, expected)
        )
        assert_allclose(
            ours, theirs, atol=tolerance * np.nan_to_num(abs(theirs)).max(), err_msg=name
        )


@pytest.mark.quick_cases("two-step, HAC", "el", "derivative-free")
@pytest.mark.parametrize("name", CASES)
def test_both_drivers_give_one_fit(name):
    model, data = CASES[name]
    options = {"weights": "w"} if name in ("cue, clusters", "el", "linear", "misspecified") else {}
    result = fit(model, *data, **options)
    estimate = (model.estimate if len(data) == 1 else model.estimate_moments)(*data, **options)
    assert result.status == estimate.status == FAILURES.get(name, Status.CONVERGED)
    if result.converged:
        assert_agree(result, estimate, 1e-4 if name in LOOSE else 1e-7)


@pytest.mark.parametrize(
    "name", ["two-step, HAC", "cue, clusters", "el", "score", "liml", "estimated instruments"]
)
def test_compiled_sums_give_what_numpy_gives(name, monkeypatch):
    model, data = CASES[name]
    in_numpy = fit(model, *data)
    monkeypatch.setattr(rows, "_MOST_NUMPY_NUMBERS", 0)
    monkeypatch.setattr(rows, "_MOST_ROWS", 64)
    assert_agree(fit(model, *data), in_numpy)


@pytest.mark.slow
def test_both_drivers_give_the_same_tests():
    model, _ = gmm(general, covariance=jgmm.HAC(lags=2))

    def tests(found):
        null = {"b": 0.6}
        return [
            found.wald_test(fixed=null).statistic,
            found.d_test(lambda p: p["a"] * p["b"] - 0.6).statistic,
            found.lm_test(fixed=null).statistic,
            found.c_test("z3").statistic,
            found.k_test(fixed=null).statistic,
        ]

    on_host = tests(model.fit(DATA))
    assert np.min(on_host) > 0.01
    assert_allclose(on_host, tests(model.estimate(DATA)), rtol=1e-6)


def test_a_fit_of_fixed_data_runs_within_grad():
    model = linear()[0]
    assert jax.grad(lambda s: s * model.fit(DATA).params["x"])(1.0) == model.fit(DATA).params["x"]


@pytest.mark.slow
def test_a_long_grid_gives_what_a_short_one_gives():
    result, grid = gmm()[0].fit(DATA), np.linspace(0, 1.5, 401)
    long, short = (result.confidence_set({"b": each}).p_values for each in (grid, grid[::10]))
    assert_allclose(long[::10], short, atol=1e-9)


@pytest.mark.parametrize("n", [1500, 40_000])
def test_long_filters_agree(n):
    x = np.random.default_rng(0).normal(size=(n, 3)).cumsum(axis=0) % 5
    for spec in (jgmm.HAC("qs", bandwidth=7.5), jgmm.HAC(lags=40), jgmm.HAC("parzen", lags=90)):
        traced = jax.jit(lambda x, spec=spec: jgmm.long_run_covariance(x, spec))
        assert_allclose(jgmm.long_run_covariance(x, spec), traced(x), rtol=1e-10)
