"""Find the estimate: fixed weights first, then any criterion whose weight moves."""

import jax.numpy as jnp

from jgmm.estimation import criteria, steps
from jgmm.estimation.criteria import Evaluation
from jgmm.estimation.problem import Problem, RowProblem
from jgmm.estimation.steps import Search, gives_a_start
from jgmm.estimation.tilting import tilted
from jgmm.estimation.verdict import is_perfect, verdict
from jgmm.estimation.weights import reweighted
from jgmm.numerics.linalg import diagonal
from jgmm.numerics.pytrees import select
from jgmm.solvers.criterion import (
    Criterion,
    Local,
    Start,
    typical_size,
)
from jgmm.status import Status


def search(problem: Problem) -> Search:
    """Find the estimate of a prepared problem."""
    if problem.is_likelihood:
        return _climb(problem)
    return refine(problem, steps.fixed_weights(problem))


def refine(problem: Problem, found: Search) -> Search:
    """Go on from the fixed weights, for the methods that do."""
    method = problem.settings.method
    if isinstance(problem, RowProblem) and problem.settings.is_tilted:
        moved = _moving_weight(problem, tilted(problem), found)
        status = jnp.where(moved.status == Status.NON_FINITE, Status.OUTSIDE_HULL, moved.status)
        moved = moved._replace(status=status.astype(jnp.int32))
    elif method == "cue" and (problem.space.bounded or not problem.is_just_identified):
        moved = _moving_weight(problem, criteria.continuously_updated(problem), found)
    else:
        return found
    return select(gives_a_start(found.status) & ~is_perfect(found.last), moved, found)


def _climb(problem: Problem) -> Search:
    found = _moving_weight(problem, criteria.likelihood(problem), steps.blank(problem))
    stage, start = reweighted(problem.settings, found.last), steps.origin(problem)
    # Under separation a parameter runs on until the likelihood is flat in it to the last digit.
    is_flat = problem.n * jnp.abs(diagonal(stage.slopes)) * stage.theta**2 < 1e-6
    runs_off = is_flat & (jnp.abs(stage.theta) > jnp.abs(start) + typical_size(start)) & ~found.held
    status = jnp.where(runs_off.any(), jnp.int32(Status.DIVERGED), found.status)
    return found._replace(first=stage, last=stage, status=status)


def _moving_weight(problem: Problem, criterion: Criterion, found: Search) -> Search:
    last = found.last
    specimen = Evaluation(
        last, Local(found.value, last.moments, last.slopes, last.slopes), last.moments
    )
    minimum, minima = steps.solve(problem, criterion, Start(last.theta, specimen, False))
    stage, local, multipliers = minimum.measured
    status = verdict(problem.settings, problem.n, minimum, local, stage)
    return steps.record(found, minimum, stage, status)._replace(
        weight_bandwidth=stage.long_run.bandwidth, multipliers=multipliers, minima=minima
    )
