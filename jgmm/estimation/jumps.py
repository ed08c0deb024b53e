"""Detect moments whose automatic derivative is wrong because they jump.

Over a wide interval, the change in a continuous g is the integral of its derivative, kinks or not.
Jumps add to the change and not to the integral.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgmm.estimation.differences import standard_noise, wide_differences
from jgmm.estimation.problem import Problem
from jgmm.numerics.compilation import compiled

_NODES = 32
_WIDTH = 4.0  # in standard errors of the moments, to each side


@compiled
def find_jumps(problem: Problem, theta: Array) -> Array:
    """For each parameter and moment, whether the derivative misses part of the change."""
    problem = problem.prepared()
    both = jnp.stack([theta, problem.space.start])
    here, first = lax.map(lambda at: standard_noise(problem, at, problem.moments(at)), both)
    noise = jnp.fmax(here, 1e-6 * first)  # a moment that has died away is all rounding
    lower, upper, changes = wide_differences(problem, theta, noise, _WIDTH)
    shares = jnp.clip(jnp.linspace(0, 1, _NODES + 1), 1e-6, 1 - 1e-6)

    def along(entry: tuple[Array, ...]) -> Array:
        direction, low, high, change = entry

        def slope(share: Array) -> Array:
            point = jnp.where(direction > 0, low + share * (high - low), theta)
            return jax.jvp(problem.moments, (point,), (direction,))[1]

        pieces = lax.map(slope, shares) * (high - low) / _NODES
        integral = jnp.trapezoid(pieces, axis=0)
        quadrature_error = jnp.abs(jnp.diff(pieces, axis=0)).sum(axis=0)
        slack = 0.02 * jnp.abs(pieces).sum(axis=0) + 0.1 * noise
        return (jnp.abs(change - integral) > quadrature_error + slack) & (noise > 0)

    return lax.map(along, (jnp.eye(len(theta), dtype=theta.dtype), lower, upper, changes))
