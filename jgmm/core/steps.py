"""The weighting steps (Hansen 1982).

Step j minimises g'W_j g, and the next takes W_(j+1) = S(theta_j)^-1. Two-step GMM ends after the
second. Iterated GMM goes on to a fixed point (Hansen, Heaton and Yaron 1996).
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jgmm.core import criteria
from jgmm.core.criteria import Evaluation, WeightedPoint
from jgmm.core.problem import Problem
from jgmm.core.settings import Schedule
from jgmm.core.verdict import is_one_of, is_perfect, verdict
from jgmm.core.weights import first_whitener, scaled_whitener
from jgmm.covariance.covariance import LongRun
from jgmm.execution import journal
from jgmm.execution.driver import diagonal, dot, iterate, may, rarely, select, when, xp
from jgmm.execution.precision import epsilon, rank_tolerance, real, rounding_margin
from jgmm.inputs.space import ParameterSpace
from jgmm.numerics.linalg import Whitening, lengths
from jgmm.solvers.criterion import (
    Box,
    Criterion,
    Local,
    Minimum,
    Start,
    clip,
    inward_step,
    sum_of_squares,
    typical_size,
)
from jgmm.solvers.many_starts import (
    Minima,
    minimize_globally,
    refined_count,
    revalued,
    search_in_turn,
)
from jgmm.status import Status

# All are judgements.
MOST_ITERATED_STEPS = 500  # before the weights are said to cycle
# After so many steps, a change below this power of epsilon (1e-7 standard errors) is only noise.
_PATIENT_STEPS, _NOISE_POWER = MOST_ITERATED_STEPS // 2, 0.45
_OFF_BOUND = 1e-3  # of its size, by which a start on a bound is moved inward
# The trial points that a search without derivatives may spend under the identity, before it gives
# way: some, and some for each parameter.
_PATIENCE, _PATIENCE_EACH = 30, 5


class Search(NamedTuple):
    """Where a method has got to, after some of its minimisations or all of them."""

    first: WeightedPoint  # the end of the first minimisation
    last: WeightedPoint  # and of the latest
    status: Array
    iterations: Array  # the solver's trial points, over all minimisations
    steps: Array  # the minimisations so far
    held: Array  # for each parameter, whether a bound holds it
    value: Array  # of the latest criterion, such as g'Wg / 2
    weight_bandwidth: Array  # the HAC bandwidth of the S that gave the latest weight
    first_is_deficient: Array  # whether the first weight left some parameter undetermined
    multipliers: Array  # of the moments, where the weight moves
    minima: Minima | None  # where each of several starts has led
    is_rescaled: Array  # whether the identity gave way to a scaled first weight


class Step(NamedTuple):
    """The weighting step that comes next, if any does."""

    is_due: Array
    whitener: Array
    found: Search
    roughness: Any  # as the last step has found it; None for a solver with derivatives


def gives_a_start(status: Array) -> Array:
    """Whether a search that ended so has left a point from which another can go on."""
    return is_one_of(
        status, Status.CONVERGED, Status.STALLED, Status.MAX_ITERATIONS, Status.NO_ROOT
    )


def origin(space: ParameterSpace) -> Array:
    """The start, moved off any bound, where the moments often have no derivative."""
    theta, box = space.start, Box(space.lower, space.upper)
    if not space.bounded:
        return theta
    theta = clip(theta, box)
    inward = inward_step(theta, box, _OFF_BOUND * typical_size(theta))
    return xp.where((theta <= box.lower) | (theta >= box.upper), theta + inward, theta)


def blank(problem: Problem) -> Search:
    """A search at the start, with zeros in the shapes that a compiled loop will fill."""
    theta, count = origin(problem.space), len(problem.names)
    moments, square = xp.zeros(count, real()), xp.zeros((count, count), real())
    point = WeightedPoint(
        theta, moments, xp.zeros((len(theta), count), real()), square, LongRun.of(square)
    )
    tries = refined_count(problem.settings.starts)
    minima = Minima(xp.zeros((tries, len(theta))), xp.zeros(tries))
    return Search(
        first=point,
        last=point,
        status=xp.int32(Status.CONVERGED),
        iterations=xp.int32(0),
        steps=xp.int32(0),
        held=xp.zeros(len(theta), bool),
        value=xp.zeros((), real()),
        weight_bandwidth=point.long_run.bandwidth,
        first_is_deficient=xp.bool_(False),
        multipliers=moments,
        minima=minima if problem.settings.starts > 1 else None,
        is_rescaled=xp.bool_(False),
    )


def solve(
    problem: Problem,
    criterion: Criterion,
    start: Start,
    steps_done: Array | None,
    known: Minima | None = None,
) -> tuple[Minimum, Minima | None]:
    """One minimisation, from one start or from many. `known` has the minima of earlier starts."""
    journal.begin_step(steps_done, criterion.localize)
    solver, starts = problem.settings.solver, problem.settings.starts
    start = start._replace(keeps_old_steps=problem.settings.keeps_old_steps)
    if starts == 1 or (problem.settings.searches_once and not problem.is_likelihood):
        minimum = solver._minimize(criterion, start, problem.box)
        return minimum, known and revalued(known, minimum, criterion)
    return minimize_globally(solver, criterion, start, problem.box, origin(problem.space), starts)


def record(found: Search, minimum: Minimum, point: WeightedPoint, status: Array) -> Search:
    """The search after one more minimisation."""
    return found._replace(
        last=point,
        status=status.astype(xp.int32),
        iterations=found.iterations + minimum.iterations,
        steps=found.steps + 1,
        held=minimum.held,
        value=minimum.value,
    )


def fixed_weights(problem: Problem) -> Search:
    """Run the weighting steps of the problem's schedule."""

    def measure(step: Step) -> tuple[Minimum, Minima | None, LongRun, Array | None]:
        # The last step's g and G still hold at its end, so this one begins without a new pass.
        last, is_known = step.found.last, may(schedule.steps > 1) and step.found.steps > 0
        start = Start(last.theta, (last.moments, last.slopes), is_known, roughness=step.roughness)
        if may(may_give_way):
            is_trial = may_give_way & (step.found.steps == 0) & ~step.found.is_rescaled
            start = start._replace(patience=xp.where(is_trial, patience, np.iinfo(np.int32).max))
        criterion = criteria.fixed_weight(problem, step.whitener)
        minimum, minima = solve(problem, criterion, start, step.found.steps, step.found.minima)
        other = None
        if may(may_give_way):
            has_failed = ~is_one_of(minimum.status, Status.CONVERGED, Status.NON_FINITE)
            other = rarely(is_trial & has_failed, scaled, np.nan * step.whitener)
        return minimum, minima, _covariance_after(problem, step.found, minimum), other

    def advance(step: Step, ended: Any) -> Step:
        following = _reweigh(problem, schedule, step, ended[:3])
        if ended[3] is None:
            return following
        again = found._replace(iterations=following.found.iterations, is_rescaled=xp.bool_(True))
        return select(
            xp.isnan(ended[3].sum()), following, first._replace(whitener=ended[3], found=again)
        )

    settings, schedule, found = problem.settings, problem.schedule, blank(problem)
    scaled = functools.partial(scaled_whitener, problem, found.last.theta)
    whitener, may_give_way = first_whitener(problem, found.last.theta), _may_give_way(problem)
    if (tried := problem.trial_whitener) is not None:
        whitener = xp.where(xp.isnan(tried[0, 0]), whitener, tried)
    patience = np.int32(_PATIENCE + _PATIENCE_EACH * problem.space.count)
    if settings.is_usual and (rough := problem.thinned()) is not None:
        found = found._replace(last=_nearer(rough, found.last, whitener))
    if settings.searches_once:
        # It only finds a start, so it need not crawl under the identity.
        guide = when(may_give_way, scaled, whitener) if may(may_give_way) else whitener
        found = _best_start(problem, found, guide)
    first = Step(
        xp.bool_(True), whitener, found, real()(np.inf) if settings.is_derivative_free else None
    )
    return iterate(lambda step: step.is_due, measure, advance, first).found


