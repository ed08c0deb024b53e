"""Studies on threads, processes and a Dask cluster give what they give alone."""

import collections
import functools
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import threadpoolctl
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from jgmm.execution.machine import core_count
from tests import designs
from tests.studies.kinds import KINDS, MEAN, PLAIN, SETS, assert_same, by_numpy, local, normal
from tests.studies.test_checkpoints import computing, stored_tasks

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
NUMBERED = np.arange(24.0)[:, None] + np.linspace(-1, 1, 9)  # the mean of each is its number


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": 50, "memory_limit": 0}
    with (
        LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # which also serves /health
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2) as executor:
        yield executor


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.fixture
def workers(request):
    return 2 if request.param == "number" else request.getfixturevalue(request.param)


def on(*names):
    return pytest.mark.parametrize("workers", names, indirect=True)


@pytest.mark.quick_cases("compiled", "plain", "unequal", "bootstrap of a refit")
@pytest.mark.parametrize("name", KINDS)
def test_dask_changes_no_number(cluster, name):
    assert_same(KINDS[name](workers=cluster), local(name))


@pytest.mark.slow_cases("threads-SMM", "processes-plain", "processes-SMM")
@pytest.mark.parametrize("name", ["plain", "bootstrap, LinearIV", "SMM"])
@on("threads", "processes")
def test_an_executor_changes_no_number(workers, name):
    """A few kinds serve, since each is sent as it is to Dask."""
    assert_same(KINDS[name](workers=workers), local(name))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("table", 2), ("plain", 3), ("bootstrap", 1)])
def test_new_processes_change_no_number_and_then_end(name, count):
    before = set(psutil.Process().children())
    assert_same(KINDS[name](workers=count), local(name))
    left = set(psutil.Process().children()) - before
    assert [each for each in left if "resource_tracker" not in str(each.cmdline())] == []


def test_the_cluster_listens_on_loopback_only(cluster):
    family = [psutil.Process(pid) for pid in (os.getpid(), *cluster.run(os.getpid).values())]
    ports = [port for each in family for port in each.net_connections() if port.status == "LISTEN"]
    assert {port.laddr.ip for port in ports} == {"127.0.0.1"}


def note(path, *words):
    with open(path, "a") as file:
        print(*words, file=file)


def noting(log, act=lambda number: None):
    """A study of `NUMBERED` that notes each fit in a file, and then acts."""

    def collect(fit):
        note(log, number := round(float(fit.params)))
        act(number)
        return number

    return functools.partial(jgmm.fit_many, PLAIN, NUMBERED, collect=collect)


def runs_in(log):
    """Of every data set but the first, which also serves to compare the workers."""
    counts = collections.Counter(map(int, log.read_text().split()))
    return np.array([counts[number] for number in range(1, len(NUMBERED))])


def dying(marker, at=14):
    def act(number):
        if number == at and not (marker and marker.exists()):
            if marker:
                marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    return act


@pytest.mark.slow_cases("number")
@on("cluster", "number")
def test_a_lost_worker_costs_only_its_chunk(workers, tmp_path):
    study = noting(tmp_path / "log", dying(tmp_path / "died"))(workers=workers, chunk_size=4)
    assert_allclose(study.params, np.arange(24), atol=1e-8)
    assert (np.flatnonzero(runs_in(tmp_path / "log") != 1) + 1).tolist() == [12, 13, 14]
    if workers != 2:
        workers.wait_for_workers(2)


@pytest.mark.slow
def test_a_crash_that_repeats_ends_the_study(tmp_path):
    with pytest.raises(jgmm.JgmmError, match="died 3 times"):
        noting(tmp_path / "log", dying(None))(workers=1)


@pytest.mark.slow
def test_an_executor_that_cannot_replace_a_worker_says_so_and_the_study_resumes(tmp_path):
    study = functools.partial(
        noting(tmp_path / "log", dying(tmp_path / "died")), checkpoint=tmp_path, chunk_size=4
    )
    with ProcessPoolExecutor(1) as executor, pytest.raises(jgmm.JgmmError, match="cannot replace"):
        study(workers=executor)
    assert stored_tasks(tmp_path) == list(range(12))
    assert_allclose(study().params, np.arange(24), atol=1e-8)


