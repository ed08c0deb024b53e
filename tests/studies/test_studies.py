"""Studies against single fits, and their figures against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jgmm
from benchmarks.designs import volatility_gmm
from jgmm.fitting import second_looks
from jgmm.problems import program
from jgmm.studies.compiling import pipeline
from tests import designs
from tests.designs import flat, linear_process

MODEL, TRUTH = jgmm.GMM(designs.moment, designs.START), {"b": 2.0, "a": 1.0}


def run(replications=300, **options):
    return jgmm.monte_carlo(
        MODEL, linear_process, replications=replications, truth=TRUTH, **options
    )


def test_a_replication_depends_on_the_key_and_its_number_alone(
    compilations, compiled_route, on_the_cpu
):
    study = run()
    compilations.clear()
    assert_array_equal(run(40).params["b"], study.params["b"][:40])
    other = run(40, key=1)
    assert not compilations
    assert not np.isin(other.params["b"], study.params["b"]).any()
    assert_allclose(
        designs.two_step(study.data(17))[0], flat(study.params).reshape(2, -1)[:, 17], rtol=1e-9
    )


def test_the_figures_of_a_paper():
    study = run()
    figures, misses, errors = (
        study.summary().to_frame().loc["b"],
        study.params["b"] - 2,
        study.std_errors["b"],
    )
    coverage = np.mean(np.abs(misses) < stats.norm.ppf(0.975) * errors)
    expected = {
        "bias": misses.mean(),
        "bias_mc_error": stats.sem(misses),
        "median_bias": np.median(misses),
        "std_dev": misses.std(ddof=1),
        "rmse": np.sqrt(np.mean(misses**2)),
        "mean_std_error": errors.mean(),
        "coverage": coverage,
        "coverage_mc_error": np.sqrt(coverage * (1 - coverage) / 300),
    }
    assert_allclose(figures[list(expected)].to_numpy(float), list(expected.values()))
    assert study.rejection_rate() == np.mean(stats.chi2.sf(study.j_statistic, 2) < 0.05)
    assert_array_equal(study.to_frame()["b std_error"], errors)


def test_progress_shows_only_when_asked_or_on_a_terminal(capsys):
    run(20)
    assert capsys.readouterr().err == ""
    run(20, progress=True)
    assert "20/20" in (shown := capsys.readouterr().err)
    assert "failed=0" in shown


@pytest.mark.slow
def test_failures_are_counted_and_touch_no_other_replication():
    sets = [designs.linear_data(seed) for seed in range(7)]
    sets[1]["y"][0], sets[4]["x"], sets[5]["z3"] = np.nan, 0 * sets[4]["x"], sets[5]["z2"]
    with pytest.warns(jgmm.JgmmWarning, match="3 of 7 replications failed.*refit\\(1\\)"):
        study = jgmm.fit_many(MODEL, sets, chunk_size=3)
    assert [jgmm.Status(each).name for each in study.status[[1, 4, 5]]] == [
        "NON_FINITE",
        "NOT_IDENTIFIED",
        "SINGULAR_COVARIANCE",
    ]
    assert np.isnan(study.params["b"][~study.converged]).all()
    assert_allclose(
        study.params["b"][study.converged], [designs.two_step(sets[i])[0][0] for i in (0, 2, 3, 6)]
    )
    assert "the 4 converged replications of 7" in study.summary()
    with pytest.raises(jgmm.JgmmError, match="'y' in 1 row"):
        study.refit(1)


@pytest.mark.slow
def test_batches_as_on_an_accelerator_give_the_same_results(as_accelerator):
    """From above, each step takes the exponent down by one, so the far ones are stragglers."""
    as_accelerator()
    x = np.exp(np.linspace(-0.1, 60, 9))[:, None] * np.array([0.9, 1.1, 1])
    study = jgmm.fit_many(jgmm.GMM(lambda t, x: x - jnp.exp(t), 61.0), x, chunk_size=4)
    assert study.iterations.min() < 48 < study.iterations.max()
    assert_allclose(study.params, np.linspace(-0.1, 60, 9))


def test_models_grid_and_collected_tests(tmp_path):
    models = {"ols": jgmm.LinearIV("y", designs.X), "iv": jgmm.LinearIV("y", designs.X, designs.Z)}
    studies = jgmm.monte_carlo(
        models,
        lambda key, truth: linear_process(key, truth["x"]),
        replications=200,
        grid={"x": [2.0, 2.1 + 0.2]},
        collect=lambda fit: {
            "wald": fit.wald_test(lambda p: p["x"] - 2),
            "twice": 2 * fit.params["x"],
        },
    )
    null = studies["iv", 2.0]
    assert_allclose(
        null.collected["wald"].statistic, ((null.params["x"] - 2) / null.std_errors["x"]) ** 2
    )
    assert_allclose(null.collected["twice"], 2 * null.params["x"])
    assert_allclose(studies["iv", 2.3].params["x"], null.params["x"] + 0.3)
    assert_array_equal(studies["ols", 2.0].data(3)["y"], null.data(3)["y"])
    assert null.rejection_rate("wald") < 0.12
    assert (
        min(studies["iv", 2.3].rejection_rate("wald"), studies["ols", 2.0].rejection_rate("wald"))
        > 0.9
    )
    assert studies.to_frame().loc[("iv", 2.1 + 0.2, 5), "x"] == studies["iv", 2.3].params["x"][5]
    assert_array_equal(
        studies.plot_power().lines[1].get_ydata(),
        [studies["iv", b].rejection_rate("wald") for b in (2.0, 2.3)],
    )
    studies.save(tmp_path / "studies.npz")
    assert jgmm.load(tmp_path / "studies.npz").summary() == studies.summary()


def location_model():
    return jgmm.SMM(
        lambda mean, e: mean + e, jnp.mean, 0.0, shocks=25, draws=1, covariance_draws=50
    )


def test_each_smm_replication_has_its_own_shocks():
    study = jgmm.monte_carlo(location_model(), truth=1.0, replications=4000)
    assert_allclose(study.params.var(), 2 / 25, rtol=0.08)  # shared shocks would halve it
    assert_allclose(study.refit(9).params, study.params[9])


@pytest.mark.slow
def test_simulated_errors_say_what_they_measure():
    result = location_model().fit(np.linspace(0, 2, 25))
    both, noise = (
        jgmm.bootstrap(result, replications=4000, resample=each) for each in ("data", "shocks")
    )
    assert_allclose([both.bootstrap_std_errors, noise.params.std()], [2**0.5 / 5, 1 / 5], rtol=0.04)
    assert "simulation noise only" in noise.summary()
    with pytest.raises(jgmm.JgmmError, match="simulation noise"):
        noise.conf_int()


def test_a_study_by_gauss_newton_refuses_moments_that_jump():
    solver = jgmm.GaussNewton()
    with pytest.raises(jgmm.JgmmError, match="moments jump"):
        jgmm.monte_carlo(
            jgmm.SMM(lambda t, e: t + e > 0, jnp.mean, 0.0, shocks=200, draws=2, solver=solver),
            truth=0.2,
            replications=5,
        )


@pytest.mark.slow
def test_the_bootstrap_recentres_a_false_model():
    result = MODEL.fit(designs.linear_data(invalid=1.0))
    study = jgmm.bootstrap(result, replications=999)
    assert result.j_statistic > 15
    assert 1.7 < study.j_statistic.mean() < 2.4
    assert study.bootstrap_j_p_value < 0.01
    ratios = (study.params["b"] - result.params["b"]) / study.std_errors["b"]
    assert_allclose(study.conf_int(0.9)["b"], np.quantile(study.params["b"], [0.05, 0.95]))
    assert_allclose(
        study.conf_int(0.9, "percentile-t")["b"],
        result.params["b"] - result.std_errors["b"] * np.quantile(ratios, [0.95, 0.05]),
    )


@pytest.mark.slow_cases("blocks")
@pytest.mark.parametrize(
    "covariance",
    [jgmm.Cluster(np.arange(1000) // 5), jgmm.HAC(lags=29)],
    ids=["clusters", "blocks"],
)
def test_the_bootstrap_keeps_the_fits_dependence(covariance):
    x = np.repeat(np.random.default_rng(0).normal(size=200), 5)
    result = jgmm.GMM(lambda t, x: x - t, 0.0, covariance=covariance).fit(x)
    assert result.std_errors > 1.8 * x.std() / 1000**0.5
    assert_allclose(
        jgmm.bootstrap(result, replications=2000).bootstrap_std_errors, result.std_errors, rtol=0.06
    )


@pytest.mark.slow
def test_a_million_replications_in_flat_memory():
    script = """
