"""Programs that are rewritten for speed give the numbers of JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jgmm.execution.rewrites import running_sums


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
