"""Empirical likelihood and exponential tilting (Newey and Smith 2004).

The criterion is the largest mean of rho(l'g_i) over the multipliers l, with rho(v) = log(1 - v) or
1 - exp(v). With sampling weights, g_i is the weighted moment.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jgmm.core import steps
from jgmm.core.criteria import Evaluation, WeightedPoint, of_evaluations
from jgmm.core.implicit import solution
from jgmm.core.methods.stepped import Stepped
from jgmm.core.problem import Problem, rows_of
from jgmm.core.sampling import linearize, of_whitened
from jgmm.core.settings import Settings
from jgmm.core.steps import Search
from jgmm.covariance.covariance import LongRun, shortcuts_of
from jgmm.errors import NotApplicableError
from jgmm.execution.derivatives import value_and_slopes
from jgmm.execution.driver import select, while_loop, xp
from jgmm.execution.precision import epsilon
from jgmm.numerics.linalg import lengths, nonzero, whiten
from jgmm.solvers.criterion import Criterion, sum_of_squares
from jgmm.status import Status

if TYPE_CHECKING:
    from jgmm.problems.rows import RowProblem

# Both are judgements.
_MOST_NEWTON_STEPS = 100  # halvings included; they run out where no maximum exists
# Newton's method squares the decrement, so one step from below this gives the value in full.
_DECREMENT_POWER = 0.6


class Tilted(Stepped):
    """A member of the family is given by its function rho. It starts from the two-step estimate."""

    is_acronym = moves_weight = reads_each_row = has_probabilities = True

    def rho(self, index: Array, n: Array) -> tuple[Array, Array, Array]:
        """rho and minus its first two derivatives, in a sample of `n` rows."""
        raise NotImplementedError

    def check_settings(self, settings: Settings) -> None:
        super().check_settings(settings)
        is_robust = shortcuts_of(settings.covariance).adds_row_squares
        if not is_robust or settings.se_covariance is not None:
            raise NotApplicableError(
                f"method={self.name!r} assumes independent rows, so it takes only "
                'covariance=jgmm.Robust(). Use method="cue" with other covariances.'
            )

    def check_problem(self, problem: Problem) -> None:
        if problem.has_borrowed_error:
            raise NotApplicableError(
                f"method={self.name!r} cannot allow for the sampling error of an earlier estimate, "
                "which fixed_cov and after add to the covariance of the moments. Use "
                'method="two-step", "iterated" or "cue".'
            )

    def searches_on(self, problem: Problem) -> bool:
        return True

    def second_search(self, problem: Problem, found: Search) -> Search:
        moved = steps.moving_weight(problem, _criterion(rows_of(problem)), found)
        status = xp.where(moved.status == Status.NON_FINITE, Status.OUTSIDE_HULL, moved.status)
        return moved._replace(status=status.astype(xp.int32))

    def criterion(self, problem: Problem, whitener: Array) -> Criterion:
        return _criterion(rows_of(problem))

    def evaluated(self, problem: Problem, theta: Array) -> tuple[Array, Array | None, Array]:
        point = _measure(rows_of(problem), theta).point
        slopes = None if problem.settings.is_derivative_free else point.slopes
        return point.moments, slopes, point.long_run.matrix

    def differentiable(self, problem: Problem, found: Search) -> Search:
        rows = rows_of(problem)
        theta = solution(_gradient, rows, found.multipliers, found.last)
        dual = dual_near(rows, series := weighted_series(rows, theta), found.multipliers)
        slopes = value_and_slopes(under_probabilities(rows, dual).moments, theta)[1]
        point = tilted_point(rows, theta, series, dual, slopes)
        return found._replace(last=point, value=dual.value, multipliers=dual.multipliers)


class EmpiricalLikelihood(Tilted):
    name = "el"

    def rho(self, index: Array, n: Array) -> tuple[Array, Array, Array]:
        """Below 1 / n, which no solution reaches, the logarithm is a parabola (Owen 2001)."""
        inner = xp.where(1 - index < 1 / n, 1 - 1 / n, index)
        slope, beyond = 1 / (1 - inner), index - inner
        value = xp.log1p(-inner) - slope * beyond - (slope * beyond) ** 2 / 2
        return value, slope + slope**2 * beyond, slope**2


class ExponentialTilting(Tilted):
    name = "et"

    def rho(self, index: Array, n: Array) -> tuple[Array, Array, Array]:
        return -xp.expm1(index), xp.exp(index), xp.exp(index)


def _rho(problem: "RowProblem", index: Array) -> tuple[Array, Array, Array]:
    return cast(Tilted, problem.settings.method).rho(index, problem.n)


def _gradient(problem: "RowProblem", multipliers: Array, theta: Array) -> Array:
    def value(theta: Array) -> Array:
        return dual_near(problem, weighted_series(problem, theta), multipliers).value

    return jax.jacfwd(value)(theta)


class Dual(NamedTuple):
    """The inner problem, in the multipliers, at one value of them."""

    multipliers: Array
    value: Array
    tilts: Array  # each row's share times -rho'
    whitener: Array  # of the negative Hessian in the multipliers
    pull: Array  # the gradient in the multipliers, whitened

    @property
    def probabilities(self) -> Array:
        return self.tilts / self.tilts.sum()


def weighted_series(problem: "RowProblem", theta: Array) -> Array:
    weights = problem.sample.weights
    return problem.series(theta) * (1 if weights is None else weights)


def dual_at(problem: "RowProblem", series: Array, multipliers: Array) -> Dual:
    frequency = problem.sample.repeats
    shares = (1 if frequency is None else frequency) / problem.n
    value, first, second = _rho(problem, multipliers @ series)
    whitener = whiten((series * (shares * second)) @ series.T).matrix
    tilts = shares * first
    return Dual(multipliers, (shares * value).sum(), tilts, whitener, -whitener @ (series @ tilts))


def _solve_dual(problem: "RowProblem", series: Array) -> Dual:
    """Newton's method, with the length t halved until a step gains:

        l <- l - t (sum(rho''(l'g_i) g_i g_i'))^-1 sum(rho'(l'g_i) g_i).

    The value is NaN if zero lies outside the moments' convex hull.
    """

    def decrement(dual: Dual) -> Array:
        return dual.pull @ dual.pull / dual.tilts.sum()

    def advance(carry: Any) -> Any:
        _, count, length, dual = carry
        trial = dual_at(problem, series, dual.multipliers + length * dual.pull @ dual.whitener)
        is_close = decrement(dual) < epsilon(_DECREMENT_POWER)
        gains = ((trial.value > dual.value) | is_close) & xp.isfinite(trial.pull.sum())
        return is_close, count + 1, xp.where(gains, 1, length / 2), select(gains, trial, dual)

    origin = dual_at(problem, series, xp.zeros(len(series), series.dtype))
    found, _, _, dual = while_loop(
        lambda carry: (
            ~carry[0] & (carry[1] < _MOST_NEWTON_STEPS) & xp.isfinite(carry[3].pull.sum())
        ),
        advance,
        (np.False_, 0, xp.ones((), series.dtype), origin),
    )
    return dual._replace(value=xp.where(found, dual.value, np.nan))


def under_probabilities(problem: "RowProblem", dual: Dual) -> "RowProblem":
    weights = problem.sample.weights
    return problem.with_multipliers(
        problem.n * dual.probabilities * (1 if weights is None else weights)
    )


def tilted_point(
    problem: "RowProblem", theta: Array, series: Array, dual: Dual, slopes: Array
) -> WeightedPoint:
    """G and S are averaged under the implied probabilities, and g is not."""
    matrix = (series * dual.probabilities) @ series.T
    return WeightedPoint(
        theta, problem.moments(theta), slopes, whiten(matrix).matrix, LongRun.of(matrix)
    )


def _criterion(problem: "RowProblem") -> Criterion:
    return of_evaluations(
        problem, _value, _measure, of_whitened(problem, functools.partial(_residual, problem))
    )


def _residual(problem: "RowProblem", theta: Array) -> Array:
    """The whitened moments, stretched so that half their square is the criterion."""
    dual = _solve_dual(problem, weighted_series(problem, theta))
    whitened = dual.whitener @ problem.moments(theta)
    return whitened * xp.sqrt(2 * abs(dual.value)) / nonzero(lengths(whitened))


def _value(problem: "RowProblem", theta: Array) -> Array:
    return _solve_dual(problem, weighted_series(problem, theta)).value


def _measure(problem: "RowProblem", theta: Array) -> Evaluation:
    series = weighted_series(problem, theta)
    dual = _solve_dual(problem, series)
    slopes = linearize(under_probabilities(problem, dual), theta)[1]
    second = _rho(problem, dual.multipliers @ series)[2]
    frequency = problem.sample.repeats
    bent = second * (dual.multipliers @ series) * (1 if frequency is None else frequency)
    # With these in place of g and G, the solver's gradient is that of the criterion.
    local = sum_of_squares(-series @ bent / problem.n, slopes * dual.tilts.sum(), dual.whitener)
    point = tilted_point(problem, theta, series, dual, slopes)
    return Evaluation(point, local._replace(value=dual.value), dual.multipliers)


def dual_near(problem: "RowProblem", series: Array, multipliers: Array) -> Dual:
    """One Newton step from the solution, which changes no value but gives the derivatives."""
    dual = dual_at(problem, series, multipliers)
    return dual_at(problem, series, multipliers + dual.pull @ dual.whitener)
