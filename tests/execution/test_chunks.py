"""How a study is cut into chunks on an accelerator, which is imitated on this CPU."""

import contextlib
import ipaddress
import socket
import sys
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution import machine
from jgmm.execution.programs.plain import PlainProgram
from jgmm.execution.sharing import chunks, compile_ahead
from jgmm.studies.compiling.groups import Group
from jgmm.studies.running import job
from tests import designs
from tests.designs import START, moment
from tests.execution.test_accelerators import float32  # noqa: F401

MEAN = jgmm.GMM(lambda t, x: x - t, 0.0)


def draws(key):
    return jax.random.normal(key, (50,))


def chunks_seen(monkeypatch, most=np.inf, error=jax.errors.JaxRuntimeError):
    """The places in each chunk, on a device whose memory holds at `most` so many."""
    sizes, rows = [], Group.rows

    def limited(self, tasks, capacity):
        if not compile_ahead.is_dry_run():
            sizes.append(capacity)
            if capacity > most:
                raise error("RESOURCE_EXHAUSTED: Out of memory")
        return rows(self, tasks, capacity)

    monkeypatch.setattr(Group, "rows", limited)
    return sizes


@pytest.mark.slow
def test_an_accelerator_in_float32_takes_one_large_chunk(monkeypatch, as_accelerator, float32):  # noqa: F811
    as_accelerator()
    sizes = chunks_seen(monkeypatch)
    study = jgmm.monte_carlo(jgmm.GMM(moment, START), designs.linear_process, replications=300)
    assert sizes == [300]
    theta, cov, *_ = designs.two_step({k: v.astype(float) for k, v in study.data(7).items()})
    assert_allclose(
        [each[7] for each in study.params.values()], theta, atol=0.01 * cov[0, 0] ** 0.5
    )


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
@pytest.mark.slow
def test_running_out_of_memory_halves_the_chunk(monkeypatch, as_accelerator, error):
    def study():
        return jgmm.monte_carlo(
            jgmm.GMM(lambda t, x: x - t, 0.0),
            lambda key: jax.random.normal(key, (50,)),
            replications=40,
        )

    expected = study().params
    as_accelerator()
    sizes = chunks_seen(monkeypatch, 12, error)
    assert_allclose(study().params, expected)
    assert sizes == [40, 20, 10, 10, 10, 10]
    chunks_seen(monkeypatch, 0, error)
    with pytest.raises(jgmm.JgmmError, match="single replication"):
        study()


@pytest.mark.slow
def test_a_lack_of_memory_halves_a_later_chunk_and_one_of_the_users_size(monkeypatch):
    def study():
        return jgmm.monte_carlo(MEAN, draws, replications=40, chunk_size=16).params

    def squeezed(self, tasks, capacity):
        if not compile_ahead.is_dry_run() and tasks[0] == 0:
            has_begun.set()
        elif not compile_ahead.is_dry_run() and capacity > 8:
            assert has_begun.wait(60)  # or the first chunk, on its own thread, might be halved too
            raise ValueError("RESOURCE_EXHAUSTED: Out of memory")
        return rows(self, tasks, capacity)

    has_begun = threading.Event()
    expected, sizes, rows = study(), chunks_seen(monkeypatch), Group.rows
    monkeypatch.setattr(Group, "rows", squeezed)
    assert_allclose(study(), expected)
    assert sorted(sizes) == [8, 8, 8, 16]


