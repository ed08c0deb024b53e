"""A fit sees every edit made before it, and a result or a study sees none made after."""

import functools
import gc
import tracemalloc
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from jgmm.execution.tracing import fingerprints
from jgmm.fitting.posed import Call

Y = 2 + 0.1 * np.random.default_rng(0).normal(size=200)
ERROR = Y.std() / len(Y) ** 0.5
STATE = types.SimpleNamespace(scale=1.0, array=np.ones(3))


@pytest.fixture(autouse=True)
def reset():
    rescale(1.0)


def rescale(scale):
    STATE.scale = scale
    STATE.array[:] = scale


def fit(function, **options):
    return jgmm.GMM(lambda t, y: y - function(t), 1.0, **options).fit(Y)


class Economy:
    def __init__(self, wage):
        self.income = wage * STATE.scale


def scan_body(total, _):
    return total * STATE.scale, None


def by_root(t):
    return jax.lax.custom_root(
        lambda x: x - t * STATE.scale, 1.0, lambda f, x: x - f(x), lambda g, b: b / g(1.0)
    )


def primitive(name, function, slope):
    """One that jgmm cannot know, though it may borrow the name of one that it does."""
    own = core.Primitive(name)
    own.def_abstract_eval(lambda x: x)
    mlir.register_lowering(own, mlir.lower_fun(function, multiple_results=False))
    ad.defjvp(own, lambda tangent, x: tangent * slope(x))
    batching.defvectorized(own)
    return own.bind


SCALED = {
    "constructor": lambda t: Economy(t).income,
    "array": lambda t: (t * STATE.array).mean(),
    "jitted helper": jax.jit(lambda t: (t * STATE.array).mean()),
    "helper in a loop": lambda t: jax.lax.fori_loop(
        0, 1, lambda _, x: SCALED["jitted helper"](x), t
    ),
    "loop body": lambda t: jax.lax.scan(scan_body, t, length=1)[0],
    "custom root": by_root,
}


@pytest.mark.parametrize("name", SCALED)
def test_an_edit_reaches_the_next_fit_and_not_the_last(name):
    first = fit(SCALED[name])
    rescale(4.0)
    assert_allclose(fit(SCALED[name]).params, Y.mean() / 4)
    assert_allclose(first.d_test(fixed={"theta": 2.0}).statistic, ((Y.mean() - 2) / ERROR) ** 2)
    assert abs(jgmm.bootstrap(first, replications=20).params.mean() - Y.mean()) < 3 * ERROR


def with_jvp():
    same = jax.custom_jvp(lambda t: t)
    same.defjvp(lambda primals, tangents: (same(*primals), tangents[0] * STATE.array.mean()))
    return same


def with_vjp():
    same = jax.custom_vjp(lambda t: t)
    same.defvjp(lambda t: (t, None), lambda _, cotangent: (cotangent * STATE.scale,))
    return same


def with_jvps():  # the rule that JAX holds is then its own function, which encloses the user's
    same = jax.custom_jvp(lambda t: t)
    same.defjvps(lambda change, *_: change * STATE.scale)
    return same


def with_a_rule_named_like_one_of_jax():
    same = jax.custom_jvp(lambda t: t)

    @functools.wraps(jax.scipy.special.xlogy.jvp)
    def rule(primals, tangents):
        return primals[0], tangents[0] * STATE.scale

    same.defjvp(rule)
    return same


@pytest.mark.parametrize("make", [with_jvp, with_vjp, with_jvps, with_a_rule_named_like_one_of_jax])
def test_derivative_rules_count(make):
    function = make()
    first = fit(function)
    rescale(1.25)
    assert_allclose([first.std_errors, fit(function).std_errors], [ERROR, ERROR / 1.25])
    assert_allclose(jgmm.bootstrap(first, replications=50).std_errors.mean(), ERROR, rtol=0.05)


def test_a_rule_of_jax_is_known_without_tracing_it(monkeypatch):
    monkeypatch.setattr(fingerprints._Walk, "rule", lambda *_: pytest.fail("a rule was traced"))
    result = fit(lambda t: jax.scipy.special.xlogy(2.0, t))
    estimate = np.exp(Y.mean() / 2)
    assert_allclose([result.params, result.std_errors], [estimate, ERROR * estimate / 2])


