"""An interrupted study resumes, and a different one is refused."""

import contextlib
import errno
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from jgmm.studies.running import checkpoint, rechecking
from tests import designs

MODEL = jgmm.GMM(lambda t, x: x - t, 0.0)


def normal(key):
    return jax.random.normal(key, (20,))


def run(folder, model=MODEL, dgp=normal, **options):
    settings = {"replications": 40, "chunk_size": 10, **options}
    return jgmm.monte_carlo(model, dgp, checkpoint=folder, **settings)


def stored_tasks(folder):
    return sorted(task for path in folder.glob("chunk-*.npz") for task in np.load(path)["tasks"])


@contextlib.contextmanager
def computing(folder):
    """A list of the tasks that the block has added to the folder."""
    before, added = set(folder.glob("chunk-*.npz")), []
    yield added
    paths = set(folder.glob("chunk-*.npz")) - before
    added += sorted(task for path in paths for task in np.load(path)["tasks"])


@pytest.mark.slow
def test_a_longer_study_computes_only_what_is_new(tmp_path):
    run(tmp_path)
    with computing(tmp_path) as computed:
        study = run(tmp_path, replications=55)
    assert computed == list(range(40, 55))
    assert_array_equal(study.params, run(None, replications=55).params)
    assert_array_equal(run(tmp_path, replications=7).params, study.params[:7])


def test_ctrl_c_keeps_what_was_finished(tmp_path, monkeypatch):
    original = checkpoint.Checkpoint.add

    def interrupt(self, tasks, rows):
        original(self, tasks, rows)
        monkeypatch.setattr(checkpoint.Checkpoint, "add", original)
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, replications=2000)
    with computing(tmp_path) as computed:
        study = run(tmp_path, replications=2000)
    assert 0 < len(computed) <= 1990
    assert stored_tasks(tmp_path) == list(range(2000))
    assert_array_equal(study.params, run(None, replications=2000).params)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    run(tmp_path, replications=20)
    before = sorted(tmp_path.iterdir())

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="No space left.*same call again"):
            run(tmp_path)
    assert sorted(tmp_path.iterdir()) == before
    assert_array_equal(run(tmp_path).params, run(None).params)


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[:100],
        lambda raw: raw.replace(np.float64(1).tobytes(), np.float64(3).tobytes(), 1),
    ],
)
def test_a_damaged_chunk_is_recomputed(tmp_path, damage):
    whole = run(tmp_path)
    path = sorted(tmp_path.glob("chunk-*"))[1]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(jgmm.JgmmWarning, match="1 file.*damaged"), computing(tmp_path) as computed:
        assert_array_equal(run(tmp_path).params, whole.params)
    assert computed == list(range(10, 20))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key": 1}, "the key"),
        (
            {"model": jgmm.GMM(lambda t, x: x - t, 0.0, small_sample=True)},
            "the model, small_sample",
        ),
        ({"model": jgmm.GMM(lambda t, x: x * x - t, 0.0)}, "the model"),
        ({"model": jgmm.GMM(lambda t, x: x + t, 0.0)}, "the model"),
        ({"weights": np.arange(1.0, 21)}, "the model"),
        (
            {"dgp": lambda key: normal(key) + 9.0 * (normal(key) > 4.5)},
            "the data-generating process",
        ),
    ],
)
def test_another_study_is_refused(tmp_path, change, words):
    run(tmp_path)
    before = sorted(tmp_path.iterdir())
    with pytest.raises(jgmm.JgmmError, match=f"It differs in {words}"):
        run(tmp_path, **change)
    assert sorted(tmp_path.iterdir()) == before


def test_a_rerun_of_the_same_study_computes_nothing(tmp_path):
    for expected in (40, 0):
        with computing(tmp_path) as computed:
            run(tmp_path, collect=lambda fit: fit.d_test(fixed={"theta": 0.0}))
        assert len(computed) == expected


