"""The programs that fit a chunk of problems, each compiled for whatever problems can share it.

A problem takes a first search, a second if its weight moves, and a conclusion. Those depend on
nothing but the form of the problem, which is alike for all methods and, once the rows are padded,
for all sizes.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jgmm.core.conclusion import conclude
from jgmm.core.methods.stepped import Stepped
from jgmm.core.outcome import Outcome
from jgmm.core.problem import Problem
from jgmm.core.search import first_search, search, searches_on, second_search
from jgmm.core.steps import Search
from jgmm.core.variances.variance import Variance
from jgmm.core.weightings.weighting import Diagonal, Weighting
from jgmm.execution.checking.claims import Audit, Claim
from jgmm.execution.driver import select, xp
from jgmm.execution.precision import real
from jgmm.execution.sharing.batches import Each, fused, runs_in_turn
from jgmm.execution.sharing.joining import Call, for_each_of
from jgmm.numerics.linalg import Whitening
from jgmm.problems import audit
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts.cautions import cautioned
from jgmm.problems.doubts.signs import judged
from jgmm.studies.records import head_of

_Ending = tuple[jax.Array, Outcome | None, Search | None]  # the first is a row


def _first_search(_: object, problem: ModelProblem) -> Search:
    return fused(first_search, problem.prepared())


def _second_search(_: object, problem: ModelProblem, found: Search) -> Search:
    return fused(second_search, problem.prepared(), found)


def _conclusion(_: object, problem: ModelProblem, found: Search | None, keeps_all: bool) -> _Ending:
    """The row, and the outcome if it `keeps_all`. If it searches too, it says where that ended."""

    def concluded(prepared: ModelProblem, given: Search | None) -> Any:
        found = search(prepared) if given is None else given
        outcome, is_doubtful = judged(prepared, conclude(prepared, found), is_handed_over=True)
        ending = outcome, is_doubtful, found if given is None else None
        return ending if prepared.is_simulated else ended(prepared, *ending)

    def ended(
        prepared: ModelProblem, outcome: Outcome, is_doubtful: jax.Array, found: Search | None
    ) -> _Ending:
        outcome, marks, _ = cautioned(prepared, outcome)
        row = xp.append(head_of(outcome, prepared.space.layout), is_doubtful + marks)
        return row, outcome if keeps_all else None, found

    # The cautions of a simulation draw new shocks, which no fused kernel can.
    ending = fused(concluded, prepared := problem.prepared(), found)
    return ended(prepared, *ending) if problem.is_simulated else ending


def _audit_first(found: Search, _: object, problem: ModelProblem) -> Claim:
    return audit.of_point(problem, found.last, is_last=False)


def _audit_second(found: Search, _: object, problem: ModelProblem, __: Search) -> Claim:
    return audit.of_point(problem, found.last, is_last=True)


def _audit_whole(ending: Any, _: object, problem: ModelProblem, __: None) -> Claim:
    return audit.of_point(problem, ending[-1].last, is_last=True)


def _for_searching(problem: ModelProblem) -> ModelProblem:
    """Drop the options that only the conclusion reads, so that they need no other program."""
    se = Variance() if problem.settings.se.is_computed else problem.settings.se
    return problem.replace(fault=None, weigher=None).with_settings(
        se=se, se_covariance=None, small_sample=False, may_switch=False, solver_reason=""
    )


def _for_any_steps(problem: ModelProblem) -> ModelProblem:
    """The weighting steps read nothing of a method but its schedule, which becomes an input."""
    if type(problem.settings.method).first_search is not Stepped.first_search:
        return problem
    schedule = jax.tree.map(np.asarray, problem.schedule)
    problem = problem.replace(shared_schedule=schedule).with_settings(method=_AnySteps())
    is_either = problem.settings.weighting in _EitherWeighting.choices
    return problem.with_settings(weighting=_EitherWeighting()) if is_either else problem


def takes_trials(problem: ModelProblem) -> bool:
    """Whether its search from another first weight would differ in nothing but that weight."""
    is_plain = problem.penalty is None and not problem.settings.is_derivative_free
    return (
        is_plain
        and problem.has_identity_first
        and not problem.is_just_identified
        and runs_in_turn()
    )


def with_trial(problem: ModelProblem, whitener: jax.Array | float) -> ModelProblem:
    if not takes_trials(problem):
        return problem
    return problem.replace(trial_whitener=np.full((len(problem.names),) * 2, whitener, real()))


class _AnySteps(Stepped):
    """It stands for every method that estimates a weight, where only that much matters."""

    keeps_first_step = takes_diagonal = True


class _EitherWeighting(Weighting):
    """It is the optimal weighting or the diagonal one, as the schedule says."""

    choices = Diagonal(), Weighting()

    def whitening(self, problem: Problem, matrix: jax.Array, theta: jax.Array) -> Whitening:
        found = (each.whitening(problem, matrix, theta) for each in self.choices)
        return select(problem.schedule.is_diagonal, *found)


def _for_concluding(problem: ModelProblem) -> ModelProblem:
    """Only the variance can make the conclusion depend on which method estimated the weight."""
    method, se = problem.settings.method, problem.settings.se
    is_alike = method.variance(se) is se and se.serves_methods_alike
    is_alike &= not problem.settings.is_one_step
    return problem.with_settings(method=_AnySteps()) if is_alike else problem


class Fits(NamedTuple):
    """One model's fits of a chunk. Every array in it is an `Each`."""

    head: Each  # the start of each row, and then its marks
    outcome: Outcome | None  # if `collect` needs it
    search: Search