def test_a_rule_within_a_rule_counts():
    def fit_with(curvature):
        slope = jax.custom_jvp(lambda u: -u)
        slope.defjvp(lambda u, du: (slope(*u), -curvature * du[0]))
        density = jax.custom_jvp(lambda u: -u * u / 2)
        density.defjvp(lambda u, du: (density(*u), slope(*u) * du[0]))
        moment = jgmm.GMM(
            lambda t, y: density(y - t) + 0.5 * Y.var(), 1.9, bounds={"theta": (0, 3)}
        )
        return moment._pose(Y, Call()).problem.terms.function.staged.program

    assert fit_with(1.0) == fit_with(1.0) != fit_with(2.0)


def test_an_unknown_primitive_is_never_taken_for_another():
    for scale in (1.0, 2.0):
        own = primitive("neg", lambda x, s=scale: s * x, lambda x, s=scale: s)
        assert_allclose(fit(own).params, Y.mean() / scale)
        model = jgmm.GMM(lambda t, y, own=own: y - own(t), 1.0)
        assert_allclose(jgmm.fit_many(model, Y[None]).params, Y.mean() / scale)


def test_a_callback_is_never_taken_for_another():
    for scale in (1.0, 2.0):

        def called(t, scale=scale):
            return jax.pure_callback(lambda x: scale * np.asarray(x), t, t)

        result = fit(called, solver=jgmm.DerivativeFree())
        assert_allclose(result.params, Y.mean() / scale, rtol=1e-5)


def test_an_unknown_primitive_may_jump():
    stairs = primitive("exp", lambda x: x + jnp.floor(500 * x) / 500, lambda x: 1.0)
    with pytest.warns(jgmm.JgmmWarning, match="jump"):
        assert fit(stairs, solver=jgmm.GaussNewton()).status == jgmm.Status.NOT_DIFFERENTIABLE


def test_an_edited_schedule_reaches_estimate():
    solver = jgmm.Optax(optax.sgd(lambda _: 0.1 * STATE.scale))
    model = jgmm.GMM(lambda t, y: y - t, 1.0, solver=solver, method="one-step")
    slow = model.estimate(Y).iterations
    rescale(10.0)
    assert model.estimate(Y).iterations < slow / 10


def test_a_study_keeps_its_process_its_model_and_its_inputs():
    weights, labels, shift = np.ones(200), np.arange(200) // 4, np.zeros(1)
    model = jgmm.GMM(lambda t, y, s: y + s - t * STATE.scale, 0.0, covariance=jgmm.Cluster(labels))
    stack, options = np.stack([Y, -Y]), {"weights": weights, "args": (shift,)}
    studies = [
        jgmm.monte_carlo(
            model,
            lambda key: STATE.scale + jax.random.normal(key, (200,)),
            replications=2,
            **options,
        ),
        jgmm.fit_many(model, stack, **options),
    ]
    data = [study.data(1) for study in studies]
    rescale(3.0)
    weights[:100], labels[:50], shift[:], stack[:] = 5, 0, 1, 0
    for study, before in zip(studies, data, strict=True):
        assert_array_equal(study.data(1), before)
        again = study.refit(1)
        assert_allclose([again.params, again.std_errors], [study.params[1], study.std_errors[1]])


@pytest.mark.parametrize("kind", ["column", "sum", "frame", "collect"])
def test_numpy_random_numbers_are_refused(kind):
    random, frame = np.random.default_rng(0), pd.DataFrame({"y": Y})

    def dgp(key):
        noise, y = random.normal(size=200), frame["y"].to_numpy() + jax.random.normal(key, (200,))
        forms = {"column": {"y": y, "x": noise}, "sum": {"y": y + noise}, "collect": {"y": y}}
        return forms.get(kind, frame + noise[:, None])

    collect = (lambda fit: fit.params + random.normal()) if kind == "collect" else None
    with pytest.raises(jgmm.JgmmError, match="random numbers"):
        jgmm.monte_carlo(
            jgmm.GMM(lambda t, r: r["y"] - t, 0.0), dgp, replications=2, collect=collect
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["array", "jitted helper"])
def test_captured_arrays_are_let_go(name, monkeypatch):
    monkeypatch.setattr(STATE, "array", None)
    tracemalloc.start()
    for index in range(25):
        STATE.array = np.full(10**6, 1.0 + index)  # 8 MB
        assert_allclose(fit(SCALED[name]).params, Y.mean() / (1 + index))
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 100e6
