"""Parts of a study merge into the whole, and a checkpoint's folder has one owner."""

import functools
import os
import pickle
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from tests import designs
from tests.designs import ROOT
from tests.studies.kinds import KINDS, MEAN, PLAIN, SETS, assert_same, by_numpy, local, normal
from tests.studies.test_checkpoints import stored_tasks


@pytest.mark.quick_cases("compiled", "plain", "plain estimator", "unequal", "bootstrap, LinearIV")
@pytest.mark.parametrize("name", KINDS)
def test_parts_and_their_files_merge_in_any_order(name, tmp_path):
    parts = [KINDS[name](part=(index, 3)) for index in (2, 0, 1)]
    for at, part in enumerate(parts):
        part.save(tmp_path / f"{at}.npz")
    assert "part with index 2 of 3" in str(jgmm.load(tmp_path / "0.npz").summary())
    assert_same(jgmm.merge(parts), local(name))
    assert_same(jgmm.merge(tmp_path.glob("*.npz")), local(name))
    mixed = [str(tmp_path / "0.npz"), pickle.loads(pickle.dumps(parts[1])), parts[2]]
    jgmm.merge(mixed).save(tmp_path / "whole")
    assert_same(jgmm.load(tmp_path / "whole"), local(name))


def test_a_part_and_a_merged_study_refit_their_own_replications():
    whole, parts = local("compiled"), [KINDS["compiled"](part=(index, 2)) for index in range(2)]
    assert_array_equal(parts[1].data(2), whole.data(5 + 2))
    assert_allclose(parts[1].refit(2).params, whole.params[5 + 2])
    assert_allclose(jgmm.merge(parts[::-1]).refit(7).params, whole.params[7])


@pytest.mark.slow
def test_a_refit_in_a_part_draws_the_shocks_of_its_replication():
    part = KINDS["solved SMM"](part=(1, 2))
    assert_allclose(part.refit(2).params, local("solved SMM").params[5 + 2], rtol=1e-6)


def test_failures_are_counted_in_the_whole():
    sets = np.where(np.arange(11)[:, None] == 8, np.nan, SETS)
    with pytest.warns(jgmm.JgmmWarning):
        whole, *parts = (jgmm.fit_many(PLAIN, sets, part=x) for x in (None, (0, 2), (1, 2)))
    with pytest.warns(jgmm.JgmmWarning):
        assert_same(jgmm.merge(parts), whole)


def study(index, count=3, model=PLAIN, dgp=by_numpy, **options):
    return jgmm.monte_carlo(model, dgp, part=(index, count), **{"replications": 6, **options})


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (lambda: [], "index 2 are missing"),
        (lambda: [study(2), study(1)], "1 are repeated"),
        (lambda: [study(2, key=1)], "Entry 2 is from another study.*the key"),
        (lambda: [study(2, 4)], "number of parts"),
        (lambda: [study(2, replications=7)], "of replications"),
        (lambda: [study(2, truth=1.0)], "true values"),
        (lambda: [study(2, dgp=lambda key: 2 * by_numpy(key))], "numbers that its functions give"),
        (lambda: [study(2, model={"one": PLAIN})], "names"),
        (lambda: [jgmm.fit_many(PLAIN, SETS[:6], part=(2, 3))], "kind of study"),
        (lambda: [local("plain")], "Entry 2 is not a part"),
    ],
)
def test_a_missing_repeated_or_foreign_part_is_refused(last, words):
    with pytest.raises(jgmm.JgmmError, match=words):
        jgmm.merge([study(0), study(1), *last()])


@pytest.mark.slow
def test_a_part_from_other_data_or_another_trace_is_refused(tmp_path):
    jgmm.fit_many(PLAIN, np.r_[SETS[:-1], SETS[:1]], part=(1, 2)).save(tmp_path / "odd.npz")
    with pytest.raises(jgmm.JgmmError, match="odd.npz is from another study.*the data"):
        jgmm.merge([jgmm.fit_many(PLAIN, SETS, part=(0, 2)), tmp_path / "odd.npz"])
    traced = functools.partial(study, count=2, model=MEAN, chunk_size=3)
    with pytest.raises(jgmm.JgmmError, match="data-generating process"):
        jgmm.merge([traced(0, dgp=normal), traced(1, dgp=lambda key: 2 * normal(key))])
    fits = [PLAIN.fit(each) for each in SETS[:2]]
    with pytest.raises(jgmm.JgmmError, match="another study"):
        jgmm.merge(jgmm.bootstrap(fits[at], replications=4, part=(at, 2)) for at in range(2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: study(3), "counts from 0"),
        (lambda: study("1"), "index in part"),
        (lambda: study(0, 7), "cannot be split into 7 parts"),
        (lambda: jgmm.fit_many(PLAIN, SETS, part=1), r"pair \(index, count\)"),
        (lambda: jgmm.merge([]), "no part to merge"),
        (lambda: jgmm.merge("parts"), "list of parts"),
    ],
)
def test_mistakes_get_their_remedy(call, words):
    with pytest.raises(jgmm.JgmmError, match=words):
        call()


