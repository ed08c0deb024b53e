"""A fitted problem's criterion at other points, and its implied probabilities."""

from jax import Array

from jgmm.core.methods import tilted
from jgmm.core.outcome import Outcome
from jgmm.core.search import method_of
from jgmm.execution.driver import each, on_host
from jgmm.problems.base import ModelProblem
from jgmm.problems.rows import RowProblem


def criterion_at(problem: ModelProblem, whitener: Array, thetas: Array) -> Array:
    """What the last step of a prepared problem minimised, on the scale of J."""
    criterion = method_of(problem).criterion(problem, whitener)
    return 2 * problem.n * each(criterion.value, thetas)


@on_host
def implied_probabilities(problem: RowProblem, outcome: Outcome) -> Array:
    problem = problem.prepared()
    series = tilted.weighted_series(problem, problem.space.free_in(outcome.values))
    multipliers = outcome.multipliers
    if problem.basis is not None:
        multipliers = multipliers @ problem.basis.unmix
    return tilted.dual_at(problem, series, multipliers).probabilities
