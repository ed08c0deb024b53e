"""The weight that the user's own function makes of S."""

import jax
from jax import Array

from jgmm.core.problem import Problem
from jgmm.core.weightings.weighting import Weighting
from jgmm.execution.driver import xp
from jgmm.execution.precision import epsilon
from jgmm.execution.pytrees import is_traced
from jgmm.numerics.linalg import Whitening, nonzero

# An eigenvalue of the scaled W may fall below zero by this power of epsilon, times the largest, as
# rounding; a judgement.
_ROUNDING_POWER = 0.5
_ORDERS = 2  # of the root's derivatives that are exact


class FromFunction(Weighting):
    """The function may capture arrays, so the problem holds it, as `weight_function`."""

    name, regularizes = "from your function", True
    failure = (
        "The weighting function gave no usable weighting matrix. It must return a finite, positive "
        "semi-definite matrix for this covariance of the moments, which may be singular."
    )

    def whitening(self, problem: Problem, matrix: Array, theta: Array) -> Whitening:
        return root_of_weight(problem.weight_function(matrix))


def root_of_weight(weight: Array) -> Whitening:
    """A root of a W that may be singular. Only the symmetric part of W enters g'Wg.

    Eigenvectors have no derivative where eigenvalues repeat, so they are held fixed. Newton steps
    on R R = W then leave the root R as it is, and each gives it one more order of derivatives.
    """
    is_finite = xp.isfinite(weight).all()
    weight = xp.where(is_finite, (weight + weight.T) / 2, xp.eye(len(weight), dtype=weight.dtype))
    known = jax.lax.stop_gradient(weight) if is_traced(weight) else weight
    # A diagonal entry that is only rounding, as where a moment gets no weight, sets no scale.
    sizes, reach = abs(xp.diagonal(known)), abs(known).max(axis=1)
    sizes = xp.sqrt(nonzero(xp.maximum(sizes, reach * (reach / nonzero(reach.max())))))
    values, vectors = xp.linalg.eigh(known / sizes / sizes[:, None])
    is_null = values <= len(values) * epsilon() * values[-1]
    roots = xp.sqrt(xp.where(is_null, 0, values))
    root, sums = xp.diag(roots), roots + roots[:, None]
    turned = vectors.T @ (weight / sizes / sizes[:, None]) @ vectors
    for _ in range(_ORDERS):
        root = root + xp.where(sums > 0, (turned - root @ root) / nonzero(sums), 0)
    exists = is_finite & (values[-1] > 0) & (values[0] >= -epsilon(_ROUNDING_POWER) * values[-1])
    return Whitening(root @ vectors.T * sizes, exists.astype(weight.dtype))
