"""Real processes on the loopback interface, and several CPU devices."""

import ipaddress
import itertools
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests import designs, study_script
from tests.studies.kinds import assert_same, local
from tests.studies.test_checkpoints import stored_tasks

THREE_DEVICES = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}


@pytest.fixture(scope="module")
def unbroken():
    return study_script.run(None).params


def start(folder, name, *cluster, **environment):
    return designs.python(
        "-m", "tests.study_script", folder / "checkpoint", folder / name, *cluster, **environment
    )


def kill_midway(process, folder):
    while len(list(folder.glob("checkpoint/chunk-*"))) < 2:
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.01)
    process.kill()
    process.communicate()


@pytest.mark.slow
def test_resume_after_kill_on_other_devices(tmp_path, unbroken):
    kill_midway(start(tmp_path, "never.npy"), tmp_path)
    assert not (tmp_path / "never.npy").exists()
    designs.output_of(start(tmp_path, "resumed.npy", **THREE_DEVICES))
    assert_allclose(np.load(tmp_path / "resumed.npy"), unbroken, rtol=1e-10)


def free_address():
    # JAX prepares Gloo, which listens where the host name resolves.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("this host's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def start_pair(folder):
    address = free_address()
    return [start(folder, f"{rank}.npy", address, rank) for rank in range(2)]


def ends_of(processes):
    """The code, output and errors of each. JAX's own wait for a process that failed is 300 s."""
    try:
        with ThreadPoolExecutor(len(processes)) as pool:
            texts = list(pool.map(lambda each: each.communicate(timeout=250), processes))
        return [(each.returncode, *both) for each, both in zip(processes, texts, strict=True)]
    finally:
        for each in processes:
            each.kill()


LOST = "has died|stopped sending heartbeats|another task died"  # jgmm's words, or JAX's


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_two_processes_survive_a_death_and_both_get_the_whole_study(tmp_path, unbroken, victim):
    pair = start_pair(tmp_path)
    try:
        kill_midway(pair[victim], tmp_path)
    finally:
        ((code, _, errors),) = ends_of([pair[1 - victim]])
    assert code != 0
    assert re.search(LOST, errors), errors
    kept = set(tmp_path.glob("checkpoint/chunk-*"))
    for process in start_pair(tmp_path):
        designs.output_of(process)
    for rank in range(2):
        assert_allclose(np.load(tmp_path / f"{rank}.npy"), unbroken, rtol=1e-10)
    assert kept < set(tmp_path.glob("checkpoint/chunk-*"))
    assert stored_tasks(tmp_path / "checkpoint") == list(range(len(unbroken)))


PRELUDE = """
import os, sys, time, jax, numpy as np, jgmm
from tests.study_script import join
join(*sys.argv[1:3], {options})
jgmm.set_precision("float64")
rank = jax.process_index()
from tests.studies.kinds import KINDS, MEAN, PLAIN, SETS, normal
"""


def run_pair(script, options=""):
    address, script = free_address(), PRELUDE.format(options=options) + script
    return ends_of([designs.python("-c", script, address, rank) for rank in range(2)])


def outputs_of(ends):
    assert [code for code, _, _ in ends] == [0, 0], [errors[-2000:] for _, _, errors in ends]
    return [out for _, out, _ in ends]


@pytest.mark.slow
def test_an_error_in_one_process_ends_both():
    script = """
def collect(fit):
    if rank == 1 and not np.isclose(fit.params, SETS[0].mean()):
        raise np.linalg.LinAlgError("singular")
    return 0
jgmm.fit_many(PLAIN, SETS, collect=collect)
"""
    first, second = run_pair(script)
    assert first[0] == second[0] == 1
    assert re.search("Process 1 of 2 failed with .*LinAlgError: singular", first[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("if rank: open('absent.csv')", "Process 1 of 2 failed with FileNotFoundError"),
        ("if rank: sys.exit()", "Process 1 of 2 ended before it came to this study"),
        ("SETS += rank", "given different studies"),
    ],
)
def test_a_process_that_never_joins_the_study_ends_it(script, words):
    (code, _, errors), _ = run_pair(f"{script}\njgmm.fit_many(PLAIN, SETS)")
    assert code == 1
    assert words in errors


@pytest.mark.slow
def test_processes_may_arrive_apart():
    script = "time.sleep(40 * (rank == 0))\nprint(KINDS['plain']().summary())"  # Gloo waits 30 s
    assert outputs_of(run_pair(script)) == [f"{local('plain').summary()}\n"] * 2


