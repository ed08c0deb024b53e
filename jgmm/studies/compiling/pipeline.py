"""What comes before and after the fits of a cell's replications, as compiled programs.

One program makes the data and poses the problems, which `stages.py` then fits. After the fits come
the programs of the user's own code, and the rows that the study keeps.
"""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jgmm.core.steps import Search
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.programs.rejection import Rejected
from jgmm.execution.sharing.batches import (
    Each,
    arrays_of,
    copy_of_one,
    one_of,
    run_staged,
    stage_task,
)
from jgmm.execution.sharing.compile_ahead import dry_run, is_dry_run
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.staging import Staged
from jgmm.fitting.second_looks import Handover
from jgmm.inference.description import Description
from jgmm.problems.base import ModelProblem
from jgmm.problems.family import Family, form_of
from jgmm.results.estimate import Estimate
from jgmm.results.record import FitRecord
from jgmm.status import Status
from jgmm.studies.compiling.families import in_family
from jgmm.studies.compiling.stages import Batch, Fits, first_form, fitted, takes_trials, with_trial
from jgmm.studies.defining.cells import Cell
from jgmm.studies.defining.collecting import Collected, collected
from jgmm.studies.defining.estimator import as_record
from jgmm.studies.defining.template import Template
from jgmm.studies.records import STATUS, head_of

# Rounding can decide whether a search stalls or converges, so a stalled trial proves nothing.
_FUTILE = Status.MAX_ITERATIONS, Status.DIVERGED, Status.NOT_IDENTIFIED


class Chunk(NamedTuple):
    """Some replications of one cell, with their data made and their problems posed."""

    tasks: np.ndarray
    is_hosted: np.ndarray  # for each task, whether only the host can fit it
    values: list[Each]  # of the template's slots, of which the first is the replication's number
    problems: dict[int, ModelProblem]  # by estimator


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
        self.users_code: dict[int, UsersCode] = {}  # filled by `trace`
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

    @property
    def forms(self) -> frozenset[Hashable]:
        """The structures and shapes of its problems. Cells with equal ones share their searches."""
        problems = (each.problem for each in self.template.posed.values())
        return frozenset(form_of(first_form(x, self._shares_methods) or x) for x in problems)

    def handover(self, task: int, index: int) -> Handover:
        """What spares the host some work when it fits this task again with this estimator."""
        posed = self.template.posed.get(index)
        has_trials = posed is not None and self._capacity > 0 and takes_trials(posed.problem)
        trial = functools.partial(self._trial, task, index) if has_trials else None
        return Handover(self._failures.pop((int(task), index), None), trial)

    def _trial(self, task: int, index: int, whitener: jax.Array) -> Search | None:
        try:
            batch = self.batch(self.posed(np.array([task]), self._capacity), index, whitener)
            (fits,) = fitted([batch], self._shares_methods, joins=False)
        except Rejected:  # from which only the host can step back
            return None
        return copy_of_one(fits.search, 0) if arrays_of(fits.head)[0, STATUS] in _FUTILE else None

    def posed(self, tasks: np.ndarray, capacity: int) -> Chunk:
        """Make the data of these tasks, in a chunk of `capacity` places."""
        source = self.cell.source
        if is_dry_run():  # which needs only shapes, and must not use up data that were drawn ahead
            inputs, is_hosted = source.inputs(tasks, capacity), np.zeros(len(tasks), bool)
        else:
            (inputs, is_hosted), self._capacity = source.filled(tasks, capacity), capacity
        values = self.template.values(len(tasks), [Each(values=x) for x in jax.tree.leaves(inputs)])
        return Chunk(tasks, is_hosted, values, self.template.problems(values))

    def batch(self, chunk: Chunk, index: int, trial: jax.Array | float = np.nan) -> Batch:
        """One model's problems, in the form that shares programs with the most others."""
        problem, count, number = chunk.problems[index], len(chunk.tasks), chunk.values[0]
        branch = None
        if family := self._families.get(index):
            branch, problem = problem.as_member().kernel, in_family(problem, family, count, number)
        return Batch(
            with_trial(problem, trial), count, number, branch, self.cell.collect is not None
        )

    def _given(self, chunk: Chunk, fits: Mapping[int, Fits]) -> dict[int, object]:
        """The arguments of the user's code, for each estimator that has some."""
        return {
            index: (
                chunk.values,
                (fits[index].outcome, chunk.problems[index]) if index in fits else (),
            )
            for index, entry in enumerate(self.cell.entries)
            if entry.is_traceable and (index not in fits or self.cell.collect is not None)
        }

    def _run_users_code(self, chunk: Chunk, index: int, given: object) -> Each:
        staged = self.users_code[index].staged
        return run_staged(staged, len(chunk.tasks), chunk.values[0], _leaves(given))

    def trace(self, chunk: Chunk, fits: Mapping[int, Fits]) -> None:
        """Trace the user's code for each estimator. Only shapes matter, so a dry run will do."""
        for index, each in self._given(chunk, fits).items():
            self.users_code[index] = self._traced(index, each)
            self._run_users_code(chunk, index, each)  # to compile it

    def rows(self, chunk: Chunk, fits: Mapping[int, Fits]) -> np.ndarray:
        cell, tasks, count, is_hosted = self.cell, chunk.tasks, len(chunk.tasks), chunk.is_hosted
        parts = {index: [each.head] for index, each in fits.items()}
        for index, each in self._given(chunk, fits).items():
            parts.setdefault(index, []).append(self._run_users_code(chunk, index, each))
        if is_dry_run():
            return np.ones((count, 0))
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
        self, index: int, fits: Fits, tasks: np.ndarray, is_doubtful: np.ndarray
    ) -> None:
        """Other failures are short, and rounding can decide their kind, so `fit` repeats those."""
        has_crawled = arrays_of(fits.head)[: len(tasks), STATUS] == Status.MAX_ITERATIONS
        for at in np.flatnonzero(is_doubtful & has_crawled).tolist():
            self._failures[int(tasks[at]), index] = copy_of_one(fits.search, at)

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
