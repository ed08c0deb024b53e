"""Damped Gauss-Newton in one capped loop with one evaluation site.

It minimises g'Wg / 2 by the steps of Levenberg and Marquardt, in the form of More (1978):

    theta <- theta - (G'WG + A + damping D'D)^-1 G'Wg.

D holds the lengths of the slopes, the damping keeps |D step| within a radius, and the radius
follows the ratio of the actual drop to the predicted one. A, the rest of the Hessian, is used only
while it predicts the better (Dennis, Gay and Welsch 1981). Nothing here depends on the units of the
parameters or on a common factor in the moments.

A trust region crawls along the curved valley that very unequal moments make. So now and then the
solver takes an excursion of full steps, which may go uphill, and keeps it only if it ends lower. An
excursion also leaves a start at which some derivative happens to be zero. Excursions that fail may
take about half of the iterations, so that they never crowd out the damped steps.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jgmm.errors import suggests_options
from jgmm.execution import journal
from jgmm.execution.driver import (
    both,
    branch,
    dot,
    iterate,
    quadratic,
    select,
    shaped_like,
    when,
    xp,
)
from jgmm.execution.precision import epsilon, rank_tolerance, real, rounding_margin
from jgmm.numerics.linalg import lengths, nonzero
from jgmm.solvers import trust_region
from jgmm.solvers.criterion import (
    ROUNDING_EPSILONS,
    Box,
    Criterion,
    Local,
    Localize,
    Minimum,
    Start,
    clip,
    first_order,
    inward_step,
    non_finite_status,
    typical_size,
)
from jgmm.solvers.solver import STALLED_SLACK, Solver
from jgmm.status import Status

_RUNNING = -1

# The rules for the radius take their numbers from MINPACK's lmder (More 1978).
_LEAST_RATIO, _POOR_RATIO, _GOOD_RATIO = 1e-4, 0.25, 0.75  # to accept, to keep the radius, to grow
_GROWTH = 2  # the radius after a good step, in lengths of that step
_SHORTEST_RETRY, _LONGEST_RETRY = 0.1, 0.5  # and after a poor one

# The rest are judgements.
_TOLERANCE_POWER = 0.58  # the default tolerance: 1e-9 in float64, and 1e-4 in float32
_ROUGH_TOLERANCE = 0.05  # for a minimum that is only another start
_TINY_STEP_POWER = 0.9  # a relative step so small changes only the last digit or two
_BLUR_MARGIN = 16  # on the estimate of the criterion's rounding
_EXCURSION_PERIOD = 16  # iterations, so that an easy fit ends before the first
_EXCURSION_SETBACKS = 4  # steps uphill that end an excursion
_EXCURSION_ALLOWANCE = 64  # by which the iterations astray may outnumber the others
_JUMP_SHARE = 0.1  # of its size, by which a parameter with no slope is moved
_CRAWL = 100  # iterations, far more than a smooth problem usually takes
_MOST_REJECTIONS = 30  # in a row; each at least halves the radius
_MOST_SCALE_MEMORY = 1e6  # how far a scale may stay above the present length of its slopes
# A fit diverges if a parameter still grows by the first, once the slopes have fallen by the second.
_OUTWARD_GROWTH, _COLLAPSE = 1.001, 1e4


@suggests_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussNewton(Solver):
    """The default solver: steps of -(G'WG)^-1 G'Wg within a trust region, with exact derivatives.

    It stops when the share of the whitened moments that a step could still remove is below
    `tolerance` (about 1e-9 in float64). `max_iterations` caps each weighting step. Unless you name
    this solver, a fit whose moments jump or are jagged goes on with `DerivativeFree`.

    The trust region is that of More (1978), with the secant term of Dennis, Gay and Welsch (1981).
    """

    max_iterations: int = 300
    tolerance: float | None = None

    _is_newtonian = True

    def _minimize(self, criterion: Criterion, start: Start, box: Box | None) -> Minimum:
        return _gauss_newton(self, criterion, start, box)

    def _slack(self, iterations: Array) -> Any:
        return xp.where(iterations >= _CRAWL, STALLED_SLACK, super()._slack(iterations))


# The default of every model. It is told from a `GaussNewton()` that the user names by its identity.
UNNAMED = GaussNewton()


class _Point(NamedTuple):
    theta: Array
    local: Local
    measured: Any


class _State(NamedTuple):
    best: _Point
    trial: Array
    box: Box | None
    status: Array
    iteration: Array
    rejections: Array
    moved: Array
    predicted: Array  # the drop in the criterion at the trial point
    radius: Array
    scale: Array
    curvature: Array
    trusts_curvature: Array
    blocked: Array
    setbacks_left: Array  # positive during an excursion
    astray: Array  # the iterations of excursions that found nothing lower
    last_value: Array
    is_at_floor: Array  # of rounding, where steps change nothing
    has_jumped: Array
    least_conditioning: Array
    heads_outward: Array
    held: Array
    basis: Array
    remaining: Array
    is_deficient: Array


def _gauss_newton(
    solver: GaussNewton, criterion: Criterion, start: Start, box: Box | None
) -> Minimum:
    def measure(state: _State) -> Any:
        if start.is_known is False:
            return evaluate(state.trial)
        known = start.is_known & (state.iteration == 0)
        return branch(known, lambda: start.measured, lambda: evaluate(state.trial))

    def advance(state: _State, measured: Any) -> _State:
        point = _Point(state.trial, criterion.localize(measured), measured)
        state = _propose(solver.max_iterations, tolerance, _judge(state, point), point)
        journal.accept(state.best.theta, state.best.local.value)
        return state

    evaluate = journal.watched(criterion.measure, start.measured)
    tolerance = (
        _ROUGH_TOLERANCE if start.is_rough else solver.tolerance or epsilon(_TOLERANCE_POWER)
    )
    first = _initial(criterion.localize, start, box)
    return _report(iterate(lambda state: state.status == _RUNNING, measure, advance, first))


def _report(state: _State) -> Minimum:
    return Minimum(
        theta=state.best.theta,
        measured=state.best.measured,
        value=state.best.local.value,
        status=state.status,
        iterations=state.iteration - 1,
        moved=state.moved,
        held=state.held,
        basis=state.basis,
        remaining=state.remaining,
        is_deficient=state.is_deficient,
        was_regular=xp.isfinite(state.least_conditioning),
    )


def _initial(localize: Localize, start: Start, box: Box | None) -> _State:
    theta, local = start.theta, shaped_like(localize, start.measured)
    no: Any = np.False_
    count, infinity = xp.int32(0), real()(np.inf)
    none, zeros = xp.zeros(theta.shape, bool), xp.zeros_like(theta)
    return _State(
        best=_Point(theta, local, start.measured),
        trial=theta,
        box=box,
        status=xp.int32(_RUNNING),
        iteration=count,
        rejections=count,
        moved=no,
        predicted=real()(0),
        radius=infinity,
        scale=zeros,
        curvature=xp.zeros(theta.shape * 2, theta.dtype),
        trusts_curvature=no,
        blocked=none,
        setbacks_left=count,
        astray=count,
        last_value=infinity,
        is_at_floor=no,
        has_jumped=no,
        least_conditioning=infinity,
        heads_outward=no,
        held=none,
        basis=local.slopes,
        remaining=zeros,
        is_deficient=no,
    )


def _blur(local: Local, rounding: Array) -> Array:
    """A difference in the criterion that may be only rounding."""
    inherited = dot(abs(local.residual) + rounding, rounding)
    return _BLUR_MARGIN * (inherited + ROUNDING_EPSILONS * epsilon() * abs(local.value))


def _judge(state: _State, point: _Point) -> _State:
    """Accept or reject the trial point, and learn from it."""
    old, new, step = state.best.local, point.local, point.theta - state.best.theta
    is_first, exploring = state.iteration == 0, state.setbacks_left > 0
    is_finite, is_trial = new.is_finite, both(~is_first & ~exploring, step.any)

    # Near the minimum a difference of values is mostly rounding, but the gradients are still good.
    slope = dot(old.gradient, step)
    drop, rounding = old.value - new.value, old.rounding(state.best.theta)
    blur = _blur(old, rounding) + rounding_margin() * abs(old.value)
    is_blurred = ~exploring & (xp.maximum(abs(drop), state.predicted) <= blur)
    drop = when(is_blurred, lambda: -(slope + dot(new.gradient, step)) / 2, drop)
    floor = dot(rounding, rounding)
    ratio = xp.where(is_finite, (drop + floor) / (state.predicted + floor), -1)
    improves = xp.where(exploring, is_finite & (drop > blur), is_trial & (ratio > _LEAST_RATIO))
    accepted = is_first | improves

    length = lengths(state.scale * step)

    def shrunk() -> Array:
        """To the minimum of the parabola through both values and the old slope."""
        share = xp.clip(slope / nonzero(2 * (slope + drop)), _SHORTEST_RETRY, _LONGEST_RETRY)
        return xp.where(is_finite, share, _SHORTEST_RETRY) * length

    grows = (ratio > _GOOD_RATIO) & (_GROWTH * length > state.radius)
    radius = xp.where(grows, _GROWTH * length, state.radius)
    radius = when(is_trial & ~(ratio >= _POOR_RATIO), shrunk, radius)

    def is_foreseen_by_curvature() -> Array:
        change = dot(step, old.slopes)
        miss = -slope - dot(change, change) / 2 - drop
        return abs(miss - quadratic(state.curvature, step) / 2) < abs(miss)

    def learned() -> Array:
        return xp.where(
            exploring, 0, trust_region.updated_curvature(state.curvature, step, old, new)
        )

    def is_lost_in_rounding() -> Array:
        """Near zero, the rounding in the data's own terms is more than theta's size implies."""
        was_to_end = is_blurred & (state.predicted > old.value / 2)
        return was_to_end | (new.residual == old.residual).all() & (state.predicted > blur)

    norms = lengths(new.slopes)
    scale = xp.where(
        norms > 0, xp.clip(state.scale, norms, _MOST_SCALE_MEMORY * norms), state.scale
    )
    setback = exploring & ~(new.value < state.last_value)
    astray = state.astray + (exploring & ~improves)
    goes_on = is_finite & (2 * astray < state.iteration + _EXCURSION_ALLOWANCE)
    setbacks_left = xp.where(goes_on, state.setbacks_left - setback, 0)
    outward = (abs(point.theta) > _OUTWARD_GROWTH * abs(state.best.theta)).any()
    return state._replace(
        best=select(accepted, point, state.best),
        box=_shrunk(state.box, state.best.theta, point),
        rejections=xp.where(accepted, 0, state.rejections + is_trial),
        moved=state.moved | improves,
        radius=xp.where(is_trial, radius, state.radius),
        scale=xp.where(accepted, scale, state.scale),
        curvature=when(improves, learned, state.curvature),
        trusts_curvature=both(is_trial, is_foreseen_by_curvature),
        blocked=state.blocked & ~accepted & ~(exploring & (setbacks_left == 0)),
        setbacks_left=setbacks_left,
        astray=astray,
        last_value=new.value,
        is_at_floor=both(is_trial & ~(new.value < old.value), is_lost_in_rounding),
        heads_outward=xp.where(improves, outward, state.heads_outward),
    )


def _shrunk(box: Box | None, inside: Array, point: _Point) -> Box | None:
    """Step just short of a bound at which the criterion or its derivative is not finite."""
    if box is None:
        return None
    short = point.theta + rank_tolerance() * (inside - point.theta)
    failed = ~point.local.is_finite
    return Box(*(xp.where(failed & (point.theta == side), short, side) for side in box))


def _propose(most: int, tolerance: float, state: _State, point: _Point) -> _State:
    """Stop, or choose the next trial point."""
    best, exploring = state.best, state.setbacks_left > 0
    base = select(exploring, point, best)
    is_best = ~both(exploring, lambda: (base.theta != best.theta).any())
    conditions = first_order(base.theta, base.local, state.box, tolerance, state.blocked)
    orthogonal, is_deficient = conditions.orthogonal, conditions.is_deficient

    def is_as_low() -> Array:
        return base.local.value <= best.local.value + _blur(
            best.local, best.local.rounding(best.theta)
        )

    settles = both(conditions.hold, lambda: is_best | both(~is_deficient, is_as_low))

    conditioning = xp.where(
        is_deficient, np.inf, lengths(orthogonal.combinations * state.scale).max()
    )
    runs_off = state.heads_outward & (conditioning > _COLLAPSE * state.least_conditioning)
    jumps = settles & is_deficient & ~state.has_jumped & ~runs_off
    sets_out = (state.iteration % _EXCURSION_PERIOD == _EXCURSION_PERIOD - 1) & ~exploring
    sets_out &= ~conditions.hold & (2 * state.astray <= state.iteration)

    is_free = exploring | sets_out
    curvature = xp.where(state.trusts_curvature & ~is_free, state.curvature, 0)
    radius = xp.where(is_free, np.inf, state.radius)
    step, share = trust_region.damped_step(orthogonal, curvature, state.scale, radius)
    trial, blocked = base.theta + step, state.blocked
    if state.box is not None:
        trial, blocking = trust_region.within(base.theta, step, state.box)
        blocked = blocked & ~is_free | blocking
    step = trial - base.theta
    change = dot(step, base.local.slopes)
    bend = dot(change, change) + share * quadratic(curvature, step)

    def jumped() -> Array:
        jump = inward_step(base.theta, state.box, _JUMP_SHARE * typical_size(base.theta))
        moves = orthogonal.dependent & ~conditions.held
        return clip(base.theta + xp.where(moves, jump, 0), state.box)

    def is_tiny() -> Array:
        is_short = abs(step) <= epsilon(_TINY_STEP_POWER) * abs(base.theta)
        return (is_short & (blocked == state.blocked)).all()

    stalls = both((state.rejections > 0) | ~step.any(), is_tiny) | xp.isnan(step.sum())
    stalls = ~is_free & (stalls | state.is_at_floor | (state.rejections >= _MOST_REJECTIONS))
    status = xp.where(stalls, Status.STALLED, _RUNNING)
    status = xp.where(state.iteration >= most, Status.MAX_ITERATIONS, status)
    status = xp.where(settles, xp.where(jumps, _RUNNING, Status.CONVERGED), status)
    is_regular = settles & ~is_deficient
    status = xp.where((status != _RUNNING) & runs_off & ~is_regular, Status.DIVERGED, status)
    status = when(~best.local.is_finite, lambda: non_finite_status(best.local), status)

    setbacks_left = xp.where(conditions.hold, 0, state.setbacks_left)
    report = (conditions.held, orthogonal.basis, orthogonal.coordinates, is_deficient)
    earlier = (state.held, state.basis, state.remaining, state.is_deficient)
    held, basis, remaining, is_deficient = select(is_best | settles, report, earlier)
    gives_up = conditions.hold & ~settles  # an excursion that found a worse minimum
    return state._replace(
        best=select(settles, base, best),
        trial=when(jumps, jumped, xp.where(gives_up, best.theta, trial)),
        status=status.astype(xp.int32),
        iteration=state.iteration + 1,
        moved=state.moved | settles & ~is_best,
        predicted=-dot(base.local.gradient, step) - bend / 2,
        blocked=blocked & ~gives_up,
        setbacks_left=xp.where(jumps | sets_out, _EXCURSION_SETBACKS, setbacks_left),
        has_jumped=state.has_jumped | jumps,
        least_conditioning=xp.fmin(state.least_conditioning, conditioning),
        held=held,
        basis=basis,
        remaining=remaining,
        is_deficient=is_deficient,
    )
