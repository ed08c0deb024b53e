"""The analysis of random keys, against the numbers that they give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.random import fold_in, normal, split

from jgmm.execution.tracing.key_uses import reuses_a_key
from jgmm.execution.tracing.staging import stage


def pair(key):
    return [normal(each) for each in split(key)]


def looped(advance):
    return lambda key: lax.scan(lambda k, _: advance(k), key, length=3)[1]


def handed_on(key):
    key, own = split(key)
    return key, normal(own)


def along(keys):
    return lax.scan(lambda _, each: (None, normal(each)), None, keys)[1]


def in_a_while_loop(renewed):
    def advance(carry):
        count, key, found = carry
        return count + 1, renewed(key), found.at[count].set(normal(fold_in(key, 7)))

    return lambda key: lax.while_loop(lambda x: x[0] < 3, advance, (0, key, jnp.zeros(3)))[2]


CASES = {
    "two shapes": lambda k: (normal(k, (4,)), normal(k, (2, 4))),
    "a split key twice": lambda k: (*pair(k), normal(split(k)[1], (3,))),
    "two splits": lambda k: (normal(split(k)[0]), normal(split(k, 5)[0])),
    "a split and a fold": lambda k: (normal(split(k)[1]), normal(fold_in(k, 1))),
    "one fold twice": lambda k: (normal(fold_in(k, 3)), normal(fold_in(k, 3), (2,))),
    "through a jit": lambda k: (jax.jit(pair)(k), pair(k)),
    "raw keys": lambda k: (pair(random.key_data(k)), normal(split(k)[0])),
    "a batch and its member": lambda k: (jax.vmap(normal)(split(k, 4)), normal(split(k, 4)[2])),
    "a carried key": looped(lambda k: (k, normal(k))),
    "an enclosed key": lambda k: lax.map(lambda x: normal(k) + 0 * x, jnp.ones(3)),
    "two scans": lambda k: (along(split(k, 3)), along(split(k, 3))),
    "a stuck while loop": in_a_while_loop(lambda k: k),
    "a branch and more": lambda k: (
        lax.cond(random.key_data(k)[0] >= 0, normal, lambda _: 0.0, k),
        normal(k),
    ),
    "split keys": pair,
    "folded keys": lambda k: [normal(fold_in(k, each)) for each in range(3)],
    "a draw and then a split": lambda k: (normal(k), *pair(k)),
    "a batch and the rest": lambda k: (jax.vmap(normal)(split(k, 4)[1:]), normal(split(k, 4)[0])),
    "a key handed on": looped(handed_on),
    "a scan over keys": lambda k: along(split(k, 3)),
    "a folded counter": lambda k: lax.map(lambda i: normal(fold_in(k, i)), jnp.arange(3)),
    "a moving while loop": in_a_while_loop(lambda k: split(k)[0]),
    "either branch": lambda k: lax.cond(random.key_data(k)[0] > 5, normal, lambda k: -normal(k), k),
    "samplers with loops": lambda k: [
        sampler(each, 20.0)
        for sampler, each in zip((random.poisson, random.gamma, random.t), split(k, 3), strict=True)
    ],
    "an unused draw": lambda k: (normal(k), normal(k, (2,)))[1],
}


@pytest.mark.slow_cases("samplers with loops")
@pytest.mark.parametrize("case", CASES)
def test_a_key_counts_as_reused_where_numbers_repeat(case):
    function, key = CASES[case], random.key(3)
    numbers = np.concatenate([np.ravel(each) for each in jax.tree.leaves(jax.jit(function)(key))])
    staged = stage(lambda raw: function(random.wrap_key_data(raw)), random.key_data(key))
    assert reuses_a_key(staged) == (len(np.unique(numbers)) < len(numbers))
