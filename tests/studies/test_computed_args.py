"""`args` as a function of the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgmm

DATA = {"y": np.random.default_rng(0).gamma(2, size=40), "g": np.arange(40) // 2}
ERROR = DATA["y"].std() / 40**0.5


def mean_of(data):
    return (data["y"].mean(),)


def in_numpy(data):
    return (float(np.asarray(data["y"]).mean()),)


def doubled(p, row, mean):
    """The estimate is twice the mean, and half of its variation comes through the args."""
    return row["y"] + mean - p["mu"]


def test_a_fit_and_its_derivative():
    model = jgmm.GMM(doubled, {"mu": 0.0})
    assert model.fit(DATA, args=mean_of).params["mu"] == pytest.approx(2 * DATA["y"].mean())
    slopes = jax.grad(lambda y: model.estimate({"y": y}, args=mean_of).params["mu"])(DATA["y"])
    np.testing.assert_allclose(slopes, 2 / 40)


@pytest.mark.parametrize("function", [mean_of, in_numpy])
def test_each_replication_has_its_own(function):
    study = jgmm.monte_carlo(
        jgmm.GMM(doubled, {"mu": 0.0}),
        lambda random: {"y": random.normal(size=40)},
        generator="numpy",
        args=function,
        replications=3,
        chunk_size=3,
    )
    means = [study.data(i)["y"].mean() for i in range(3)]
    np.testing.assert_allclose(study.params["mu"], 2 * np.array(means), 1e-8)


def test_args_whose_shapes_vary():
    model = jgmm.GMM(lambda p, row, y: row["y"] + y.mean() - p["mu"], {"mu": 0.0})
    data = [{"y": DATA["y"][:n]} for n in (20, 30)]
    study = jgmm.fit_many(model, data, args=lambda data: (data["y"],))
    np.testing.assert_allclose(study.params["mu"], [2 * each["y"].mean() for each in data])


@pytest.mark.slow_cases("options4-mean_of", "options5-mean_of")
@pytest.mark.parametrize(
    ("options", "function"),
    [
        ({}, mean_of),
        ({}, in_numpy),
        ({"jit": False, "vectorized": True}, in_numpy),
        ({"vectorized": True}, mean_of),
        ({"covariance": jgmm.Cluster("g")}, mean_of),
        ({"covariance": jgmm.HAC(lags=1)}, mean_of),
    ],
)
def test_each_resample_has_its_own(options, function):
    fit = jgmm.GMM(doubled, {"mu": 0.0}, **options).fit(DATA, args=function)
    plain = jgmm.GMM(doubled, {"mu": 0.0}, **options).fit(DATA, args=lambda data: (0.0,))
    found, means = (jgmm.bootstrap(x, replications=4).params["mu"] for x in (fit, plain))
    assert means.std() > ERROR / 10
    np.testing.assert_allclose(found, 2 * means, 1e-5)


@pytest.mark.slow_cases("True")
@pytest.mark.parametrize("jit", [True, False])
def test_an_smm_bootstrap_calls_it_on_the_simulated_data(jit):
    """If the argument is the data's mean, the estimate is minus the mean of the fit's shocks."""

    def simulate(p, shocks, shift):
        return {"y": p["mu"] + shift + shocks}

    options = {"shocks": (40,), "draws": 2, "covariance_draws": 10, "jit": jit}
    model = jgmm.SMM(simulate, lambda data: data["y"].mean(), {"mu": 0.0}, **options)
    fit = model.fit({"y": DATA["y"]}, args=mean_of)
    kinds = ("data", "shocks")
    anew, same = (jgmm.bootstrap(fit, replications=3, resample=x).params["mu"] for x in kinds)
    np.testing.assert_allclose(anew, same, atol=1e-5)
    assert anew.std() > 0.01


def test_refusals():
    smm = jgmm.SMM(lambda p, e, x: p["mu"] + e, jnp.mean, {"mu": 0.0}, shocks=(9,), draws=2)
    with pytest.raises(jgmm.JgmmError, match="no data to call it on"):
        smm.fit_moments([0.1], args=mean_of)
    with pytest.raises(jgmm.JgmmError, match="no data to call it on"):
        jgmm.monte_carlo(smm, args=mean_of, truth={"mu": 0.0}, replications=2)
    model = jgmm.GMM(doubled, {"mu": 0.0}, covariance=jgmm.Cluster("g"))
    with pytest.raises(jgmm.JgmmError, match="must return a tuple"):
        model.fit(DATA, args=lambda data: data["y"].mean())
    fit = model.fit({**DATA, "g": np.arange(40) // 3}, args=mean_of)
    with pytest.raises(jgmm.JgmmError, match="unequal clusters"):
        jgmm.bootstrap(fit, replications=2)
