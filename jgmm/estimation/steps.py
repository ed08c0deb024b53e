"""The weighting steps. One compiled solver serves all of them."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jgmm.covariance.long_run import LongRun
from jgmm.estimation import criteria
from jgmm.estimation.criteria import Stage
from jgmm.estimation.problem import Problem
from jgmm.estimation.settings import Settings
from jgmm.estimation.verdict import is_one_of, is_perfect, verdict
from jgmm.estimation.weights import first_whitener, weight_from
from jgmm.numerics.floats import epsilon, real
from jgmm.numerics.linalg import lengths
from jgmm.numerics.loops import packed_while
from jgmm.numerics.pytrees import select
from jgmm.solvers.criterion import (
    Criterion,
    Minimum,
    Start,
    clip,
    inward_step,
    sum_of_squares,
    typical_size,
)
from jgmm.solvers.minimize import Minima, minimize, minimize_globally, refined_count
from jgmm.status import Status

MOST_ITERATED_STEPS = 500
THINNING = 16


class Search(NamedTuple):
    first: Stage
    last: Stage
    status: Array
    iterations: Array
    steps: Array
    held: Array
    value: Array
    weight_bandwidth: Array
    first_is_deficient: Array
    multipliers: Array
    minima: Minima | None


class Step(NamedTuple):
    """The weighting step that comes next, if any does."""

    is_due: Array
    whitener: Array
    found: Search
    is_thin: Array | None  # whether it takes only a small portion; None if no step does


def gives_a_start(status: Array) -> Array:
    return is_one_of(
        status, Status.CONVERGED, Status.STALLED, Status.MAX_ITERATIONS, Status.NO_ROOT
    )


def origin(problem: Problem) -> Array:
    """The start, moved off any bound, where the moments often have no derivative."""
    theta, box = problem.space.start, problem.box
    if box is None:
        return theta
    theta = clip(theta, box)
    inward = inward_step(theta, box, 1e-3 * typical_size(theta))
    return jnp.where((theta <= box.lower) | (theta >= box.upper), theta + inward, theta)


def blank(problem: Problem) -> Search:
    theta, count = origin(problem), len(problem.names)
    moments, square = jnp.zeros(count), jnp.zeros((count, count))
    stage = Stage(theta, moments, jnp.zeros((len(theta), count)), square, LongRun.of(square))
    tries = refined_count(problem.settings.starts)
    minima = Minima(jnp.zeros((tries, len(theta))), jnp.zeros(tries))
    return Search(
        first=stage,
        last=stage,
        status=jnp.int32(Status.CONVERGED),
        iterations=jnp.int32(0),
        steps=jnp.int32(0),
        held=jnp.zeros(len(theta), bool),
        value=jnp.zeros((), real()),
        weight_bandwidth=stage.long_run.bandwidth,
        first_is_deficient=jnp.array(False),
        multipliers=moments,
        minima=minima if problem.settings.starts > 1 else None,
    )


def solve(problem: Problem, criterion: Criterion, start: Start) -> tuple[Minimum, Minima | None]:
    solver, starts = problem.settings.solver, problem.settings.starts
    if starts == 1:
        return minimize(solver, criterion, start, problem.box), None
    return minimize_globally(solver, criterion, start, problem.box, origin(problem), starts)


def record(found: Search, minimum: Minimum, stage: Stage, status: Array) -> Search:
    return found._replace(
        last=stage,
        status=status.astype(jnp.int32),
        iterations=found.iterations + minimum.iterations,
        steps=found.steps + 1,
        held=minimum.held,
        value=minimum.value,
    )


def fixed_weights(problem: Problem) -> Search:
    def measure(step: Step) -> tuple[Minimum, Minima | None, LongRun]:
        part = problem
        if step.is_thin is not None:
            part = problem.on_portion(0, jnp.where(step.is_thin, THINNING, 1))
        criterion = criteria.fixed_weight(part, step.whitener)
        minimum, minima = solve(problem, criterion, start_of(problem.settings, step))
        return minimum, minima, part.covariance(minimum.theta, minimum.measured[0])

    advance = functools.partial(next_step, problem.settings, problem.n)
    return packed_while(lambda step: step.is_due, measure, advance, first_step(problem)).found


def first_step(problem: Problem) -> Step:
    """A large problem first solves a small part of itself, which only gives a better start."""
    found = blank(problem)
    is_large = problem.whole_blocks >= 2 * THINNING and not problem.is_linear
    is_thin = is_large and problem.settings.is_plain and problem.mesh is None
    whitener = first_whitener(problem, found.last.theta)
    return Step(jnp.array(True), whitener, found, jnp.array(True) if is_thin else None)


def start_of(settings: Settings, step: Step) -> Start:
    """The last step's g and G still hold at its end, so the new step begins without a new pass."""
    last = step.found.last
    is_known = settings.method != "one-step" and step.found.steps > 0
    return Start(last.theta, (last.moments, last.slopes), is_known, step.is_thin)


