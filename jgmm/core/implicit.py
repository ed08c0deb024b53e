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

from jgmm.core import criteria
from jgmm.core.criteria import WeightedPoint
from jgmm.core.methods import k_class, tilting
from jgmm.core.problem import Problem
from jgmm.core.steps import Search
from jgmm.core.weights import reweighted, stated_whitener, weight_from
from jgmm.errors import NotApplicableError
from jgmm.execution.derivatives import sparse_jvp, value_and_slopes
from jgmm.execution.driver import each, xp
from jgmm.execution.precision import rank_tolerance
from jgmm.numerics.linalg import orthogonalize
from jgmm.problems.rows import RowProblem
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


def _solution(
    conditions: Conditions, problem: Problem, given: Array, point: WeightedPoint
) -> Array:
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


def _zero_moments(problem: Problem, mapping: Array, theta: Array) -> Array:
    return mapping @ problem.moments(theta)


def _fixed_weight(problem: Problem, whitener: Array, theta: Array) -> Array:
    return sum_of_squares(*value_and_slopes(problem.moments, theta), whitener).gradient


def _iterated(problem: Problem, _: Array, theta: Array) -> Array:
    matrix = problem.covariance(theta, problem.moments(theta)).matrix
    return _fixed_weight(problem, weight_from(problem.settings, matrix).matrix, theta)


def _continuously_updated(problem: Problem, _: Array, theta: Array) -> Array:
    return jax.jacfwd(criteria.continuously_updated(problem).value)(theta)


def _tilted(problem: RowProblem, multipliers: Array, theta: Array) -> Array:
    def value(theta: Array) -> Array:
        return tilting.dual_near(
            problem, tilting.weighted_series(problem, theta), multipliers
        ).value

    return jax.jacfwd(value)(theta)


def _point_at(problem: Problem, theta: Array, whitener: Array) -> WeightedPoint:
    moments, slopes = value_and_slopes(problem.moments, theta)
    return WeightedPoint(theta, moments, slopes, whitener, problem.covariance(theta, moments))


def differentiable(problem: Problem, found: Search) -> Search:
    """The search of a prepared problem, with the same values and the right derivatives."""
    settings, last = problem.settings, found.last
    if settings.is_derivative_free:
        raise NotApplicableError(
            "A DerivativeFree fit cannot be differentiated. Smooth the moments and use GaussNewton."
        )
    if settings.is_k_class and isinstance(problem, RowProblem):  # a closed form
        return k_class.search(problem, found)
    if settings.is_tilted and isinstance(problem, RowProblem):
        theta = _solution(_tilted, problem, found.multipliers, last)
        series = tilting.weighted_series(problem, theta)
        dual = tilting.dual_near(problem, series, found.multipliers)
        slopes = value_and_slopes(tilting.under_probabilities(problem, dual).moments, theta)[1]
        point = tilting.tilted_point(problem, theta, series, dual, slopes)
        return found._replace(last=point, value=dual.value, multipliers=dual.multipliers)
    if problem.is_likelihood or (problem.is_just_identified and not problem.space.bounded):
        mapping = last.slopes @ last.whitener.T @ last.whitener
        if problem.is_likelihood:
            mapping = xp.eye(len(mapping))
        point = _point_at(problem, _solution(_zero_moments, problem, mapping, last), last.whitener)
        if problem.is_likelihood or not settings.is_one_step:
            point = reweighted(settings, point)
        return found._replace(first=point, last=point)
    if settings.method in ("iterated", "cue"):
        conditions = _iterated if settings.method == "iterated" else _continuously_updated
        theta = _solution(conditions, problem, last.whitener, last)
        return found._replace(last=reweighted(settings, _point_at(problem, theta, last.whitener)))
    whitener = stated_whitener(problem)
    first = last = _point_at(
        problem, _solution(_fixed_weight, problem, whitener, found.first), whitener
    )
    if settings.method == "two-step":
        whitener = reweighted(settings, first).whitener
        last = _point_at(problem, _solution(_fixed_weight, problem, whitener, found.last), whitener)
    return found._replace(first=first, last=last)
