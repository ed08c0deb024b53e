"""No standard errors and no J, for whoever wants the estimates alone."""

import numpy as np
from jax import Array

from jgmm.core.problem import Problem
from jgmm.core.settings import Settings
from jgmm.core.steps import Search
from jgmm.core.variances.variance import Sandwich, Variance
from jgmm.execution.driver import xp


class Omitted(Variance):
    """S is then computed only where a weight needs it, or the verdict on a doubtful search."""

    name, words, is_computed = "none", "not computed", False
    serves_methods_alike = True

    def obstacle(self, settings: Settings) -> str | None:
        return (
            None
            if settings.se_covariance is None
            else "computes no standard errors, so it has no use for se_covariance"
        )

    def covariance(self, problem: Problem, found: Search, sandwich: Sandwich) -> Array:
        return xp.full(sandwich.matrix.shape, np.nan, sandwich.matrix.dtype)