@pytest.mark.slow
def test_a_study_waits_for_its_first_worker(cluster):
    cluster.cluster.scale(0)
    while cluster.nthreads():
        time.sleep(0.1)
    threading.Timer(2, cluster.cluster.scale, [2]).start()
    assert_same(KINDS["plain"](workers=cluster), local("plain"))
    cluster.wait_for_workers(2)


def count_compilations():
    seen = sys.modules[__name__].compiled_here = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **more: event.endswith("backend_compile_duration") and seen.append(more)
    )


def compilations_here():
    return len(sys.modules[__name__].compiled_here)


@pytest.mark.slow
def test_each_worker_gets_the_data_once_and_compiles_once(cluster, monkeypatch):
    data, sizes, submit = np.random.default_rng(0).normal(size=(60, 2001)), [], cluster.submit

    def measured(*call, **options):
        sizes.append(sum(len(each) for each in call if isinstance(each, bytes)))
        return submit(*call, **options)

    monkeypatch.setattr(cluster, "submit", measured)
    cluster.run(count_compilations)
    study = jgmm.fit_many(MEAN, data, chunk_size=2, workers=cluster)
    assert_allclose(study.params, data.mean(axis=1), atol=1e-10)
    assert len(sizes) > 30
    assert data.nbytes < sum(sizes) < 2.1 * data.nbytes
    compiled = cluster.run(compilations_here)
    assert all(compiled.values())
    jgmm.fit_many(MEAN, data + 1, chunk_size=2, workers=cluster)
    assert cluster.run(compilations_here) == compiled


