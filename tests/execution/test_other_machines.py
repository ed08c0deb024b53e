"""The paths for accelerators, other JAX releases and shared machines, forced on this CPU."""

import collections
import os
import re
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution import machine
from tests import designs
from tests.designs import ROOT, START, X, Z, flat, moment
from tests.execution.test_accelerators import CASES, MARKOV

N = 3000
DATA = {**designs.linear_data(n=N), "firm": np.arange(N) % 50}
TABLE = np.linspace(0, 1, N)


def numbers(found):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves((found.params, found.std_errors))])


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CASES))
def test_an_accelerator_gives_the_same_fits_and_studies(name, monkeypatch, as_accelerator):
    model, dgp = CASES[name]
    data = jax.tree.map(np.asarray, dgp(jax.random.key(1)))

    def run():
        fit = model.fit_moments(*data) if isinstance(data, tuple) else model.fit(data)
        return np.r_[numbers(fit), numbers(jgmm.monte_carlo(model, dgp, replications=5))]

    expected, options = run(), []
    as_accelerator()
    jit = jax.jit
    monkeypatch.setattr(
        jax, "jit", lambda *a, **k: options.append(k.get("compiler_options")) or jit(*a, **k)
    )
    assert_allclose(run(), expected, rtol=1e-4)
    assert options
    assert not any("cpu" in option for each in options for option in each or ())


def curved(p, row, table):
    residual = (
        row["y"]
        - p["a"]
        - jnp.exp(p["b"]) * row["x"]
        + table[row["firm"]] * TABLE[:300].sum() / 1e6
    )
    return jnp.stack([residual * row[name] for name in Z], axis=-1)


RESIDENT = {
    "rows": lambda: jgmm.GMM(curved, START).fit(DATA, args=(TABLE,), weights=1 + TABLE),
    "hac": lambda: jgmm.GMM(curved, START, covariance=jgmm.HAC()).fit(DATA, args=(TABLE,)),
    "vectorized": lambda: jgmm.GMM(
        curved, START, vectorized=True, covariance=jgmm.Cluster("firm")
    ).fit(DATA, args=(TABLE,)),
    "shocks": lambda: jgmm.SMM(
        MARKOV,
        designs.AUTOCOVARIANCES,
        designs.MA_START,
        shocks=np.random.default_rng(0).normal(size=(40, 1001)),
    ).fit(DATA["y"][:1000] / 3),
}


@pytest.mark.slow_cases("shocks")
@pytest.mark.parametrize("name", RESIDENT)
def test_data_stay_on_an_accelerator_and_only_small_results_come_back(
    name, monkeypatch, as_accelerator, capfd
):
    expected, returned, threads = numbers(RESIDENT[name]()), [], set()
    as_accelerator()
    RESIDENT[name]()  # compiles

    def watched(array, *others, **options):
        if isinstance(array, jax.Array):  # a CPU's guard does not see this direction
            returned.append(array.size)
            threads.add(threading.current_thread())
        return asarray(array, *others, **options)

    asarray = np.asarray
    monkeypatch.setattr(np, "asarray", watched)
    monkeypatch.setitem(jgmm.execution.driver._ON_HOST, "asarray", watched)
    with jax.transfer_guard_host_to_device("log_explicit"):
        fit = RESIDENT[name]()
    shapes = re.findall(
        r"host-to-device transfer: aval=\w+\(\w+\[([\d,]+)\]", capfd.readouterr().err
    )
    large = collections.Counter(x for x in shapes if np.prod(list(map(int, x.split(",")))) >= 1000)
    assert_allclose(numbers(fit), expected, rtol=1e-6)
    assert fit.evaluations > 4
    assert 0 < large.total() <= len(DATA) + 4, large  # each column, and a few others, once
    assert sum(size >= 1000 for size in returned) <= 1  # SMM reads the data's terms once
    assert threads == {threading.current_thread()}


