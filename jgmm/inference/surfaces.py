"""A fitted problem's criterion at other points, and its implied probabilities."""

from typing import Any

from jax import Array

from jgmm.core import criteria
from jgmm.core.methods import tilting
from jgmm.core.outcome import Outcome
from jgmm.core.problem import Problem
from jgmm.core.weights import stated_whitener
from jgmm.execution.driver import each, on_host
from jgmm.problems.rows import RowProblem


def criterion_at(problem: Problem, whitener: Array, thetas: Any) -> Array:
    """What the last step of a prepared problem minimised, on the scale of J."""
    if problem.is_likelihood:
        criterion = criteria.likelihood(problem)
    elif problem.settings.is_tilted and isinstance(problem, RowProblem):
        criterion = tilting.tilted(problem)
    elif problem.settings.method == "cue":
        criterion = criteria.continuously_updated(problem)
    else:
        criterion = criteria.fixed_weight(problem, stated_whitener(problem.replace(root=whitener)))
    return 2 * problem.n * each(criterion.value, thetas)


@on_host
def implied_probabilities(problem: RowProblem, outcome: Outcome) -> Array:
    problem = problem.prepared()
    series = tilting.weighted_series(problem, problem.space.free_in(outcome.values))
    multipliers = outcome.multipliers
    if problem.basis is not None:
        multipliers = multipliers @ problem.basis.unmix
    return tilting.dual_at(problem, series, multipliers).probabilities
