"""A size that no machine holds is refused before anything is allocated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgmm

NOISE = np.random.default_rng(0).normal(size=400)
HUGE = 10**13


def mean_model(**options):
    return jgmm.GMM(lambda t, x: x - t, 0.0, **options)


def normals(key, n=20):
    return jax.random.normal(key, (n,))


def location(**options):
    return jgmm.SMM(jnp.add, jnp.mean, 0.0, **{"shocks": 20, "draws": 2, **options}).fit(
        np.ones(20)
    )


SIZES = {
    "starts": lambda: mean_model(starts=HUGE).fit(np.arange(9.0)),
    "shocks": lambda: location(shocks=HUGE),
    "draws": lambda: location(draws=HUGE),
    "stored shocks": lambda: location(draws=10**9, shocks=10**5, store_shocks=True),
    "moments": lambda: jgmm.GMM(lambda t, x: (x - t) * jnp.ones(10**6), 0.0).fit(NOISE),
    "covariance draws": lambda: location(covariance_draws=HUGE),
    "replications": lambda: jgmm.monte_carlo(mean_model(), normals, replications=HUGE),
    "design": lambda: jgmm.monte_carlo(mean_model(), normals, design={"n": [HUGE]}, replications=2),
    "resamples": lambda: jgmm.bootstrap(mean_model().fit(np.arange(9.0)), replications=HUGE),
    "inner resamples": lambda: jgmm.monte_carlo(
        mean_model(),
        normals,
        replications=2,
        collect=lambda fit: jgmm.bootstrap(fit, replications=HUGE).params.std(),
    ),
    "clusters": lambda: jgmm.moments_of(
        np.arange(9.0), np.mean, jgmm.Bootstrap(HUGE, cluster=np.arange(9) // 3)
    ),
}


@pytest.mark.parametrize("name", SIZES)
def test_every_impossible_size_is_refused(name):
    with pytest.raises(MemoryError, match="GiB") as caught:
        SIZES[name]()
    assert isinstance(caught.value, jgmm.JgmmError)


def test_resamples_and_lags_beyond_the_data():
    model = jgmm.SMM(
        lambda p, e: p + e, jnp.mean, 0.0, shocks=400, draws=2, covariance=jgmm.Bootstrap(10**12)
    )
    with pytest.raises(jgmm.JgmmError, match="resamples would need"):
        model.fit(NOISE)
    hac = jgmm.HAC(lags=400)
    mean = jgmm.GMM(lambda p, x: x - p, 0.0, covariance=hac)
    for call in (
        mean.fit,
        lambda x: jgmm.fit_many(mean, [x]),
        lambda x: jgmm.long_run_covariance(x, hac),
    ):
        with pytest.warns(jgmm.JgmmWarning, match="reaches the number of rows"):
            call(NOISE)


@pytest.mark.parametrize("option", ["design", "grid"])
def test_a_billion_cells_are_refused(option):
    model, axes = jgmm.GMM(lambda mean, x: x - mean, 0.0), dict.fromkeys("abc", range(1000))
    with pytest.raises(MemoryError, match="1,000,000,000 combinations"):
        jgmm.monte_carlo(model, lambda key, truth=None, **_: key, replications=9, **{option: axes})


def test_a_plain_sample_too_large_for_memory_is_refused():
    model = jgmm.SMM(np.add, np.mean, 0.0, shocks=(10**6, 1000, 1000), draws=1, jit=False)
    with pytest.raises(MemoryError, match="One simulated sample"):
        model.fit(np.arange(9.0))