def on_grid(folder, power=1.0, sign=1.0):
    """An edit changes only rare replications, and few or none at the first point."""

    def dgp(key, truth):
        x = normal(key)
        return x + jnp.where((truth["theta"] > 0) & (x > 2.8), x**power, 0)

    def collect(fit):
        return jnp.where(fit.params > 0.5, sign, 0.0)

    return run(folder, dgp=dgp, grid={"theta": [0.0, 1.0]}, collect=collect, replications=300)


@pytest.mark.parametrize("is_another_release", [False, True])
def test_a_rare_change_at_a_later_point_is_refused(tmp_path, monkeypatch, is_another_release):
    first = on_grid(tmp_path)
    if is_another_release:
        monkeypatch.setattr("jgmm.storage.identity.software", lambda: "a later one")
    with pytest.raises(
        jgmm.JgmmError, match=r"differs in the (data-gen|model or its data, as rep)"
    ):
        on_grid(tmp_path, power=2.0)
    with pytest.raises(jgmm.JgmmError, match="differs in collect"):
        on_grid(tmp_path, sign=-1.0)
    assert_array_equal(on_grid(tmp_path)[1.0].params, first[1.0].params)


@pytest.mark.slow
def test_what_cannot_be_compared_is_run_again(tmp_path, monkeypatch):
    def model(slope):
        same = jax.custom_vjp(lambda t: t)
        same.defvjp(lambda t: (t, None), lambda _, cotangent: (slope * cotangent,))
        return jgmm.GMM(lambda t, x: x - same(t), 0.0)

    first = run(tmp_path, model(1.0))
    with pytest.raises(jgmm.JgmmError, match="differs in the model"):
        run(tmp_path, model(1.1))
    monkeypatch.setattr(rechecking, "_SECONDS", 0)
    with pytest.warns(jgmm.JgmmWarning, match="cannot prove.* 2 of its 40 fits"):
        assert_array_equal(run(tmp_path, model(1.0)).params, first.params)


@pytest.mark.slow
def test_a_bootstrap_of_other_data_is_refused(tmp_path):
    x = np.arange(20.0)
    for _ in range(2):
        jgmm.bootstrap(MODEL.fit(x), replications=5, checkpoint=tmp_path)
    with pytest.raises(jgmm.JgmmError, match="differs in the fit or its data"):
        jgmm.bootstrap(MODEL.fit(x[::-1]), replications=5, checkpoint=tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes_but_not_after_an_edit(tmp_path, version):
    def study(moment, folder):
        model, truth = jgmm.GMM(moment, designs.START), {"b": 2.0, "a": 1.0}
        return run(
            folder, model, designs.linear_process, truth=truth, replications=25, chunk_size=None
        )

    stored = Path(__file__).parents[1] / "fixtures" / f"version-{version}" / "checkpoint"
    folder = shutil.copytree(stored, tmp_path / "copy")
    with pytest.raises(jgmm.JgmmError, match="differs in the model"):
        study(lambda p, row: designs.moment({**p, "b": -p["b"]}, row), folder)
    with computing(folder) as computed:
        resumed = study(designs.moment, folder)
    assert computed == list(range(20, 25))
    assert_allclose(resumed.params["b"], study(designs.moment, None).params["b"])


def test_a_study_leaves_the_folder_of_a_fit_alone(tmp_path):
    x = np.arange(20.0)
    MODEL.fit(x, checkpoint=tmp_path)
    with pytest.raises(jgmm.JgmmError, match="checkpoint of a single fit"):
        run(tmp_path)
    assert MODEL.fit(x, checkpoint=tmp_path).converged


def test_half_written_files_of_a_killed_run_are_cleared(tmp_path):
    run(tmp_path)
    left, users = (
        tmp_path / ".chunk-0000000040-0a1b2c3d.npz.4e5f6a7b.partial",
        tmp_path / ".a.partial",
    )
    left.touch(), users.touch()
    run(tmp_path)
    assert (left.exists(), users.exists()) == (False, True)
