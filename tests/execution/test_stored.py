"""A program in the folder of `set_cache` is used again without a trace, and never for another."""

import collections
import dataclasses
import json
import shutil
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.covariance.covariance import Covariance, LongRun
from jgmm.execution import cache, compilation, switches
from jgmm.execution.driver import xp
from jgmm.execution.programs import descriptions, stored, surroundings
from jgmm.execution.rewrites import options
from jgmm.execution.sharing.batches import Each, run_staged, stage_task
from jgmm.execution.tracing.staging import stage
from tests import designs
from tests.execution.test_checks import plant

pytestmark = pytest.mark.skipif(not options.can_tune(), reason="nothing is stored on this release")

DATA = np.random.default_rng(0).lognormal(size=37)
SCRIPT = """
import json, sys
import jax.numpy as jnp, numpy as np
import jgmm
from jgmm.execution import compilation

folder, scale, corner, way = sys.argv[1:]
jgmm.set_precision("float64")
jgmm.set_cache(folder)
traces, honest = [], compilation._new_program
compilation._new_program = lambda *args: traces.append(1) or honest(*args)
matrix = np.array([[2.0, 1.0], [0.0, float(corner)]])
model = jgmm.GMM(lambda p, y: jnp.linalg.solve(matrix, y) - float(scale) * p, np.ones(2))
sets = np.random.default_rng(0).normal(size=(300, 30, 2))
if way == "fit":
    found = model.fit(sets[0]).params
else:
    found = jgmm.fit_many(model, sets, workers=1 if way == "workers" else None).params[0]
expected = np.linalg.solve(matrix, sets[0].mean(axis=0)) / float(scale)
print(json.dumps({"traces": len(traces), "error": abs(found - expected).max()}))
"""


def started(folder, scale=2, corner=3, way="fit"):
    return designs.python("-c", SCRIPT, folder, scale, corner, way)


def traces_of(process):
    """How many of its own programs jgmm traced in a script, whose estimate must be right."""
    found = json.loads(designs.output_of(process))
    assert found["error"] < 1e-7
    return found["traces"]


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("jgmm-*.program")}


def test_a_later_process_traces_nothing_and_sees_a_new_array(tmp_path):
    together = [started(tmp_path), started(tmp_path)]
    assert sum(map(traces_of, together)) > 0
    assert traces_of(started(tmp_path, corner=5)) == 0


@pytest.mark.slow
def test_a_study_is_stored_again_after_its_files_are_lost_and_an_edit_is_seen(tmp_path):
    assert traces_of(started(tmp_path, way="study")) > 0
    for path in files_in(tmp_path):  # JAX's own files stay, and must not be the source of new ones
        path.unlink()
    assert traces_of(started(tmp_path, way="study")) > 0
    assert traces_of(started(tmp_path, way="study")) == 0
    assert traces_of(started(tmp_path, scale=4, way="study")) > 0


@pytest.mark.slow
def test_workers_share_the_folder(tmp_path):
    traces_of(started(tmp_path, way="workers"))
    first = files_in(tmp_path)
    traces_of(started(tmp_path, way="workers"))
    assert first
    assert files_in(tmp_path) == first


@pytest.fixture
def anew(tmp_path, monkeypatch):
    """Call it to forget all programs, as a new process has. It gives the list of later traces."""
    monkeypatch.setattr(stored, "_folder", None)
    stored.use_folder(tmp_path)
    honest = compilation._new_program

    def forget():
        traces = []
        monkeypatch.setattr(cache, "_entries", {})
        monkeypatch.setattr(compilation, "_new_program", lambda *x: traces.append(1) or honest(*x))
        return traces

    forget()
    return forget


def applied(function, value=0.7):
    return stage(function, value)(np.float64(value))


def test_an_edited_number_or_array_is_seen(anew):
    table = np.array([1.0, 2.0])
    for power in (2, 3):
        for table[0] in (1.0, 5.0):
            anew()
            found = applied(lambda x, power=power: jax.jit(lambda: x**power * table)())
            assert_allclose(found, 0.7**power * table)


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "swapped"])
def test_a_damaged_file_is_compiled_again(damage, anew, tmp_path):
    applied(jnp.cos)
    (other,) = files_in(tmp_path)
    applied(jnp.sin)
    (path,) = files_in(tmp_path).keys() - {other}
    whole = path.read_bytes()
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    kinds = {"cut": whole[:middle], "flipped": flipped, "empty": b"", "swapped": other.read_bytes()}
    path.write_bytes(kinds[damage])
    for count in (1, 0):
        traces = anew()
        assert_allclose(applied(jnp.sin), np.sin(0.7))
        assert len(traces) == count


