"""A problem with only some of its moments, in arrays of unchanged shape.

A moment that is left out becomes the constant zero, with variance one and no correlations. So one
compiled program serves every subset. It needs the optimal weighting.
"""

import numpy as np
from jax import Array

from jgmm.core.problem import Problem
from jgmm.core.views.view import View
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import pytree
from jgmm.numerics.linalg import inverse, whiten


@pytree
class Subset(View):
    is_kept: Array

    def own_matrix(self, matrix: Array) -> Array:
        return _block(matrix, self.is_kept)

    def inner_moments(self, theta: Array, moments: Array) -> Array:
        """What S is centred on matters only in the rows that are kept."""
        return moments

    def moments(self, theta: Array) -> Array:
        return xp.where(self.is_kept, self.inner.moments(theta), 0)

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        moments, slopes = self.inner.linearize(theta)
        return xp.where(self.is_kept, moments, 0), xp.where(self.is_kept, slopes, 0)

    def spread(self, theta: Array, moments: Array) -> Array:
        return xp.where(self.is_kept, self.inner.spread(theta, moments), 1)

    def shared_slopes(self, theta: Array, direction: Array, bandwidth: Array | None) -> Array:
        return xp.where(self.is_kept, self.inner.shared_slopes(theta, direction, bandwidth), 0)


def _block(matrix: Array, is_kept: Array) -> Array:
    return xp.where(is_kept & is_kept[:, None], matrix, np.eye(len(matrix), dtype=matrix.dtype))


def subset_of(problem: Problem, is_kept: Array) -> Subset:
    """The first weight of 2SLS becomes that of the instruments which are kept."""
    if (natural := problem.natural_whitener) is not None:
        root = inverse(natural)
        natural = whiten(_block(root @ root.T, is_kept)).matrix
    return Subset.around(problem, is_kept=is_kept, natural_whitener=natural)
