"""A cell's replications as a chain of programs, each compiled for whatever cells can share it.

One program makes the data and poses the problems. A problem then takes a first search, a second if
its weight moves, and a conclusion. Those depend on nothing but the form of the problem, which is
alike for all methods and, once the rows are padded, for all sizes. Last comes `collect`.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jgmm.core.conclusion import conclude
from jgmm.core.methods.stepped import Stepped
from jgmm.core.outcome import Outcome
from jgmm.core.search import first_search, search, searches_on, second_search
from jgmm.core.steps import Search
from jgmm.core.variances.variance import Variance
from jgmm.execution.checking.claims import Claim
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.programs.rejection import Rejected
from jgmm.execution.sharing.batches import (
    Each,
    arrays_of,
    copy_of_one,
    for_each,
    fused,
    one_of,
    run_staged,
    runs_in_turn,
    stage_task,
)
from jgmm.execution.sharing.compile_ahead import dry_run, is_dry_run
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.staging import Staged
from jgmm.fitting.second_looks import Handover
from jgmm.inference.description import Description
from jgmm.problems import audit
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts.cautions import cautioned
from jgmm.problems.doubts.signs import judged
from jgmm.problems.family import Family
from jgmm.results.estimate import Estimate
from jgmm.results.record import FitRecord
from jgmm.status import Status
from jgmm.studies.compiling.families import in_family
from jgmm.studies.defining.cells import Cell, Inputs
from jgmm.studies.defining.collecting import Collected, collected
from jgmm.studies.defining.estimator import as_record
from jgmm.studies.defining.template import Template
from jgmm.studies.records import STATUS, head_of, offsets_of

_Ending = tuple[jax.Array, Outcome | None, Search | None]  # the first is a row
# Rounding can decide whether a search stalls or converges, so a stalled trial proves nothing.
_FUTILE = Status.MAX_ITERATIONS, Status.DIVERGED, Status.NOT_IDENTIFIED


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
    return problem.replace(shared_schedule=schedule).with_settings(method=_AnySteps())


def _takes_trials(problem: ModelProblem) -> bool:
    """Whether its search from another first weight would differ in nothing but that weight."""
    is_plain = problem.penalty is None and not problem.settings.is_derivative_free
    return (
        is_plain
        and problem.has_identity_first
        and not problem.is_just_identified
        and runs_in_turn()
    )


def _with_trial(problem: ModelProblem, whitener: jax.Array | float) -> ModelProblem:
    if not _takes_trials(problem):
        return problem
    return problem.replace(trial_whitener=np.full((len(problem.names),) * 2, whitener, real()))


class _AnySteps(Stepped):
    """It stands for every method that estimates a weight, where only that much matters."""

    keeps_first_step = takes_diagonal = True


def _for_concluding(problem: ModelProblem) -> ModelProblem:
    """Only the variance can make the conclusion depend on which method estimated the weight."""
    method, se = problem.settings.method, problem.settings.se
    is_alike = method.variance(se) is se and se.serves_methods_alike
    is_alike &= not problem.settings.is_one_step
    return problem.with_settings(method=_AnySteps()) if is_alike else problem


class _Fits(NamedTuple):
    """One model's fits of a chunk. Every array in it is an `Each`."""

    head: Each  # the start of each row, and then its marks
    outcome: Outcome | None  # if `collect` needs it
    search: Search


class UsersCode(NamedTuple):
    """The trace of the user's code for one estimator: an `Estimator`'s function, and `collect`."""

    staged: Staged
    description: Description  # of the estimate
    collected: Collected | None  # the names and tests that `collect` returns, without values


