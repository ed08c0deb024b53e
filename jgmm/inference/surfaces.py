"""A fitted problem's criterion at other points, and its implied probabilities."""

import numpy as np
from jax import Array

from jgmm.core.methods import tilted
from jgmm.core.outcome import Outcome
from jgmm.core.presets import in_one_step
from jgmm.core.search import method_of, search
from jgmm.errors import InputError
from jgmm.execution.driver import each, on_host
from jgmm.problems.base import ModelProblem
from jgmm.problems.rows import RowProblem
from jgmm.status import is_converged


def criterion_at(problem: ModelProblem, whitener: Array, thetas: Array) -> Array:
    """What the last step of a prepared problem minimised, on the scale of J."""
    criterion = method_of(problem).criterion(problem, whitener)
    return 2 * problem.n * each(criterion.value, thetas)


@on_host
def moments_at(problem: ModelProblem, points: np.ndarray) -> np.ndarray:
    """g in the user's own moments, at each row of values of all parameters."""
    problem = problem.replace(basis=None, space=problem.space.unconstrained()).prepared()
    return np.array([problem.moments(problem.space.free_in(each)) for each in points])


@on_host
def profile_of(problem: ModelProblem, outcome: Outcome, at: int, points: np.ndarray) -> np.ndarray:
    """The free parameters that minimise the criterion, with the one `at` held at each point.

    Each search starts from its neighbour on the side of the estimate. One that fails gives NaN.
    """
    problem, free = problem.prepared(), list(problem.space.layout.free)
    if not (problem.is_likelihood or problem.settings.method.moves_weight):
        problem = problem.replace(settings=in_one_step(problem.settings), root=outcome.whitener)
    found, distances = np.full((len(points), len(free)), np.nan), points - outcome.values[free[at]]
    starts = {False: outcome.values, True: outcome.values}
    for index in np.argsort(abs(distances)):
        side = bool(distances[index] > 0)
        try:
            null = problem.space.with_values(starts[side]).holding({free[at]: points[index]})
        except InputError:  # the constraints rule this point out
            continue
        end = search(problem.under(null)) if null.count else None
        if end is None or is_converged(end.status):
            starts[side] = null.full(null.start if end is None else end.last.theta)
            found[index] = starts[side][np.array(free)]
    return found


@on_host
def implied_probabilities(problem: RowProblem, outcome: Outcome) -> Array:
    problem = problem.prepared()
    series = tilted.weighted_series(problem, problem.space.free_in(outcome.values))
    multipliers = outcome.multipliers
    if problem.basis is not None:
        multipliers = multipliers @ problem.basis.unmix
    return tilted.dual_at(problem, series, multipliers).probabilities