def _covariance_after(problem: Problem, before: Search, minimum: Minimum) -> LongRun:
    """S at the end of a step. Without standard errors, only a weight or the verdict may need it.

    If neither does, the S behind the last weight stands in for it, or NaN if there is none.
    """
    settings, schedule, last = problem.settings, problem.schedule, before.last.long_run
    (moments, slopes), is_first = minimum.measured, before.steps == 0
    measure = functools.partial(journal.watched(problem.covariance, last), minimum.theta, moments)
    if settings.se.is_computed:
        return measure()
    is_due: Any = np.False_
    if not problem.is_root and not settings.is_one_step:
        is_due = (before.steps + 1 < schedule.steps) | schedule.first_is_start
        is_due |= schedule.first_is_known & is_first
    if settings.is_derivative_free or not settings.simulates_omega:
        # The verdict judges in standard errors whether a search has stopped near enough.
        is_unsure = ~is_one_of(minimum.status, Status.CONVERGED)
        if problem.is_just_identified:
            size = dot(abs(minimum.theta), abs(slopes))
            is_unsure |= (abs(moments) > rounding_margin() * size).any()
        is_due |= is_unsure & is_first
    kept = last._replace(matrix=xp.where(is_first, real()(np.nan), last.matrix))
    return rarely(is_due, measure, kept) if may(is_due) else kept


def _may_give_way(problem: Problem) -> Array | np.bool_:
    """Whether the first step is a costly one under an identity that nobody chose."""
    settings, schedule = problem.settings, problem.schedule
    if (
        problem.is_root
        or settings.keeps_old_steps
        or not (settings.is_derivative_free and problem.has_identity_first)
    ):
        return np.False_
    return (schedule.steps > 1) & ~schedule.first_is_start & ~schedule.first_is_known