def next_step(
    settings: Settings, n: int, step: Step, ended: tuple[Minimum, Minima | None, LongRun]
) -> Step:
    minimum, minima, long_run = ended
    found, (moments, slopes) = step.found, minimum.measured
    stage = Stage(minimum.theta, moments, slopes, step.whitener, long_run)
    following = _reweigh(settings, n, found._replace(minima=minima), minimum, stage)
    if step.is_thin is None:
        return following
    is_sound = (minimum.status == Status.CONVERGED) & ~minimum.is_deficient & ~minimum.held.any()
    nearer = found.last._replace(theta=jnp.where(is_sound, minimum.theta, found.last.theta))
    again = step._replace(found=found._replace(last=nearer), is_thin=None)
    return select(step.is_thin, again, following)._replace(is_thin=jnp.array(False))


def _reweigh(settings: Settings, n: int, found: Search, minimum: Minimum, stage: Stage) -> Step:
    planned = {"one-step": 1, "iterated": MOST_ITERATED_STEPS}.get(settings.method, 2)
    is_root = len(stage.theta) == len(stage.moments)
    local = sum_of_squares(stage.moments, stage.slopes, stage.whitener)
    status, is_first = verdict(settings, n, minimum, local, stage), found.steps == 0
    # Where the last step found no root because G vanished, this one starts without a G.
    is_rootless = (found.status == Status.NO_ROOT) & minimum.is_deficient & ~minimum.moved
    status = jnp.where(is_rootless, Status.NO_ROOT, status)
    lacks_weight = jnp.isnan(stage.whitener.sum()) & jnp.isfinite(stage.moments.sum())
    status = jnp.where(lacks_weight, Status.SINGULAR_COVARIANCE, status)
    goes_on = status == Status.CONVERGED
    if settings.method != "two-step" or is_root:  # the first estimate is only a start
        goes_on |= is_first & gives_a_start(status)
    goes_on &= ~is_perfect(stage)
    if settings.method == "iterated":
        change = n**0.5 * lengths((stage.theta - found.last.theta) @ local.slopes)
        is_noise = (found.steps > MOST_ITERATED_STEPS // 2) & (change < epsilon(0.45))
        goes_on &= is_first | minimum.moved & ~is_noise
        status = jnp.where(goes_on & (found.steps + 1 == planned), Status.WEIGHTS_CYCLE, status)
    goes_on &= found.steps + 1 < planned
    whitening = weight_from(settings, stage.long_run.matrix)
    if not is_root:
        status = jnp.where(goes_on & ~whitening.is_regular, Status.SINGULAR_COVARIANCE, status)
    recorded = record(found, minimum, stage, status)._replace(
        first=select(is_first, stage, found.first),
        weight_bandwidth=found.last.long_run.bandwidth,
        first_is_deficient=jnp.where(is_first, minimum.is_deficient, found.first_is_deficient),
    )
    return Step(goes_on & whitening.is_regular, whitening.matrix, recorded, None)
