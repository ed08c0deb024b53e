"""The design of Altonji and Segal (1996): ten independent samples, which all have the variance 1.

A sample whose variance comes out low also seems precise, so the optimal weight favours it and the
estimate is too small. That bias lies in the diagonal of S, which `Shrunk` keeps. Shrinking S
towards a multiple of the identity makes the weights more equal, and reduces it.
"""

import jax
import jax.numpy as jnp

import jgmm

jgmm.set_precision("float64")

SAMPLES, ROWS, TRUTH = 10, 50, {"variance": 1.0}


def dgp(key):
    x = jax.random.exponential(key, (ROWS, SAMPLES))
    squares = (x - x.mean(axis=0)) ** 2 * ROWS / (ROWS - 1)
    return squares.mean(axis=0), jnp.cov(squares.T) / ROWS


def towards_equal(s):
    return jnp.linalg.inv(0.2 * s + 0.8 * jnp.trace(s) / SAMPLES * jnp.eye(SAMPLES))


optimal = jgmm.MinimumDistance(lambda p: jnp.full(SAMPLES, p["variance"]), TRUTH)
models = {
    "optimal": optimal,
    "shrunk": optimal.replace(weighting=jgmm.Shrunk(0.8)),
    "towards equal": optimal.replace(weighting=towards_equal),
    "equal": optimal.replace(method="one-step"),
}
studies = jgmm.monte_carlo(models, dgp, truth=TRUTH, replications=2000)
print(studies.table(["bias", "rmse", "coverage"], rows="model"))
