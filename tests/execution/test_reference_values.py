"""The reference of the checks, which compiles nothing, gives what JAX gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jgmm.execution.checking import claims, reference
from jgmm.execution.checking.primitives import MAKERS, RULES
from jgmm.execution.tracing.equations import equations

X = np.random.default_rng(0).uniform(0.1, 0.9, size=(4, 3))
PLACES = np.array([[2, 0], [7, -1]])


def elementwise(x):
    names = """abs acos asin asinh atan atanh cbrt ceil conj cos cosh digamma erf erf_inv erfc exp
    exp2 expm1 floor is_finite lgamma log log1p logistic neg rsqrt sign sin sinh sqrt square tan
    tanh stop_gradient optimization_barrier""".split()
    pairs = "add atan2 div eq ge gt le lt max min mul ne nextafter pow rem sub".split()
    whole = (9 * x - 5).astype(np.int32)
    of_whole = "bitwise_and bitwise_or bitwise_xor div rem shift_left shift_right_logical".split()
    return [
        *(getattr(lax, name)(x) for name in names),
        *(getattr(lax, name)(x, x[::-1]) for name in pairs),
        *(getattr(lax, name)(whole, np.int32(3)) for name in of_whole),
        *(jnp.acosh(1 + x), ~whole, x**3, x.copy(), lax.clamp(0.3, x, 0.6), jnp.round(5 * x)),
        *(lax.round(5 * x), lax.select_n(abs(whole) % 2, x, -x), (1e30 * x).astype(np.int32)),
    ]


def along_axes(x):
    return [
        *(function(x, axis=1) for function in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.sort)),
        *(f(x, 0, reverse=True) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)),
        *(x.argmax(0), x.argmin(1), (x > 0.2).all(0), (x > 0.8).any(1), jnp.argsort(x, axis=0)),
    ]


def rearranged(x):
    return [
        *(lax.broadcast_in_dim(x, (3, 2, 4), (2, 0)), jnp.concatenate([x, x.T.reshape(4, 3)])),
        *(lax.slice(x, (1, 0), (4, 3), (2, 1)), lax.dynamic_slice(x, (3, 1), (2, 2)), x[::-1]),
        *(lax.dynamic_update_slice(x, x[:2], (5, 0)), lax.pad(x, 9.0, [(1, -1, 1), (0, 2, 0)])),
        *(jnp.split(x, [1]), jnp.unstack(x), jnp.stack([x, x], 1), jnp.tile(x, (2, 1)), x[0]),
        *(x[PLACES], x.at[PLACES].get(mode="fill"), x.at[PLACES, 1].add(1), jnp.arange(5)),
        *(x.at[PLACES[:, 0]].set(0), jnp.take_along_axis(x, PLACES.T[:1].repeat(4, 0) % 3, 1)),
    ]


def algebra(x):
    gram = x.T @ x
    return [
        *(jnp.linalg.solve(gram, x.T), jnp.linalg.cholesky(gram), jnp.linalg.det(x[:3] @ x[1:])),
        *(jnp.einsum("ij,ik->kij", x, x), lax.linalg.triangular_solve(gram, x), lax.linalg.lu(x)),
        jax.grad(lambda x: (x * jnp.arcsin(x)).sum())(x),
        jnp.linalg.eigvalsh(gram),  # which JAX computes, since NumPy has no rule here
    ]


def drawn(x):
    keys = jax.random.split(jax.random.wrap_key_data((99 * x[0, :2]).astype(np.uint32)), 3)
    return [
        *(jax.random.normal(keys[0], (3, 2)), jax.random.randint(keys[1], (4,), 0, 9)),
        *(jax.random.key_data(jax.random.fold_in(keys[2], 5)), jax.random.gamma(keys[2], 2.0)),
        jax.vmap(lambda key: jnp.exp(jax.random.loggamma(key, 3 * x, (200, *x.shape))))(keys),
    ]


def looped(x):
    def halved(value):
        return lax.while_loop(lambda each: each > 0.05, lambda each: each / 2, value)

    return [
        lax.scan(lambda total, row: (total + row,) * 2, x[0], x, reverse=True),
        jax.vmap(halved)(x[:, 0]),
        lax.switch(7, [jnp.sin, jax.nn.relu], x - 0.5),
    ]


FUNCTIONS = [elementwise, along_axes, rearranged, algebra, drawn, looped]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_reference_gives_the_values_of_jax(function):
    found = reference.evaluate(jax.make_jaxpr(function)(X), [X], seconds=60)
    for ours, theirs in zip(found, claims.numbers_in(jax.jit(function)(X)), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert_allclose(ours, theirs, rtol=1e-11)


def test_every_rule_is_compared():
    traces = (jax.make_jaxpr(function)(X).jaxpr for function in FUNCTIONS)
    used = {equation.primitive.name for each in traces for equation in equations(each)}
    of_some_releases = {"le_to", "lt_to", "one_minus_square", "polynomial", "stop_gradient"}
    assert {*RULES, *MAKERS} - used <= of_some_releases
