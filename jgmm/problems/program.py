"""The whole fit: on the host, or as one compiled and differentiable program."""

import jax

from jgmm.core.conclusion import conclude
from jgmm.core.outcome import Outcome
from jgmm.core.search import differentiable, search
from jgmm.core.steps import Search
from jgmm.execution.derivatives import sparse_jvp
from jgmm.execution.driver import final, hosting, on_host
from jgmm.execution.precision import rounding_margin
from jgmm.execution.state import is_tracing
from jgmm.execution.whole_fits import on_device
from jgmm.problems import audit
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts.cautions import cautioned
from jgmm.problems.doubts.signs import Judged, judged


def _solved(prepared: ModelProblem) -> Outcome:
    return conclude(prepared, search(prepared))


@on_host
def prepare(problem: ModelProblem) -> ModelProblem:
    return problem.prepared()


def fit_prepared(prepared: ModelProblem, known: Search | None = None) -> Outcome:
    """Fit on the host. A `known` search is not repeated, if it proves to be of this problem."""
    with hosting():
        is_known = known is not None and ends_alike(prepared, known)
        return final(conclude(prepared, known) if known and is_known else _solved(prepared))


def ends_alike(prepared: ModelProblem, found: Search) -> bool:
    """The host may have posed another problem, as after a second look at a first stage."""
    theta, theirs = found.last.theta, found.last.moments
    if (len(theta), len(theirs)) != (prepared.space.count, len(prepared.names)):
        return False
    is_by_values = prepared.settings.is_derivative_free  # whichever `fit` compiles in any case
    ours = prepared.moments(theta) if is_by_values else prepared.linearize(theta)[0]
    return bool(abs(ours - theirs).max() <= rounding_margin() * abs(theirs).max())


def fit(problem: ModelProblem) -> Outcome:
    return fit_prepared(prepare(problem))


def _judged(prepared: ModelProblem) -> Judged:
    return _verdict(prepared, _solved(prepared))


def _verdict(prepared: ModelProblem, outcome: Outcome) -> Judged:
    """A caution needs words, so it is a reason for the host to take over where it can."""
    outcome, is_doubtful = judged(prepared, outcome, is_handed_over=False)
    problem, seen = jax.lax.stop_gradient((prepared, outcome))
    found = cautioned(problem, outcome, seen)
    return Judged(found.outcome, is_doubtful | (found.marks > 0))


def _derivative(
    primals: tuple[ModelProblem], tangents: tuple[ModelProblem]
) -> tuple[Judged, Judged]:
    # The solver's loop is never differentiated: only the conditions that hold at its end.
    def concluded(problem: ModelProblem) -> Judged:
        prepared = problem.prepared()
        return _verdict(prepared, conclude(prepared, differentiable(prepared, found)))

    found = search(jax.lax.stop_gradient(primals[0]).prepared())
    return sparse_jvp(concluded, primals, tangents)


estimate = on_device(
    _judged, _derivative, lambda found, problem: audit.of_outcome(problem, found.outcome)
)


def fit_within(problem: ModelProblem) -> Outcome:
    """Run a fit that is part of another, under the driver that runs that one."""
    return estimate(problem).outcome if is_tracing() else fit(problem)
