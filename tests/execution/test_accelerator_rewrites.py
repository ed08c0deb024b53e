"""The edits for a GPU or a TPU change numbers only by rounding, and leave a CPU alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jgmm.covariance.lag_sums import kernel_sum
from jgmm.covariance.spectrum import spectral_sum
from jgmm.execution import compilation
from jgmm.execution.compilation import compiled
from jgmm.execution.rewrites.options import Effort, Tuning

RANDOM = np.random.default_rng(0)


def text(function, *args):
    """The trace as `compiled` edits it on the platform in use."""
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    rewrite, _ = compilation._tuning(jaxpr, Tuning.FIT, Effort.USUAL) or (lambda each: each, None)
    return str(rewrite(jaxpr))


def paths(rho, shocks):
    def step(x, shock):
        return (rho * x + shock,) * 2

    def turn(state):
        return state[0] + 1, jax.lax.scan(step, state[1][0], shocks, reverse=True)[1]

    return jax.lax.while_loop(lambda state: state[0] < 2, turn, (0, shocks))[1]


def test_a_light_loop_takes_longer_passes_on_an_accelerator_only(as_accelerator):
    shocks = RANDOM.normal(size=(37, 3))
    expected = jax.jvp(lambda rho: paths(rho, shocks), (0.9,), (1.0,))
    as_accelerator("cpu")
    assert "unroll=1\n" in text(paths, 0.9, shocks)
    as_accelerator()
    assert "unroll=16\n" in text(paths, 0.9, shocks)
    assert "unroll=1\n" in text(paths, 0.9, jax.ShapeDtypeStruct((37, 2**22), float))
    slopes = compiled(lambda rho, shocks: jax.jvp(lambda x: paths(x, shocks), (rho,), (1.0,)))
    assert_allclose(slopes(0.9, shocks), expected)


@pytest.mark.parametrize(
    ("axes", "shapes"),
    [
        ("it,jt->ij", [(3, 50), (4, 50)]),
        ("tbi,jbt->bij", [(5, 2, 40), (3, 2, 5)]),
        ("aibs,sjb->aij", [(2, 3, 4, 5), (5, 6, 4)]),
        ("t,t->", [(50,), (50,)]),
        ("bi,bj->bij", [(2, 3), (2, 40)]),
    ],
)
def test_a_narrow_product_is_a_sum_on_a_tpu(axes, shapes, as_accelerator):
    def product(left, right):
        return jnp.einsum(axes, left, right)

    arrays = [RANDOM.normal(size=shape).astype(np.float32) for shape in shapes]
    assert "dot_general" in text(product, *arrays)
    as_accelerator("tpu")
    assert "dot_general" not in text(product, *arrays)
    assert "dot_general" in text(jnp.matmul, *np.ones((2, 17, 17), np.float32))
    assert_allclose(compiled(product)(*arrays), np.einsum(axes, *arrays), atol=1e-5)


@pytest.mark.parametrize(("platform", "function"), [("tpu", kernel_sum), ("gpu", spectral_sum)])
def test_sums_over_lags(platform, function, as_accelerator):
    series, weights, time = RANDOM.normal(size=(2, 300)), RANDOM.uniform(size=150), np.arange(300)
    expected = series @ np.r_[weights, np.zeros(150)][abs(time - time[:, None])] @ series.T
    as_accelerator(platform)
    found, slope = jax.jvp(lambda x: compiled(function)(x, weights), (series,), (series,))
    assert_allclose([found, slope], [expected, 2 * expected])
