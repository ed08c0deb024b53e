"""Models built on diffrax, optimistix, lineax and equinox, against the same in closed form."""

import diffrax
import equinox
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jgmm

SETS = 2 + np.random.default_rng(0).normal(size=(3, 60)) / 3


def by_diffrax(rate):
    controller = diffrax.PIDController(rtol=1e-10, atol=1e-10)
    growth, dates = diffrax.ODETerm(lambda t, y, _: rate * y), diffrax.SaveAt(ts=[0.5, 1.0])
    return diffrax.diffeqsolve(
        growth, diffrax.Tsit5(), 0.0, 1.0, 0.1, 1.0, saveat=dates, stepsize_controller=controller
    ).ys[-1]


def by_optimistix(rate):
    solver = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda y, _: jnp.log(y) - rate, solver, jnp.array(1.0)).value


def by_lineax(rate):
    matrix = lineax.MatrixLinearOperator(jnp.array([[jnp.exp(-rate), 1], [0, 2]]))
    return lineax.linear_solve(matrix, jnp.array([2.0, 2.0])).value[0]


def by_equinox(rate):
    layer = equinox.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0))
    checked = equinox.error_if(rate, rate > 50, "too fast")
    return equinox.filter_jit(lambda f, x: jnp.exp(f(x) / f.weight[0]))(layer, checked[None])[0]


EXPONENTIALS = {f.__name__: f for f in (by_diffrax, by_optimistix, by_lineax, by_equinox)}


def model_with(exponential, **options):
    def moments(rate, y, mean):
        return jnp.array([y - mean, y**2 - mean**2 - 1 / 9])

    return jgmm.GMM(moments, 0.3, solve_model=exponential, **options)


@pytest.mark.slow_cases("by_diffrax")
@pytest.mark.parametrize("name", EXPONENTIALS)
def test_a_fit_gives_the_closed_form_and_compiles_once(name, compilations):
    model, expected = model_with(EXPONENTIALS[name]), model_with(jnp.exp).fit(SETS[0])
    result = model.fit(SETS[0])
    assert_allclose([result.params, result.std_errors], [expected.params, expected.std_errors])
    compilations.clear()
    model.fit(SETS[1])
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPONENTIALS)
def test_a_study_gives_the_closed_form(name, compiled_route):
    expected = [model_with(jnp.exp).fit(each).params for each in SETS]
    assert_allclose(jgmm.fit_many(model_with(EXPONENTIALS[name]), SETS).params, expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPONENTIALS)
def test_a_bootstrap_gives_the_closed_form(name, compiled_route):
    found, expected = (
        jgmm.bootstrap(model_with(each).fit(SETS[0]), replications=3).params
        for each in (EXPONENTIALS[name], jnp.exp)
    )
    assert_allclose(found, expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPONENTIALS)
def test_a_study_on_an_accelerator_gives_the_closed_form(name, compiled_route, as_accelerator):
    as_accelerator()
    test_a_study_gives_the_closed_form(name, compiled_route)


def test_an_edit_inside_a_library_call_is_seen():
    power = [1.0]

    def solve(rate):
        def excess(y, _):
            return y ** power[0] + y - rate

        return optimistix.root_find(excess, optimistix.Newton(1e-12, 1e-12), jnp.array(1.0)).value

    model = jgmm.GMM(lambda rate, y, root: y - root, 3.0, solve_model=solve)
    for power[0] in (1.0, 2.0):
        root = brentq(lambda y, rate: y ** power[0] + y - rate, 0, 9, (model.fit(SETS[0]).params,))
        assert_allclose(root, SETS[0].mean())


@pytest.mark.slow_cases("estimate")
@pytest.mark.parametrize("route", ["fit", "estimate", "study"])
def test_the_solver_steps_back_from_a_point_without_a_solution(route, compiled_route):
    def value(b):
        return equinox.error_if(1 / (1 - b), b >= 1, "The sum does not converge.")

    model = jgmm.GMM(lambda b, y: 3 * y - value(b), 0.1, reject=(RuntimeError,))
    found = jgmm.fit_many(model, SETS) if route == "study" else getattr(model, route)(SETS[0])
    assert_allclose(np.ravel(found.params)[0], 1 - 1 / (3 * SETS[0].mean()))


def by_eig(a):
    roots, vectors = jnp.linalg.eig(jnp.array([[a, -0.5], [1.0, 0.0]]))
    return (vectors[0] / vectors[1])[jnp.argmin(abs(roots))].real


def by_callback(a):
    def root(a):
        return np.roots([1, -a, 0.5]).real.min()

    return jax.pure_callback(root, a, a, vmap_method="sequential")


@pytest.mark.parametrize("solve", [by_eig, by_callback])
def test_a_model_without_a_derivative_is_fitted_without_one(solve):
    model = jgmm.MinimumDistance(lambda a, root: root ** jnp.arange(1, 3), 2.0, solve_model=solve)
    result = model.fit_moments([0.4, 0.16], 1e-4 * np.eye(2))
    assert_allclose(result.params, 0.4 + 0.5 / 0.4, atol=1e-3)
    assert "DerivativeFree, since JAX cannot differentiate" in " ".join(str(result).split())
