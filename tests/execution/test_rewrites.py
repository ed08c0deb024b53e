"""Programs that are rewritten for speed give the numbers of JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution import switches
from jgmm.execution.compilation import compiled
from jgmm.execution.rewrites import fusion, interpreter, running_sums
from jgmm.execution.rewrites.options import Tuning
from jgmm.execution.rewrites.random_bits import with_quick_bits


def centred(y):
    x = y - y.mean(axis=0)
    return [(x[3:, 0] * x[:-3, 1]).sum(), (x**3).mean(axis=0), (x[::2] * x[1::2]).sum(axis=0)]


def repeated(y):
    first = jnp.broadcast_to(abs(y[0]), (40, 2))
    return [jnp.ones((50, 2)).sum(axis=0) * first.sum(axis=0), (first * y[30:]).sum(axis=0)]


STATISTICS = [
    centred,
    lambda y: (y[:, :, None] * y[:, None, :]).sum(axis=0),
    lambda y: [(y.T[:, 1:] * np.arange(69) * y[:1].T).sum(axis=1), y.sum(), y[:5].sum(axis=0)],
    lambda y: [jnp.maximum(jnp.exp(y[::-1]), y).sum(axis=0), (y > 0).sum(axis=0) * y.sum(0)],
    repeated,
]


@pytest.mark.parametrize("statistics", STATISTICS)
def test_running_sums(statistics):
    def drawn(theta, shocks):
        def one(shock):
            path = jax.lax.scan(lambda x, e: (theta[0] * x + theta[1] * e,) * 2, shock[0], shock)[1]
            return statistics(path)

        return jax.vmap(one, -1, -1)(shocks)

    def with_slopes(theta, shocks):
        return drawn(theta, shocks), jax.jacfwd(drawn)(theta, shocks)

    inputs = np.array([0.7, 1.5]), np.random.default_rng(0).normal(size=(70, 2, 5))
    closed = jax.make_jaxpr(with_slopes)(*inputs)
    rewritten = jax.jit(lambda *x: running_sums.evaluate(closed.jaxpr, closed.consts, *x))
    assert str(rewritten.trace(*inputs).jaxpr).count("scan[") > str(closed).count("scan[")
    found = rewritten(*inputs)
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(with_slopes)(*inputs)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def draws(key):
    keys = jax.random.split(key, (2, 3))
    return [
        jax.random.bits(key, (), np.uint32),
        jax.random.bits(key, (3, 1, 5), np.uint64),
        jax.random.bits(key, (7,), np.uint8),
        jax.random.bits(key, (0, 2)),
        jax.vmap(jax.vmap(lambda each: jax.random.bits(each, (4, 2)), out_axes=-1))(keys),
        jax.random.randint(key, (9,), 0, 1000),
        jax.random.normal(key, (40, 3), np.float32),
        jax.lax.map(lambda each: jax.random.normal(each, (6,)), keys[0]),
    ]


@pytest.mark.quick_cases("threefry2x32-True")
@pytest.mark.parametrize(
    ("kind", "is_by_place"),
    [
        ("threefry2x32", True),
        ("threefry2x32", False),
        ("rbg", True),
    ],
)
def test_random_numbers_are_those_of_jax(kind, is_by_place):
    key = jax.random.key(2**40 + 7, impl=kind)
    with jax.threefry_partitionable(is_by_place):
        program = compiled(lambda key: draws(key))
        for ours, theirs in zip(program(key), jax.jit(draws)(key), strict=True):
            assert ours.dtype == theirs.dtype
            assert_allclose(ours, theirs, rtol=1e-12 * (ours.dtype.kind == "f"))
            assert ours.dtype.kind == "f" or (ours == theirs).all()
        plain = jax.make_jaxpr(lambda: jax.random.bits(key, (3,)))()
        rewritten = interpreter.edited(plain, with_quick_bits)
    is_quick = kind != "rbg" and is_by_place
    assert ("shift_left" in str(rewritten)) == is_quick


@pytest.mark.usefixtures("on_the_cpu")
@pytest.mark.parametrize("reads", [0, 1])
def test_a_kernel_does_not_compute_what_it_leaves_unused(reads):
    def part(used, unused):
        (2 * unused).sum()
        return jnp.add(np.arange(3.0), used if reads else 1)

    def function(x):
        return fusion.whole_fit(part)(x, jnp.sin(x))

    x = np.array([0.5, 1.5, 2.5])
    found = compiled(function, tuning=Tuning.STUDY)(x)
    assert_allclose(found, np.arange(3) + (x if reads else 1))
    with fusion.tracing_for(Tuning.STUDY):
        fused = jax.jit(
            lambda x: interpreter.rewritten(
                lambda: function(x), lambda jaxpr: interpreter.edited(jaxpr, fusion.with_kernels)
            )
        )
        text = fused.lower(x).as_text()
    assert "xla_cpu_small_call" in text
    assert "sine" not in text


def test_the_name_of_a_removed_mechanism_is_accepted_and_ignored():
    before = list(map(switches.is_on, switches.MECHANISMS))
    with switches.without("spare-buffers"):
        assert list(map(switches.is_on, switches.MECHANISMS)) == before
    with pytest.raises(jgmm.JgmmError, match="JGMM_WITHOUT"), switches.without("spare-tyres"):
        pass
