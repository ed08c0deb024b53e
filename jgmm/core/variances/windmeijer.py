"""Windmeijer's (2005) correction, for the noise that the first estimate puts into the weight.

It is V2 + D V2 + V2 D' + D V1 D', with D the response of the second estimate to the first. Written
as one sandwich, it also holds for diagonal and shrunk weights, and under a penalty.
"""

from jax import Array

from jgmm.core.bread import bread_at, errors_covariance
from jgmm.core.problem import Problem
from jgmm.core.settings import Settings
from jgmm.core.steps import Search
from jgmm.core.variances.variance import Sandwich, Variance
from jgmm.execution.driver import xp


class Windmeijer(Variance):
    name, words = "windmeijer", "with Windmeijer's correction"
    serves_methods_alike = True

    def obstacle(self, settings: Settings) -> str | None:
        if settings.weighting.diagonal_share is None:
            return (
                "needs the derivative of the weighting matrix, which is not available for one that "
                f"is {settings.weighting.name}"
            )
        is_two_step = settings.method.keeps_first_step and settings.method.steps == 2
        return None if is_two_step else "corrects two-step fits only"

    def covariance(self, problem: Problem, found: Search, sandwich: Sandwich) -> Array:
        if problem.is_just_identified:
            return sandwich.matrix
        first, last = found.first, found.last
        direction = (last.whitener @ last.moments) @ last.whitener
        # W moves by -W dS W, where dS is shrunk to its diagonal just as S was.
        if share := problem.settings.weighting.diagonal_share:
            slopes = problem.covariance_slopes(first.theta)
            moved = xp.diagonal(slopes, 0, 1, 2) * direction
            moved = share * moved + (1 - share) * slopes @ direction
        else:
            moved = problem.slopes_along(first.theta, direction)
        response = bread_at(last) @ moved.T
        influence = bread_at(last) + response @ bread_at(first)
        return influence @ errors_covariance(problem, first) @ influence.T / problem.n