def _best_start(problem: Problem, found: Search, whitener: Array) -> Search:
    criterion, last = criteria.fixed_weight(problem, whitener), found.last
    journal.begin_step(None, criterion.localize)
    start = Start(last.theta, (last.moments, last.slopes), False, is_rough=True)
    settings = problem.settings
    theta, minima, iterations = search_in_turn(
        settings.solver, criterion, start, problem.box, settings.starts
    )
    return found._replace(last=last._replace(theta=theta), minima=minima, iterations=iterations)


def _nearer(rough: Problem, point: WeightedPoint, whitener: Array) -> WeightedPoint:
    """A large problem first solves a small part of itself, which only gives a better start."""
    start = Start(point.theta, (point.moments, point.slopes), False, is_rough=True)
    minimum, _ = solve(rough, criteria.fixed_weight(rough, whitener), start, None)
    is_sound = (
        is_one_of(minimum.status, Status.CONVERGED) & ~minimum.is_deficient & ~minimum.held.any()
    )
    return point._replace(theta=xp.where(is_sound, minimum.theta, point.theta))


def _is_sound(point: WeightedPoint, whitening: Whitening) -> Array:
    """Whether S is far from singular, and no moment's variance is mere rounding."""
    size = dot(abs(point.theta), abs(point.slopes))
    varies = diagonal(point.long_run.matrix) > (rank_tolerance() * size) ** 2
    return varies.all() & (whitening.conditioning > rank_tolerance())


def _reweigh(
    problem: Problem,
    schedule: Schedule,
    step: Step,
    ended: tuple[Minimum, Minima | None, LongRun],
) -> Step:
    """Judge the step that has `ended`, and give the next one the weight that its S implies."""
    (minimum, minima, long_run), settings, n = ended, problem.settings, problem.n
    found, (moments, slopes) = step.found._replace(minima=minima), minimum.measured
    point = WeightedPoint(minimum.theta, moments, slopes, step.whitener, long_run)
    planned, is_iterated = schedule.steps, schedule.is_iterated
    is_root = len(point.theta) == len(point.moments)
    local = sum_of_squares(point.moments, point.slopes, point.whitener)
    status, is_first = verdict(settings, n, minimum, local, point), found.steps == 0
    # Where the last step found no root because G vanished, this one starts without a G.
    is_rootless = is_one_of(found.status, Status.NO_ROOT) & minimum.is_deficient & ~minimum.moved
    status = xp.where(is_rootless, Status.NO_ROOT, status)
    lacks_weight = xp.isnan(point.whitener.sum()) & xp.isfinite(point.moments.sum())
    status = xp.where(lacks_weight, Status.SINGULAR_COVARIANCE, status)
    goes_on = is_one_of(status, Status.CONVERGED)
    if may(is_start := schedule.first_is_start | is_root):
        goes_on |= is_start & is_first & gives_a_start(status)
    goes_on &= ~is_perfect(point)
    if may(is_iterated):
        change = n**0.5 * lengths((point.theta - found.last.theta) @ local.slopes)
        is_noise = (found.steps > _PATIENT_STEPS) & (change < epsilon(_NOISE_POWER))
        goes_on &= ~is_iterated | is_first | minimum.moved & ~is_noise
        cycles = is_iterated & goes_on & (found.steps + 1 == planned)
        status = xp.where(cycles, Status.WEIGHTS_CYCLE, status)
    goes_on &= found.steps + 1 < planned
    weigh = functools.partial(problem.weight_from, long_run.matrix, point.theta)
    whitening = weigh() if may(goes_on) else Whitening(step.whitener, xp.zeros((), real()))
    if is_root:  # a root needs no weight, so a poor one is not worth the digits
        goes_on &= (status != Status.CONVERGED) | minimum.held.any() | _is_sound(point, whitening)
    else:
        status = xp.where(goes_on & ~whitening.is_regular, Status.SINGULAR_COVARIANCE, status)
    recorded = record(found, minimum, point, status)._replace(
        first=select(is_first, point, found.first),
        weight_bandwidth=found.last.long_run.bandwidth,
        first_is_deficient=xp.where(
            is_first, minimum.is_deficient & ~schedule.first_is_start, found.first_is_deficient
        ),
    )
    return Step(goes_on & whitening.is_regular, whitening.matrix, recorded, minimum.roughness)


def moving_weight(problem: Problem, criterion: Criterion, found: Search) -> Search:
    """One more minimisation, of a criterion that `criteria.of_evaluations` has made."""
    last = found.last
    specimen = Evaluation(
        last, Local(found.value, last.moments, last.slopes, last.slopes), last.moments
    )
    minimum, minima = solve(
        problem, criterion, Start(last.theta, specimen, False), found.steps, found.minima
    )
    point, local, multipliers = minimum.measured
    status = verdict(problem.settings, problem.n, minimum, local, point)
    return record(found, minimum, point, status)._replace(
        weight_bandwidth=point.long_run.bandwidth, multipliers=multipliers, minima=minima
    )
