"""A penalty, as further moments that have a fixed weight and no sampling error.

n g'Wg + r'r is n times the criterion of the moments (g, r / sqrt(n)) under the weight diag(W, I).
The search and the conclusion both work on those. With R the Jacobian of r, the bread of the
sandwich then comes out as (G'WG + R'R / n)^-1 G'W.
"""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.core.problem import Problem
from jgmm.core.views.view import View
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree
from jgmm.numerics.linalg import Whitening

if TYPE_CHECKING:
    from jgmm.core.criteria import WeightedPoint
    from jgmm.problems.doubts.blindness import Blindness
    from jgmm.problems.rows import RowProblem


@pytree
class Penalized(View):
    """Its S is diag(S, I), whose inverse has the right weight for the penalty."""

    @property
    def penalty_count(self) -> int:
        return self.inner.penalty.count

    @property
    def _count(self) -> int:
        return len(self.inner.names)

    def _padded(self, array: Array, axes: int = 1) -> Array:
        """With zeros for the penalty, on so many of the last axes."""
        return xp.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, self.penalty_count)] * axes)

    def own_matrix(self, matrix: Array) -> Array:
        return widened(matrix, self.penalty_count)

    def inner_moments(self, theta: Array, moments: Array) -> Array:
        return moments[: self._count]

    def _joined(self, own: Array, penalty: Array) -> Array:
        return xp.concatenate([own, (penalty / self.n**0.5).astype(own.dtype)], axis=-1)

    def moments(self, theta: Array) -> Array:
        return self._joined(self.inner.moments(theta), self.inner.penalty.at(self.space, theta))

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        moments, slopes = self.inner.linearize(theta)
        values, changes = self.inner.penalty.linearized(self.space, theta)
        return self._joined(moments, values), self._joined(slopes, changes)

    def spread(self, theta: Array, moments: Array) -> Array:
        own = self.inner.spread(theta, moments[: self._count])
        return xp.concatenate([own, xp.ones(self.penalty_count, own.dtype)])

    def weight_from(self, matrix: Array, theta: Array) -> Whitening:
        found = self.inner.weight_from(matrix[: self._count, : self._count], theta)
        return found._replace(matrix=self.own_matrix(found.matrix))

    def covariance_slopes(self, theta: Array) -> Array:
        return self._padded(self.inner.covariance_slopes(theta), 2)

    def slopes_along(self, theta: Array, direction: Array) -> Array:
        return self._padded(self.inner.slopes_along(theta, direction[: self._count]))

    def shared_slopes(self, theta: Array, direction: Array, bandwidth: Array | None) -> Array:
        return self._padded(self.inner.shared_slopes(theta, direction[: self._count], bandwidth))

    def for_errors(self) -> Self:
        inner = self.inner.for_errors()
        return self.replace(inner=inner, settings=inner.settings)

    def thinned(self) -> Self | None:
        inner = self.inner.thinned()
        return None if inner is None else self.replace(inner=inner)

    def blindness(
        self, point: "WeightedPoint", bread: Array, errors_cov: Array, is_flat: Array
    ) -> "Blindness | None":
        own = slice(self._count)
        point = without_penalty(point, self._count)
        return self.inner.blindness(point, bread[:, own], errors_cov[own, own], is_flat)

    @property
    def by_rows(self) -> "RowProblem | None":
        return self.inner.by_rows

    @property
    def small_sample_factor(self) -> Any:
        return self.inner.small_sample_factor


def widened(matrix: Array, count: int) -> Array:
    """The matrix, followed on its diagonal by an identity of `count` rows."""
    rows, columns = matrix.shape
    corner = np.zeros((rows, count), matrix.dtype), np.zeros((count, columns), matrix.dtype)
    return xp.block([[matrix, corner[0]], [corner[1], np.eye(count, dtype=matrix.dtype)]])


def with_penalty(problem: Problem) -> Problem:
    """The problem that the algorithm solves, which is the prepared one if it has no penalty."""
    if problem.penalty is None:
        return problem
    count, target = problem.penalty.count, problem.target
    root, natural = (
        None if each is None else widened(each, count)
        for each in (problem.root, problem.natural_whitener)
    )
    return Penalized.around(
        problem,
        names=(*problem.names, *(f"penalty[{place}]" for place in range(count))),
        root=root,
        natural_whitener=natural,
        target=None if target is None else xp.concatenate([target, np.zeros(count, real())]),
        penalty=None,
    )


def without_penalty(point: "WeightedPoint", count: int) -> "WeightedPoint":
    """The part of a point that belongs to the model's own `count` moments."""
    if len(point.moments) == count:
        return point
    own = slice(count)
    return point._replace(
        moments=point.moments[own],
        slopes=point.slopes[:, own],
        whitener=point.whitener[own, own],
        long_run=point.long_run._replace(matrix=point.long_run.matrix[own, own]),
    )


def penalty_set_apart(outcome: Outcome, count: int) -> Outcome:
    """An outcome in the model's own `count` moments, which keeps the penalty's slopes."""
    own = slice(count)
    return outcome._replace(
        moments=outcome.moments[own],
        slopes=outcome.slopes[:, own],
        penalty_slopes=outcome.slopes[:, count:],
        whitener=outcome.whitener[own, own],
        moment_cov=outcome.moment_cov[own, own],
        errors_cov=outcome.errors_cov[own, own],
        multipliers=outcome.multipliers[own],
        target=None if outcome.target is None else outcome.target[own],
        loadings=None if outcome.loadings is None else outcome.loadings[:, own],
    )
