"""Progress, history, interruption and checkpoints of one fit."""

import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from tests import designs
from tests.designs import flat
from tests.fit_script import Y, cuts, model

FIXTURES = Path(__file__).parents[1] / "fixtures" / "version-2"
DATA = designs.linear_data()


@pytest.fixture
def solves():
    points = []

    def solve(p):
        points.append(p)
        return cuts(p)

    solve.points = points
    return solve


def assert_same(found, expected):
    assert_array_equal(found.cov, expected.cov)
    assert (found.history, found.evaluations) == (expected.history, expected.evaluations)


def test_a_killed_fit_resumes_to_the_same_result(tmp_path, solves):
    process = designs.python(
        "-m", "tests.fit_script", tmp_path, tmp_path / "log", int(signal.SIGKILL), 20
    )
    process.communicate(timeout=120)
    assert process.returncode == -signal.SIGKILL
    expected = model(cuts).fit(Y)
    assert_same(model(solves).fit(Y, checkpoint=tmp_path), expected)
    assert 0 < 20 + len(solves.points) - expected.evaluations <= 4


@pytest.mark.parametrize("threads", [0, 2])
def test_ctrl_c_begins_no_further_evaluation(threads, interruptible):
    calls = []

    def solve(p):
        calls.append(p)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.3 * (len(calls) > 1))
        return cuts(p)

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        model(solve).fit(Y, workers=pool if threads else None)
    assert len(calls) <= 3


def test_a_damaged_file_costs_only_its_evaluation(tmp_path, solves):
    expected = model(cuts).fit(Y, checkpoint=tmp_path)
    model(solves).fit(Y, checkpoint=tmp_path)
    checked = len(solves.points)
    victim = sorted(tmp_path.iterdir())[5]
    victim.write_bytes(victim.read_bytes()[:-50])
    with pytest.warns(jgmm.JgmmWarning, match="1 file.*damaged"):
        assert_same(model(solves).fit(Y, checkpoint=tmp_path), expected)
    assert checked <= 3
    assert len(solves.points) <= 2 * checked + 2


@pytest.mark.parametrize(
    ("other", "data", "words"),
    [
        (model(cuts, scale=1.01), Y, "other numbers"),
        (model(lambda p: cuts(p) + 0.1 * (p["sd"] < 1)), Y, "other numbers"),
        (model(cuts, key=1), Y, "shocks"),
        (model(cuts, method="one-step"), Y, "method"),
        (model(cuts), 1 - Y, "the data"),
    ],
    ids=["simulator", "solver near the estimate", "key", "method", "data"],
)
def test_another_fit_is_refused(tmp_path, other, data, words):
    model(cuts).fit(Y, checkpoint=tmp_path)
    before = sorted(tmp_path.iterdir())
    with pytest.raises(jgmm.JgmmError, match=f"from another fit.*{words}"):
        other.fit(data, checkpoint=tmp_path)
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize("method", ["two-step", "cue", "el"])
def test_a_traced_fit_resumes_without_evaluating(tmp_path, method, monkeypatch):
    def fit(moment):
        return jgmm.GMM(moment, designs.START, method=method).fit(DATA, checkpoint=tmp_path)

    expected = fit(designs.moment)
    with pytest.raises(jgmm.JgmmError, match="differs in the model"):
        fit(lambda p, row: 2 * designs.moment(p, row))
    monkeypatch.delattr("jgmm.execution.sharing.rows._with_slopes")
    assert_same(fit(designs.moment), expected)


def test_stored_fits_open(tmp_path, solves):
    """The fixtures were written by `model(cuts).fit(Y, checkpoint=...).save(...)`."""
    stored = jgmm.load(FIXTURES / "result.npz")
    assert stored.history[-1][0] == stored.params
    assert stored.evaluations > len(stored.history) > 2
    folder = shutil.copytree(FIXTURES / "fit", tmp_path / "fit")
    resumed = model(solves).fit(Y, checkpoint=folder)
    assert_allclose(
        flat(resumed.params), flat(stored.params), atol=0.3 * min(flat(stored.std_errors))
    )
    assert len(solves.points) < resumed.evaluations
    old = jgmm.load(FIXTURES.with_name("version-1") / "result.npz")
    assert (old.history, old.evaluations) == ([], None)


def test_progress_and_history(capsys):
    result = jgmm.GMM(designs.moment, designs.START).fit(DATA, progress=True)
    shown = (
        f"step 2, evaluations {result.evaluations}, criterion {result.j_statistic:.6g}, time 00:"
    )
    assert shown in capsys.readouterr().err
    (first, _), *_, (last, criterion) = result.history
    assert (first, last) == (designs.START, result.params)
    assert_allclose(criterion, result.j_statistic)
    axes = result.plot_history()
    assert [ax.get_ylabel() for ax in axes] == ["criterion", "b", "a"]
    assert axes[1].lines[-1].get_ydata()[-1] == result.params["b"]
    plt.close("all")
    jgmm.GMM(designs.moment, designs.START).fit(DATA)
    assert not capsys.readouterr().err


def test_the_criterion_is_that_of_the_textbook_under_any_transform():
    result = jgmm.GMM(designs.moment, designs.START).fit(DATA)
    (y, x, z), weight = designs.matrices(DATA), designs.two_step(DATA)[3]
    thetas = np.array([[2.0, 1.0], [1.5, 0.0]])
    means = (y - thetas @ x.T) @ z / len(y)
    expected = len(y) * (means @ weight * means).sum(axis=1)
    assert_allclose(result.criterion({"a": 1.0, "b": 2.0}), expected[0])
    assert_allclose(jax.jit(jax.vmap(result.criterion))(thetas), expected)
    slopes = jax.grad(result.criterion)({"b": 2.0, "a": 1.0})
    assert_allclose([slopes["b"], slopes["a"]], -2 * x.T @ z @ weight @ means[0])
    held = jgmm.GMM(designs.moment, designs.START, fixed={"a": 0.9}, method="one-step").fit(DATA)
    assert_allclose(held.criterion(thetas[0]), len(y) * means[0] @ means[0])


@pytest.mark.slow
def test_the_criterion_of_a_solved_model_can_be_traced():
    traced = model(lambda p: (jnp.array([0, 1]) - p["mean"]) / p["sd"], jit=True).fit(Y)
    plain, at = model(cuts).fit(Y), {"mean": 0.2, "sd": 1.0}
    assert_allclose(jax.jit(traced.criterion)(at), traced.criterion(at))
    assert_allclose(plain.criterion(at), traced.criterion(at), rtol=1e-6)
    with pytest.raises(jgmm.JgmmError, match="jit=False"):
        jax.jit(plain.criterion)(at)
