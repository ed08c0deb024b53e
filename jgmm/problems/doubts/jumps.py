"""Detect moments whose automatic derivative misleads, because they jump or are jagged.

Over a wide interval, the change in a continuous g is the integral of its derivative, kinks or not.
Jumps add to the change and not to the integral. A jagged g, such as a simulated median, is
continuous, but its derivative scatters about the slope of its trend.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.core.sampling import positive_errors
from jgmm.execution import journal
from jgmm.execution.driver import diagonal, hosting, while_loop, xp
from jgmm.execution.precision import epsilon, real
from jgmm.numerics.linalg import lengths
from jgmm.numerics.slopes import uneven_shares
from jgmm.problems.base import ModelProblem
from jgmm.solvers.criterion import clip, inward_step, typical_size

# Every number here is a judgement. First, those of the integral.
_NODES, _FEW_NODES = 32, 4  # intervals of the trapezoid rule
_WIDTH = 4.0  # in standard errors of the moments, to each side
_INSET = 1e-6  # of the end nodes, since g may have no derivative on a bound
_SLACK_SHARE, _SLACK_ERRORS = 0.02, 0.1  # the miss that is no jump: of g's travel, and in errors
_CLEAR = 1 / 4  # the share of that slack within which a few nodes are enough
_LEAST_ERROR = 1e-6  # of a moment, as a share of its error at the start
_SCREEN_MISS = 0.04  # in standard errors; a smooth g misses Simpson's rule by far less
_SCATTER = 0.1  # of the derivative about its trend, beyond which standard errors suffer

# The one difference that is taken of every simulated model.
_CHECK_SHARE, _CHECK_MISS = 1 / 4, 0.05  # of the screening step, and of the change that G predicts
# If that fails, the slope of a polynomial through five points to one side must agree more closely.
_FOURTH_ORDER, _CURVED_MISS = np.array([-25, 48, -36, 16, -3]) / 12, 0.01

# The search for its interval.
_FIRST_WIDTH, _WIDEST = 0.1, 10  # in sizes of the parameter
_ROUNDS, _LATE_ROUNDS, _LATE_POWER = 8, 3, 0.5  # the last few take this power of their factor
_MOST_FACTOR, _RETREAT = 16, 0.25  # on the width: in one round, and after a NaN
_NEAR_ENOUGH = 0.2  # the relative miss of the width at which it ends

# The glance that needs no derivative.
_GLANCES = (0.02, 0.08)  # shares of each parameter's size
_TINY_POWER = 0.3  # the share of a glance over which a local slope is taken: 2e-5 in float64
_MOST_BEND = 1 / 4  # of the change; with more, a parabola is no guide to the slopes
_BEND_SLACK = 1 / 2  # the share of the bend by which smooth slopes may miss that parabola
_LEAST_JAGS, _LEAST_STAIRS = 0.1, 1e-3  # the change, in standard errors, that counts as evidence


class Findings(NamedTuple):
    jumps: np.ndarray  # for each parameter and moment
    is_jagged: np.ndarray  # for each parameter

    @property
    def is_rough(self) -> bool:
        return bool(self.jumps.any() or self.is_jagged.any())


def _errors(problem: ModelProblem, theta: Array, moments: Array) -> Any:
    matrix = journal.watched(problem.rough_covariance, 0)(theta, moments)
    return np.sqrt(abs(np.diagonal(matrix)) / problem.n)


@hosting()
def is_plainly_rough(problem: ModelProblem, theta: Array) -> bool:
    """From a few values near `theta`: whether some moment moves, but not along its own slopes.

    This needs no derivative, so it spares compiling one that is of no use. It clears no model.
    """
    moments = journal.side_by_side(problem.moments, 0, problem.at_each)
    tiny = epsilon(_TINY_POWER)
    places = np.add.outer([0, 0.5, 1], [0, tiny]).astype(real()).reshape(-1, 1)
    for index, share in enumerate(_GLANCES):
        # The second goes another way, since a common scale or shift may well be smooth.
        step = share * uneven_shares(len(theta)) * typical_size(theta)
        step = step * (-1) ** (index * np.arange(len(theta), dtype=real()))
        is_inside = clip(theta + step, problem.box) == theta + step
        step = np.where(is_inside, step, inward_step(theta, problem.box, abs(step)))
        values = moments(theta + places * step)
        (first, middle, last), slopes = values[::2], (values[1::2] - values[::2]) / tiny
        change, bend = last - first, first - 2 * middle + last
        scatter = np.median(abs(slopes - change - np.array([[-2], [0], [2]]) * bend), axis=0)
        is_straight = abs(bend) < abs(change) * _MOST_BEND
        is_off = is_straight & (scatter > _SCATTER * abs(change) + abs(bend) * _BEND_SLACK)
        is_stairs = ~slopes.any(axis=0) & (first != middle) & (middle != last)
        if (is_off | is_stairs).any():
            size = abs(change) / positive_errors(problem, _errors(problem, theta, first))
            if (is_off & (size > _LEAST_JAGS) | is_stairs & (size > _LEAST_STAIRS)).any():
                return True
    return False


@hosting()
def examine(problem: ModelProblem, theta: Array, names_all: bool) -> Findings:
    """Look for jumps and jagged moments near `theta`. Unless it `names_all`, one is enough."""
    linearize = journal.watched(problem.linearize, (0, 0))
    moments, slopes = linearize(theta)
    errors = _errors(problem, theta, moments)
    found = Findings(np.zeros(slopes.shape, bool), np.zeros(len(theta), bool))
    if _is_plainly_smooth(
        problem, linearize, theta, moments, slopes, positive_errors(problem, errors)
    ):
        return found
    if not names_all and is_plainly_rough(problem, theta):
        return found._replace(is_jagged=~found.is_jagged)
    values, start = journal.watched(problem.moments, 0), problem.space.start
    # A moment that has died away is all rounding.
    least = _LEAST_ERROR * _errors(problem, start, values(start))
    errors = positive_errors(problem, np.fmax(errors, least))

    def along(place: int) -> tuple[Any, Any]:
        low, high, change = _wide_interval(problem, values, theta, place, errors)
        for nodes in (_FEW_NODES, _NODES):  # a few nodes clear most smooth models
            points, shares = np.tile(theta, (nodes + 1, 1)), np.linspace(0, 1, nodes + 1)
            points[:, place] = low + shares.clip(_INSET, 1 - _INSET) * (high - low)
            pieces = np.array([linearize(at)[1][place] for at in points]) * (high - low) / nodes
            miss = abs(change - np.trapezoid(pieces, axis=0))
            slack = _SLACK_SHARE * abs(pieces).sum(axis=0) + _SLACK_ERRORS * errors
            if (miss <= slack * _CLEAR).all():
                break
        is_jagged = nodes == _NODES and _is_jagged(pieces, errors)
        return miss > _quadrature_error(pieces) + slack, is_jagged

    for place in range(len(theta)):
        if names_all or not found.is_rough:
            found.jumps[place], found.is_jagged[place] = along(place)
    return found


def _quadrature_error(pieces: Array) -> Array:
    return abs(xp.diff(pieces, axis=0)).sum(axis=0)


def _is_jagged(pieces: Array, errors: Array) -> Array:
    # The third difference of independent noise is about three times that noise, at the median.
    scatter = xp.median(lengths(xp.diff(pieces, 3, axis=0) / errors)) / 3
    return scatter > _SCATTER * lengths(pieces / errors).mean()


def _screening_step(slopes: Array, errors: Array) -> Array:
    """One in which every parameter moves."""
    return _WIDTH / 2 * uneven_shares(len(slopes)) / lengths(slopes / errors)


def _screening_slack(count: int, errors: Array) -> Array:
    return _SCREEN_MISS / count**0.5 * errors


def _cubic_miss(values: Any, changes: Any) -> Array:
    """From g and G s at theta - s, theta and theta + s. With - and + for the ends, a cubic obeys

    g+ - g- = (G- + 4 G + G+) s / 3, which is Simpson's rule, and
    g+ + g- - 2 g = (G+ - G-) s / 2.
    """
    (low, middle, high), (before, here, after) = values, changes
    odd = high - low - (before + 4 * here + after) / 3
    return abs(odd) + abs(high + low - 2 * middle - (after - before) / 2)


def _is_plainly_smooth(
    problem: ModelProblem,
    linearize: Callable[[Array], Any],
    theta: Array,
    moments: Array,
    slopes: Array,
    errors: Array,
) -> bool:
    step = _screening_step(slopes, errors)
    ends = np.stack([theta - step, theta + step]).astype(real())
    if not (np.isfinite(ends) & (clip(cast(Any, ends), problem.box) == ends)).all():
        return False
    (low, low_slopes), (high, high_slopes) = map(linearize, ends)
    miss = _cubic_miss((low, moments, high), [step @ x for x in (low_slopes, slopes, high_slopes)])
    return bool((miss <= _screening_slack(len(theta), errors)).all())


def _errors_at(problem: ModelProblem, outcome: Outcome) -> Array:
    return positive_errors(problem, xp.sqrt(abs(diagonal(outcome.moment_cov)) / problem.n))


def is_at_odds(
    problem: ModelProblem, outcome: Outcome, moments: Callable[[Array], Any], slopes: Array
) -> Any:
    """Whether G misses a central difference of `moments` over about a standard error.

    No trace tells that: a narrow smoothing or a nested fit can be as rough as a jump. Curvature or
    a bound can also cause the miss, so a difference of the fourth order then gets the last word.
    """
    theta, errors = problem.space.free_in(outcome.values), _errors_at(problem, outcome)
    step = _CHECK_SHARE * _screening_step(slopes, errors)
    step = xp.where(xp.isfinite(step), step, 0)
    low, high = (clip(theta + side * step, problem.box) for side in (-1, 1))
    # Its points are as far apart as the nodes of `examine`, which draw closer in a narrow box.
    spacing = inward_step(theta, problem.box, step * _NODES / 4) / (_NODES / 2)
    points = xp.stack([low, high, *(theta + k * spacing for k in range(len(_FOURTH_ORDER)))])
    across, along = (each @ slopes / errors for each in (high - low, spacing))

    def is_near(values: Array) -> Array:
        return lengths(values[1] - values[0] - across) < _CHECK_MISS * lengths(across)

    def advance(carry: Any) -> Any:  # a loop, so that g is compiled once
        count, values = carry
        is_here = (np.arange(len(points)) == count)[:, None]
        return count + 1, xp.where(is_here, moments(points[count]) / errors, values)

    blank = xp.full((len(points), len(errors)), np.nan, real())
    values = while_loop(lambda x: (x[0] < len(points)) & ~is_near(x[1]), advance, (0, blank))[1]
    miss = (_FOURTH_ORDER.astype(real())[:, None] * values[2:]).sum(axis=0) - along
    trend = (values[-1] - values[2]) / (len(_FOURTH_ORDER) - 1)
    return ~(is_near(values) | (lengths(miss) < _CURVED_MISS * lengths(trend))) | (step == 0).any()


@hosting()
def agrees_with_differences(problem: ModelProblem, outcome: Outcome) -> bool:
    """The opposite, on the host. A part of the draws is rougher than all, so it can clear them."""

    def agrees(some: ModelProblem) -> bool:
        linearize = journal.watched(some.linearize, (0, 0))  # which is compiled already
        theta = some.space.free_in(outcome.values)
        slopes = outcome.slopes if some is problem else linearize(theta)[1]
        return not is_at_odds(some, outcome, lambda at: linearize(at)[0], slopes)

    return any(map(agrees, filter(None, [problem.thinned(), problem])))


def is_suspect(problem: ModelProblem, outcome: Outcome) -> Any:
    """For the device: whether `examine` might find something. It looks along one line only.

    Three points clear a smooth g. The others are taken only if those fail, and clear kinks.
    """
    theta = problem.space.free_in(outcome.values)
    errors = _errors_at(problem, outcome)
    step, slack = _screening_step(outcome.slopes, errors), _screening_slack(len(theta), errors)
    low, high = (clip(theta + side * step, problem.box) for side in (-1, 1))
    low, span = low + _INSET * (high - low), (1 - 2 * _INSET) * (high - low)
    three = np.array([0, _NODES // 2, _NODES])
    order = xp.asarray([*three, *np.setdiff1d(range(_NODES), three)])

    def is_smooth(values: Array, changes: Array) -> Array:
        return (_cubic_miss(values[three], changes[three] / 2) <= slack).all()

    def advance(carry: Any) -> Any:
        count, values, changes = carry
        moments, slopes = problem.linearize(low + span * order[count].astype(real()) / _NODES)
        if problem.basis is not None:
            moments, slopes = problem.basis.unmix @ moments, slopes @ problem.basis.unmix.T
        is_here = (np.arange(_NODES + 1) == order[count])[:, None]
        return (
            count + 1,
            xp.where(is_here, moments, values),
            xp.where(is_here, span @ slopes, changes),
        )

    blank = xp.full((_NODES + 1, len(errors)), np.nan, real())
    count, values, changes = while_loop(
        lambda carry: (carry[0] <= _NODES) & ~is_smooth(*carry[1:]), advance, (0, blank, blank)
    )
    pieces = changes / _NODES
    miss = abs(values[-1] - values[0] - xp.trapezoid(pieces, axis=0))
    is_clear = (miss <= _quadrature_error(pieces) + slack).all() & ~_is_jagged(pieces, errors)
    return (count > _NODES) & ~is_clear


def _wide_interval(
    problem: ModelProblem, values: Any, theta: Array, place: int, errors: Array
) -> Any:
    """Two values of one parameter between which g moves by several errors, and that move."""
    direction = np.eye(len(theta), dtype=real())[place]
    width: Any = _FIRST_WIDTH * typical_size(theta)[place]
    widest = _WIDEST * max(abs(theta[place]), typical_size(problem.space.start)[place])
    found: Any = theta[place], theta[place], np.full(len(errors), np.nan)
    for index in range(_ROUNDS):
        low, high = (clip(theta + side * width * direction, problem.box) for side in (-1, 1))
        change = values(high) - values(low)
        factor: Any = _RETREAT
        if np.isfinite(change.sum()):
            found = low[place], high[place], change
            factor = np.clip(2 * _WIDTH / lengths(change / errors), 1 / _MOST_FACTOR, _MOST_FACTOR)
            # Late rounds adjust by less, so that a jagged g cannot make the width swing.
            factor **= 1 if index < _ROUNDS - _LATE_ROUNDS else _LATE_POWER
        if abs(factor - 1) < _NEAR_ENOUGH:
            break
        width = min(width * factor, widest)
    return found
