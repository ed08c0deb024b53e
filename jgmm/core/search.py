"""Find the estimate of a prepared problem, by whichever method its settings name."""

from jgmm.core.methods.likelihood import Likelihood
from jgmm.core.methods.method import Method
from jgmm.core.problem import Problem
from jgmm.core.steps import Search, gives_a_start
from jgmm.core.verdict import is_perfect
from jgmm.core.views.penalized import with_penalty
from jgmm.errors import NotApplicableError
from jgmm.execution.driver import when


def method_of(problem: Problem) -> Method:
    return Likelihood() if problem.is_likelihood else problem.settings.method


def search(problem: Problem) -> Search:
    """A study compiles the two parts of this apart, so that methods can share the first."""
    found = first_search(problem)
    return second_search(problem, found) if searches_on(problem) else found


def first_search(problem: Problem) -> Search:
    return method_of(problem).first_search(with_penalty(problem))


def searches_on(problem: Problem) -> bool:
    return method_of(problem).searches_on(with_penalty(problem))


def second_search(problem: Problem, found: Search) -> Search:
    """It is left out where the weighting steps have failed, or have found a perfect fit."""
    goes_on = gives_a_start(found.status) & ~is_perfect(found.last)
    return when(
        goes_on, lambda: method_of(problem).second_search(with_penalty(problem), found), found
    )


def differentiable(problem: Problem, found: Search) -> Search:
    """The search of a prepared problem, with the same values and the right derivatives."""
    if problem.settings.is_derivative_free:
        raise NotApplicableError(
            "A DerivativeFree fit cannot be differentiated. Smooth the moments and use GaussNewton."
        )
    return method_of(problem).differentiable(with_penalty(problem), found)