def test_a_result_on_an_accelerator_outlives_the_users_array(as_accelerator):
    as_accelerator()
    x = jnp.asarray(DATA["y"])
    result = jgmm.GMM(lambda t, x: x - t, 0.0).fit(x)
    x.delete()
    assert result.criterion(3.0) > 0


def test_float64_on_a_tpu_is_refused(as_accelerator):
    as_accelerator("tpu")
    with pytest.raises(jgmm.JgmmError, match='set_precision\\("float32"\\)'):
        jgmm.LinearIV("y", X, Z).fit(DATA)
    with jax.default_device("cpu"):
        assert jgmm.LinearIV("y", X, Z).fit(DATA).converged


def test_a_study_shows_its_data_at_its_own_precision_of_products():
    def dgp(key):
        return jax.random.normal(key, (50, 2)) @ jnp.ones(2)

    with jax.default_matmul_precision("bfloat16"):
        study = jgmm.monte_carlo(jgmm.GMM(lambda t, x: x - t, 0.0), dgp, replications=2)
        assert_allclose(study.data(1).mean(), study.params[1])


@pytest.mark.slow
def test_a_release_of_jax_that_is_not_listed(monkeypatch, compiled_route):
    monkeypatch.setattr(jax, "__version_info__", (9, 0, 0))
    model, sets = jgmm.GMM(moment, START), [designs.linear_data(seed) for seed in range(3)]
    expected = [designs.two_step(each)[0] for each in sets]
    assert_allclose(flat(model.fit(sets[0]).params), expected[0])
    assert_allclose(np.transpose(list(jgmm.fit_many(model, sets).params.values())), expected)


DEVICES = """
import jax, numpy as np, jgmm
from jgmm.execution.programs.plain import PlainProgram
from jgmm.execution.sharing import blocks
from jgmm.studies.compiling import pipeline
from tests import designs

jgmm.set_precision("float64")
model, seen, (first, second, third) = jgmm.GMM(designs.moment, designs.START), [], jax.devices()
arrays_of, placed = pipeline.arrays_of, blocks.Blocks._placed
pipeline.arrays_of = lambda tree: seen.extend(jax.tree.leaves(tree)) or arrays_of(tree)
with jax.default_device(third):
    jgmm.monte_carlo(model, designs.linear_process, replications=20, chunk_size=10)
assert {each.device for each in seen} == {third}

pieces, data = [], designs.linear_data(n=200_000)
blocks.Blocks._placed = lambda *a: pieces.append(placed(*a)) or pieces[-1]
model.fit(data, devices=[first, second])
held = [sum(x["y"].size for x in pieces[0] if x["y"].device == each) for each in jax.devices()]
assert held[2] == 0 and max(held) < 0.7 * 200_000, held

def watched(program, *given):
    found = run(program, *given)
    used.update(x.device for x in jax.tree.leaves(found) if isinstance(x, jax.Array))
    return found

run, used, PlainProgram.run = PlainProgram.run, set(), watched
data = designs.linear_data()
model.fit(data, devices=[second])
assert used == {second}, used
used.clear()
jgmm.GMM(lambda t, x: x - t, 0.0).estimate(data["y"], devices=[third])
assert used == {third}, used
"""


@pytest.mark.slow
def test_the_chosen_device_is_honoured_and_devices_share_the_memory():
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", DEVICES], env=environment, cwd=ROOT, check=True)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/memory.max": "9000000",
                "slurm/job/memory.max": "1000000",
                "slurm/job/step/memory.max": "max",
            },
        ),
        (
            "5:memory:/job\n3:cpu,cpuacct:/outside/the/container\n2:pids:/",
            {"memory/job/memory.limit_in_bytes": "1000000"},
        ),
    ],
)
def test_memory_follows_the_control_groups(membership, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**files, "proc/self/cgroup": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(machine.memory_limits(tmp_path)) == 1000000


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
def test_cores_follow_the_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert machine.core_count() == 1
    finally:
        os.sched_setaffinity(0, allowed)