class Batch(NamedTuple):
    """One model's problems in a chunk of one cell."""

    problem: ModelProblem
    replications: int  # the first so many places of the chunk, which are those that count
    number: Each  # of each replication
    branch: Hashable  # that it takes in a family's program
    keeps_outcome: bool

    def call(
        self,
        stage: Callable[..., Any],
        check: Audit | None,
        problem: ModelProblem,
        *earlier: Search | None,
        **constants: Hashable,
    ) -> Call:
        args, named = (self.number, problem), tuple(constants.items())
        return Call(stage, self.replications, args, earlier, check, self.branch, named)


def first_form(problem: ModelProblem, shares_methods: bool) -> ModelProblem | None:
    """The problem as its first search takes it, or None if it searches as it concludes."""
    if shares_methods:
        return _for_any_steps(_for_searching(problem))
    # Each program draws the shocks anew, so a simulation takes as few as it can.
    return None if problem.is_simulated else _for_searching(problem)


def fitted(batches: Sequence[Batch], shares_methods: bool, joins: bool) -> list[Fits]:
    """Fit all batches stage by stage, so that the longest compilations begin first."""

    def run(calls: Mapping[int, Call]) -> dict[int, Any]:
        return dict(zip(calls, for_each_of([*calls.values()], joins), strict=True))

    def second(batch: Batch, found: Search) -> Call:
        return batch.call(_second_search, _audit_second, _for_searching(batch.problem), found)

    def last(batch: Batch, found: Search | None) -> Call:
        problem = batch.problem if found is None else _for_concluding(batch.problem)
        check = _audit_whole if found is None else None
        return batch.call(_conclusion, check, problem, found, keeps_all=batch.keeps_outcome)

    firsts = {
        at: each.call(_first_search, _audit_first, problem)
        for at, each in enumerate(batches)
        if (problem := first_form(each.problem, shares_methods)) is not None
    }
    searched = run(firsts)
    searched |= run(
        {
            at: second(batches[at], x)
            for at, x in searched.items()
            if searches_on(batches[at].problem)
        }
    )
    ended = run({at: last(each, searched.get(at)) for at, each in enumerate(batches)})
    return [
        Fits(head, outcome, searched.get(at, own)) for at, (head, outcome, own) in ended.items()
    ]
