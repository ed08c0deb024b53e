"""A tuned program that computes something else is noticed and replaced, and a sound one is kept."""

import concurrent.futures
import functools
import multiprocessing
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution import cache, compilation, switches
from jgmm.execution.checking import claims
from jgmm.execution.programs import tuned
from jgmm.execution.rewrites import options, unrolling
from tests.execution.test_nested_loops import decay, exact_decay

pytestmark = pytest.mark.skipif(not options.can_tune(), reason="nothing is tuned on this release")

SETS = np.random.default_rng(0).lognormal(size=(6, 37))
MEAN_OF_SINH = jgmm.GMM(lambda p, y: y - jnp.sinh(p), 0.5)


def plant(set_attribute=setattr):
    """Tuning then turns sinh into cosh."""
    honest = compilation.with_kernels

    def faulty(equation):
        is_hit = equation.primitive is lax.sinh_p
        return honest(equation.replace(primitive=lax.cosh_p, params={}) if is_hit else equation)

    set_attribute(compilation, "with_kernels", faulty)


@pytest.fixture
def own_programs(monkeypatch):
    """Programs with a planted fault must not outlast their test."""
    kept = {}
    monkeypatch.setattr(cache, "get", kept.get)
    monkeypatch.setattr(cache, "keep", lambda key, value, *sizes: kept.update({key: value}))


ROUTES = {
    "fit": lambda: MEAN_OF_SINH.fit(SETS[0]),
    "estimate": lambda: MEAN_OF_SINH.estimate(SETS[0]),
    "study": lambda: jgmm.fit_many(MEAN_OF_SINH, SETS),
}


@pytest.mark.slow_cases("estimate")
@pytest.mark.parametrize("route", ROUTES)
def test_a_faulty_rewrite_gives_way_to_plain_jax(route, monkeypatch, own_programs, compiled_route):
    plant(monkeypatch.setattr)
    with pytest.warns(jgmm.JgmmWarning, match="other numbers than plain JAX"):
        found = ROUTES[route]()
    expected = np.arcsinh(SETS.mean(axis=1))
    assert_allclose(found.params, expected if route == "study" else expected[0])
    assert route == "estimate" or claims.WARNING in found.warnings


@pytest.mark.slow
def test_a_bootstrap_checks_its_own_programs(monkeypatch, own_programs):
    result = MEAN_OF_SINH.fit(SETS[0])
    with switches.without("rewrites"):
        expected = jgmm.bootstrap(result, replications=4).params
    plant(monkeypatch.setattr)
    with (
        switches.without("short-studies"),
        pytest.warns(jgmm.JgmmWarning, match="other numbers than plain JAX"),
    ):
        assert_allclose(jgmm.bootstrap(result, replications=4).params, expected)


@pytest.mark.slow
def test_a_fault_on_a_worker_is_told_to_the_user(compiled_route):
    spawning = multiprocessing.get_context("spawn")
    with (
        concurrent.futures.ProcessPoolExecutor(1, spawning, initializer=plant) as workers,
        pytest.warns(jgmm.JgmmWarning, match="other numbers than plain JAX"),
    ):
        study = jgmm.fit_many(MEAN_OF_SINH, SETS, workers=workers)
    assert_allclose(study.params, np.arcsinh(SETS.mean(axis=1)))


def test_the_option_that_breaks_nested_loops_is_caught(monkeypatch, own_programs):
    faulty = {"xla_cpu_copy_insertion_use_region_analysis": True}
    most = options.Effort.MOST
    monkeypatch.setitem(options._BY_EFFORT, most, options._BY_EFFORT[most] | faulty)
    model = jgmm.SMM(decay, lambda path: path, 0.3, shocks=np.zeros((4, 8)))
    fit = functools.partial(model.fit_moments, exact_decay(0.2), cov=1e-6 * np.eye(8))
    with switches.without("checks"), warnings.catch_warnings(action="ignore"):
        if abs(fit().params - 0.2) < 1e-7:
            pytest.skip("this release of XLA compiles the model rightly under that option")
    with pytest.warns(jgmm.JgmmWarning, match="other numbers than plain JAX"):
        assert abs(fit().params - 0.2) < 1e-7


def test_a_fault_in_unrolling_is_caught(monkeypatch, own_programs):
    honest = unrolling._rearranged
    monkeypatch.setattr(
        unrolling, "_rearranged", lambda name, *rest: honest(name.replace("rev", ""), *rest)
    )

    def step(a, x, shock):
        x = jnp.stack([a * x[0], x[1] / 3])[::-1] + jnp.stack([1 + shock, shock])
        return x, x[0]

    simulate = jgmm.Markov(step, np.zeros(2))
    model = jgmm.SMM(simulate, jgmm.Averages(lambda w: w[0]), 0.3, shocks=np.zeros((2, 30)))
    with pytest.warns(jgmm.JgmmWarning, match="other numbers than plain JAX"):
        result = model.fit_moments([simulate(0.5, np.zeros(30)).mean()], cov=[[1e-6]])
    assert abs(result.params - 0.5) < 1e-7


def chaotic(r, shocks):
    def step(x, shock):
        return ((3.9 + r / 20) * x * (1 - x),) * 2

    return lax.scan(step, 0.3 + jnp.tanh(shocks[0]) / 9, shocks)[1]


HEALTHY = {
    "chaos": chaotic,
    "steps": lambda r, shocks: jnp.floor(10 * jnp.exp(jnp.log(r + 1.0))) + (shocks > r),
    "cancellation": lambda r, shocks: (1e5 + r + shocks) ** 2 / 2e5 - 5e4,
}


@pytest.mark.slow_cases("chaos-True", "steps-True", "cancellation-True")
@pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
@pytest.mark.parametrize("is_double", [False, True])
@pytest.mark.parametrize("name", HEALTHY)
def test_rounding_is_no_fault(name, is_double, monkeypatch):
    fell_back, honest = [], tuned.TunedProgram._by_plain
    monkeypatch.setattr(
        tuned.TunedProgram, "_by_plain", lambda *both: fell_back.append(1) or honest(*both)
    )
    faults = claims.faults_found()
    jgmm.set_precision("float64" if is_double else "float32")
    try:
        solver = jgmm.DerivativeFree(max_iterations=2)
        model = jgmm.SMM(HEALTHY[name], jnp.mean, 0.5, shocks=(200,), draws=3, solver=solver)
        model.fit_moments([0.6], cov=[[0.01]])
    finally:
        jgmm.set_precision("float64")
    assert claims.faults_found() == faults
    assert not fell_back


@pytest.mark.slow
def test_later_answers_are_not_checked_again(monkeypatch, compiled_route, own_programs):
    checks, honest = [], claims.evaluate
    monkeypatch.setattr(claims, "evaluate", lambda *args: checks.append(1) or honest(*args))
    for is_first in (True, False):
        checks.clear()
        jgmm.monte_carlo(MEAN_OF_SINH, lambda key: jax.random.normal(key, (9,)), replications=3)
        assert bool(checks) == is_first
