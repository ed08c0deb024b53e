"""Studies and checkpoints that an earlier release wrote."""

import json
import shutil
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from tests import designs, fit_script, old_studies
from tests.fit_script import Y, cuts

FIXTURES = Path(__file__).parents[1] / "fixtures" / "version-1"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


# The files in fixtures/version-1 were written once by these calls, and must open for good.
def stored_study(**options):
    model = jgmm.GMM(designs.moment, designs.START)
    return jgmm.monte_carlo(model, designs.linear_process, truth={"b": 2.0, "a": 1.0}, **options)


def test_stored_studies_open():
    study, several, resampled = (
        jgmm.load(FIXTURES / f"{name}.npz") for name in ("study", "studies", "bootstrap")
    )
    assert_array_equal(several["gmm"].params["b"], study.params["b"])
    assert_allclose(
        study.collected["wald"].statistic, ((study.params["b"] - 2) / study.std_errors["b"]) ** 2
    )
    assert_allclose(resampled.bootstrap_std_errors["b"], resampled.params["b"].std(ddof=1))
    assert "percentile-t" in resampled.summary()
    assert [axes.get_xlabel()[0] for axes in study.plot()] == ["b", "a"]
    assert "chi-squared(2)" in study.plot_j().get_legend_handles_labels()[1]


@pytest.mark.slow
def test_a_stored_checkpoint_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint", tmp_path / "checkpoint")
    study = stored_study(replications=30, checkpoint=folder)
    assert_allclose(study.params["b"], jgmm.load(FIXTURES / "study.npz").params["b"], rtol=1e-9)
    assert sum(len(np.load(path)["tasks"]) for path in folder.glob("chunk-*")) == 30


def stored_design(**options):
    """What wrote the files in fixtures/version-3, with 12 replications."""
    models = {
        jgmm.Math(r"\hat b"): jgmm.GMM(lambda p, y: y - p["b"], {"b": 0.0}),
        "own": jgmm.Estimator(lambda y: ({"b": y.mean()}, None)),
    }
    return jgmm.monte_carlo(
        models,
        lambda key, n: jax.random.normal(key, (n,)),
        design={"n": [20, 50]},
        truth={"b": 0.0},
        **options,
    )


def test_a_stored_design_opens_and_resumes(tmp_path):
    third = FIXTURES.with_name("version-3")
    studies, study, result = (jgmm.load(third / f"{x}.npz") for x in ("studies", "study", "result"))
    assert_allclose(studies["own", 50].params["b"], study.params["b"], atol=1e-9)
    assert_allclose(result.params["b"], study.params["b"][0], atol=1e-9)
    assert r"$\hat b$" in studies.table("rmse").to_latex()
    folder = shutil.copytree(third / "checkpoint", tmp_path / "checkpoint")
    longer = stored_design(replications=16, checkpoint=folder)
    assert_allclose(longer["own", 20].params["b"][:12], studies["own", 20].params["b"])


def stored_fit(solve=cuts, **options):
    """What wrote the fit in fixtures/version-4."""
    covariance = jgmm.Bootstrap(200)
    model = fit_script.model(solve, covariance=covariance, constraints=["sd = mean + 0.5"])
    return model.fit(Y, **options)


def test_a_stored_fit_under_constraints_opens_and_resumes(tmp_path):
    fourth, solved = FIXTURES.with_name("version-4"), []
    stored = jgmm.load(fourth / "result.npz")
    assert_allclose(stored.params["sd"] - stored.params["mean"], 0.5)
    assert stored.j_test().df == 1
    folder = shutil.copytree(fourth / "fit", tmp_path / "fit")
    resumed = stored_fit(lambda p: solved.append(p) or cuts(p), checkpoint=folder)
    assert_allclose(resumed.params["sd"], stored.params["sd"], atol=stored.std_errors["sd"] / 3)
    assert len(solved) < resumed.evaluations