@pytest.mark.slow_cases("number")
@on("cluster", "processes", "number")
def test_workers_keep_to_their_share_of_the_cores(workers, tmp_path):
    parent = os.getpid()

    def collect(fit):
        if os.getpid() != parent:
            blas = [each["num_threads"] for each in threadpoolctl.threadpool_info()]
            note(tmp_path / "log", core_count(), *blas)
        return 0

    jgmm.fit_many(PLAIN, SETS, collect=collect, workers=workers)
    assert max(map(int, (tmp_path / "log").read_text().split())) <= max(core_count() // 2, 1)


@pytest.mark.slow_cases("processes", "number")
@on("cluster", "threads", "processes", "number")
def test_ctrl_c_keeps_what_was_finished(workers, tmp_path, interruptible, capsys):
    parent = os.getpid()

    def interrupt(number):
        if number == 14 and not (tmp_path / "sent").exists():
            (tmp_path / "sent").touch()
            for _ in range(600):  # The other worker may be slower, with an earlier chunk.
                if runs_in(tmp_path / "log")[:13].all():
                    break
                time.sleep(0.1)
            time.sleep(0.5)
            os.kill(parent, signal.SIGINT)
            time.sleep(1)

    study = functools.partial(
        noting(tmp_path / "log", interrupt), checkpoint=tmp_path, chunk_size=2, workers=workers
    )
    with pytest.raises(KeyboardInterrupt):
        study()
    kept = stored_tasks(tmp_path)
    assert len(kept) >= 12
    assert 14 not in kept
    with computing(tmp_path) as computed:
        assert_allclose(study(progress=True).params, np.arange(24), atol=1e-8)
    assert sorted(kept + computed) == list(range(24))
    assert "24/24" in capsys.readouterr().err


@on("cluster", "threads")
def test_errors_reach_the_parent(workers, tmp_path):
    def fail(number):
        if number == 14:
            raise np.linalg.LinAlgError("singular")

    with pytest.raises(jgmm.JgmmError, match="LinAlgError: singular"):
        noting(tmp_path / "log", fail)(workers=workers)

    def fragile(x):
        return 1 / int(x.mean() < 9.5), None

    with pytest.warns(jgmm.JgmmWarning):
        study = jgmm.fit_many(jgmm.Estimator(fragile, jit=False), NUMBERED, workers=workers)
    assert_array_equal(study.converged, np.arange(24) < 10)
    assert "ZeroDivisionError('division by zero'), for example in replication 10" in " ".join(
        str(study.summary()).split()
    )


ECONOMY = """
import jax
TAX = 0.0
def moment(t, x): return x - (1 - TAX) * t
def dgp(key): return (1 - TAX) * jax.random.normal(key, (30,))
def collect(fit): return (1 - TAX) * fit.params
"""


@pytest.fixture(scope="module")
def economy(tmp_path_factory, cluster):
    """A module whose setting has been changed here, but not where the workers import it."""
    folder = str(tmp_path_factory.mktemp("economy"))
    with open(f"{folder}/economy.py", "w") as file:
        file.write(ECONOMY)
    cluster.run(lambda: sys.path.append(folder))
    sys.path.append(folder)
    module = importlib.import_module("economy")
    module.TAX = 0.4
    yield module
    sys.path.remove(folder)
    del sys.modules["economy"]


def plain(moment):
    return jgmm.GMM(moment, 0.0, vectorized=True, jit=False)


simulated = functools.partial(jgmm.monte_carlo, replications=4)
resampled = functools.partial(jgmm.bootstrap, replications=4)
GAPPED = [np.full(30, np.nan), *SETS[:3]]
MISSES = {
    "fit": lambda x, **how: plain(x.moment).fit(SETS[0], **how),
    "plain model": lambda x, **how: simulated(plain(x.moment), by_numpy, **how),
    "model": lambda x, **how: simulated(jgmm.GMM(x.moment, 0.0), normal, chunk_size=3, **how),
    "dgp": lambda x, **how: simulated(PLAIN, x.dgp, **how),
    "collect": lambda x, **how: jgmm.fit_many(PLAIN, SETS, collect=x.collect, **how),
    "first refused": lambda x, **how: jgmm.fit_many(plain(x.moment), GAPPED, **how),
    "bootstrap": lambda x, **how: resampled(jgmm.GMM(x.moment, 0.0).fit(SETS[0]), **how),
    "plain bootstrap": lambda x, **how: resampled(plain(x.moment).fit(SETS[0]), **how),
}


@pytest.mark.slow_cases("model", "dgp")
@pytest.mark.parametrize("name", MISSES)
def test_a_setting_that_workers_miss_is_refused(name, economy, cluster):
    with pytest.raises(jgmm.JgmmError, match="import your modules afresh"):
        MISSES[name](economy, workers=cluster)


@pytest.mark.slow
def test_plain_python_opens_no_accelerator(monkeypatch):
    grid = jnp.linspace(0, 1, 5)
    monkeypatch.setenv("JAX_PLATFORMS", "taken")  # as a device that no second process can open
    model = plain(lambda t, x: x - t * np.asarray(grid).sum())
    assert_allclose(model.fit(np.full(9, 5.0) + NUMBERED[0], workers=1).params, 2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_allclose(jgmm.fit_many(model, NUMBERED[5:6], workers=executor).params, 2)


ORPHANS = """
import os, sys, time, numpy as np, jgmm
from concurrent.futures import ProcessPoolExecutor
jgmm.set_precision("float64")
def moments(p, x, parent=os.getpid()):
    if os.getpid() != parent:
        print(flush=True)
        time.sleep(600)
    return x - p
model = jgmm.GMM(moments, 0.0, vectorized=True, jit=False)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "model.fit(np.arange(9.0), workers=2)",
        "jgmm.fit_many(model, np.arange(18.0).reshape(2, 9), workers=ProcessPoolExecutor(1))",
    ],
)
def test_workers_end_with_a_killed_parent(call):
    with designs.python("-c", ORPHANS + call) as parent:
        assert parent.stdout.readline(), parent.stderr.read()
        family = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
        try:
            parent.communicate(timeout=60)  # until the last of them has closed the pipes
        except subprocess.TimeoutExpired:
            for each in psutil.wait_procs(family, 0)[1]:
                each.kill()
            raise


def test_mistakes_get_their_remedy(cluster):
    lock = threading.Lock()
    for workers, collect, words in [
        (cluster.cluster, None, "Pass its client"),
        (0, None, "workers must be"),
        (cluster, lambda fit: float(lock.locked()), "cannot be sent"),
    ]:
        with pytest.raises(jgmm.JgmmError, match=words):
            jgmm.fit_many(PLAIN, SETS, collect=collect, workers=workers)
