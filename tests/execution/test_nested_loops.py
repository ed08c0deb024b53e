"""A model that nests two while loops, as an adaptive integrator does, is computed as written."""

import jax.numpy as jnp
import numpy as np
from jax import lax

import jgmm

DATES = np.arange(1.0, 9)


def decay(rate, shocks):
    """Euler steps of half a year, with an inner loop that records the dates which were passed."""
    dates = jnp.asarray(DATES)

    def march(state):
        before, now, level, passed, path = state
        new = level - rate * level * (now - before)

        def record(inner):
            share = (dates[inner[0]] - before) / (now - before)
            return inner[0] + 1, inner[1].at[inner[0]].set(level + (new - level) * share)

        passed, path = lax.while_loop(
            lambda inner: (inner[0] < 8) & (dates[inner[0]] <= now), record, (passed, path)
        )
        return now, now + 0.5, new, passed, path

    first = 0.0, 0.5, 1.0, 0, jnp.zeros(8)
    return lax.while_loop(lambda state: state[0] < 8, march, first)[-1] + shocks


def exact_decay(rate):
    return (1 - rate / 2) ** (2 * DATES)


def test_the_exact_path_gives_back_its_rate():
    model = jgmm.SMM(decay, lambda path: path, 0.3, shocks=np.zeros((4, 8)))
    assert abs(model.fit_moments(exact_decay(0.2), cov=1e-6 * np.eye(8)).params - 0.2) < 1e-7
