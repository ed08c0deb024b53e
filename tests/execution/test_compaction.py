"""A batch whose finished members do no costly work gives what `vmap` gives, for less work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jgmm
from benchmarks import accelerator_counts as counts
from jgmm.execution import machine
from jgmm.execution.sharing import compaction
from jgmm.execution.sharing.compaction import side_by_side
from jgmm.execution.tracing.equations import equations

ROWS = np.random.default_rng(0).uniform(size=(100, 40))
TURNS = np.r_[np.arange(97) % 5, 30, 60, 300]


@pytest.fixture
def narrow_device(monkeypatch):
    """One number fills it, so that even a tiny batch runs in blocks."""
    monkeypatch.setattr(compaction, "_FILLS_A_CORE", 1)
    monkeypatch.setattr(machine, "_cores_of", lambda _: 1)


def plain_loop(rows, turns):
    def turn(state):
        return state[0] + 1, counts.counted(jnp.sin(rows + state[1])).mean()

    return lax.while_loop(lambda state: state[0] < turns, turn, (0, 0.0))


def nested(rows, turns):
    """It has a scan, a call, a branch, random keys and a loop that hangs on an idle member's 0."""

    def doubled(x):
        return lax.while_loop(lambda x: x < 5, lambda x: 2 * x, x)

    def turn(state):
        count, x, key = state
        key, own = jax.random.split(key)
        noisy = (rows + jax.random.uniform(own, rows.shape)).mean()
        x = lax.cond(count % 2 == 0, lambda: doubled(rows.mean() + x % 1), lambda: x + noisy)
        return count + 1, doubled(x * rows.max()), key

    @jax.jit
    def step(x, extra):
        first = 0, x, jax.random.key(turns)
        x = lax.while_loop(lambda state: state[0] < turns % 7 + extra, turn, first)[1]
        return x, {"path": x, "shared": extra}

    return lax.scan(step, 1.0, np.arange(3), reverse=True)


def batched(function, size=100):
    run = jax.jit(lambda *arrays: side_by_side(lambda own: function(*own), list(arrays)))
    return run(ROWS[:size], TURNS[-size:])


@pytest.mark.slow_cases("100")
@pytest.mark.parametrize("size", [1, 100])
def test_nested_loops_and_branches_give_what_vmap_gives(size, narrow_device):
    expected = jax.jit(jax.vmap(nested))(ROWS[:size], TURNS[-size:])
    jax.tree.map(assert_allclose, batched(nested, size), expected)


def test_idle_members_do_not_hang_a_batch_that_is_too_small_to_divide():
    expected = jax.jit(jax.vmap(nested))(ROWS[:6], TURNS[-6:])
    jax.tree.map(assert_allclose, batched(nested, 6), expected)


def test_a_loop_that_each_member_has_batched_itself(narrow_device):
    def from_starts(rows, turns):
        def from_start(start):
            def turn(state):
                return state[0] + 1, jnp.sin(rows + state[1]).mean()

            return lax.while_loop(lambda state: state[0] < turns % 9, turn, (start, 0.0))

        return jax.vmap(from_start)(np.arange(3))

    expected = jax.vmap(from_starts)(ROWS[:8], TURNS[-8:])
    jax.tree.map(assert_allclose, batched(from_starts, 8), expected)


def test_a_loop_that_a_library_batches_in_its_own_way(narrow_device):
    internal = pytest.importorskip("equinox.internal")

    def in_step(rows, turns):
        def turn(state):
            return internal.nonbatchable(state[0]) + 1, state[1] + rows.sum()

        return lax.while_loop(lambda x: internal.unvmap_any(x[0] < turns), turn, (0, 0.0))[1]

    assert_allclose(batched(in_step, 8), TURNS.max() * ROWS[:8].sum(axis=1))


def test_finished_members_are_not_evaluated(narrow_device):
    counts.seen.clear()
    assert (batched(plain_loop)[0] == TURNS).all()
    assert 1 <= counts.seen["rows"] / (40 * TURNS.sum()) < 2  # under vmap it is 52


@pytest.mark.parametrize(
    ("rows", "periods", "cores", "width"),
    [(2**14, 1, 1, 1), (2**14, 1, 16, 8), (2**14, 1, 132, 64), (1, 2**14, 1, 64)],
)
def test_a_block_fills_the_device(monkeypatch, rows, periods, cores, width):
    """A long scan of single numbers fills nothing, so each block would take as long as all."""
    monkeypatch.setattr(machine, "_cores_of", lambda _: cores)

    def member(own):
        def turn(state):
            path = lax.scan(lambda x, _: (jnp.sin(x), None), state[1], length=periods)[0]
            return state[0] + 1, path

        return lax.while_loop(lambda state: state[0] < own[1], turn, (0, own[0]))

    batch = [np.ones((64, rows)), np.arange(64)]
    steps = equations(jax.make_jaxpr(lambda x: side_by_side(member, x))(batch).jaxpr)
    assert [x.outvars[0].aval.shape for x in steps if x.primitive.name == "sin"] == [(width, rows)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"solver": jgmm.DerivativeFree()}, {"starts": 4}], ids=lambda x: ",".join(x)
)
def test_a_study_evaluates_at_most_twice_the_rows_that_it_needs(options):
    """`benchmarks.accelerator_counts` holds a whole table to this, and also has a limit of time."""
    assert counts.waste(counts.table(200, (50,), ("two-step",), counts.counted, **options)) <= 2
