"""The sum of squares of each row's or cluster's exact influence on the estimate.

The influence runs through g, G and every W, so this is the variance of Hall and Inoue (2003) and of
Hansen and Lee (2021), which does not assume that g is zero in the population.
"""

from typing import TYPE_CHECKING

import jax
from jax import Array

from jgmm.core.problem import Problem, rows_of
from jgmm.core.search import differentiable
from jgmm.core.settings import Settings
from jgmm.core.steps import Search
from jgmm.core.variances.variance import Sandwich, Variance
from jgmm.covariance.cluster import Cluster, clustered
from jgmm.covariance.robust import Robust
from jgmm.errors import NotApplicableError
from jgmm.execution.driver import each, xp

if TYPE_CHECKING:
    from jgmm.problems.rows import RowProblem


class Misspecified(Variance):
    name, words = "misspecified", "robust to misspecification"
    reads_each_row, differentiates, assumes_true_model = True, True, False

    def obstacle(self, settings: Settings) -> str | None:
        if settings.method.moves_weight:
            return "covers one-step, two-step and iterated fits only"
        if settings.is_derivative_free:
            return "needs exact derivatives, which DerivativeFree does not compute"
        if type(settings.covariances[-1]) not in (Robust, Cluster):  # whose sums it makes itself
            return "covers the Robust and Cluster covariances only"
        return None

    def notes(self, problem: Problem) -> list[str]:
        if problem.has_borrowed_error:
            raise NotApplicableError(
                'se="misspecified" cannot allow for the sampling error of an earlier estimate, '
                'which fixed_cov and after add to the covariance of the moments. Use se="sandwich".'
            )
        return []

    def covariance(self, problem: Problem, found: Search, sandwich: Sandwich) -> Array:
        return problem.under_jax(_from_influences)(rows_of(problem), found)


def _from_influences(problem: "RowProblem", found: Search) -> Array:
    """A row's influence is the derivative of the estimate in how often that row is counted."""
    sample = problem.sample
    frequency = xp.ones(sample.rows) if sample.frequency is None else sample.frequency
    fixed = jax.lax.stop_gradient(found)

    def estimate(frequency: Array) -> Array:
        return differentiable(problem.with_sample(frequency=frequency).prepared(), fixed).last.theta

    pull_back = jax.vjp(estimate, frequency)[1]
    influence = each(lambda axis: pull_back(axis)[0], xp.eye(problem.space.count))
    influence = influence * xp.sqrt(frequency)
    clusters = sample.clusters if problem.settings.se_covariance is None else sample.se_clusters
    return clustered(influence, clusters) if clusters else influence @ influence.T
