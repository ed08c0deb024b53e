"""Dynamic panels against other programs, a dense implementation and known truths."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution.sharing import blocks
from jgmm.models.panels import terms
from tests import reference
from tests.designs import flat
from tests.models.panels import by_hand

X = {"y": 1, "x": 0, "z": 0}
INSTRUMENTS = {"gmm": {"y": (2, 4), "x": (1, 2)}, "iv": {"z": 0}}
WIDE = by_hand.simulated(holes=0.04)


def model(**options):
    return jgmm.DynamicPanel("y", X, **INSTRUMENTS, **options)


def diagnostics(fit):
    return {
        "ar1": fit.ar_test(1),
        "ar2": fit.ar_test(2),
        "hansen": fit.j_test(),
        "sargan": fit.sargan_test(),
    }


def numbers(fit):
    found = [*diagnostics(fit).values(), *fit.difference_in_hansen().values()]
    return jnp.array([*fit._values, *fit._errors, *(each.statistic for each in found)])


@pytest.mark.filterwarnings("ignore:There are 113 instruments for 140 units")
@pytest.mark.parametrize("case", reference.entries("panels.json"))
def test_other_programs(case):
    fit = jgmm.DynamicPanel(**case["options"]).fit(reference.read(case))
    found = {
        "coef": [fit.params[name] for name in case["names"]],
        "se": [fit.std_errors[name] for name in case["names"]],
        "df": fit.j_test().df,
        "n_obs": fit.n_obs,
        "instruments": len(fit.moment_names),
        **{name: test.statistic for name, test in diagnostics(fit).items()},
    }
    for name, value in case["expected"].items():
        assert_allclose(found[name], value, rtol=0, atol=case["abs_tolerance"][name], err_msg=name)
    if case["id"] == "predetermined-w-difference":  # xtabond2's, from the same stored output
        found = {k: (round(x.statistic, 2), x.df) for k, x in fit.difference_in_hansen().items()}
        assert found == {"gmm(n)": (24.11, 17), "gmm(w)": (30.61, 18), "iv(k)": (9.53, 1)}


@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
@pytest.mark.parametrize("collapse", [False, True])
def test_a_panel_with_holes_by_hand(system, transform, collapse):
    fit = model(system=system, transform=transform, collapse=collapse).fit(WIDE)
    b, cov, hansen, serial = by_hand.fit(WIDE, system, transform == "orthogonal", collapse)
    assert_allclose(flat(fit.params), b, rtol=1e-8)
    assert_allclose(fit.cov, cov, rtol=1e-7)
    assert_allclose(fit.j_statistic, hansen, rtol=1e-8)
    assert_allclose([fit.ar_test(order).statistic for order in (1, 2, 3)], serial, rtol=1e-7)
    assert_allclose(fit.row_moments().mean(axis=0), fit.moments, atol=1e-12)


@pytest.mark.parametrize("method", ["iterated", "cue"])
def test_moving_weights_match_the_general_engine(method):
    y, x, z, *_ = by_hand.equations(WIDE, True, False, True)
    fit = model(system=True, collapse=True, method=method).fit(WIDE)
    general = jgmm.GMM(
        lambda b, unit: (unit["y"] - unit["x"] @ b) @ unit["z"],
        flat(fit.params) + 0.02,
        method=method,
    ).fit({"y": y, "x": x, "z": z})
    assert_allclose(flat(fit.params), general.params, rtol=1e-5)
    assert_allclose(fit.cov, general.cov, rtol=1e-4)
    assert_allclose(
        fit.k_test(fixed={"L1.y": 0.5}).statistic,
        general.k_test(fixed={0: 0.5}).statistic,
        rtol=1e-4,
    )


@pytest.mark.slow
def test_errors_under_misspecification_match_the_general_engine():
    y, x, z, _, pattern = by_hand.equations(WIDE, False, False, True)
    fit = model(collapse=True, se="misspecified").fit(WIDE)
    first = np.linalg.inv(np.einsum("nra,rs,nsb->ab", z, pattern, z))
    general = jgmm.GMM(
        lambda b, unit: (unit["y"] - unit["x"] @ b) @ unit["z"],
        np.zeros(3),
        initial_weight=first,
        se="misspecified",
    ).fit({"y": y, "x": x, "z": z})
    # Only the panel's errors allow for the estimation of the first weight.
    assert_allclose(flat(fit.std_errors), general.std_errors, rtol=0.01)


def test_differences_in_hansen_are_c_tests():
    fit = model(system=True, time_effects=True).fit(WIDE)
    found = fit.difference_in_hansen()
    assert list(found) == ["levels", "iv(z)", "gmm(y)", "gmm(x)"]
    suspects = {"levels": [name for name in fit.moment_names if "[levels" in name]}
    for name, test in found.items():
        refitted = fit.c_test(suspects.get(name, name))
        assert test.df == refitted.df
        assert_allclose(test.statistic, refitted.statistic, rtol=1e-6)
    one_step = model(system=True, time_effects=True, method="one-step").fit(WIDE)
    assert_allclose(one_step.difference_in_hansen()["levels"].statistic, found["levels"].statistic)
    alone = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, None)}).fit(WIDE)
    assert "do not identify" in alone.difference_in_hansen()["gmm(y)"].reason


def test_both_transforms_agree_on_a_balanced_panel_with_all_lags():
    fits = [
        jgmm.DynamicPanel(
            "y", {"y": 1, "x": 0}, gmm={"y": (2, None), "x": (1, None)}, transform=each
        )
        for each in ("difference", "orthogonal")
    ]
    first, second = (each.fit(by_hand.simulated(periods=6)) for each in fits)
    assert_allclose(flat(first.params), flat(second.params), rtol=1e-8)
    assert_allclose(first.ar_test(2).statistic, second.ar_test(2).statistic, rtol=1e-7)


def test_blocks_of_units_change_nothing(monkeypatch):
    wide, panel = by_hand.simulated(700, holes=0.04), model(system=True, transform="orthogonal")
    whole = numbers(panel.fit(wide))
    monkeypatch.setattr(blocks, "_SLICE_NUMBERS", 1)
    assert_allclose(numbers(panel.fit(wide)), whole, rtol=1e-8)
    monkeypatch.setattr(terms, "_MOST_KEPT_NUMBERS", 1)
    assert_allclose(numbers(panel.fit(wide)), whole, rtol=1e-8)


def test_units_of_measurement_change_nothing():
    panel = model(system=True, time_effects=True)
    first = panel.fit(WIDE)
    second = panel.fit({"y": 1e6 * WIDE["y"], "x": 1e-5 * WIDE["x"], "z": WIDE["z"]})
    assert_allclose(second.params["x"], 1e11 * first.params["x"], rtol=1e-7)
    assert_allclose(numbers(second)[-8:], numbers(first)[-8:], rtol=1e-6)


@pytest.mark.slow
def test_the_device_driver_agrees():
    panel = model(
        system=True, transform="orthogonal", time_effects="level", collapse=True, small_sample=True
    )
    assert_allclose(
        jax.jit(lambda data: numbers(panel.estimate(data)))(WIDE),
        numbers(panel.fit(WIDE)),
        rtol=1e-7,
    )


def test_a_stored_result_keeps_its_diagnostics(tmp_path):
    fit = model(system=True).fit(WIDE)
    fit.save(tmp_path / "fit.npz")
    for stored in (jgmm.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert stored.summary() == fit.summary()
        assert_allclose(numbers(stored), numbers(fit))


def process(key):
    effect, errors = (
        jax.random.normal(key, (500,)),
        jax.random.normal(jax.random.fold_in(key, 1), (6, 500)),
    )

    def step(y, error):
        return (y := 0.5 * y + effect + error), y

    return {"y": jax.lax.scan(step, 2 * effect + errors[0] / 0.75**0.5, errors[1:])[1].T}


@pytest.mark.slow
def test_a_study_has_the_right_coverage_and_sizes(tmp_path):
    panel = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, None)}, system=True)

    def collect(fit):
        return {**diagnostics(fit), "levels": fit.difference_in_hansen()["levels"]}

    study = jgmm.monte_carlo(panel, process, truth={"L1.y": 0.5}, replications=600, collect=collect)
    assert study.converged.all()
    misses = abs(study.params["L1.y"] - 0.5) > 1.96 * study.std_errors["L1.y"]
    sizes = [np.mean(study.collected[name].p_value < 0.05) for name in ("ar2", "hansen", "levels")]
    assert_allclose([misses.mean(), *sizes], 0.05, atol=0.027)  # three standard errors
    assert (study.collected["ar1"].statistic < -3).all()
    assert_allclose(study.collected["ar2"].statistic[7], study.refit(7).ar_test(2).statistic)
    study.save(tmp_path / "study.npz")
    assert jgmm.load(tmp_path / "study.npz").summary() == study.summary()


def test_fit_many_with_a_period_that_is_always_missing():
    sets = [by_hand.simulated(200, 6, seed, holes=0.02) for seed in range(3)]
    for each in sets:
        each["x"][:, 0] = np.nan
    panel = model(small_sample=True)
    study = jgmm.fit_many(panel, sets)
    assert_allclose(study.std_errors["x"], [panel.fit(each).std_errors["x"] for each in sets])


@pytest.mark.slow
def test_the_bootstrap_resamples_units():
    fit = model(collapse=True).fit(by_hand.simulated(1500, 6, holes=0.02))
    study = jgmm.bootstrap(fit, replications=400)
    assert_allclose(flat(study.bootstrap_std_errors), flat(fit.std_errors), rtol=0.12)
    assert abs(study.bootstrap_j_p_value - fit.j_p_value) < 0.08
    assert "whole units" in study.summary()


def test_whole_weights_are_repeated_units_in_one_cluster():
    counts = 1 + np.arange(300) % 3
    weighted = model(collapse=True).fit(WIDE, weights=counts)
    origin = np.repeat(np.arange(300), counts)
    repeated = model(collapse=True, covariance=jgmm.Cluster(origin)).fit(
        {name: each[origin] for name, each in WIDE.items()}
    )
    assert_allclose(weighted._values, repeated._values, rtol=1e-9)
    assert_allclose(weighted.cov, repeated.cov, rtol=1e-8)
    assert_allclose(weighted.j_statistic, repeated.j_statistic, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The estimate of 'x' is on a bound")
def test_the_shared_options_match_the_general_engine():
    y, x, z, *_ = by_hand.equations(WIDE, False, False, True)
    regions, weight = np.arange(300) % 60, np.diag(1.0 + np.arange(z.shape[-1]))
    options = {"covariance": jgmm.Cluster(regions), "initial_weight": weight, "se": "sandwich"}
    options |= {"fixed": {"z": 0.2}, "bounds": {"x": (0.9, None)}}
    fit = model(collapse=True, **options).fit(WIDE)
    general = jgmm.GMM(
        lambda b, unit: (
            (unit["y"] - unit["x"] @ jnp.stack([b["L1.y"], b["x"], b["z"]])) @ unit["z"]
        ),
        {"L1.y": 0.5, "x": 1.5, "z": 0.2},
        **options,
    ).fit({"y": y, "x": x, "z": z})
    assert fit.status == general.status == jgmm.Status.ON_BOUND
    assert_allclose(fit._values, general._values, rtol=1e-7)
    assert_allclose(fit.cov, general.cov, rtol=1e-6)
    assert_allclose(fit.j_statistic, general.j_statistic, rtol=1e-7)


def test_no_constant_and_instruments_for_one_equation():
    random = np.random.default_rng(0)
    y, k = random.normal(size=(2, 300, 4))

    def fit(**options):
        model = jgmm.DynamicPanel(
            "y",
            {"y": 1, "k": 0},
            gmm={"y": (2, 2)},
            iv={"k": 0},
            system=True,
            method="one-step",
            constant=False,
            **options,
        )
        return model.fit({"y": y, "k": k})

    for equation, transform in {"level": lambda x: x, "difference": np.diff}.items():
        found = fit(equations={"k": equation})
        assert found.names == ("L1.y", "k")
        assert_allclose(found.jacobian[0, 1], -(transform(k[:, 1:]) ** 2).sum() / 300)
    assert not any("levels" in name for name in fit(equations={"y": "difference"}).moment_names)
