"""The derivative of an estimate, by the implicit function theorem on its first-order conditions.

If F(theta, a) = 0 at the estimate, where a is the data or any other input, then

    dtheta = -(dF/dtheta')^-1 (dF/da') da.

F is g for a root, G'Wg for a fixed or iterated weight, and the criterion's gradient otherwise. So
the solver's loop is never differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jgmm.core.criteria import WeightedPoint
from jgmm.core.problem import Problem
from jgmm.execution.derivatives import sparse_jvp, value_and_slopes
from jgmm.execution.driver import each, xp
from jgmm.execution.precision import rank_tolerance
from jgmm.numerics.linalg import orthogonalize
from jgmm.solvers.criterion import sum_of_squares

# The problem, one more array, and theta, to a vector that is zero at the estimate.
Conditions = Callable[[Any, Array, Array], Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(
    conditions: Conditions, problem: Problem, given: Array, theta: Array, axes: Array
) -> Array:
    return theta


def _root_jvp(conditions: Conditions, primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, given, _, axes = primals
    theta = _root(conditions, *primals)

    def projected(problem: Problem, given: Array, theta: Array) -> Array:
        return axes @ conditions(problem, given, theta)

    def along(axis: Array) -> Array:
        return jax.jvp(functools.partial(projected, problem, given), (theta,), (axis,))[1]

    idle = xp.diag(xp.all(axes == 0, axis=1).astype(theta.dtype))
    response = -xp.linalg.inv(each(along, axes) + idle) @ axes
    change = sparse_jvp(lambda *both: projected(*both, theta), primals[:2], tangents[:2])[1]  # type: ignore[call-arg]
    return theta, change @ response


_root.defjvp(_root_jvp, symbolic_zeros=True)


def solution(conditions: Conditions, problem: Problem, given: Array, point: WeightedPoint) -> Array:
    """`point.theta` as a function of `problem` and `given`. A parameter on a bound stays there."""
    local, box = sum_of_squares(point.moments, point.slopes, point.whitener), problem.box
    slopes = local.slopes
    if box is not None:
        slopes = xp.where(
            ((point.theta <= box.lower) | (point.theta >= box.upper))[:, None], 0, slopes
        )
    # Along these axes the Hessian is near the identity, however the parameters are scaled.
    axes = orthogonalize(slopes, local.residual, local.sizes, rank_tolerance()).combinations
    return _root(conditions, problem, given, point.theta, axes)


def point_at(problem: Problem, theta: Array, whitener: Array) -> WeightedPoint:
    """With a g, a G and an S that can themselves be differentiated."""
    moments, slopes = value_and_slopes(problem.moments, theta)
    return WeightedPoint(theta, moments, slopes, whitener, problem.covariance(theta, moments))


def _zero_moments(problem: Problem, mapping: Array, theta: Array) -> Array:
    return mapping @ problem.moments(theta)


def root_of_moments(problem: Problem, last: WeightedPoint, mapping: Array) -> WeightedPoint:
    """The last point as the solution of `mapping @ g = 0`."""
    return point_at(problem, solution(_zero_moments, problem, mapping, last), last.whitener)