def test_all_parts_can_name_one_checkpoint(tmp_path):
    first = [study(index, checkpoint=tmp_path) for index in range(3)]
    assert [stored_tasks(each) for each in sorted(tmp_path.iterdir())] == [[0, 1], [2, 3], [4, 5]]
    assert_same(study(1, checkpoint=tmp_path), first[1])
    assert stored_tasks(tmp_path / "part-1-of-3") == [2, 3]


@pytest.mark.slow
def test_the_job_array_example(tmp_path):
    """The sbatch script runs in a shell, under the variables that SLURM would set."""
    folder = shutil.copytree(ROOT / "examples" / "job_array", tmp_path / "array")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def run(*command, **variables):
        variables = {**os.environ, "PATH": path, "PYTHONPATH": str(ROOT), **variables}
        return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)

    def job(index):
        ended = run("bash", "array.sbatch", SLURM_ARRAY_TASK_ID=str(index))
        assert ended.returncode == 0, ended.stderr

    assert "#SBATCH --array=0-3\n" in (folder / "array.sbatch").read_text()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(job, (3, 0, 1)))
    assert "index 2 are missing" in run("python", "merge.py").stderr
    job(2)
    assert "coverage" in run("python", "merge.py").stdout
    assert run("python", "-c", "import study; study.run().save('alone.npz')").returncode == 0
    assert_same(jgmm.load(folder / "study.npz"), jgmm.load(folder / "alone.npz"))


def test_a_second_fit_in_a_folder_is_refused_and_the_first_resumes(tmp_path):
    has_begun, may_end = threading.Event(), threading.Event()

    def moments(t, x):
        if (tmp_path / ".lock").exists():
            has_begun.set()
            may_end.wait(60)
        return x - t

    model = jgmm.GMM(moments, 0.0, vectorized=True, jit=False)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(model.fit, SETS[0], checkpoint=tmp_path)
        assert has_begun.wait(60)
        try:
            with pytest.raises(jgmm.JgmmError, match="Another fit or study is using"):
                PLAIN.fit(SETS[1], checkpoint=tmp_path)
        finally:
            may_end.set()
    assert model.fit(SETS[0], checkpoint=tmp_path).params == first.result().params


OWNER = """
import sys, time, numpy as np, jgmm
jgmm.set_precision("float64")
from tests.studies.kinds import PLAIN, SETS
def collect(fit):
    if np.isclose(fit.params, SETS[5].mean()):
        print(flush=True)
        time.sleep(600)
    return 0
jgmm.fit_many(PLAIN, SETS, collect=collect, checkpoint=sys.argv[1], chunk_size=1)
"""


def test_a_folder_is_its_owners_until_it_is_killed(tmp_path):
    again = functools.partial(
        jgmm.fit_many, PLAIN, SETS, collect=lambda fit: 0, checkpoint=tmp_path, chunk_size=1
    )
    with designs.python("-c", OWNER, tmp_path) as owner:
        try:
            assert owner.stdout.readline(), owner.stderr.read()
            for _ in range(2):  # a refusal must leave the lock in place
                with pytest.raises(jgmm.JgmmError, match="Another fit or study is using"):
                    again()
        finally:
            owner.kill()
    assert stored_tasks(tmp_path) == list(range(5))
    assert_allclose(again().params, SETS.mean(axis=1), atol=1e-8)
    assert stored_tasks(tmp_path) == list(range(11))


def test_parts_with_other_cluster_labels_are_not_merged():
    def dgp(key):
        x, e = jax.random.normal(key, (2, 60))
        return {"y": x + e, "x": x, "kind": np.arange(60) % 3}

    def part(index, size):
        clusters = jgmm.Cluster(np.arange(60) // size)
        model = jgmm.LinearIV.from_formula("y ~ 1 + x + C(kind)", covariance=clusters)
        return jgmm.monte_carlo(model, dgp, replications=4, part=(index, 2))

    first = part(0, 5)
    assert jgmm.merge([first, part(1, 5)]).replications == 4
    with pytest.raises(jgmm.JgmmError, match="from another study"):
        jgmm.merge([first, part(1, 2)])
