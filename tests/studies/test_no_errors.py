"""`se="none"` gives the usual estimates, and does no work for errors."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgmm
from jgmm.execution.checking.claims import faults_found

Y = np.random.default_rng(0).gamma(3, size=200)
ROWS = {"y": Y, "z": Y + np.sin(np.arange(200)), "w": np.sqrt(Y), "g": np.arange(200) // 4}


def moments(p, row):
    return jnp.array([row["y"] - p["k"], row["y"] ** 2 - p["k"] * (p["k"] + 1)])


def smm(count=2, **options):
    def statistics(y):
        return jnp.array([y.mean(), (y**2).mean()])[:count]

    options = {"shocks": (200,), "draws": 2, **options}
    return jgmm.SMM(lambda p, e: p["k"] + p["k"] ** 0.5 * e, statistics, {"k": 2.0}, **options)


MODELS = {
    "one-step": (jgmm.GMM(moments, {"k": 2.0}, method="one-step"), ROWS),
    "clusters": (jgmm.GMM(moments, {"k": 2.0}, covariance=jgmm.Cluster("g")), ROWS),
    "cue": (jgmm.GMM(moments, {"k": 2.0}, method="cue"), ROWS),
    "el": (jgmm.GMM(moments, {"k": 2.0}, method="el"), ROWS),
    "root": (jgmm.GMM(lambda p, row: row["y"] - p["k"], {"k": 2.0}), ROWS),
    "liml": (jgmm.LinearIV.from_formula("g ~ [y ~ z + w]", method="liml"), ROWS),
    "smm": (smm(), Y),
    "smm one-step": (smm(method="one-step"), Y),
    "smm root": (smm(1), Y),
    "smm resampled": (smm(method="one-step", covariance=jgmm.Bootstrap()), Y),
}


@pytest.mark.quick_cases("one-step", "clusters", "root", "smm one-step")
@pytest.mark.parametrize("name", MODELS)
def test_the_estimates_are_the_usual_ones(name):
    model, data = MODELS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        usual = model.fit(data)
    found = model.replace(se="none").fit(data)
    assert found.converged
    assert not found.warnings
    np.testing.assert_allclose(jax.tree.leaves(found.params), jax.tree.leaves(usual.params), 1e-7)
    assert np.isnan([*jax.tree.leaves(found.std_errors), found.j_statistic]).all()
    assert "not computed" in str(found.summary())


def test_what_needs_the_errors_says_why_it_is_missing():
    result = MODELS["one-step"][0].replace(se="none").fit(ROWS)
    tests = result.j_test(), result.wald_test("k = 3")
    doubled = result.transform(lambda p: 2 * p["k"])
    for each in (result.elasticities(), result.sensitivity(), result.fit_table(), doubled, *tests):
        assert 'se="none" leaves out' in " ".join(str(each).split())
    assert "n/a" not in str(MODELS["one-step"][0].fit(ROWS).elasticities())
    for each in (result, doubled):
        with pytest.warns(jgmm.JgmmWarning, match='se="none" leaves out'):
            assert np.isnan(jax.tree.leaves(each.conf_int())).all()
    root = MODELS["root"][0].replace(se="none").fit(ROWS)
    assert 'se="none" leaves out' in root.d_test(fixed={"k": 3.0}).reason


def test_what_fits_again_gives_the_usual_numbers():
    model = MODELS["clusters"][0]
    found, usual = (
        [
            *(test(fixed={"k": 3.0}).statistic for test in (fit.d_test, fit.lm_test, fit.s_test)),
            fit.c_test(1).statistic,
            *fit.select_moments().is_selected,
        ]
        for fit in (model.replace(se="none").fit(ROWS), model.fit(ROWS))
    )
    assert found == pytest.approx(usual)


def test_no_sample_is_simulated_for_omega():
    def counted(**options):
        seen = set()

        def simulate(p, shocks):
            seen.add(float(shocks[0]))
            return p["k"] + p["k"] ** 0.5 * shocks

        options |= {"shocks": (200,), "draws": 2, "method": "one-step", "jit": False}
        jgmm.SMM(simulate, lambda y: np.array([y.mean(), y.var()]), {"k": 2.0}, **options).fit(Y)
        return len(seen)

    assert counted(se="none") <= 2 + 32  # the solver measures the moments' noise on a few
    assert counted() > 400


@pytest.mark.slow
@pytest.mark.parametrize("name", ["root", "smm", "smm one-step"])
def test_a_compiled_study_ends_as_fit_does(name):
    def dgp(random):
        y = 3 + 3**0.5 * random.normal(size=200)
        return y if "smm" in name else {"y": y}

    model, faults = MODELS[name][0].replace(se="none"), faults_found()
    options = {"generator": "numpy", "truth": {"k": 3.0}, "replications": 4, "chunk_size": 4}
    study = jgmm.monte_carlo(model, dgp, **options)
    assert study.converged.all()
    assert not study.warnings
    assert faults_found() == faults
    assert np.isnan([study.std_errors["k"], study.j_statistic]).all()
    assert study.refit(3).params["k"] == pytest.approx(study.params["k"][3], 1e-7)
    assert "k" in str(study.summary())


@pytest.mark.slow
def test_the_estimate_has_its_derivative():
    model = MODELS["root"][0].replace(se="none")
    np.testing.assert_allclose(jax.grad(lambda y: model.estimate({"y": y}).params["k"])(Y), 1 / 200)


def test_a_bootstrap_warns_only_of_parameters_whose_noise_it_misses():
    model = jgmm.LinearIV("y", ["one", "x"], covariance=jgmm.Cluster("g"), se="none")
    data = {**ROWS, "one": np.ones(200)}
    usual, blind = (model.fit({**data, "x": x}) for x in (ROWS["w"], 1.0 * (ROWS["g"] == 0)))
    assert jgmm.bootstrap(usual, replications=3, resample="wild").warnings == ()
    with pytest.warns(jgmm.JgmmWarning, match="for 'x', and the resamples miss the same sampling"):
        jgmm.bootstrap(blind, replications=3, resample="wild")


def test_a_table_and_an_interval_say_why_they_have_no_number():
    model = jgmm.GMM(moments, {"k": 2.0}, se="none")
    studies = jgmm.monte_carlo(
        {"none": model, "usual": model.replace(se="sandwich")},
        lambda random: {"y": random.gamma(3, size=200)},
        generator="numpy",
        truth={"k": 3.0},
        replications=3,
    )
    assert 'se="none" leaves out' in " ".join(str(studies.table(["coverage"])).split())
    assert "leaves out" not in " ".join(str(studies.table(["bias"])).split())
    resamples = jgmm.bootstrap(model.fit({"y": Y}), replications=3)
    assert np.isfinite(resamples.conf_int()["k"]).all()
    with pytest.warns(jgmm.JgmmWarning, match="percentile-t intervals are NaN"):
        resamples.conf_int(method="percentile-t")
