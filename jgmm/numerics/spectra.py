"""An extreme eigenvalue of a small matrix, without the eigendecomposition that devices lack."""

import numpy as np
from jax import Array

from jgmm.execution.driver import diagonal, repeat, xp
from jgmm.execution.precision import rounding_margin
from jgmm.numerics.linalg import lengths, whiten

_SQUARINGS = 40  # which part two eigenvalues that differ in their eleventh digit


def least_direction(matrix: Array) -> tuple[Array, Array]:
    """The least eigenvalue and its unit vector, for eigenvalues between zero and one."""
    root = whiten(matrix + rounding_margin() * np.eye(len(matrix), dtype=matrix.dtype)).matrix

    def squared(_: Array, power: Array) -> Array:
        power = power / diagonal(power).sum()
        return power @ power

    power = repeat(_SQUARINGS, squared, root.T @ root)
    vector = power[xp.argmax(diagonal(power))]
    vector = vector / lengths(vector)
    return xp.maximum(vector @ matrix @ vector, 0), vector
