"""Gauss-Newton on a model of the moments that is built from their values alone.

Far from the minimum, the slopes come from forward differences. While steps gain as predicted, each
step s corrects them by Broyden's (1965) update, with D the inverse sizes of the parameters:

    G <- G + (g(theta + s) - g(theta) - G s) (D^2 s)' / |D s|^2.

Near the minimum they come from central differences along the axes of the error ellipse, and those
are the G of the standard errors. All lengths are in standard errors. For the theory see Cartis and
Roberts (2019) and Forneron (2023).

A search that stalls or crawls, or that ends with signs of doubt, goes on by `plain_steps`.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from jgmm.errors import InputError, suggests_options
from jgmm.execution import journal
from jgmm.execution.driver import both, branch, dot, select, when, while_loop, xp
from jgmm.execution.precision import real, rounding_margin
from jgmm.numerics.linalg import lengths, nonzero
from jgmm.solvers import plain_steps, signs, trust_region
from jgmm.solvers.criterion import Box, Criterion, Minimum, Sampling, Start, clip, minimum_at
from jgmm.solvers.linear_model import (
    FORWARD_WIDTH,
    MOST_ROUGHNESS,
    PRECISION,
    WIDTH_PER_ROUGHNESS,
    Differencer,
    LinearModel,
)
from jgmm.solvers.plain_steps import Spot
from jgmm.solvers.solver import Solver
from jgmm.status import Status

_RUNNING = -1

# Every number here is a judgement, and none comes from those papers.
# Shares of a parameter's size. Far from the minimum, steps shrink to the least before all is lost.
_FIRST_RADIUS, _LEAST_RADIUS = 0.5, 1e-3
_LEAST_RATIO, _POOR_RATIO, _GOOD_RATIO = 0.01, 0.25, 0.7  # to accept, to keep the radius, to grow
_GROWTH = 2.5  # the radius after a good step, in lengths of that step
_FRESH_RETRY, _STALE_RETRY = 0.3, 0.7  # and after a poor one, for which old slopes may be to blame
_MOST_REJECTIONS = 4  # on one set of forward differences
_MOST_SETBACKS = 12  # steps since the lowest value, after which none may go uphill
_SHORTEST_RETRIED = 4  # a rejected step of fewer times the precision has met only the jags

# A search that is stuck so many errors from its model's minimum leaps, at most so often, by this
# share of the parameters' sizes, and accepts a rise by this share of the criterion.
_LEAP_FROM, _MOST_LEAPS, _LEAP, _LEAP_RISE = 2.0, 3, 0.2, 0.15
_STUB = 0.1  # of a step; with less room, it slides along the bound
_NEAR = 1.0  # the distance from the minimum down to which forward differences steer
_HANDOVER = 2 * _NEAR  # within which the next differences are central
_REACH = 3 / 8  # how far their slopes hold, as a share of their width
_STALE_PARTS = 8  # beyond that, the last step worth taking is one such part of the way made
_MOVE_PARTS = 8  # the estimate has moved if it went one such part of their width

_WIDE = 1  # the width of central differences from which the moments count as jagged
_PATIENT_ROUNDS, _LATE_REACH = 4, 2  # after so many wide rounds, the reach is multiplied
_MOST_WIDE_ROUNDS, _MOST_ROUNDS = 12, 40  # before the search has stalled
# A search may end at a squared distance of 1, plus one such part of k roughness^2 and one of J.
_JAG_PARTS, _MISFIT_PARTS = 4, 16

_CRAWL, _CRAWL_EACH = 200, 10  # trial points, and more for each parameter, before plain steps
_LAST_ROUNDS = 3  # of differences at the end of plain steps, until they suit their own ellipse


@suggests_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class DerivativeFree(Solver):
    """Gauss-Newton on differences of the moments, for those that jump, are jagged or have no trace.

    G comes from central differences `step` standard errors to each side (up to twice that among
    large jumps), and the search ends about a tenth of an error from the minimum. If the moments
    prove smooth, the differences narrow and it ends within about `tolerance` (default 1e-4) errors.
    Where that search stalls or is in doubt, plain steps go on until none gains, and decide.
    `max_iterations` caps the trial points of each weighting step.
    Example: `solver=jgmm.DerivativeFree()`.

    For the theory of such methods, see Cartis and Roberts (2019) and Forneron (2023).
    """

    max_iterations: int = 5000
    tolerance: float | None = None
    step: float = 4.0

    _needs_derivatives = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.step > 0:
            raise InputError(f"step must be positive, not {self.step!r}.")

    def _minimize(self, criterion: Criterion, start: Start, box: Box | None) -> Minimum:
        return _derivative_free(self, criterion, start, box)

    def _differencer(
        self, sampling: Sampling, box: Box | None, keeps_old_steps: bool
    ) -> Differencer:
        return Differencer(self.step, self.tolerance, sampling, box, keeps_old_steps)


class _State(NamedTuple):
    model: LinearModel
    radius: Array
    is_stuck: Array
    lowest: Spot
    setbacks: Array
    leaps: Array
    is_leaping: Array
    rounds: Array
    iterations: Array
    status: Array
    box: Box | None  # which stops short of a bound that is a cliff
    ending: Array  # the status that plain steps have found, once only G remains to be taken


def _derivative_free(
    spec: DerivativeFree, criterion: Criterion, start: Start, box: Box | None
) -> Minimum:
    sampling = cast(Sampling, criterion.sampling)
    differencer, count = spec._differencer(sampling, box, start.keeps_old_steps), xp.int32(0)

    most = spec.max_iterations
    most = most if start.patience is None else xp.minimum(most, start.patience)

    # A search that is only a trial leaves its failure to whoever asked for it.
    is_thorough = np.bool_(not start.is_rough) & (most == spec.max_iterations)
    crawl = xp.minimum(most, _CRAWL + _CRAWL_EACH * len(start.theta))
    limit = xp.where(is_thorough, crawl, most)

    def advance(carry: Any) -> Any:
        is_first, state = carry
        keeps, inside = is_first & start.is_known, differencer.within(state.box)
        state = branch(keeps, lambda: state, lambda: _renewed(inside, state, is_first))
        state = _judge(inside, _descend(inside, state, limit), limit)
        if start.is_rough:  # it ends where central differences would begin
            has_arrived = _is_near(differencer, state) & (state.status == _RUNNING)
            state = state._replace(
                status=xp.where(has_arrived, xp.int32(Status.CONVERGED), state.status)
            )
            return np.False_, state
        is_due = is_thorough & (state.iterations < most) & _is_in_doubt(inside, state)
        budget = xp.where(is_due, most - state.iterations, 0)
        return np.False_, when(
            is_due, lambda: _checked(inside, sampling, state, model.site.size, budget), state
        )

    model = differencer.first(start)
    journal.accept(start.theta, model.value)
    status = xp.where(xp.isfinite(model.value), _RUNNING, Status.NON_FINITE).astype(xp.int32)
    first = _State(
        model=model,
        radius=real()(_FIRST_RADIUS),
        is_stuck=xp.bool_(False),
        lowest=_spot(model),
        setbacks=count,
        leaps=count,
        is_leaping=xp.bool_(False),
        rounds=count,
        iterations=count,
        status=status,
        box=box,
        ending=xp.int32(_RUNNING),
    )
    state = while_loop(lambda carry: carry[1].status == _RUNNING, advance, (np.True_, first))[1]
    model, site = state.model, state.model.site
    moved = (
        differencer.length(model, site.theta - start.theta) > differencer.width(model) / _MOVE_PARTS
    )
    measured = sampling.measured(site.theta, site.vector, model.slopes)
    found = minimum_at(
        criterion, site.theta, measured, state.box, state.status, state.iterations, moved
    )
    was_regular = found.was_regular | (state.ending != _RUNNING)
    return found._replace(roughness=model.roughness, was_regular=was_regular)


def _spot(model: LinearModel) -> Spot:
    return Spot(model.site.theta, model.value, model.site.vector)


def _is_in_doubt(differencer: Differencer, state: _State) -> Array:
    """Whether the search has failed on its way, or has converged where its slopes may mislead."""

    def may_mislead() -> Array:
        is_jagged = differencer.width(state.model) >= _WIDE
        return signs.may_mislead(state.model, state.lowest.value, state.box, is_jagged)

    has_converged = state.status == int(Status.CONVERGED)
    has_failed = (state.status != _RUNNING) & ~has_converged
    has_failed &= (state.iterations > 0) | (state.status == int(Status.STALLED))
    return (state.ending == _RUNNING) & (has_failed | both(has_converged, may_mislead))


def _checked(
    differencer: Differencer, sampling: Sampling, state: _State, first_size: Array, budget: Array
) -> _State:
    """Take plain steps from the lowest point so far. Unless they confirm the end, they set it."""
    model, box = state.model, state.box
    site = model.site._replace(size=xp.maximum(model.site.size, first_size))
    has_converged = state.status == int(Status.CONVERGED)
    rival = xp.where(has_converged, model.value - signs.clear_gain(model), real()(np.inf))
    # Among large jags, a clear gain is often the sum of several small ones, which a glance misses.
    to_beat = xp.where(signs.has_large_jags(model), real()(np.inf), rival)
    found = plain_steps.descend(
        differencer.samples, sampling, site, state.lowest, model.slopes, box, budget, to_beat
    )
    best, state = found.best, state._replace(iterations=state.iterations + found.iterations)
    ending = xp.where(found.is_at_edge, Status.STALLED, Status.CONVERGED)
    if box is not None:
        box = Box(*xp.where(found.walls, best.theta, xp.stack(box)))
    site = site._replace(
        theta=best.theta, vector=best.vector, size=xp.maximum(site.size, abs(best.theta))
    )
    moved = state._replace(
        model=model._replace(site=site, value=best.value),
        is_stuck=xp.bool_(True),
        rounds=xp.int32(0),
        status=xp.int32(_RUNNING),
        box=box,
        ending=xp.where(found.is_done, ending, Status.MAX_ITERATIONS).astype(xp.int32),
    )
    state = select((best.value < rival) | found.walls.any(), moved, state)
    journal.accept(state.model.site.theta, state.model.value)
    return state


def _is_near(differencer: Differencer, state: _State) -> Array:
    reach = xp.where(state.model.is_central, differencer.vicinity, _HANDOVER)
    return state.is_stuck | (differencer.distance(state.model) < reach)


def _renewed(differencer: Differencer, state: _State, is_first: Any) -> _State:
    """The state with new differences, of the kind that its distance calls for."""
    model = state.model
    is_near = ~is_first & _is_near(differencer, state)
    model = differencer.renewed(model, is_near, state.radius)
    spanned = lengths((model.stencil.upper - model.stencil.lower) / model.site.size).max() / 2
    is_finite = xp.isfinite(model.slopes.sum())
    return state._replace(
        model=model,
        radius=xp.where(is_near, xp.maximum(state.radius, spanned), state.radius),
        is_stuck=state.ending != _RUNNING,  # so that central differences follow
        rounds=state.rounds + is_near,
        status=xp.where(is_finite, state.status, Status.NON_FINITE_DERIVATIVE).astype(xp.int32),
    )


def _precision(differencer: Differencer, model: LinearModel) -> Array:
    return xp.where(model.is_central, PRECISION * differencer.width(model), _NEAR)


def _descend(differencer: Differencer, state: _State, most_iterations: int) -> _State:
    """Take steps for as long as the slopes serve."""

    def advance(carry: Any) -> Any:
        _, rejections, state = carry
        state, ratio, length = _try_a_step(differencer, state)
        model, is_rejected = state.model, ~(ratio > 0)
        moved = differencer.length(model, model.site.theta - model.anchor)
        distance, precision = differencer.distance(model), _precision(differencer, model)
        has_left = model.is_central & (moved > _REACH * differencer.width(model))
        coarser = xp.maximum(precision, moved / _STALE_PARTS)
        goes_on = distance > xp.where(has_left, coarser, precision)
        # A rejected step is tried shorter, unless the slopes may be to blame.
        is_fresh = (moved == 0) | model.is_central & ~has_left
        is_stuck = is_rejected & is_fresh & ~(length > _SHORTEST_RETRIED * precision)
        is_stuck &= (distance < differencer.vicinity) | ~(state.radius > _LEAST_RADIUS)
        retries = is_fresh & ~is_stuck & (model.is_central | (rejections < _MOST_REJECTIONS))
        goes_on &= xp.where(is_rejected, retries, is_fresh | (ratio > _POOR_RATIO))
        state = state._replace(is_stuck=is_stuck, is_leaping=xp.bool_(False))
        if not differencer.keeps_old_steps:
            # A jag can hold the search, though wide differences see clearly that it should go on.
            leaps = is_stuck & model.is_central & (differencer.width(model) >= differencer.step)
            leaps &= (state.leaps < _MOST_LEAPS) & (
                model.view.errors(model.view.full_step) > _LEAP_FROM
            )
            goes_on, radius = goes_on | leaps, xp.where(leaps, real()(_LEAP), state.radius)
            state = state._replace(radius=radius, leaps=state.leaps + leaps, is_leaping=leaps)
        goes_on &= state.iterations < most_iterations
        return goes_on, rejections + is_rejected, state

    model = differencer.sized(state.model)
    goes_on = differencer.distance(model) > _precision(differencer, model)
    goes_on &= (state.status == _RUNNING) & (state.ending == _RUNNING)
    first = (goes_on, xp.int32(0), state._replace(model=model))
    return while_loop(lambda carry: carry[0], advance, first)[2]


def _try_a_step(differencer: Differencer, state: _State) -> tuple[_State, Array, Array]:
    """Also gives the share of the predicted gain, or zero if it is rejected, and its length."""
    model = state.model
    site, view, flat = model.site, model.view, xp.zeros(model.anchor.shape * 2, real())
    step = trust_region.damped_step(view.orthogonal, flat, 1 / site.size, state.radius)[0]
    trial = site.theta + step
    if differencer.box is not None:
        trial = trust_region.within(site.theta, step, differencer.box)[0]
        if (
            not differencer.keeps_old_steps
        ):  # jags would reject a step that a bound has cut to a stub
            is_stub = lengths((trial - site.theta) / site.size) < _STUB * lengths(step / site.size)
            trial = xp.where(is_stub, clip(site.theta + step, differencer.box), trial)
    step, residual = trial - site.theta, view.local.residual
    value, vector = (each[0] for each in differencer.samples(trial[None]))
    foreseen = dot(step, view.local.slopes)
    ratio = (model.value - value) / -dot(foreseen, residual + foreseen / 2)

    now, promised = view.merit(residual), view.merit(residual + foreseen)
    by_merit = (now - view.merit(dot(view.whitener, vector))) / (now - promised)
    has_merit = (promised < now) & (by_merit > _POOR_RATIO) & (state.setbacks < _MOST_SETBACKS)
    ratio = xp.where(has_merit, xp.fmax(ratio, by_merit), ratio)
    is_leap = state.is_leaping & (value < (1 + _LEAP_RISE) * model.value)
    ratio = xp.where(is_leap, xp.fmax(ratio, _POOR_RATIO), ratio)
    ratio = xp.where(xp.isfinite(value + vector.sum()) & (ratio > _LEAST_RATIO), ratio, 0)

    length, relative = differencer.length(model, step), lengths(step / site.size)
    is_fresh = model.is_central | (site.theta == model.anchor).all()
    is_good = ratio > _GOOD_RATIO
    radius = xp.where(is_good, xp.maximum(state.radius, _GROWTH * relative), state.radius)
    is_poor = ratio < _POOR_RATIO
    radius = xp.where(is_poor, xp.where(is_fresh, _FRESH_RETRY, _STALE_RETRY) * relative, radius)

    miss = vector - site.vector - dot(step, model.slopes)
    update = (step / site.size**2 / nonzero(relative) ** 2)[:, None] * miss
    learns = ~model.is_central & (length > FORWARD_WIDTH)
    moved = model._replace(
        site=site._replace(theta=trial, vector=vector, size=xp.maximum(site.size, abs(trial))),
        value=value,
        slopes=xp.where(learns, model.slopes + update, model.slopes),
    )
    setbacks = xp.where(value < state.lowest.value, 0, state.setbacks + 1).astype(xp.int32)
    lowest = select(value < state.lowest.value, _spot(moved), state.lowest)
    state = when(
        ratio > 0,
        lambda: state._replace(model=differencer.viewed(moved), lowest=lowest, setbacks=setbacks),
        state,
    )
    journal.accept(state.model.site.theta, state.model.value)
    return state._replace(radius=radius, iterations=state.iterations + 1), ratio, length


def _judge(differencer: Differencer, state: _State, most_iterations: int) -> _State:
    model = state.model
    width, distance = differencer.width(model), differencer.distance(model)
    # Among wide jags each round shifts the minimum a little, so they must not go on for good.
    is_wide = width >= _WIDE
    reach = _REACH * xp.where(is_wide & (state.rounds >= _PATIENT_ROUNDS), _LATE_REACH, 1) * width
    is_late = is_wide & (state.rounds > _PATIENT_ROUNDS) & (not differencer.keeps_old_steps)
    settles = model.is_central & (~model.is_misfit | is_late)
    settles &= differencer.length(model, model.site.theta - model.anchor) <= reach
    has_ended = state.is_stuck | ~(distance > _precision(differencer, model))

    # Jags, in g or in G, explain some distance from the minimum of the model. So does rounding.
    jags = len(model.anchor) * xp.minimum(model.roughness, MOST_ROUGHNESS) ** 2 / _JAG_PARTS
    if len(model.anchor) < len(model.site.vector) and not differencer.keeps_old_steps:
        # Among jags, a weak parameter's model may lie far off in its size, yet not in its errors.
        distance = xp.where(is_wide, model.view.errors(model.view.full_step), distance)
    is_short = distance**2 > 1 + jags + model.view.merit(model.view.local.residual) / _MISFIT_PARTS
    is_short &= lengths(model.view.full_step / model.site.size) > rounding_margin()

    # With many parameters each round brings a new step, and the last may only wander among jags.
    settles &= has_ended | is_late & ~is_short & (state.rounds >= _MOST_WIDE_ROUNDS)
    most = xp.where(
        is_wide, _MOST_WIDE_ROUNDS * (1 if differencer.keeps_old_steps else 2), _MOST_ROUNDS
    )
    has_widened = state.rounds > _MOST_ROUNDS
    is_lost = state.rounds >= xp.where(has_widened, _MOST_ROUNDS + _MOST_WIDE_ROUNDS, most)
    # Narrow rounds that never settle have met kinks that the probe fell between, so they widen.
    widens = is_lost & ~settles & ~has_widened & (model.roughness < _WIDE / WIDTH_PER_ROUGHNESS)
    roughness = xp.where(widens, real()(_WIDE / WIDTH_PER_ROUGHNESS), model.roughness)
    status = xp.where(is_lost & ~widens, Status.STALLED, _RUNNING)
    is_spent = state.iterations >= most_iterations
    status = xp.where(is_spent, Status.MAX_ITERATIONS, status)
    status = xp.where(settles, xp.where(is_short, Status.STALLED, Status.CONVERGED), status)
    is_last = ~model.is_misfit | (state.rounds >= _LAST_ROUNDS)
    status = xp.where(state.ending == _RUNNING, status, xp.where(is_last, state.ending, _RUNNING))
    status = xp.where(state.status == _RUNNING, status, state.status)
    return state._replace(model=model._replace(roughness=roughness), status=status.astype(xp.int32))