import resource, jax, jgmm
jgmm.set_precision("float64")
model = jgmm.GMM(lambda t, x: x - t, 0.0)
for count in (10_000, 1_000_000):
    study = jgmm.monte_carlo(model, lambda key: jax.random.normal(key, (50,)), replications=count)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, study.params.var())
"""
    (small, _), (large, variance) = (
        map(float, line.split())
        for line in designs.output_of(designs.python("-c", script)).splitlines()
    )
    assert large - small < 120  # MB, of which the results are 50
    assert_allclose(variance, 1 / 50, rtol=0.01)


def test_a_cluster_column_keeps_its_values_and_a_missing_label_fails_its_replication():
    sets = [
        designs.linear_data(seed) | {"year": 1990.0 + 3 * (np.arange(200) % 20)} for seed in (0, 1)
    ]
    trend = jgmm.LinearIV("y", ["const", "year"], covariance=jgmm.Cluster("year"))
    expected = [np.polyfit(each["year"], each["y"], 1)[0] for each in sets]
    assert_allclose(jgmm.fit_many(trend, sets).params["year"], expected)

    model = jgmm.LinearIV("y", ["x"], covariance=jgmm.Cluster("year"))
    sets[1]["year"][7] = np.nan
    texts = [
        each | {"year": np.array([None if np.isnan(y) else str(y) for y in each["year"]], object)}
        for each in sets
    ]
    for given in (sets, texts):
        with pytest.warns(jgmm.JgmmWarning, match="1 of 2 replications failed"):
            assert jgmm.fit_many(model, given).converged.tolist() == [True, False]
        assert not model.estimate(given[1]).converged


@pytest.mark.slow_cases("False")
@pytest.mark.parametrize("is_same_problem", [True, False])
def test_a_search_that_ran_out_of_iterations_is_not_run_again(
    is_same_problem, compiled_route, monkeypatch
):
    def searched(problem):
        searches.append(problem)
        return search(problem)

    def shifted(failure, at):
        found = copy_of_one(failure, at)
        return found._replace(last=found.last._replace(moments=found.last.moments + 1e-3))

    search, copy_of_one, searches = program.search, pipeline.copy_of_one, []
    monkeypatch.setattr(program, "search", searched)
    if not is_same_problem:
        monkeypatch.setattr(pipeline, "copy_of_one", shifted)
    monkeypatch.setattr(volatility_gmm, "BOUNDS", None)  # so that some fits crawl along a ridge
    monkeypatch.setattr(volatility_gmm, "DESIGN", {"m": [14], "T": [500]})
    with pytest.warns(jgmm.JgmmWarning):
        (study,) = volatility_gmm.study(jgmm, 14).values()
    assert np.flatnonzero(study.status).tolist() == [2, 4, 12, 13]  # as `fit` finds
    assert (study.status[~study.converged] == jgmm.Status.MAX_ITERATIONS).all()
    assert len(searches) == (0 if is_same_problem else 4)


@pytest.mark.slow
@pytest.mark.usefixtures("on_the_cpu")
def test_another_first_weight_is_tried_in_the_compiled_search(compiled_route, monkeypatch):
    def is_futile(*arguments):
        verdicts.append(original(*arguments))
        return verdicts[-1]

    original, verdicts = second_looks._is_futile, []
    monkeypatch.setattr(second_looks, "_is_futile", is_futile)
    monkeypatch.setattr(volatility_gmm, "BOUNDS", None)
    monkeypatch.setattr(volatility_gmm, "DESIGN", {"m": [14], "T": [500]})
    with pytest.warns(jgmm.JgmmWarning):
        (study,) = volatility_gmm.study(jgmm, 400).values()
    assert set(verdicts) == {True, False}  # some searches are spared, and others rescue a fit
    monkeypatch.setattr(second_looks, "_is_futile", lambda *_: False)
    with pytest.warns(jgmm.JgmmWarning):
        (thorough,) = volatility_gmm.study(jgmm, 400).values()
    assert_array_equal(study.status, thorough.status)
    assert_array_equal(study.params["beta"], thorough.params["beta"])
