"""Shocks and keys that are less random than they look."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy.special import ndtri
from numpy.testing import assert_allclose

import jgmm

N = 100
Y = 1 + np.random.default_rng(0).normal(size=N)


def location(shocks, simulate=lambda mean, e: mean + e.ravel(), **options):
    options = options if isinstance(shocks, np.ndarray) else {"draws": 10, **options}
    return jgmm.SMM(simulate, lambda y: (y + y**3 / 20).mean(), 0.5, shocks=shocks, **options)


def stratified(key):
    return ndtri((jnp.arange(N) + random.uniform(key, (N,))) / N)


def mirrored(key):
    return jnp.concatenate([half := random.normal(key, (N // 2,)), -half])


def shuffled(count):
    generator = np.random.default_rng(1)
    places = generator.random((count, N)).argsort(axis=1)
    return np.asarray(ndtri((places + generator.random((count, N))) / N))


BALANCED = {
    "stratified": stratified,
    "centred": lambda key: (e := random.normal(key, (N,))) - e.mean(),
    "rescaled": lambda key: (e := random.normal(key, (N,))) / e.std(),
    "mirrored": mirrored,
    "own arrays": shuffled(50),
}


@pytest.mark.quick_cases("centred", "own arrays")
@pytest.mark.parametrize("kind", BALANCED)
def test_balanced_shocks_are_no_source_of_omega(kind):
    with pytest.warns(jgmm.JgmmWarning, match="shocks are balanced.*Bootstrap"):
        location(BALANCED[kind]).fit(Y)


@pytest.mark.quick_cases("own arrays")
@pytest.mark.parametrize(
    "shocks",
    [
        lambda key: jnp.sort(random.normal(key, (N,)))[random.permutation(random.split(key)[0], N)],
        lambda key: jnp.linspace(0.5, 1.5, N) * random.normal(key, (N,)),
        np.random.default_rng(2).normal(size=(20, N)),
    ],
    ids=["reordered", "unequal", "own arrays"],
)
def test_independent_shocks_pass(shocks):
    assert location(shocks).fit(Y).warnings == ()


@pytest.mark.slow
def test_balanced_shocks_serve_beside_the_datas_omega_but_make_no_new_data():
    model = location(stratified, covariance=jgmm.Bootstrap())
    result = model.fit(Y)
    assert_allclose(result.std_errors, Y.std() / N**0.5, rtol=0.25)
    with pytest.warns(jgmm.JgmmWarning, match="balanced.*spread of these estimates"):
        assert jgmm.bootstrap(result, replications=9).params.std() < result.std_errors / 2
    with pytest.warns(jgmm.JgmmWarning, match="balanced.*spread of these estimates"):
        jgmm.monte_carlo(model, truth=1.0, replications=2)


def twice(key):
    return random.normal(key, (N,)) + random.normal(key, (2, N))[0]


@pytest.mark.slow_cases(
    "<lambda>-shocks function draws twice0",
    "<lambda>-simulate function draws twice0",
    "<lambda>-simulate function draws twice1",
)
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: location(twice), "shocks function draws twice"),
        (lambda: location(twice, jit=False), "shocks function draws twice"),
        (lambda: location(lambda k: k, lambda m, k: m + twice(k)), "simulate function draws twice"),
        (
            lambda: location(
                lambda k: (k, k), lambda m, k: m + sum(random.normal(x, (N,)) for x in k)
            ),
            "simulate function draws twice",
        ),
        (lambda: location(lambda _: Y - 1, covariance=jgmm.Bootstrap()), "does not use its key"),
        (
            lambda: location(lambda k: random.normal(k, (N,)) + random.normal(random.key(0), (N,))),
            "draws from a fixed key",
        ),
        (lambda: location(np.tile(Y - 1, (5, 1)), covariance=jgmm.Bootstrap()), "copies of one"),
    ],
)
def test_a_fit_names_shocks_that_repeat(model, words):
    with pytest.warns(jgmm.JgmmWarning, match=words):
        assert any(words in each for each in model().fit(Y).warnings)


MEAN = jgmm.Estimator(lambda data: (data["y"].mean(), None), jit=False)


@pytest.mark.parametrize(
    ("estimator", "dgp"),
    [
        (jgmm.GMM(lambda m, row: row["y"] - m, 0.0), lambda key: {"y": twice(key)}),
        (MEAN, lambda key: {"y": twice(key)}),
        (MEAN, lambda key: {"y": np.array(random.normal(key, (N,))) + np.array(twice(key))}),
    ],
    ids=["traced", "plain estimator", "plain dgp"],
)
def test_a_study_names_a_dgp_that_draws_twice(estimator, dgp):
    with pytest.warns(jgmm.JgmmWarning, match="dgp draws twice from one random key"):
        assert jgmm.monte_carlo(estimator, dgp, replications=2).warnings


def test_new_shocks_do_not_hide_a_dgp_that_ignores_its_key():
    with pytest.warns(jgmm.JgmmWarning, match="dgp does not use its key"):
        jgmm.monte_carlo(location(N), lambda key: jnp.asarray(Y), replications=2)


def with_a_seed(key):
    first, second = random.split(key)
    return {"y": random.normal(first, (N,)), "seed": random.randint(second, (), 0, 2**30)}


def wrapped(key_of, jit):
    def estimator(data):
        options = {"draws": 1, "covariance_draws": 20, "key": key_of(data)}
        model = jgmm.SMM(jnp.add, jnp.mean, 0.1, shocks=N, **options)
        found = (model.estimate if jit else model.fit)(data["y"])
        return found.params, found.std_errors

    return jgmm.Estimator(estimator, jit=jit)


@pytest.mark.slow_cases("True")
@pytest.mark.parametrize("jit", [False, True])
def test_an_estimator_that_shares_its_shocks_is_told_how_not_to(jit):
    count = 400 if jit else 3
    with pytest.warns(jgmm.JgmmWarning, match="same shocks in every replication"):
        jgmm.monte_carlo(wrapped(lambda _: random.key(1), jit), with_a_seed, replications=count)
    study = jgmm.monte_carlo(
        wrapped(lambda data: data["seed"], jit), with_a_seed, replications=count
    )
    assert study.converged.all()
    if jit:
        assert_allclose(study.params.std(), (2 / N) ** 0.5, rtol=0.12)
