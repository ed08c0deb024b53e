"""Maximum likelihood, for a problem whose moments are the score.

The likelihood is climbed, since a root of the score may be a saddle point or a minimum. Steps are
M^-1 g, with g the mean score. Where the likelihood is concave M is minus its Hessian, as in
Newton's method. Elsewhere M is S, as in Berndt, Hall, Hall and Hausman (1974).
"""

import numpy as np
from jax import Array

from jgmm.core import sampling, steps
from jgmm.core.criteria import Evaluation, WeightedPoint, of_evaluations
from jgmm.core.implicit import root_of_moments
from jgmm.core.methods.method import Method
from jgmm.core.problem import Problem, rows_of
from jgmm.core.sampling import linearize
from jgmm.core.steps import Search
from jgmm.core.weights import reweighted
from jgmm.execution.driver import diagonal, xp
from jgmm.execution.precision import epsilon, rounding_margin
from jgmm.numerics.linalg import nonzero, whiten
from jgmm.solvers.criterion import Criterion, Local, sum_of_squares, typical_size
from jgmm.status import Status

# Both are judgements.
_SCORE_EPSILONS = 4  # the rounding of a mean score, relative to the rows' spread
_FLAT = 1e-6  # of n |H_jj| theta_j^2, which is about the square of a t statistic


class Likelihood(Method):
    """No user names it: it serves every problem that `is_likelihood`."""

    def first_search(self, problem: Problem) -> Search:
        found = steps.moving_weight(problem, _criterion(problem), steps.blank(problem))
        point, start = reweighted(problem, found.last), steps.origin(problem.space)
        # Under separation a parameter runs on until the likelihood is flat in it to the last digit.
        is_flat = problem.n * abs(diagonal(point.slopes)) * point.theta**2 < _FLAT
        runs_off = is_flat & (abs(point.theta) > abs(start) + typical_size(start)) & ~found.held
        status = xp.where(runs_off.any(), xp.int32(Status.DIVERGED), found.status)
        return found._replace(first=point, last=point, status=status)

    def criterion(self, problem: Problem, whitener: Array) -> Criterion:
        return _criterion(problem)

    def differentiable(self, problem: Problem, found: Search) -> Search:
        point = root_of_moments(problem, found.last, xp.eye(problem.space.count))
        point = reweighted(problem, point)
        return found._replace(first=point, last=point)


def _criterion(problem: Problem) -> Criterion:
    def sample(theta: Array) -> tuple[Array, Array]:
        return _likelihood_value(problem, theta), problem.moments(theta)

    def model(value: Array, score: Array, hessian: Array) -> tuple[Local, Array]:
        bend = -(hessian + hessian.T) / 2
        metric = xp.where(whiten(bend).is_regular, bend, xp.diag(nonzero(abs(xp.diagonal(bend)))))
        whitener = whiten(metric).matrix
        return sum_of_squares(score, -metric, whitener)._replace(value=value), whitener

    scores = sampling.of_moments(problem)._replace(sample=sample, model=model)
    return of_evaluations(problem, _likelihood_value, _likelihood_measure, scores)


def _likelihood_value(problem: Problem, theta: Array) -> Array:
    return -rows_of(problem).log_likelihood(theta)


def _likelihood_measure(problem: Problem, theta: Array) -> Evaluation:
    score, hessian = linearize(problem, theta)
    long_run = problem.covariance(theta, score)
    guide = xp.diag(nonzero(rounding_margin() * xp.diagonal(long_run.matrix)))
    metric = xp.where(whiten(-hessian).is_regular, -hessian, long_run.matrix + guide)
    whitener = whiten(metric).matrix
    local = sum_of_squares(score, -metric, whitener)
    # The sum over rows is rounded too, which matters for a parameter near zero.
    rounding = (
        _SCORE_EPSILONS * epsilon() * abs(whitener) @ xp.sqrt(abs(xp.diagonal(long_run.matrix)))
    )
    local = local._replace(
        value=_likelihood_value(problem, theta),
        residual=xp.where(abs(local.residual) <= rounding, 0, local.residual),
        slopes=xp.where(xp.isfinite(hessian.sum()), local.slopes, np.nan),
    )
    return Evaluation(WeightedPoint(theta, score, hessian, whitener, long_run), local, score)