def test_stored_parts_open_and_a_checkpoint_resumes(tmp_path):
    """They are of `stored_design(replications=12, part=(0, 2))`, and of `stored_study` alike."""
    fourth = FIXTURES.with_name("version-4")
    part, study = (jgmm.load(fourth / f"{x}.npz") for x in ("studies", "study"))
    whole = jgmm.load(FIXTURES.with_name("version-3") / "studies.npz")
    assert_allclose(part["own", 50].params["b"], whole["own", 50].params["b"][:6])
    assert_allclose(study.params["b"], jgmm.load(FIXTURES / "study.npz").params["b"][:6])
    with pytest.raises(jgmm.JgmmError, match="Of 2 parts, those with the index 1 are missing"):
        jgmm.merge([part])
    folder = shutil.copytree(fourth / "checkpoint", tmp_path / "checkpoint")
    longer = stored_design(replications=16, checkpoint=folder)
    assert_allclose(longer["own", 20].params["b"][:12], whole["own", 20].params["b"])


def rows_in(folder):
    return np.concatenate([np.load(path)["rows"] for path in sorted(folder.glob("chunk-*"))])


@pytest.mark.slow
def test_a_miscompiled_study_is_computed_again_and_its_old_values_are_kept(tmp_path):
    stored = FIXTURES.with_name("version-4") / "nested-study"
    folder = shutil.copytree(stored, tmp_path / "study")
    with pytest.warns(jgmm.JgmmWarning, match="6 of its 6 replications are computed again"):
        study = old_studies.nested_study(folder)
    assert_allclose(study.params, 0.2, atol=0.01)
    assert_array_equal(rows_in(folder / "superseded"), rows_in(stored))
    assert_array_equal(old_studies.nested_study(folder).params, study.params)


def test_a_miscompiled_fit_is_computed_again(tmp_path):
    stored = FIXTURES.with_name("version-4") / "nested-fit"
    folder = shutil.copytree(stored, tmp_path / "fit")
    with pytest.warns(jgmm.JgmmWarning, match="could compile such a model wrongly"):
        assert_allclose(old_studies.nested_fit(folder).params, 0.2, atol=2e-3)
    assert len(list((folder / "superseded").iterdir())) == len(list(stored.iterdir()))


def test_failures_that_a_later_solver_mends_are_computed_again(tmp_path):
    folder = shutil.copytree(FIXTURES.with_name("version-2") / "checkpoint", tmp_path / "copy")
    path = sorted(folder.glob("chunk-*"))[0]
    arrays = dict(np.load(path))
    arrays["rows"][3, 0], arrays["rows"][3, 2:] = jgmm.Status.STALLED, np.nan
    np.savez(path, **arrays)
    with pytest.warns(jgmm.JgmmWarning, match="1 of its 20 replications are computed again"):
        study = stored_study(replications=20, checkpoint=folder)
    assert_allclose(study.params["b"], jgmm.load(FIXTURES / "study.npz").params["b"][:20])


@pytest.mark.parametrize("name", ["result", "study", "studies"])
def test_a_file_says_which_release_computed_it(name, tmp_path):
    old, new = (jgmm.load(FIXTURES.with_name(f"version-{x}") / f"{name}.npz") for x in (4, 5))
    old.save(tmp_path / "again.npz")
    assert "jgmm 0.1.0" in jgmm.load(tmp_path / "again.npz").summary()
    assert "jgmm 0.1.0" not in new.summary()
    new.save(tmp_path / "new.npz")
    assert (
        json.loads(np.load(tmp_path / "new.npz")["header"].tobytes())["release"] == jgmm.__version__
    )


def test_checkpoints_of_version_5_resume(tmp_path):
    """They are of `stored_design(replications=12)` and of `stored_fit()`."""
    fifth = shutil.copytree(FIXTURES.with_name("version-5"), tmp_path / "copy")
    longer = stored_design(replications=16, checkpoint=fifth / "checkpoint")
    whole, solved = jgmm.load(fifth / "studies.npz"), []
    assert_allclose(longer["own", 20].params["b"][:12], whole["own", 20].params["b"])
    resumed = stored_fit(lambda p: solved.append(p) or cuts(p), checkpoint=fifth / "fit")
    assert_allclose(resumed.params["sd"], jgmm.load(fifth / "result.npz").params["sd"])
    assert len(solved) < resumed.evaluations