SQUEEZED = """
import resource, jax, numpy as np, jgmm
from jgmm.execution.sharing import compile_ahead
from jgmm.studies.compiling.groups import Group

jgmm.set_precision("float64")
jax.config.update("jax_cpu_enable_async_dispatch", False)  # a GPU allocates when it dispatches
jax.default_backend = lambda: "gpu"
sizes, rows, hard = [], Group.rows, resource.getrlimit(resource.RLIMIT_AS)[1]

def squeezed(self, tasks, capacity):
    sizes.extend([] if compile_ahead.is_dry_run() else [capacity])
    if sizes == [200, 200]:  # something else has taken the memory
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**26, hard))
    try:
        return rows(self, tasks, capacity)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (hard, hard))

Group.rows = squeezed
study = jgmm.monte_carlo(
    jgmm.GMM(lambda t, x: x - t, 0.0), lambda key: jax.random.uniform(key, (100_000,)),
    replications=400, chunk_size=200,
)
assert sizes == [200, 200, 100, 100], sizes
np.testing.assert_allclose(study.params[-1], study.data(399).mean())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_that_really_runs_short_after_the_first_chunk():
    designs.output_of(designs.python("-c", SQUEEZED))


@pytest.mark.slow
def test_a_compiler_that_lacks_memory_halves_the_chunk(monkeypatch, as_accelerator):
    def refusing(program, leaves):
        if any(np.shape(each)[:1] == (41,) for each in leaves):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Ran out of memory in hbm")
        return executable(program, leaves)

    as_accelerator()
    executable, sizes = PlainProgram.executable, chunks_seen(monkeypatch)
    monkeypatch.setattr(PlainProgram, "executable", refusing)
    assert jgmm.monte_carlo(MEAN, draws, replications=41).converged.all()
    assert sizes == [20, 20, 20]


@pytest.mark.slow
def test_measuring_a_chunk_compiles_nothing_twice(as_accelerator, compilations):
    as_accelerator()
    jgmm.monte_carlo(MEAN, draws, replications=43)
    names = [each["fun_name"] for each in compilations]
    assert sum("side_by_side" in name for name in names) == 3  # the data, the search, the end


def test_data_cross_once_and_a_doubtful_fit_stays_on_the_cpu(monkeypatch, as_accelerator):
    def counted(array, *others):
        sent.append(np.size(array) if jax.default_device.value is None else 0)
        return put(array, *others)

    def hosted(*arguments):
        places.append(machine.platform())
        return on_the_host(*arguments)

    as_accelerator()
    put, on_the_host, sent, places = jax.device_put, job.on_the_host, [], []
    monkeypatch.setattr(jax, "device_put", counted)
    monkeypatch.setattr(job, "on_the_host", hosted)
    x = np.random.default_rng(0).normal(1, 0.1, size=(10, 40))
    x[7] *= -1  # whose first step runs off
    model = jgmm.GMM(lambda b, x: jnp.array([x - jnp.exp(b), x**3 - jnp.exp(3 * b)]), 0.0)
    study = jgmm.fit_many(model, x)
    assert (sent.count(x.size), places) == (1, ["cpu"])
    assert_allclose(study.params[7], model.fit(x[7]).params, rtol=1e-6)


@pytest.mark.slow
def test_a_repeated_study_asks_no_compiler_for_its_memory(monkeypatch, as_accelerator):
    as_accelerator()
    expected = jgmm.monte_carlo(MEAN, draws, replications=43).params
    monkeypatch.delattr(PlainProgram, "executable")
    assert_allclose(jgmm.monte_carlo(MEAN, draws, replications=43).params, expected)


@pytest.mark.slow
def test_slow_fits_run_only_once(monkeypatch, as_accelerator):
    as_accelerator()
    sizes, x = chunks_seen(monkeypatch), 5 + np.random.default_rng(0).normal(size=(500, 30)) / 10
    x[[7, 70, 400]] *= 1e-30  # Newton's steps on exp have length 1, so these take about 70
    study = jgmm.fit_many(jgmm.GMM(lambda t, x: x - jnp.exp(t), 0.0), x)
    assert sizes == [500]
    assert_allclose(study.params, np.log(x.mean(axis=1)))


def test_the_next_chunk_runs_while_the_last_is_stored(as_accelerator):
    def rows(tasks, capacity):
        if tasks[0] == 2:
            has_begun.set()
        return tasks

    as_accelerator()
    has_begun, seen = threading.Event(), []
    work = types.SimpleNamespace(largest_array=1, held_bytes=8, rows=rows)
    order = chunks.Order(
        chunks.Chunks(work, 4, 2), np.arange(4), lambda *_: seen.append(has_begun.wait(20)) or []
    )
    chunks.run_all([order])
    assert seen == [True, True]


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_later_cells_run_while_the_host_redoes_an_earlier_one(platform, as_accelerator):
    def order(cell, chores):
        def rows(tasks, capacity):
            ran.extend([] if compile_ahead.is_dry_run() else [(cell, x) for x in tasks.tolist()])
            return tasks

        work = types.SimpleNamespace(largest_array=1, held_bytes=8, rows=rows)
        return chunks.Order(chunks.Chunks(work, 6, 2), np.arange(6), lambda *_: chores)

    def chore():
        time.sleep(0.001)
        seen.append(len(ran))

    as_accelerator(platform)
    ran, seen = [], []
    chunks.run_all([order(0, [chore] * 300), order(1, []), order(2, [])])
    assert sorted(ran) == [(cell, task) for cell in range(3) for task in range(6)]
    assert (len(seen), seen[-1]) == (900, 18)


def test_chunks_on_an_accelerator_are_equal(as_accelerator):
    as_accelerator()
    work = types.SimpleNamespace(largest_array=1, held_bytes=8)
    assert chunks.Chunks(work, 20_000, None).batch == 10_000  # and not 16,384 twice


ROUNDS = """
import sys, time, jax, jgmm
from jgmm.execution.sharing import compile_ahead
from jgmm.studies.compiling.groups import Group

address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
jgmm.set_precision("float64")
jax.default_backend = lambda: "gpu"
places, rows = [], Group.rows

def counted(self, tasks, capacity):
    places.append(0 if compile_ahead.is_dry_run() else capacity)
    return rows(self, tasks, capacity)

Group.rows = counted
model = jgmm.GMM(lambda t, x: x - t, 0.0)
jgmm.monte_carlo(model, lambda key: 5 + jax.random.normal(key, (50,)), replications=2000)
print("places", sum(places))
"""


@pytest.mark.slow
def test_accelerators_of_several_processes_compute_one_fit_for_each_task():
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("Gloo listens where the host name resolves, which is not loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with contextlib.ExitStack() as stack:
        pair = [designs.python("-c", ROUNDS, address, rank) for rank in range(2)]
        for process in pair:
            stack.callback(process.kill)
        assert all("places 1000\n" in designs.output_of(process) for process in pair)
