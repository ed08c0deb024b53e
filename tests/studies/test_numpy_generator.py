"""A dgp in plain NumPy, and estimators that get their replication."""

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jgmm
from jgmm.execution.sharing import chunks
from jgmm.studies.running import job

MEAN = jgmm.GMM(lambda p, row: row["y"] - p["mu"], {"mu": 0.0})


def sample(random, truth=None, shift=0.0):
    return {"y": shift + (truth["mu"] if truth else 0) + random.gamma(2, size=30)}


def run(model, dgp, **options):
    options = {"replications": 12, "chunk_size": 5, **options}
    return jgmm.monte_carlo(model, dgp, generator="numpy", **options)


def assert_are_means(study):
    samples = [np.asarray(study.data(i)["y"]) for i in range(len(study.status))]
    np.testing.assert_allclose(study.params["mu"], [y.mean() for y in samples], 1e-8)
    errors = [y.std() / len(y) ** 0.5 for y in samples]
    np.testing.assert_allclose(study.std_errors["mu"], errors, 1e-7)
    assert len(set(study.params["mu"])) == len(samples)


def test_cells_and_points_share_their_random_numbers():
    studies = run(MEAN, sample, design={"shift": [0.0, 10.0]}, grid={"mu": [0.0, 1.0]})
    first, *others = studies.values()
    assert_are_means(first)
    for study, gap in zip(others, (1, 10, 11), strict=True):
        np.testing.assert_allclose(study.params["mu"], first.params["mu"] + gap, 1e-8)
    assert others[0].refit(7).params["mu"] == pytest.approx(others[0].params["mu"][7])


def test_data_do_not_depend_on_the_division(tmp_path):
    whole = run(MEAN, sample).params["mu"]
    parts = [run(MEAN, sample, part=(i, 2)) for i in range(2)]
    np.testing.assert_array_equal(jgmm.merge(parts).params["mu"], whole)
    run(MEAN, sample, replications=4, checkpoint=tmp_path)
    np.testing.assert_array_equal(run(MEAN, sample, checkpoint=tmp_path).params["mu"], whole)
    with pytest.raises(jgmm.JgmmError, match="other numbers"):
        run(MEAN, lambda random: sample(random, shift=1.0), checkpoint=tmp_path)
    assert not np.isin(run(MEAN, sample, key=1).params["mu"], whole).any()


@pytest.mark.parametrize(("room", "ahead"), [(2**20, 12), (5 * 2**10, 5), (0, 0)])
def test_data_are_drawn_once_and_within_a_limit_while_xla_compiles(room, ahead, monkeypatch):
    def run_all(orders):
        drawn.append("the fits begin")
        chunks.run_all(orders)

    drawn, expected = [], run(MEAN, sample)
    monkeypatch.setattr(job, "is_compiling", lambda: not drawn.append("asked"))
    monkeypatch.setattr(job, "run_all", run_all)
    monkeypatch.setattr(job, "_AHEAD_BYTES", room)
    study = run(MEAN, lambda random: drawn.append("drawn") or sample(random))
    later = drawn[drawn.index("asked") :]
    assert later[: later.index("the fits begin")].count("drawn") == ahead
    assert later.count("drawn") == 12
    np.testing.assert_array_equal(study.params["mu"], expected.params["mu"])


@pytest.mark.slow
def test_workers_draw_the_same_data():
    found = run(MEAN, lambda random: {"y": random.gamma(2, size=30)}, workers=2)
    np.testing.assert_array_equal(found.params["mu"], run(MEAN, sample).params["mu"])


@pytest.mark.parametrize("sizes", [(30, 30, 30, 31), range(20, 60)])
def test_tables_whose_lengths_vary(sizes):
    def dgp(random):
        return pd.DataFrame({"y": random.normal(size=random.choice(sizes)), "name": "a"})

    study = run(MEAN, dgp)
    assert len({len(study.data(i)) for i in range(12)}) > 1
    assert isinstance(study.data(0), pd.DataFrame)
    assert_are_means(study)


def test_one_thread_at_a_time_calls_a_dgp_that_reuses_its_array():
    inside, buffer = threading.Lock(), np.zeros(30)

    def dgp(random):
        assert inside.acquire(blocking=False)
        time.sleep(0.001)
        random.standard_normal(out=buffer)
        inside.release()
        return {"y": buffer}

    assert_are_means(run(MEAN, dgp, replications=60))


def test_faults_of_a_dgp_are_reported():
    with pytest.raises(jgmm.JgmmError, match="random_state"):
        run(MEAN, lambda random, other=np.random.default_rng(0): sample(other))
    with pytest.raises(ZeroDivisionError):
        run(
            MEAN,
            lambda random: {"y": np.ones(30) / (1 / int(random.random() < 0.97))},
            replications=300,
        )


@pytest.mark.parametrize("jit", [True, False])
def test_an_estimator_gets_the_replication_that_collect_gets(jit):
    def own(data, replication):
        noise = jax.random.normal(replication.key)
        return {"mu": jnp.mean(data["y"]) + noise + replication.truth["mu"]}, None

    def collect(fit):
        return jax.random.normal(fit.replication.key) + fit.replication.data["y"].mean()

    study = run(jgmm.Estimator(own, jit), sample, truth={"mu": 3.0}, collect=collect)
    np.testing.assert_allclose(study.params["mu"], study.collected + 3, 1e-10)


def test_the_progress_bar_says_that_it_compiles(capsys):
    run(MEAN, sample, progress=True)
    states = capsys.readouterr().err.strip().split("\r")
    assert "compiling" in states[0]
    assert "compiling" not in states[-1]
    assert "12/12" in states[-1]
