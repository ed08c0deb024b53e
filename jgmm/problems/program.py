"""The whole fit: on the host, or as one compiled and differentiable program."""

from typing import Any

import jax

from jgmm.core.doubts import Judged, judged
from jgmm.core.implicit import differentiable
from jgmm.core.outcome import Outcome, conclude
from jgmm.core.problem import Problem
from jgmm.core.search import search
from jgmm.execution.derivatives import sparse_jvp
from jgmm.execution.driver import final, hosting, on_host
from jgmm.execution.state import is_tracing
from jgmm.execution.whole_fits import on_device
from jgmm.problems import audit
from jgmm.problems.cautions import cautioned


def _solved(prepared: Problem) -> Outcome:
    return conclude(prepared, search(prepared))


@on_host
def prepare(problem: Problem) -> Problem:
    return problem.prepared()


def fit_prepared(prepared: Problem) -> Outcome:
    with hosting():
        return final(_solved(prepared))


def fit(problem: Problem) -> Outcome:
    return fit_prepared(prepare(problem))


def _judged(prepared: Problem) -> Judged:
    return _verdict(prepared, _solved(prepared))


def _verdict(prepared: Problem, outcome: Outcome) -> Judged:
    """A caution needs words, so it is a reason for the host to take over where it can."""
    outcome, is_doubtful = judged(prepared, outcome, is_handed_over=False)
    problem, seen = jax.lax.stop_gradient((prepared, outcome))
    found = cautioned(problem, outcome, seen)
    return Judged(found.outcome, is_doubtful | (found.marks > 0))


def _derivative(primals: Any, tangents: Any) -> Any:
    # The solver's loop is never differentiated: only the conditions that hold at its end.
    def concluded(problem: Problem) -> Judged:
        prepared = problem.prepared()
        return _verdict(prepared, conclude(prepared, differentiable(prepared, found)))

    found = search(jax.lax.stop_gradient(primals[0]).prepared())
    return sparse_jvp(concluded, primals, tangents)


estimate = on_device(
    _judged, _derivative, lambda found, problem: audit.of_outcome(problem, found.outcome)
)


def fit_within(problem: Problem) -> Outcome:
    """For a fit that is part of another, under the driver that runs that one."""
    return estimate(problem).outcome if is_tracing() else fit(problem)
