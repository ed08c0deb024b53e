"""Solve a small linear system one number at a time, so that many systems can run side by side."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.jit  # so that JAX batches and differentiates it once for each size
def solve(matrix: Array, sides: Array) -> Array:
    """`jnp.linalg.solve` of one matrix, by Gaussian elimination with partial pivoting.

    A singular matrix gives NaN or infinity, as it does in LAPACK.
    """
    size = len(matrix)
    entries = lax.unstack(matrix.reshape(-1))
    rows = [[*entries[i * size : (i + 1) * size], x] for i, x in enumerate(lax.unstack(sides))]
    for k, top in enumerate(rows):
        for row in rows[k + 1 :]:
            is_larger = lax.abs(row[k]) > lax.abs(top[k])
            for j in range(k, size + 1):
                first, second = top[j], row[j]
                top[j] = lax.select(is_larger, second, first)
                row[j] = lax.select(is_larger, first, second)
        pivot = jnp.where(top[k] == 0, 1, top[k])  # then the column below it is zero already
        for row in rows[k + 1 :]:
            factor = lax.div(row[k], pivot)
            for j in range(k + 1, size + 1):
                row[j] = lax.sub(row[j], lax.mul(factor, top[j]))
    for k in reversed(range(size)):
        rows[k][-1] = lax.div(rows[k][-1], rows[k][k])
        for row in rows[:k]:
            row[-1] = lax.sub(row[-1], lax.mul(row[k], rows[k][-1]))
    return jnp.stack([row[-1] for row in rows])