@pytest.mark.slow
def test_processes_share_studies_of_every_route(tmp_path):
    names = ["inner bootstrap", "plain inner bootstrap", "bootstrap, LinearIV", "unequal"]
    script = f"""
for name in {names}:
    KINDS[name]().save(f"{tmp_path}/{{name}}-{{rank}}")
KINDS["plain"](workers=1).save(f"{tmp_path}/plain-{{rank}}")
KINDS["compiled"](part=(rank, 2)).save(f"{tmp_path}/part-{{rank}}")
"""
    outputs_of(run_pair(script))
    for name, rank in itertools.product([*names, "plain"], range(2)):
        assert_same(jgmm.load(tmp_path / f"{name}-{rank}"), local(name))
    assert_same(jgmm.merge(tmp_path.glob("part-*")), local("compiled"))


@pytest.mark.slow
def test_what_was_done_is_written_before_jax_aborts_the_survivor(tmp_path):
    script = f"""
def collect(fit):
    if rank == 1 and np.isclose(fit.params, SETS[-1].mean()):
        os.kill(os.getpid(), 9)
    return 0
jgmm.fit_many(PLAIN, SETS, collect=collect, checkpoint="{tmp_path}")
"""
    (code, _, errors), _ = run_pair(script, "heartbeat_timeout_seconds=10")
    assert code != 0
    assert re.search(LOST, errors), errors
    assert stored_tasks(tmp_path) == list(range(6))  # the first process's half of the round


@pytest.mark.slow
def test_a_value_may_take_longer_to_arrive_than_a_look_for_failures():
    """As a large checkpoint does. The coordinator keeps only the last exchange."""
    script = """
from jgmm.execution.sharing import processes
processes._LOOK_SECONDS, team = 0.05, processes.Team()
print([len(each) for each in team.gather(np.random.default_rng(0).bytes(30_000_000 + rank))])
team.gather(None)
assert not team._store.key_value_dir_get_bytes(team._key(1, rank))
"""
    assert outputs_of(run_pair(script)) == ["[30000000, 30000001]\n"] * 2


@pytest.mark.slow
def test_rounds_fill_the_chunks_of_an_accelerator():
    """On a clock by which every round is too slow to grow."""
    script = """
from jgmm.execution.sharing import chunks, processes
jax.default_backend = lambda: "gpu"
processes._ROUND_SECONDS, places, rows = 0, [], chunks.Chunks._rows
def counted(self, tasks):
    places.append(self._capacity)
    return rows(self, tasks)
chunks.Chunks._rows = counted
assert jgmm.monte_carlo(MEAN, lambda key: 5 + normal(key), replications=2000).converged.all()
print(sum(places))
"""
    assert list(map(int, outputs_of(run_pair(script)))) == [1000, 1000]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpirun"), reason="Open MPI is not installed")
def test_the_manuals_script_under_mpirun(tmp_path):
    # mpirun listens on every interface, so it gets a network of its own with loopback alone.
    private = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("no private network can be made")
    page = (designs.ROOT / "docs" / "parallel.md").read_text()
    (start,) = re.findall(r"^```py\n(import os\n.*?OMPI.*?)^```", page, re.S | re.M)
    study = f"""
from tests.studies.kinds import KINDS
assert jax.process_count() == 2
KINDS["compiled"]().save(f"{tmp_path}/{{jax.process_index()}}")
"""
    address = free_address()
    variables = {
        **os.environ,
        "PYTHONPATH": str(designs.ROOT),
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
    }
    options = "--allow-run-as-root --oversubscribe -n 2 --bind-to none -x JAX_COORDINATOR_ADDRESS"
    command = [*private, "mpirun", *options.split(), sys.executable, "-c", start + study]
    ended = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=200)
    assert ended.returncode == 0, ended.stderr
    for rank in "01":
        assert_same(jgmm.load(tmp_path / rank), local("compiled"))


def test_one_fit_shards_its_rows_or_draws():
    script = """
import jax, numpy as np, jgmm
from tests import designs
jgmm.set_precision("float64")
devices, data = jax.local_devices(), designs.linear_data(n=13_001)
assert len(devices) == 3
fit = jgmm.GMM(designs.moment, designs.START).fit(data, devices=devices)
np.testing.assert_allclose(fit.cov, designs.two_step(data)[1], rtol=1e-9)
shocks = np.random.default_rng(0).normal(size=(250, 30))
smm = jgmm.SMM(lambda t, e: t + e, lambda y: y.mean(), 0.0, shocks=shocks)
fit = smm.fit(np.ones(30), devices=devices)
print(fit.params + shocks.mean())
"""
    assert_allclose(float(designs.output_of(designs.python("-c", script, **THREE_DEVICES))), 1)
