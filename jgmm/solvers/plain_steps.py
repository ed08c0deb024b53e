"""Plain steps, which settle whether a point is a minimum when a linear model cannot.

Each round polls both sides of every parameter. It then tries damped Gauss-Newton steps on the
slopes of that poll, and moves to the lowest point that it has seen. A round that gains nothing
passes on to another width of poll, and the search ends when every width has failed in turn. That is
implicit filtering (Kelley 2011). Only the values of the criterion judge a step, so a curved ridge,
a cliff or a large misfit cannot mislead it.

A step that fails is corrected for the bend that it met, so that it can follow a valley. If all
fail, they are tried again without the parameters in which the poll met a kink or a cliff.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jgmm.execution import journal
from jgmm.execution.driver import branch, diagonal, dot, entry, select, while_loop, xp
from jgmm.execution.precision import epsilon, real, rounding_margin
from jgmm.numerics.linalg import identity, lengths, nonzero, positive_inverse
from jgmm.solvers.criterion import Box, Sampling, clip
from jgmm.solvers.differences import Site
from jgmm.solvers.trust_region import within

# Every number here is a judgement.
_WIDTHS = np.array([4, 1, 1 / 4, 1 / 16, 1 / 128, 16])  # of the polls, in errors of the moments
_FINEST = int(_WIDTHS.argmin())
_WIDEST_SHARE = 0.5  # of a parameter's size, in a poll
_MOST_REACH = 100  # sizes of a parameter, in a step that spans only a few of its errors
_LEAST_GAIN, _LEAST_SHARE = 0.003, 1e-5  # that counts: in the units of J, and as a share of J
_JAGGED_FACTOR = 10  # on both among kinks, where some point nearby is always a little lower
_GLANCES, _GLANCE_GAIN = 2, 0.3  # the failed rounds and the least gain, until a rival is beaten
_BENT = 0.5  # the slopes on the two sides differ by this share of their sum at a kink
_CLIFF = 100  # times the slope on the other side
_GOOD_RATIO = 0.25  # of the gain to the predicted one, which ends a round
_GROWTH, _RETRY = 3, 0.3  # the radius after a good step and a poor one, in lengths of that step
_MENDING = 4  # the factor by which a correction must cut the shortfall, for another to follow
_OVERSHOOT = 1.1  # by which a step may exceed its radius
_LEAST_DAMPING_POWER = 0.65  # 1e-10 in float64, beside slopes of length 1
_MOST_PASSES, _MOST_TRIES = 40, 24  # at the damping and bounds of one step, and at steps in a round


_Pass = tuple[Array, Array, Array, Array, Array]


class Spot(NamedTuple):
    theta: Array
    value: Array
    vector: Array


class Descent(NamedTuple):
    best: Spot
    iterations: Array
    is_done: Array  # whether no step gains any more, so that the limit did not end it
    walls: Array  # below and above each parameter: whether a bound with a cliff or NaN adjoins it
    is_at_edge: Array  # whether a NaN adjoins the point within the bounds


class _Poll(NamedTuple):
    centre: Spot
    slopes: Array  # of the whitened moments
    whitener: Array
    sensitivity: Array  # the errors by which the moments move, for a unit of each parameter
    is_bent: Array


class _State(NamedTuple):
    found: Descent
    poll: _Poll
    level: Array  # the place of the width
    failures: Array  # rounds in a row that gained nothing
    tries: Array  # the steps of this round; negative when its poll is due
    radius: Array
    damping: Array
    holds_bent: Array
    miss: Array  # of the last step's whitened moments, if this step corrects it, or else zero
    length: Array  # of the last step that was no correction
    shortfall: Array  # of the last step's gain, beside the predicted one


def descend(
    samples: Callable[..., tuple[Array, Array]],
    sampling: Sampling,
    site: Site,
    start: Spot,
    slopes: Array,
    box: Box | None,
    most_iterations: Array,
    rival: Array,
) -> Descent:
    """From `start`. The `site` and the `slopes` of a point nearby give the first scales.

    Until it is below the value of a `rival`, which may be infinite, the search only glances about.
    """
    count, (zero, no) = len(start.theta), (xp.int32(0), xp.bool_(False))

    def advance(state: _State) -> _State:
        poll, is_polling = state.poll, state.tries < 0
        size = xp.maximum(site.size, abs(state.found.best.theta))
        # Under the optimal weight, this is a gain of 1 in J.
        unit = diagonal(dot(poll.whitener, site.noise, poll.whitener.T)).min() / 2
        misfit = lengths(dot(poll.whitener, poll.centre.vector)) ** 2 / 2
        is_ahead = state.found.best.value < rival
        least = _LEAST_GAIN * unit + _LEAST_SHARE * misfit
        least = xp.where(poll.is_bent.any(), _JAGGED_FACTOR * least, least)
        least = xp.where(is_ahead, least, xp.maximum(least, _GLANCE_GAIN * unit))
        trial, predicted, damping = branch(
            is_polling,
            lambda: (poll.centre.theta, real()(0), state.damping),
            lambda: _step(state, size, box),
        )
        is_worthwhile = predicted > least
        trial = xp.where(is_worthwhile, trial, poll.centre.theta)
        # One place evaluates both polls and steps, so the model is compiled once for them.
        points = xp.where(is_polling, _stencil(state, size, box), trial)
        values, vectors = samples(points, xp.where(is_polling, 2 * count, 1))
        values = xp.where(xp.isfinite(values + vectors.sum(axis=1)), values, real()(np.inf))
        spots, best = Spot(points, values, vectors), state.found.best
        lowest = Spot(*(entry(each, xp.argmin(values)) for each in spots))
        state = branch(
            is_polling,
            lambda: _polled(state, spots, sampling, site, box),
            lambda: _tried(state._replace(damping=damping), lowest, predicted, least),
        )
        best = select(lowest.value < best.value, lowest, best)
        journal.accept(best.theta, best.value)
        found = state.found._replace(best=best, iterations=state.found.iterations + is_worthwhile)
        return _after_round(state._replace(found=found), least, best.value < rival)

    whitener = sampling.model(start.value, start.vector, slopes)[1]
    none = xp.zeros(count, bool)
    first = _State(
        found=Descent(start, zero, no, xp.stack([none, none]), no),
        poll=_Poll(start, slopes, whitener, lengths(slopes / site.spread), none),
        level=zero,
        failures=zero,
        tries=zero - 1,
        radius=real()(np.inf),
        damping=real()(0),
        holds_bent=no,
        miss=xp.zeros_like(start.vector),
        length=real()(0),
        shortfall=real()(0),
    )
    return while_loop(
        lambda state: ~state.found.is_done & (state.found.iterations < most_iterations),
        advance,
        first,
    ).found


def _stencil(state: _State, size: Array, box: Box | None) -> Array:
    """The points below each parameter, and then those above."""
    theta, width = state.found.best.theta, entry(xp.asarray(_WIDTHS, real()), state.level)
    steps = xp.fmin(width / state.poll.sensitivity, _WIDEST_SHARE * size)
    steps = xp.diag(xp.maximum(steps, rounding_margin() * abs(theta)))
    return clip(theta + xp.concatenate([-steps, steps]), box)


def _polled(state: _State, spots: Spot, sampling: Sampling, site: Site, box: Box | None) -> _State:
    """Take the slopes from a poll. A side that is not finite, or is over a cliff, is left out."""
    centre, count = state.found.best, len(site.theta)
    ends = xp.stack([diagonal(each) for each in spots.theta.reshape(2, count, count)])
    spans, is_finite = ends - centre.theta, xp.isfinite(spots.value).reshape(2, count)
    changes = (spots.vector - centre.vector).reshape(2, count, -1)
    sides = changes / nonzero(spans)[..., None] / site.spread
    rates = xp.where(is_finite & (spans != 0), lengths(sides), np.inf)
    is_cliff = (rates > _CLIFF * rates[::-1]) & (rates[::-1] > 0) & (spans != 0)
    is_wall = is_cliff | ~is_finite
    spans, changes = xp.where(is_wall, 0, spans), xp.where(is_wall[..., None], 0, changes)
    slopes = (changes[1] - changes[0]) / nonzero(spans[1] - spans[0])[:, None]
    is_kink = lengths(sides[1] - sides[0]) > _BENT * lengths(sides[1] + sides[0])
    local, whitener = sampling.model(centre.value, centre.vector, slopes)
    sensitivity = lengths(slopes / site.spread)
    poll = _Poll(centre, local.slopes, whitener, sensitivity, is_kink | is_wall.any(axis=0))
    is_bound = np.False_ if box is None else ends == xp.stack(box)
    is_beside = abs(ends - centre.theta) * sensitivity <= _WIDTHS[_FINEST].item()
    is_at_edge = (~is_finite & ~is_bound).any()
    found = state.found._replace(
        walls=is_wall & is_bound & is_beside,
        is_at_edge=xp.where(state.level == _FINEST, is_at_edge, state.found.is_at_edge),
    )
    return state._replace(found=found, poll=poll, tries=xp.int32(0))


def _step(state: _State, size: Array, box: Box | None) -> tuple[Array, Array, Array]:
    """A trial point, the gain that is predicted there, and the damping.

    The damping rises until the step is within the radius and the parameters' sizes. The first
    parameter that meets a bound stays on it, and the rest are solved for again.
    """
    poll, theta = state.poll, state.poll.centre.theta
    scale = nonzero(lengths(poll.slopes))
    slopes, before = poll.slopes / scale[:, None], dot(poll.whitener, poll.centre.vector)
    residual, unit = before + state.miss, identity(len(theta), theta.dtype)
    hessian, gradient = dot(slopes, slopes.T), dot(slopes, residual)
    held, is_correction = poll.is_bent & state.holds_bent, state.miss.any()
    if box is not None:
        held |= (theta <= box.lower) & (gradient > 0) | (theta >= box.upper) & (gradient < 0)
    size = xp.clip(_WIDTHS[0].item() / poll.sensitivity, size, _MOST_REACH * size)
    radius = xp.where(is_correction, 2 * state.length, state.radius)

    def solve(carry: _Pass) -> _Pass:
        passes, _, damping, is_pinned, trial = carry
        pinned = xp.where(is_pinned, (trial - theta) * scale, 0)
        matrix = xp.where(is_pinned | is_pinned[:, None], unit, hessian + damping * unit)
        inverse = positive_inverse(matrix, epsilon())
        move = pinned - dot(inverse, xp.where(is_pinned, 0, gradient + dot(hessian, pinned)))
        excess = xp.maximum(lengths(move) / radius, abs(move / scale / size).max())
        wanted, stops = xp.where(is_pinned, trial, theta + move / scale), xp.zeros_like(held)
        if box is not None:
            reached = within(trial, wanted - trial, box)[0]
            stops = (clip(wanted, box) != wanted) & (reached == clip(wanted, box))
            wanted = reached
        free = move - pinned
        more = (excess - 1) * dot(move, move) / nonzero(dot(free, inverse, free))  # Hebden's update
        return select(
            excess > _OVERSHOOT,
            (passes + 1, xp.bool_(True), damping + more, held, theta),
            (passes + 1, stops.any(), damping, is_pinned | stops, wanted),
        )

    damping = xp.where(is_correction, state.damping, real()(epsilon(_LEAST_DAMPING_POWER)))
    _, _, damping, _, trial = while_loop(
        lambda carry: carry[1] & (carry[0] < _MOST_PASSES),
        solve,
        (xp.int32(0), xp.bool_(True), damping, held, theta),
    )
    change = state.miss + dot(trial - theta, poll.slopes)
    return trial, -dot(change, before + change / 2), damping


def _tried(state: _State, spot: Spot, predicted: Array, least: Array) -> _State:
    """Choose what follows a step: its correction, a shorter step, fewer parameters or a poll."""
    poll, is_correction = state.poll, state.miss.any()
    step, gain = spot.theta - poll.centre.theta, poll.centre.value - spot.value
    length = xp.where(is_correction, state.length, lengths(step * lengths(poll.slopes)))
    is_good = gain > xp.maximum(least, _GOOD_RATIO * predicted)
    is_spent = ~is_correction & ~(predicted > least) | (state.tries >= _MOST_TRIES)
    holds = is_spent & ~state.holds_bent & poll.is_bent.any()
    miss = dot(poll.whitener, spot.vector - poll.centre.vector) - dot(step, poll.slopes)
    shortfall = predicted - gain
    corrects = ~is_correction | (predicted > least) & (shortfall < state.shortfall / _MENDING)
    corrects &= ~(is_good | is_spent) & xp.isfinite(spot.value)
    radius = xp.where(is_good, _GROWTH, _RETRY).astype(real()) * length
    tries = xp.where(holds, 0, state.tries + 1)
    return state._replace(
        tries=xp.where(is_good | is_spent & ~holds, -1, tries).astype(xp.int32),
        radius=xp.where(is_spent, real()(np.inf), radius),
        holds_bent=holds | state.holds_bent & ~is_spent,
        miss=xp.where(corrects, miss, 0),
        length=length,
        shortfall=shortfall,
    )


def _after_round(state: _State, least: Array, is_ahead: Array) -> _State:
    """A round that has ended keeps its width if it gained, and passes on to the next if not."""
    has_ended = state.tries < 0
    has_gained = state.found.best.value < state.poll.centre.value - least
    fails = has_ended & ~has_gained
    failures = xp.where(has_ended & has_gained, 0, state.failures + fails).astype(xp.int32)
    return state._replace(
        found=state.found._replace(
            iterations=state.found.iterations + has_ended,
            is_done=failures >= xp.where(is_ahead, len(_WIDTHS), _GLANCES),
        ),
        level=(state.level + fails) % len(_WIDTHS),
        failures=failures,
        holds_bent=state.holds_bent & ~has_ended,
    )
