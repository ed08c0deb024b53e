"""The weighting steps. One compiled solver serves all of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.covariance.long_run import LongRun
from jgmm.estimation import criteria
from jgmm.estimation.criteria import Reading, Stage
from jgmm.estimation.problem import Problem, RowProblem
from jgmm.estimation.settings import Settings
from jgmm.estimation.tilting import tilted
from jgmm.estimation.verdict import is_one_of, is_perfect, verdict
from jgmm.numerics.blocks import THINNING
from jgmm.numerics.floats import epsilon, real
from jgmm.numerics.kernels import single_kernel
from jgmm.numerics.linalg import Whitening, diagonal, lengths, whiten
from jgmm.numerics.loops import packed_while
from jgmm.numerics.pytrees import select
from jgmm.solvers.criterion import (
    Criterion,
    Local,
    Minimum,
    Start,
    clip,
    inward_step,
    sum_of_squares,
    typical_size,
)
from jgmm.solvers.minimize import Minima, minimize, minimize_globally, refined_count
from jgmm.solvers.specs import GaussNewton
from jgmm.status import Status

MOST_ITERATED_STEPS = 500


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


def search(problem: Problem) -> Search:
    """Find the estimate of a prepared problem."""
    method = problem.settings.method
    if problem.is_likelihood:
        found = _moving_weight(problem, criteria.likelihood(problem), _blank(problem))
        stage = reweighted(problem.settings, found.last)
        # Under separation a parameter runs on until the likelihood is flat in it to the last digit.
        start = origin(problem)
        is_flat = problem.n * jnp.abs(diagonal(stage.slopes)) * stage.theta**2 < 1e-6
        runs_off = (
            is_flat & (jnp.abs(stage.theta) > jnp.abs(start) + typical_size(start)) & ~found.held
        )
        status = jnp.where(runs_off.any(), jnp.int32(Status.DIVERGED), found.status)
        return found._replace(first=stage, last=stage, status=status)
    found = _fixed_weights(problem)
    if isinstance(problem, RowProblem) and problem.settings.is_tilted:
        moved = _moving_weight(problem, tilted(problem), found)
        status = jnp.where(moved.status == Status.NON_FINITE, Status.OUTSIDE_HULL, moved.status)
        moved = moved._replace(status=status.astype(jnp.int32))
    elif method == "cue" and (problem.space.bounded or not problem.is_just_identified):
        moved = _moving_weight(problem, criteria.continuously_updated(problem), found)
    else:
        return found
    return select(_gives_a_start(found.status) & ~is_perfect(found.last), moved, found)


def _gives_a_start(status: Array) -> Array:
    return is_one_of(
        status, Status.CONVERGED, Status.STALLED, Status.MAX_ITERATIONS, Status.NO_ROOT
    )


def weight_from(settings: Settings, matrix: Array) -> Whitening:
    if settings.weighting == "optimal":
        return whiten(matrix)
    variances = jnp.diagonal(matrix)
    return Whitening(jnp.diag(lax.rsqrt(variances)), jnp.all(variances > 0).astype(matrix.dtype))


def reweighted(settings: Settings, stage: Stage) -> Stage:
    """The stage with the weight that its own S gives, if S can be inverted."""
    whitening = weight_from(settings, stage.long_run.matrix)
    return stage._replace(
        whitener=jnp.where(whitening.is_regular, whitening.matrix, stage.whitener)
    )


def stated_whitener(problem: Problem) -> Array:
    """The root of the first weight that the user chose, or left at its default."""
    natural = problem.natural_whitener() if problem.root is None else None
    if natural is not None:
        return natural
    root = (
        jnp.asarray(np.eye(len(problem.names), dtype=real()))
        if problem.root is None
        else problem.root
    )
    return root if problem.basis is None else root @ problem.basis.unmix


def _first_whitener(problem: Problem, theta: Array) -> Array:
    """Where the first weight cannot affect the estimate, take the one that helps the solver."""
    is_root = problem.is_just_identified and not problem.space.bounded
    is_irrelevant = is_root or problem.settings.method not in ("one-step", "two-step")
    if not is_irrelevant or problem.root is not None or problem.natural_whitener() is not None:
        return stated_whitener(problem)
    spread = problem.spread(theta, jnp.zeros(len(problem.names)))
    return jnp.diag(jnp.where((spread > 0) & jnp.isfinite(spread), 1 / spread, 1))


def origin(problem: Problem) -> Array:
    """The start, moved off any bound, where the moments often have no derivative."""
    theta, box = problem.space.start, problem.box
    if box is None:
        return theta
    theta = clip(theta, box)
    inward = inward_step(theta, box, 1e-3 * typical_size(theta))
    return jnp.where((theta <= box.lower) | (theta >= box.upper), theta + inward, theta)


def _blank(problem: Problem) -> Search:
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


def _solve(problem: Problem, criterion: Criterion, start: Start) -> tuple[Minimum, Minima | None]:
    solver, starts = problem.settings.solver, problem.settings.starts
    if starts == 1:
        return minimize(solver, criterion, start, problem.box), None
    return minimize_globally(solver, criterion, start, problem.box, origin(problem), starts)


def _record(found: Search, minimum: Minimum, stage: Stage, status: Array) -> Search:
    return found._replace(
        last=stage,
        status=status.astype(jnp.int32),
        iterations=found.iterations + minimum.iterations,
        steps=found.steps + 1,
        held=minimum.held,
        value=minimum.value,
    )


def _fixed_weights(problem: Problem) -> Search:
    settings, n, is_root = problem.settings, problem.n, problem.is_just_identified
    planned = {"one-step": 1, "iterated": MOST_ITERATED_STEPS}.get(settings.method, 2)

    def reweigh(found: Search, minimum: Minimum, stage: Stage) -> tuple[Array, Array, Search]:
        local = sum_of_squares(stage.moments, stage.slopes, stage.whitener)
        status, is_first = verdict(settings, n, minimum, local, stage), found.steps == 0
        # Where the last step found no root because G vanished, this one starts without a G.
        is_rootless = (found.status == Status.NO_ROOT) & minimum.is_deficient & ~minimum.moved
        status = jnp.where(is_rootless, Status.NO_ROOT, status)
        lacks_weight = jnp.isnan(stage.whitener.sum()) & jnp.isfinite(stage.moments.sum())
        status = jnp.where(lacks_weight, Status.SINGULAR_COVARIANCE, status)
        goes_on = status == Status.CONVERGED
        if settings.method != "two-step" or is_root:  # the first estimate is only a start
            goes_on |= is_first & _gives_a_start(status)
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
        recorded = _record(found, minimum, stage, status)._replace(
            first=select(is_first, stage, found.first),
            weight_bandwidth=found.last.long_run.bandwidth,
            first_is_deficient=jnp.where(is_first, minimum.is_deficient, found.first_is_deficient),
        )
        return goes_on & whitening.is_regular, whitening.matrix, recorded

    fused = single_kernel(reweigh)

    def step(carry: Any) -> Any:
        (_, whitener, found), is_thin = carry
        last, part = found.last, problem.replace(is_thin=is_thin)
        # The last step's g and G still hold at its end, so the new step begins without a new pass.
        start = Start(last.theta, (last.moments, last.slopes), planned > 1 and found.steps > 0)
        minimum, minima = _solve(problem, criteria.fixed_weight(part, whitener), start)
        moments, slopes = minimum.measured
        stage = Stage(
            minimum.theta, moments, slopes, whitener, part.covariance(minimum.theta, moments)
        )
        following = fused(found._replace(minima=minima), minimum, stage)
        if is_thin is None:
            return following, None
        is_sound = (
            (minimum.status == Status.CONVERGED) & ~minimum.is_deficient & ~minimum.held.any()
        )
        nearer = found._replace(
            last=last._replace(theta=jnp.where(is_sound, minimum.theta, last.theta))
        )
        return select(is_thin, (True, whitener, nearer), following), jnp.array(False)

    blank = _blank(problem)
    first = (jnp.array(True), _first_whitener(problem, blank.last.theta), blank)
    is_thin = jnp.array(True) if _starts_thin(problem) else None
    return packed_while(lambda carry: carry[0][0], step, (first, is_thin))[0][2]


def _starts_thin(problem: Problem) -> bool:
    """A large problem first solves a small part of itself, which only gives a better start."""
    settings = problem.settings
    is_plain = isinstance(settings.solver, GaussNewton) and settings.starts == 1
    return is_plain and problem.mesh is None and problem.whole_blocks >= 2 * THINNING


def _moving_weight(problem: Problem, criterion: Criterion, found: Search) -> Search:
    last = found.last
    specimen = Reading(
        last, Local(found.value, last.moments, last.slopes, last.slopes), last.moments
    )
    minimum, minima = _solve(problem, criterion, Start(last.theta, specimen, False))
    stage, local, multipliers = minimum.measured
    status = verdict(problem.settings, problem.n, minimum, local, stage)
    return _record(found, minimum, stage, status)._replace(
        weight_bandwidth=stage.long_run.bandwidth, multipliers=multipliers, minima=minima
    )