class Pipeline:
    """A cell's programs. A row ends in a flag for each estimator that the host must redo."""

    def __init__(
        self, cell: Cell, template: Template, shares_methods: bool, families: Mapping[int, Family]
    ) -> None:
        self.cell, self.template = cell, template
        self._shares_methods, self._families = shares_methods, families
        self.users_code: dict[int, UsersCode] = {}  # what `trace` has returned
        # By task and estimator, the searches that ran out of iterations and now wait for the host.
        self._failures: dict[tuple[int, int], Search] = {}
        self._capacity = 0  # for which its programs are compiled

    @property
    def held_bytes(self) -> int:
        arrays = [*jax.tree.leaves(self.template.inputs), *self.template.staged.output]
        return sum(each.size * each.dtype.itemsize for each in arrays)

    @property
    def largest_array(self) -> int:
        loads = [each.problem.load.numbers for each in self.template.posed.values()]
        return max([self.template.staged.program.largest_array, self.held_bytes // 8, *loads])

    def handover(self, task: int, index: int) -> Handover:
        """What spares the host some work when it fits this task again with this estimator."""
        posed = self.template.posed.get(index)
        has_trials = posed is not None and self._capacity > 0 and _takes_trials(posed.problem)
        trial = functools.partial(self._trial, task, index) if has_trials else None
        return Handover(self._failures.pop((int(task), index), None), trial)

    def _trial(self, task: int, index: int, whitener: jax.Array) -> Search | None:
        chunk, _ = self.cell.source.filled(np.array([task]), self._capacity)
        try:
            inputs = self._values(1, chunk)
            problem = self.template.problems(inputs)[index]
            fits = self._fits(1, inputs[0], {index: problem}, whitener)[index]
        except Rejected:  # from which only the host can step back
            return None
        return copy_of_one(fits.search, 0) if arrays_of(fits.head)[0, STATUS] in _FUTILE else None

    def rows(self, tasks: np.ndarray, capacity: int) -> np.ndarray:
        self._capacity = capacity
        try:
            return self._rows(tasks, capacity)
        except Rejected:  # an error ends the whole chunk, and only the host can step back from it
            if len(tasks) > 1:
                return np.vstack([self.rows(task[None], capacity) for task in tasks])
            return np.ones((1, offsets_of(self.cell.schemas)[-1] + len(self.cell.entries)), real())

    def trace(self, tasks: np.ndarray, capacity: int) -> dict[int, UsersCode]:
        """Trace the user's code for each estimator. Only shapes matter, so a dry run will do."""
        inputs, _, given = self._fitted(len(tasks), self.cell.source.inputs(tasks, capacity))
        traces = {}
        for index, each in given.items():
            traces[index] = self._traced(index, each)
            run_staged(traces[index].staged, len(tasks), inputs[0], _leaves(each))  # to compile it
        return traces

    def _values(self, count: int, chunk: Inputs) -> list[Each]:
        return self.template.values(count, [Each(values=x) for x in jax.tree.leaves(chunk)])

    def _fitted(
        self, count: int, chunk: Inputs
    ) -> tuple[list[Each], dict[int, _Fits], dict[int, object]]:
        """Return the template's values, each model's fits, and the arguments of the user's code."""
        cell, inputs = self.cell, self._values(count, chunk)
        problems = self.template.problems(inputs)
        fits = self._fits(count, inputs[0], problems)
        given: dict[int, object] = {
            index: (inputs, (fits[index].outcome, problems[index]) if index in fits else ())
            for index, entry in enumerate(cell.entries)
            if entry.is_traceable and (index not in fits or cell.collect is not None)
        }
        return inputs, fits, given

    def _rows(self, tasks: np.ndarray, capacity: int) -> np.ndarray:
        if is_dry_run():  # which needs only shapes, and must not use up data that were drawn ahead
            chunk, is_hosted = self.cell.source.inputs(tasks, capacity), np.zeros(len(tasks), bool)
        else:
            chunk, is_hosted = self.cell.source.filled(tasks, capacity)
        cell, count = self.cell, len(tasks)
        inputs, fits, given = self._fitted(len(tasks), chunk)
        parts = {index: [each.head] for index, each in fits.items()}
        for index, each in given.items():
            made = run_staged(self.users_code[index].staged, count, inputs[0], _leaves(each))
            parts.setdefault(index, []).append(made)
        if is_dry_run():
            return np.zeros(0)
        rows, flags = [], np.ones((count, len(cell.entries)), real())
        for index, schema in enumerate(cell.schemas):
            if index not in parts:
                rows.append(np.zeros((count, schema.width), real()))
                continue
            found = [each[:count] for each in arrays_of(parts[index])]
            marks = np.bitwise_or.reduce([each[:, -1].astype(np.int32) for each in found])
            trailers, flags[:, index] = schema.trailers(count), marks % 2  # the others are cautions
            trailers[:, -1] = marks - marks % 2
            rows += [*(each[:, :-1] for each in found), trailers]
        for index, each in fits.items():
            self._keep_failures(index, each, tasks, (flags[:, index] > 0) & ~is_hosted)
        flags[is_hosted] = 1
        return np.hstack([*rows, flags])

    def _keep_failures(
        self, index: int, fits: _Fits, tasks: np.ndarray, is_doubtful: np.ndarray
    ) -> None:
        """Other failures are short, and rounding can decide their kind, so `fit` repeats those."""
        has_crawled = arrays_of(fits.head)[: len(tasks), STATUS] == Status.MAX_ITERATIONS
        for at in np.flatnonzero(is_doubtful & has_crawled).tolist():
            self._failures[int(tasks[at]), index] = copy_of_one(fits.search, at)

    def _fits(
        self,
        count: int,
        number: Each,
        problems: dict[int, ModelProblem],
        trial: jax.Array | float = np.nan,
    ) -> dict[int, _Fits]:
        """Fit all models stage by stage, so that the longest compilations begin first."""
        families = {index: x for index, x in self._families.items() if index in problems}
        branches = {index: problems[index].as_member().kernel for index in families}
        problems = problems | {
            index: in_family(problems[index], family, count, number)
            for index, family in families.items()
        }
        problems = {index: _with_trial(each, trial) for index, each in problems.items()}
        shared = _for_any_steps if self._shares_methods else lambda problem: problem

        def run(stage: Callable[..., Any], index: int, *args: object, **options: Any) -> Any:
            return for_each(stage, count, number, *args, branch=branches.get(index), **options)

        searched, ended = {}, {}
        for index, each in problems.items():
            if self._shares_methods or not each.is_simulated:  # each program draws the shocks anew
                problem = shared(_for_searching(each))
                searched[index] = run(_first_search, index, problem, audit=_audit_first)
        for index, each in problems.items():
            if index in searched and searches_on(each):
                given = _for_searching(each), searched[index]
                searched[index] = run(_second_search, index, *given, audit=_audit_second)
        conclusion = functools.partial(run, _conclusion, keeps_all=self.cell.collect is not None)
        for index, each in problems.items():
            if index in searched:
                head, outcome, _ = conclusion(index, _for_concluding(each), searched[index])
                ended[index] = _Fits(head, outcome, searched[index])
            else:
                ended[index] = _Fits(*conclusion(index, each, None, audit=_audit_whole))
        return ended

    def _traced(self, index: int, given: object) -> UsersCode:
        cell, entry, tree = self.cell, self.cell.entries[index], jax.tree.structure(one_of(given))
        seen: list[tuple[Description, Collected | None]] = []

        def rest_of_row(_: object, leaves: list[jax.Array]) -> jax.Array:
            values, fit = jax.tree.unflatten(tree, leaves)
            data = functools.partial(self.template.data, cell, values)
            replication, found = cell.replication(entry, values[0], values[1:], data), None
            if fit:
                posed, parts = self.template.posed[index], []
                record = FitRecord(posed.description, fit[0], fit[1], posed.extras)
            else:
                with explained("The estimator's function", "It receives one whole data set."):
                    record = as_record(cast(Any, entry.own)(replication))
                parts = [head_of(record.outcome, record.description.layout)]
            replication._doubt(record.is_doubtful)
            if cell.collect is not None:
                found = collected(cell.collect, record._replace(replication=replication), Estimate)
                parts.append(found.values)
            seen.append((record.description, found and found._replace(values=None)))
            return xp.concatenate([*parts, xp.asarray(replication._is_doubtful, real())[None]])

        with dry_run(None):
            return UsersCode(stage_task(rest_of_row, (), one_of(_leaves(given))), *seen[-1])


def _leaves(tree: object) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda each: isinstance(each, Each))
