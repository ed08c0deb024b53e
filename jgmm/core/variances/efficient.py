"""The variance (G'WG)^-1 / n, to which the sandwich collapses where W is the inverse of S."""

import numpy as np
from jax import Array

from jgmm.core.problem import Problem
from jgmm.core.settings import Settings
from jgmm.core.steps import Search
from jgmm.core.variances.variance import Sandwich, Variance
from jgmm.covariance.covariance import traits_of
from jgmm.errors import NotApplicableError
from jgmm.execution.driver import dot, xp


class FromWeight(Variance):
    """W is the last weight, which came from S at the previous step's estimate."""

    name, words = "weight", "from the weight, (G'WG)^-1"
    serves_methods_alike = True

    def obstacle(self, settings: Settings) -> str | None:
        if not settings.weighting.is_optimal:
            return (
                "holds only at the optimal weighting matrix, and this one is "
                f"{settings.weighting.name}"
            )
        if settings.se_covariance is not None:
            return (
                "cannot be used with se_covariance, since it takes the standard errors from the "
                "weighting matrix"
            )
        return None

    def notes(self, problem: Problem) -> list[str]:
        if problem.penalty is not None:
            raise NotApplicableError(f'se={self.name!r} ignores a penalty. Use se="sandwich".')
        if not problem.settings.is_one_step or problem.is_just_identified:
            return []
        if problem.root is not None or problem.scaled_at is not None:
            return [
                f"se={self.name!r} is right only if initial_weight is the inverse of the moments' "
                'covariance. Otherwise use se="sandwich".'
            ]
        is_homoskedastic = traits_of(problem.settings.covariance).is_homoskedastic
        if is_homoskedastic and problem.has_natural_weight and self.inverts_last_s:
            return []  # the weight of 2SLS is then optimal, up to a factor
        raise NotApplicableError(
            f"se={self.name!r} holds only at the optimal weighting matrix, which a one-step fit "
            'does not use. Use se="sandwich" or method="two-step".'
        )

    def covariance(self, problem: Problem, found: Search, sandwich: Sandwich) -> Array:
        if problem.is_just_identified:
            return sandwich.matrix
        root = (sandwich.scaled if self.inverts_last_s else sandwich.weighted).combinations
        exists = sandwich.is_regular | (not self.inverts_last_s)
        return xp.where(exists, dot(root.T, root) / problem.n, np.nan)


class Efficient(FromWeight):
    """W is the inverse of S at the estimate itself."""

    name, words, inverts_last_s = "efficient", "efficient, (G'S^-1 G)^-1", True
