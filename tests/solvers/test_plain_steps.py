"""How a search without derivatives ends where its linear model fails it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jgmm
from jgmm.solvers import plain_steps
from tests.designs import flat
from tests.solvers import problems

VALUES, COV = np.array([2.0, 2.2, -1.0, 0.0]), 0.01 * np.eye(4)


def lines(p, at_zero):
    """The best `cost` is negative, and the last moment is `at_zero` unless `cost` is positive."""
    return [p["a"], p["a"] + p["a"] ** 3 / 50, p["cost"], 0.0 if p["cost"] > 0 else at_zero]


def best_a():
    return optimize.minimize_scalar(lambda a: (a - 2) ** 2 + (a + a**3 / 50 - 2.2) ** 2).x


@pytest.mark.parametrize("at_zero", [5.0, np.nan], ids=["cliff", "nan"])
def test_a_wall_on_a_bound_holds_only_its_own_parameter(at_zero):
    model = jgmm.MinimumDistance(
        lambda p: lines(p, at_zero), {"a": 0.1, "cost": 0.05}, bounds={"cost": (0, 9)}, jit=False
    )
    with pytest.warns(jgmm.JgmmWarning, match="'cost' is on a bound"):
        result = model.fit_moments(VALUES, COV)
    a = best_a()
    assert_allclose(flat(result.params), [a, 0], atol=2e-3)
    assert_allclose(result.std_errors["a"], 0.1 / np.hypot(1, 1 + 3 * a**2 / 50), rtol=0.01)


def test_the_edge_of_the_domain_is_no_minimum():
    model = jgmm.MinimumDistance(lambda p: lines(p, np.nan), {"a": 0.1, "cost": 0.05}, jit=False)
    with pytest.warns(jgmm.JgmmWarning, match="did not converge"):
        result = model.fit_moments(VALUES, COV)
    assert result.status == jgmm.Status.STALLED
    assert_allclose(result.params["a"], best_a(), atol=2e-3)


def test_moments_that_never_reach_zero_have_no_root():
    model = jgmm.MinimumDistance(lambda t: [1 + (t - 2) ** 2], 0.5, jit=False)
    with pytest.warns(jgmm.JgmmWarning, match="no root"):
        result = model.fit_moments([0.0], [[0.01]])
    assert_allclose(result.params, 2, atol=0.02)


def test_the_limit_of_iterations_holds():
    problem = problems.make(problems.turnout, 45)
    with pytest.warns(jgmm.JgmmWarning, match="reached its limit"):
        result = problem.fit(np, jit=False, solver=jgmm.DerivativeFree(max_iterations=130))
    assert 130 <= result.iterations <= 131


@pytest.mark.parametrize("family", [problems.decay, problems.choices, problems.turnout])
def test_a_model_that_fits_takes_no_plain_step(family, monkeypatch):
    monkeypatch.delattr(plain_steps, "descend")
    assert problems.make(family, 0).fit(np, jit=False).converged


def test_a_checkpoint_that_ends_in_a_stall_is_replayed(tmp_path, monkeypatch):
    problem, points = problems.make(problems.ridge, 4), []
    counted = problem._replace(model=lambda *given: points.append(given) or problem.model(*given))
    with monkeypatch.context() as patch, pytest.warns(jgmm.JgmmWarning, match="did not converge"):
        patch.setattr("jgmm.solvers.derivative_free._is_in_doubt", lambda *_: np.False_)
        stalled = counted.fit(np, jit=False, checkpoint=tmp_path)
    points.clear()
    resumed = counted.fit(np, jit=False, checkpoint=tmp_path)
    assert resumed.converged
    assert_array_equal(resumed.cov, problem.fit(np, jit=False).cov)
    assert len(points) < resumed.evaluations - stalled.evaluations + 10


@pytest.mark.slow
def test_the_device_ends_as_the_host_does():
    problem = problems.make(problems.ridge, 4)
    values = problem.values * np.array([[1], [1.02], [0.97]])
    model = problem._replace(lower=np.full(2, -5.0)).estimator(jnp, solver=jgmm.DerivativeFree())
    cov = np.diag(problem.errors**2)
    found = jax.vmap(lambda each: model.estimate_moments(each, cov, args=problem.args))(values)
    assert_array_equal(found.status, jgmm.Status.CONVERGED)
    for each, theta in zip(values, problem.theta_of(found.params).T, strict=True):
        criterion = problem._replace(values=each).criterion
        lowest = optimize.minimize(criterion, theta, method="Nelder-Mead").fun
        on_host = problem.theta_of(model.fit_moments(each, cov, args=problem.args).params)
        assert_allclose([criterion(theta), criterion(on_host)], lowest, atol=0.05)


def test_the_default_goes_on_where_exact_slopes_stall_at_a_kink():
    problem = problems.make(problems.kinks, 26)
    with pytest.warns(jgmm.JgmmWarning, match="leave the solver to jgmm"):
        named = problem.fit(jnp, solver=jgmm.GaussNewton())
    result = problem.fit(jnp)
    assert result.converged
    assert "DerivativeFree, since" in str(result.summary())
    stalled, found = (problem.criterion(problem.theta_of(x.params)) for x in (named, result))
    assert found < stalled + 2


@pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
@pytest.mark.parametrize(
    ("family", "seed"),
    [(problems.choices, 8), (problems.choices, 59), (problems.turnout, 53), (problems.turnout, 58)],
)
def test_rounding_does_not_decide_where_a_search_along_a_bound_ends(family, seed):
    """Other units for the moments change nothing but the rounding, as another processor does."""
    problem, ends = problems.make(family, seed), []
    for unit in (1, 3, 0.7, 11):
        rescaled = problem._replace(
            model=lambda *args, unit=unit: unit * problem.model(*args),
            values=unit * problem.values,
            errors=unit * problem.errors,
        )
        result = rescaled.fit(np, jit=False)
        ends.append([problem.theta_of(x) for x in (result.params, result.std_errors)])
    assert_allclose(ends[1:], 3 * ends[:1], rtol=1e-5, atol=1e-8)
