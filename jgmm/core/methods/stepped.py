"""One-step, two-step and iterated GMM, which consist of weighting steps alone (Hansen 1982)."""

from jax import Array

from jgmm.core import criteria, steps
from jgmm.core.implicit import point_at, root_of_moments, solution
from jgmm.core.methods.method import Method
from jgmm.core.problem import Problem
from jgmm.core.steps import MOST_ITERATED_STEPS, Search
from jgmm.core.views.penalized import with_penalty
from jgmm.core.weights import reweighted, stated_whitener
from jgmm.execution.derivatives import value_and_slopes
from jgmm.solvers.criterion import Criterion, sum_of_squares


class Stepped(Method):
    """The base of every method that begins with the weighting steps of its schedule."""

    def first_search(self, problem: Problem) -> Search:
        return steps.fixed_weights(problem)

    def criterion(self, problem: Problem, whitener: Array) -> Criterion:
        weighted = with_penalty(problem.replace(root=whitener))
        return criteria.fixed_weight(weighted, stated_whitener(weighted))


def as_root(problem: Problem, found: Search) -> Search:
    """Where g = 0 at the estimate, that is the first-order condition under any weight."""
    last = found.last
    point = root_of_moments(problem, last, last.slopes @ last.whitener.T @ last.whitener)
    point = point if problem.settings.is_one_step else reweighted(problem, point)
    return found._replace(first=point, last=point)


def _gradient(problem: Problem, whitener: Array, theta: Array) -> Array:
    """G'Wg."""
    return sum_of_squares(*value_and_slopes(problem.moments, theta), whitener).gradient


class OneStep(Stepped):
    """Minimise g'Wg at the first weight."""

    name, steps, keeps_first_step = "one-step", 1, True

    def differentiable(self, problem: Problem, found: Search) -> Search:
        if problem.is_root:
            return as_root(problem, found)
        whitener = stated_whitener(problem)
        first = point_at(problem, solution(_gradient, problem, whitener, found.first), whitener)
        return found._replace(first=first, last=first)


class TwoStep(Stepped):
    """Minimise g'Wg again, with W the inverse of S at the first estimate."""

    name, keeps_first_step, takes_diagonal = "two-step", True, True

    def differentiable(self, problem: Problem, found: Search) -> Search:
        one_step = OneStep().differentiable(problem, found)
        if problem.is_root:
            return one_step
        whitener = reweighted(problem, one_step.first).whitener
        theta = solution(_gradient, problem, whitener, found.last)
        return one_step._replace(last=point_at(problem, theta, whitener))


def _gradient_at_own_weight(problem: Problem, _: Array, theta: Array) -> Array:
    matrix = problem.covariance(theta, problem.moments(theta)).matrix
    return _gradient(problem, problem.weight_from(matrix, theta).matrix, theta)


class Iterated(Stepped):
    """Repeat that until the estimate is a fixed point (Hansen, Heaton and Yaron 1996)."""

    name, steps, is_iterated, takes_diagonal = "iterated", MOST_ITERATED_STEPS, True, True

    def differentiable(self, problem: Problem, found: Search) -> Search:
        if problem.is_root:
            return as_root(problem, found)
        last = found.last
        theta = solution(_gradient_at_own_weight, problem, last.whitener, last)
        point = point_at(problem, theta, last.whitener)
        return found._replace(last=reweighted(problem, point))