def test_a_folder_that_cannot_be_written_costs_only_time(anew, tmp_path):
    shutil.rmtree(tmp_path)
    tmp_path.write_text("a file in the folder's place")
    assert_allclose(applied(jnp.sin), np.sin(0.7))


CHANGES = {
    "a setting": lambda patch: jax.threefry_partitionable(False),
    "a switch": lambda patch: switches.without("thinning"),
    "a flag": lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    "the source": lambda patch: patch.setattr(surroundings, "source_digest", lambda: "other"),
    "a later edit": lambda patch: patch.setattr(surroundings, "_IMPORTED", 0),
    "the release": lambda patch: patch.setattr(surroundings.jaxlib, "__version__", "0"),
    "the machine": lambda patch: patch.setattr(surroundings, "_machine", lambda device: "other"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_other_surroundings_have_other_programs(change, anew, monkeypatch):
    applied(jnp.sin)
    traces = anew()
    applied(jnp.sin)
    assert not traces
    traces = anew()
    with CHANGES[change](monkeypatch) or warnings.catch_warnings():
        applied(jnp.sin)
    assert traces


def test_a_faulty_program_is_stored_only_as_plain_jax(anew, monkeypatch):
    with monkeypatch.context() as patch:
        plant(patch.setattr)
        with switches.without("checks"):
            assert_allclose(applied(jnp.sinh), np.cosh(0.7))  # the fault is real
            assert not files_in(stored.folder())
        with pytest.warns(jgmm.JgmmWarning, match="other numbers than plain JAX"):
            applied(jnp.sinh)
    traces = anew()
    assert_allclose(applied(jnp.sinh), np.sinh(0.7))
    assert not traces


def test_a_check_that_showed_nothing_stores_nothing(anew, tmp_path):
    for _ in range(6):
        applied(jnp.sinh, 0.0)
    assert not files_in(tmp_path)


def test_each_branch_is_checked_before_it_is_trusted(anew):
    def run(branch):
        traces = anew()
        compilation.compiled(type(staged).__call__)(staged, np.float64(0.7), branch=branch)
        return len(traces)

    staged = stage(jnp.sin, 0.7)
    assert [run(branch) for branch in "aabab"] == [1, 0, 1, 0, 0]


def test_a_chunk_of_a_study_is_stored_with_its_keys(anew):
    keys = Each(values=jax.random.split(jax.random.key(0), 4))
    staged = stage_task(lambda _, given: jax.random.split(given[0]), (), [keys.values[0]])
    expected = jax.random.key_data(jax.vmap(jax.random.split)(keys.values))
    for is_first in (True, False):
        traces = anew()
        found = run_staged(staged, 4, keys, [keys])
        assert (jax.random.key_data(found.values) == expected).all()
        assert bool(traces) == is_first


def scaled_covariance(factor):
    """The user's own class, whose repr is the same whatever its code does."""

    @dataclasses.dataclass(frozen=True)
    class Scaled(Covariance):
        def _of_terms(self, terms, sample, bandwidth, unmix):
            return LongRun.of(factor * xp.diag((terms * terms).sum(axis=1)) / sample.n)

    return Scaled()


def test_a_fit_with_the_users_class_within_a_trace_is_not_stored(anew):
    def traced(covariance):
        model = jgmm.GMM(lambda p, y: y - p, 1.0, covariance=covariance, method="one-step")
        return stage(lambda y: model.estimate(y).std_errors, DATA).program

    assert descriptions.Description(traced(jgmm.Robust())).digest
    with pytest.raises(descriptions.Indescribable):
        descriptions.Description(traced(scaled_covariance(1)))


STRANGERS = {
    "a covariance": lambda: scaled_covariance(1),
    "a function": lambda: files_in,
    "a wrapped function": lambda: compilation.full_precision(files_in),
    "a named tuple": lambda: jax.tree.structure(collections.namedtuple("Pair", "a b")(1, 2)),
    "an array": lambda: (1, np.arange(3)),
    "an object": object,
    "a callback": lambda: stage(lambda x: jax.pure_callback(np.sin, x, x), 1.0).program,
}


@pytest.mark.parametrize("kind", STRANGERS)
def test_what_may_differ_between_processes_has_no_description(kind):
    with pytest.raises(descriptions.Indescribable):
        descriptions.Description(STRANGERS[kind]())


def test_values_that_python_calls_equal_have_different_descriptions():
    values = [1, 1.0, True, np.float32(1), np.float64(1), "1", (1,), [1], 0.0, -0.0]
    values += [jgmm.HAC(lags=1), jgmm.HAC(lags=2), {"a": 1, "b": 2}, {"b": 2, "a": 1}]
    assert len({descriptions.Description(each).digest for each in values}) == len(values)
