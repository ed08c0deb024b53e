"""One small study of every kind. Each takes the options that say where and how it runs."""

import functools

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from tests import designs
from tests.designs import START, X, Z
from tests.models.panels import by_hand

DATA = designs.linear_data()
MEAN = jgmm.GMM(lambda t, x: x - t, 0.0)
PLAIN = jgmm.GMM(lambda t, x: x - t, 0.0, vectorized=True, jit=False)
LINEAR = jgmm.LinearIV("y", X, Z)
PANEL = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, 3)})
SETS = np.random.default_rng(0).normal(size=(11, 30))


def normal(key):
    return jax.random.normal(key, (30,))


def by_numpy(key):
    return np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(size=30)


def sized(key, truth, n):
    return designs.linear_process(key, truth["x"], n)


def ratio(data):
    return {"x": data["z1"] @ data["y"] / (data["z1"] @ data["x"])}, None


def resampled_error(fit):
    inner = jgmm.bootstrap(fit, replications=5, key=fit.replication.key)
    return {"error": inner.bootstrap_std_errors}


def smm(**options):
    return jgmm.SMM(
        designs.moving_average, designs.AUTOCOVARIANCES, designs.MA_START, shocks=301, **options
    )


def solved(**options):
    return jgmm.SMM(
        lambda p, e, root: root + e,
        lambda y: y.mean(),
        1.0,
        shocks=30,
        solve_model=lambda p: p ** (1 / 3),
        **options,
    )


def simulated(*arguments, **options):
    return functools.partial(jgmm.monte_carlo, *arguments, replications=11, **options)


def many(*arguments, **options):
    return functools.partial(jgmm.fit_many, *arguments, **options)


def resampled(fit, **options):
    fit = functools.cache(fit)
    return lambda **more: jgmm.bootstrap(fit(), replications=11, **options, **more)


def panel(seed):
    return {"y": by_hand.simulated(80, 5, seed)["y"]}


def distance(**options):
    model = jgmm.MinimumDistance(lambda t: t * np.array([1.0, 2.0]), 0.0, **options)
    return model.fit_moments(np.array([1.0, 2.1]), np.eye(2) / 100)


KINDS = {
    "compiled": simulated(MEAN, normal, truth=0.0, chunk_size=3),
    "plain": simulated(PLAIN, by_numpy, truth=0.0, collect=lambda fit: fit.params**2),
    "table": simulated(
        {"GMM": LINEAR, "IV": jgmm.Estimator(ratio)},
        sized,
        design={"n": [60, 90]},
        grid={"x": [0.0, 1.0]},
        truth={"x": 0.0, "const": 1.0},
        collect=lambda fit: {"wald": fit.wald_test("x = 0")},
    ),
    "short": simulated(LINEAR, designs.linear_process),
    "plain estimator": simulated(
        {"GMM": MEAN, "own": jgmm.Estimator(lambda x: (np.median(x), None), jit=False)}, normal
    ),
    "inner bootstrap": simulated(MEAN, normal, collect=resampled_error, chunk_size=4),
    "plain inner bootstrap": simulated(PLAIN, by_numpy, collect=resampled_error),
    "SMM": simulated(smm(draws=2), truth=designs.MA_TRUTH),
    "solved SMM": simulated(solved(draws=2), truth=8.0),
    "stacked": many(MEAN, SETS, chunk_size=2),
    "unequal": many(LINEAR, [designs.linear_data(seed, 60 + seed % 3) for seed in range(7)]),
    "many plain": many(PLAIN, SETS),
    "many panels": many(PANEL, [panel(seed) for seed in range(5)]),
    "bootstrap": resampled(
        lambda: jgmm.GMM(designs.moment, START).fit(DATA), collect=lambda fit: fit.params["b"] ** 2
    ),
    "bootstrap of an estimate": resampled(lambda: MEAN.estimate(SETS[0])),
    "bootstrap of a refit": resampled(lambda: local("compiled").refit(2)),
    "bootstrap, fixed": resampled(
        lambda: jgmm.GMM(designs.moment, START, fixed={"a": 1.0}).fit(DATA), chunk_size=4
    ),
    "bootstrap, IV": resampled(
        lambda: jgmm.IV(designs.residual, Z, START, covariance=jgmm.HAC()).fit(DATA)
    ),
    "bootstrap, optimal IV": resampled(
        lambda: jgmm.IV(designs.residual, jgmm.OptimalInstruments(Z), START).fit(DATA)
    ),
    "bootstrap, LinearIV": resampled(lambda: LINEAR.fit(DATA)),
    "bootstrap, SMM": resampled(lambda: smm(draws=2).fit(designs.ma_data())),
    "bootstrap, distance": resampled(distance),
    "bootstrap, panel": resampled(lambda: PANEL.fit(panel(0))),
    "bootstrap, plain": resampled(lambda: PLAIN.fit(SETS[0])),
    "bootstrap, plain distance": resampled(lambda: distance(jit=False)),
    "bootstrap, solved": resampled(lambda: solved(draws=2).fit(SETS[0] + 2)),
    "bootstrap, solved plain": resampled(lambda: solved(draws=2, jit=False).fit(SETS[0] + 2)),
}


@functools.cache
def local(name):
    return KINDS[name]()


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, jgmm.Studies):
        assert list(found) == list(expected)
        for key in expected:
            assert_same(found[key], expected[key])
    else:
        assert_array_equal(found.status, expected.status)
        for ours, theirs in zip(found._records, expected._records, strict=True):
            assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)
    assert str(found.summary()) == str(expected.summary())
