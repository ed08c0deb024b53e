"""Odd but legitimate models, built at random: g, G and S on each route are those of plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution import switches

START, N, PERIODS, DRAWS = np.array([0.3, 0.5]), 150, 70, 24

# Each takes a short vector and the parameters, and returns another.
OF_VECTOR = [
    lambda v, p: v[::-1] + p[0],
    lambda v, p: jnp.concatenate([v[1:], jnp.tanh(v[:1] * p[1])]),
    lambda v, p: jnp.outer(v, v[::-1]).T.sum(axis=0) / 9 + v,
    lambda v, p: jnp.stack([v, p[1] * v]).reshape(-1)[::2],
    lambda v, p: jnp.cumsum(v) / 2,
    lambda v, p: jax.nn.softmax(v) + v,
    lambda v, p: jnp.roll(v, 1).at[0].add(p[0] * v[2]),
    lambda v, p: jax.lax.scan(lambda x, e: (p[1] * x / 2 + e,) * 2, 0.0, v)[1],
    lambda v, p: jnp.broadcast_to(v[0], (2, 3)).mean(axis=0) - v[np.array([2, 0, 1])],
    lambda v, p: jnp.asarray(np.arange(9.0).reshape(3, 3) / 20) @ v + v,
    lambda v, p: jax.checkpoint(jnp.sin)(v) + jnp.split(v, [1])[0],
]


def nested_loops(v, p):
    """The inner loop fills an array which the outer one carries, as an adaptive integrator does."""

    def march(state):
        now, level, passed, path = state
        new = level - p[0] * jnp.tanh(level) / 2 + v[1] / 9

        def record(inner):
            return inner[0] + 1, inner[1].at[inner[0]].set(level + (new - level) / 3)

        passed, path = lax.while_loop(lambda x: 2 * x[0] < now, record, (passed, path))
        return now + 1, new, passed, path

    return lax.while_loop(lambda state: state[0] < 6, march, (0, v[0], 0, jnp.zeros(3)))[-1] + v


@jax.custom_jvp
def softened(x):
    return jnp.logaddexp(x, 0)


softened.defjvp(lambda x, change: (softened(*x), jax.nn.sigmoid(*x) * change[0]))


def with_older_bits(v, p):
    with jax.threefry_partitionable(False):
        first, _ = jax.random.split(jax.random.key(42))
        return v + p[1] * jax.random.uniform(first, (3,))


OF_CONTROL = [
    nested_loops,
    lambda v, p: lax.cond(v[0] > 0, lambda: v + p[0] * v[0] ** 2 / 9, lambda: v),
    lambda v, p: softened(p[1] * v) + v / 2,
    lambda v, p: v + p[0] * jax.random.normal(jax.random.fold_in(jax.random.key(3), 1), (3,)),
    with_older_bits,
    lambda v, p: lax.broadcast_in_dim(jnp.outer(v, v**2), (1, 3, 3), (2, 1))[0, 0] / 99 + v,
    lambda v, p: lax.fori_loop(0, 2, lambda i, x: lax.map(jnp.sin, x) + jnp.asarray(p)[i] * v, v),
]
# Each takes a path with three columns, and returns one statistic.
OF_PATH = [
    lambda y: (y[2:, 0] * y[:-2, 1]).mean(),
    lambda y: ((y - y.mean(axis=0)) ** 2).sum(axis=0)[1] / len(y),
    lambda y: (y[::2, 2] * y[1::2, 0]).mean(),
    lambda y: (y.T[:, 1:] * np.linspace(0, 1, len(y) - 1) * y[:1].T).sum(axis=1)[0] / len(y),
    lambda y: (y[:, :, None] * y[::-1, None, :]).mean(axis=0)[0, 2],
    lambda y: jnp.broadcast_to(y[3], (40, 3)).sum(axis=0)[1] / 400 + y[:, 1].mean(),
    lambda y: jnp.square(-y[:, 0]).sum() / len(y),
]


def chain(random, length=3):
    parts = [OF_VECTOR[each] for each in random.integers(len(OF_VECTOR), size=length)]
    parts[random.integers(length)] = OF_CONTROL[random.integers(len(OF_CONTROL))]

    def applied(v, p):
        for part in parts:
            v = part(v, p)
        return v

    return applied


def of_rows(random):
    """A model, its data, and its g and S in plain JAX."""
    inner, other, is_product = chain(random), chain(random), random.random() < 0.5
    data, lags = random.normal(size=(N, 3)), int(random.choice([0, 3, 20]))

    def moment(p, row):
        if is_product:
            instruments = jnp.append(other(row, START) + row, 1)  # a chain alone can give a zero
            return (inner(row, p)[0] / 9 + row[0] - p[0] - p[1] * row[1]) * instruments
        return jnp.append(inner(row, p) / 9 + row - p[0], row[0] ** 2 - p[1])

    def series(p):
        return jax.vmap(moment, (None, 0))(p, data)

    distances = abs(np.subtract.outer(range(N), range(N)))
    kernel = np.maximum(1 - distances / (lags + 1), 0)
    model = jgmm.GMM(moment, START, covariance=jgmm.HAC(lags=lags) if lags else jgmm.Robust())
    return (
        model,
        data,
        lambda p: series(p).mean(axis=0),
        lambda p: series(p).T @ kernel @ series(p) / N,
    )


def simulated(random, is_streamed):
    inner, terms = chain(random), chain(random)
    chosen = [OF_PATH[each] for each in random.permutation(len(OF_PATH))[:3]]

    def step(p, state, shock):
        state = p[0] * jnp.tanh(inner(state, p)) + p[1] * shock
        return state, state

    def contribution(window):
        return terms(window[0], START) * window[1] + window[0] ** 2

    def path(p, shocks):
        return jax.lax.scan(lambda *both: step(p, *both), jnp.zeros(3), shocks)[1]

    def statistics(y):
        if is_streamed:
            return jax.vmap(contribution)(jnp.stack([y[1:], y[:-1]], axis=1)).mean(axis=0)
        return jnp.array([y[:, 0].var(), *(each(y) for each in chosen)])

    shocks, data = (
        random.normal(size=(DRAWS, PERIODS, 3)),
        path(START, random.normal(size=(PERIODS, 3))),
    )

    def draws(p):
        return jax.vmap(lambda each: statistics(path(p, each)))(shocks)

    streamed = jgmm.Markov(step, np.zeros(3)), jgmm.Averages(contribution, lags=1)
    model = jgmm.SMM(*(streamed if is_streamed else (path, statistics)), START, shocks=shocks)
    return (
        model,
        np.asarray(data),
        lambda p: statistics(data) - draws(p).mean(axis=0),
        lambda p: (1 + 1 / DRAWS) * jnp.cov(draws(p).T),
    )


def numbers(fit):
    return {"theta": fit.params, "g": fit.moments, "G": fit.jacobian, "S": fit.moment_cov}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
@pytest.mark.parametrize("seed", range(18))
def test_every_route_gives_plain_jax(seed):
    random = np.random.default_rng(seed)
    model, data, g, s = of_rows(random) if seed % 3 == 0 else simulated(random, seed % 3 == 1)
    model = model.replace(solver=jgmm.GaussNewton())  # or a jagged model gets G from differences
    expected = jax.jit(lambda p: {"theta": p, "g": g(p), "G": jax.jacfwd(g)(p), "S": s(p)})

    def in_a_study():
        study = jgmm.fit_many(model, data[None], key=None, collect=numbers)
        return jax.tree.map(lambda each: each[0], study.collected)

    routes = [numbers(model.fit(data)), in_a_study()]
    with switches.without("rewrites"):
        routes += [numbers(model.fit(data)), *(in_a_study() for _ in range(seed >= 3))]
    routes += [numbers(model.estimate(data)) for _ in range(seed >= 3)]
    for found in routes:
        for name, value in expected(found["theta"]).items():
            assert_allclose(found[name], value, rtol=1e-8, atol=1e-11, err_msg=name)
