"""Find the estimate: fixed weights first, then any criterion whose weight moves."""

from jgmm.core import criteria, steps
from jgmm.core.criteria import Evaluation
from jgmm.core.methods import k_class
from jgmm.core.methods.tilting import tilted
from jgmm.core.problem import Problem
from jgmm.core.steps import Search, gives_a_start
from jgmm.core.verdict import is_perfect, verdict
from jgmm.core.weights import reweighted
from jgmm.execution.driver import diagonal, when, xp
from jgmm.problems.rows import RowProblem
from jgmm.solvers.criterion import (
    Criterion,
    Local,
    Start,
    typical_size,
)
from jgmm.status import Status

# n |H_jj| theta_j^2 is about the square of a t statistic. Below this it is flat; a judgement.
_FLAT_LIKELIHOOD = 1e-6


def search(problem: Problem) -> Search:
    """Find the estimate of a prepared problem."""
    found = first_search(problem)
    return second_search(problem, found) if moves_its_weight(problem) else found


def first_search(problem: Problem) -> Search:
    return _climb(problem) if problem.is_likelihood else steps.fixed_weights(problem)


def moves_its_weight(problem: Problem) -> bool:
    settings, is_root = problem.settings, problem.is_just_identified and not problem.space.bounded
    is_updated = settings.method == "cue" and not is_root
    return not problem.is_likelihood and (settings.is_tilted or settings.is_k_class or is_updated)


def second_search(problem: Problem, found: Search) -> Search:
    """From the two-step estimate, for a problem that `moves_its_weight`."""
    goes_on = gives_a_start(found.status) & ~is_perfect(found.last)
    if isinstance(problem, RowProblem) and problem.settings.is_tilted:
        return when(goes_on, lambda: _tilt(problem, found), found)
    if isinstance(problem, RowProblem) and problem.settings.is_k_class:
        return when(goes_on, lambda: k_class.search(problem, found), found)
    criterion = criteria.continuously_updated(problem)
    return when(goes_on, lambda: _moving_weight(problem, criterion, found), found)


def _tilt(problem: RowProblem, found: Search) -> Search:
    moved = _moving_weight(problem, tilted(problem), found)
    status = xp.where(moved.status == Status.NON_FINITE, Status.OUTSIDE_HULL, moved.status)
    return moved._replace(status=status.astype(xp.int32))


def _climb(problem: Problem) -> Search:
    found = _moving_weight(problem, criteria.likelihood(problem), steps.blank(problem))
    point, start = reweighted(problem.settings, found.last), steps.origin(problem.space)
    # Under separation a parameter runs on until the likelihood is flat in it to the last digit.
    is_flat = problem.n * abs(diagonal(point.slopes)) * point.theta**2 < _FLAT_LIKELIHOOD
    runs_off = is_flat & (abs(point.theta) > abs(start) + typical_size(start)) & ~found.held
    status = xp.where(runs_off.any(), xp.int32(Status.DIVERGED), found.status)
    return found._replace(first=point, last=point, status=status)


def _moving_weight(problem: Problem, criterion: Criterion, found: Search) -> Search:
    last = found.last
    specimen = Evaluation(
        last, Local(found.value, last.moments, last.slopes, last.slopes), last.moments
    )
    minimum, minima = steps.solve(
        problem, criterion, Start(last.theta, specimen, False), found.steps, found.minima
    )
    point, local, multipliers = minimum.measured
    status = verdict(problem.settings, problem.n, minimum, local, point)
    return steps.record(found, minimum, point, status)._replace(
        weight_bandwidth=point.long_run.bandwidth, multipliers=multipliers, minima=minima
    )
