"""A cell's replications as a chain of programs, each compiled for whatever cells can share it.

One program makes the data and poses the problems. A problem then takes a first search, a second if
its weight moves, and a conclusion. Those depend on nothing but the form of the problem, which is
alike for all methods and, once the rows are padded, for all sizes. Last comes `collect`.
"""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np

from jgmm.core.conclusion import conclude
from jgmm.core.methods.stepped import Stepped
from jgmm.core.outcome import Outcome
from jgmm.core.presets import VARIANCES
from jgmm.core.search import first_search, search, searches_on, second_search
from jgmm.core.steps import Search
from jgmm.core.variances.variance import Variance
from jgmm.errors import NeedsValuesError
from jgmm.execution.checking.claims import Claim
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.programs.rejection import Rejected
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing.batches import (
    Each,
    arrays_of,
    for_each,
    fused,
    one_of,
    run_staged,
    stage_task,
)
from jgmm.execution.sharing.blocks import padded
from jgmm.execution.sharing.compile_ahead import dry_run, is_dry_run
from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.execution.tracing.staging import Staged, own_code, stage
from jgmm.fitting.posed import Posed
from jgmm.inference.description import Description
from jgmm.problems import audit
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts.cautions import cautioned
from jgmm.problems.doubts.signs import judged
from jgmm.problems.rows import RowProblem
from jgmm.results.estimate import Estimate
from jgmm.studies.compiling.members import Family, in_family, kernel_of, member_of
from jgmm.studies.defining.cells import Cell
from jgmm.studies.defining.collecting import Collected, collected
from jgmm.studies.defining.estimator import as_estimate
from jgmm.studies.records import ITERATIONS, head_of, offsets_of


@dataclasses.dataclass(frozen=True)
class _Slot:
    """A place among the leaves of a program's inputs and then its outputs."""

    place: int
    shape: tuple[int, ...]


def _first_search(_: Any, problem: ModelProblem) -> Search:
    return fused(first_search, problem.prepared())


def _second_search(_: Any, problem: ModelProblem, found: Search) -> Search:
    return fused(second_search, problem.prepared(), found)


def _conclusion(_: Any, problem: ModelProblem, found: Search | None, keeps_all: bool) -> Any:
    """The row, and the outcome if it `keeps_all`. If it searches too, it says where that ended."""

    def concluded(prepared: ModelProblem, given: Search | None) -> Any:
        found = search(prepared) if given is None else given
        outcome, is_doubtful = judged(prepared, conclude(prepared, found), is_handed_over=True)
        ending = outcome, is_doubtful, found.last if given is None else None
        return ending if prepared.is_simulated else ended(prepared, *ending)

    def ended(prepared: ModelProblem, outcome: Outcome, is_doubtful: Any, last: Any) -> Any:
        outcome, marks, _ = cautioned(prepared, outcome)
        row = xp.append(head_of(outcome, prepared.space.layout), is_doubtful + marks)
        return row, outcome if keeps_all else None, last

    # The cautions of a simulation draw new shocks, which no fused kernel can.
    ending = fused(concluded, prepared := problem.prepared(), found)
    return ended(prepared, *ending) if problem.is_simulated else ending


def _audit_first(found: Search, _: Any, problem: ModelProblem) -> Claim:
    return audit.of_point(problem, found.last, is_last=False)


def _audit_second(found: Search, _: Any, problem: ModelProblem, __: Search) -> Claim:
    return audit.of_point(problem, found.last, is_last=True)


def _audit_whole(ending: Any, _: Any, problem: ModelProblem, __: None) -> Claim:
    return audit.of_point(problem, ending[-1], is_last=True)


def _for_searching(problem: ModelProblem) -> ModelProblem:
    """Without the options that only the conclusion reads, so that they need no other program."""
    return problem.replace(fault=None, weigher=None).with_settings(
        se=Variance(), se_covariance=None, small_sample=False, may_switch=False, solver_reason=""
    )


def _for_any_steps(problem: ModelProblem) -> ModelProblem:
    """The weighting steps read nothing of a method but its schedule, which becomes an input."""
    if type(problem.settings.method).first_search is not Stepped.first_search:
        return problem
    schedule = jax.tree.map(np.asarray, problem.schedule)
    return problem.replace(shared_schedule=schedule).with_settings(method=_AnySteps())


class _AnySteps(Stepped):
    """It stands for every method that estimates a weight, where only that much matters."""

    keeps_first_step = takes_diagonal = True


def _for_concluding(problem: ModelProblem) -> ModelProblem:
    """jgmm's own variances ask of a method only whether it has estimated a weight."""
    method, se = problem.settings.method, problem.settings.se
    is_alike = method.variance(se) in VARIANCES.values() and not se.differentiates
    is_alike &= not problem.settings.is_one_step
    return problem.with_settings(method=_AnySteps()) if is_alike else problem


def _capped(problem: ModelProblem, cap: int | None) -> ModelProblem:
    """A fit that takes fewer than `cap` iterations in all is the same with or without the cap."""
    solver = problem.settings.solver
    if cap is None or not problem.settings.is_usual or solver.max_iterations <= cap:
        return problem
    if isinstance(problem, RowProblem) and problem.prelude:  # whose first fit is not counted
        return problem
    return problem.with_settings(solver=solver._with(max_iterations=cap))


class Posing:
    """The first program. `posed` has each traceable model's problem, with slots for what varies."""

    def __init__(self, cell: Cell, rows: Mapping[int, int]) -> None:
        self.posed: dict[int, Posed] = {}
        self.sizes: dict[int, int] = {}  # of those problems that can be padded
        self.inputs = cell.inputs(cell.first)
        function = functools.partial(self._traced, cell, rows)
        self.staged = stage(function, (), jax.tree.leaves(self.inputs), is_own=True)

    def _traced(self, cell: Cell, rows: Mapping[int, int], _: Any, inputs: list[Any]) -> list[Any]:
        values, known = list(inputs), dict[Any, Any]()

        def pad(array: Any, length: int) -> Any:  # once for all the models that read a column
            if id(array) not in known:
                known[id(array)] = array, padded(array, length)
            return known[id(array)][1]

        def slot(leaf: Any) -> Any:
            if not is_traced(leaf):
                return leaf
            if not any(leaf is each for each in values):
                values.append(leaf)
            return _Slot(next(at for at, each in enumerate(values) if each is leaf), leaf.shape)

        with own_code():
            data = cell.source.traced(inputs[0], inputs[1:])
            for index, entry in enumerate(cell.entries):
                if entry.pose is None or not entry.is_traceable:
                    continue
                problem = (posed := entry.pose(data, inputs[0], False)).problem
                if problem.can_be_padded:
                    self.sizes[index] = problem.n
                if length := rows.get(self.sizes.get(index, 0)):
                    problem = cast(RowProblem, problem).padded(length, pad)
                self.posed[index] = posed._replace(problem=jax.tree.map(slot, problem))
        return values[len(inputs) :]

    def problems(self, count: int, inputs: list[Each]) -> dict[int, ModelProblem]:
        made = self.staged.output and run_staged(self.staged, count, inputs[0], inputs)
        values = [*inputs, *made]
        return {
            index: jax.tree.map(
                lambda x: values[x.place] if isinstance(x, _Slot) else x, each.problem
            )
            for index, each in self.posed.items()
        }

    def fingerprint(self) -> Fingerprint:
        leaves, tree = jax.tree.flatten([each.problem for each in self.posed.values()])
        arrays = [each.place if isinstance(each, _Slot) else each for each in leaves]
        return Fingerprint.of_text(
            f"{self.staged.fingerprint()}{tree}{fingerprints.of_arrays(arrays)}"
        )


_posings = weakref.WeakKeyDictionary[Cell, Posing | None]()


def posing_of(cell: Cell) -> Posing | None:
    """Without padding. None where the host must do all, as for a formula with dummies."""
    if cell not in _posings:
        _posings[cell] = None
        with contextlib.suppress(NeedsValuesError):
            if cell.source.is_traceable and any(each.is_traceable for each in cell.entries):
                _posings[cell] = Posing(cell, {})
    return _posings[cell]


class Pipeline:
    """Its rows end in a flag for each estimator, which is set where the host must take over."""

    def __init__(
        self, cell: Cell, posing: Posing, shares_methods: bool, families: Mapping[int, Family]
    ) -> None:
        self.cell, self.posing = cell, posing
        self._shares_methods, self._families = shares_methods, families
        self.collected: dict[int, Collected] = {}
        self.described: dict[int, Description] = {}
        self.staged: dict[int, Staged] = {}  # of `collect`, and of the user's own estimators

    @property
    def held_bytes(self) -> int:
        arrays = [*jax.tree.leaves(self.posing.inputs), *self.posing.staged.output]
        return sum(each.size * each.dtype.itemsize for each in arrays)

    @property
    def largest_array(self) -> int:
        loads = [each.problem.load.numbers for each in self.posing.posed.values()]
        return max([self.posing.staged.program.largest_array, self.held_bytes // 8, *loads])

    def iterations(self, rows: np.ndarray) -> np.ndarray:
        """Of the fits that a cap can cut short. Any other has run to its end."""
        offsets, problems = offsets_of(self.cell.forms), self.posing.posed.items()
        capped = [index for index, each in problems if _capped(each.problem, 1) is not each.problem]
        return rows[:, [offsets[index] + ITERATIONS for index in capped]].max(axis=1, initial=0)

    def rows(self, tasks: np.ndarray, capacity: int, cap: int | None) -> np.ndarray:
        try:
            return self._rows(tasks, capacity, cap)
        except Rejected:  # an error ends the whole chunk, and only the host can step back from it
            if len(tasks) > 1:
                return np.vstack([self.rows(task[None], capacity, cap) for task in tasks])
            return np.ones((1, offsets_of(self.cell.forms)[-1] + len(self.cell.entries)), real())

    def _rows(self, tasks: np.ndarray, capacity: int, cap: int | None) -> np.ndarray:
        cell, count = self.cell, len(tasks)
        inputs = [Each(values=x) for x in jax.tree.leaves(cell.source.inputs(tasks, capacity))]
        problems = self.posing.problems(count, inputs)
        parts = {index: [] for index, each in enumerate(cell.entries) if each.is_traceable}  # type: ignore[var-annotated]
        for index, (row, outcome, _) in self._fits(count, inputs[0], problems, cap).items():
            parts[index].append(row)
            if cell.collect is not None:
                parts[index].append(self._after(index, count, inputs, (outcome, problems[index])))
        for index in parts.keys() - problems.keys():
            parts[index].append(self._after(index, count, inputs, ()))
        if is_dry_run():
            return np.zeros(0)
        rows, flags = [], np.ones((count, len(cell.entries)), real())
        for index, form in enumerate(cell.forms):
            if index not in parts:
                rows.append(np.zeros((count, form.width), real()))
                continue
            found = [each[:count] for each in arrays_of(parts[index])]
            marks = np.bitwise_or.reduce([each[:, -1].astype(np.int32) for each in found])
            tails, flags[:, index] = form.tails(count), marks % 2  # the others are cautions
            tails[:, -1] = marks - marks % 2
            rows += [*(each[:, :-1] for each in found), tails]
        return np.hstack([*rows, flags])

    def _fits(
        self, count: int, number: Each, problems: dict[int, ModelProblem], cap: int | None
    ) -> Any:
        """Stage by stage, so that the longest compilations begin first."""
        branches = {index: kernel_of(member_of(problems[index])) for index in self._families}
        problems = problems | {
            index: in_family(problems[index], family, count, number)
            for index, family in self._families.items()
        }
        shared = _for_any_steps if self._shares_methods else lambda problem: problem
        searched = {
            index: for_each(
                _first_search,
                count,
                number,
                shared(_for_searching(_capped(each, cap))),
                audit=_audit_first,
                branch=branches.get(index),
            )
            for index, each in problems.items()
            if self._shares_methods or not each.is_simulated  # each program draws the shocks anew
        }
        for index, each in problems.items():
            if index in searched and searches_on(each):
                problem = _for_searching(_capped(each, cap))
                searched[index] = for_each(
                    _second_search,
                    count,
                    *(number, problem, searched[index]),
                    audit=_audit_second,
                    branch=branches.get(index),
                )
        return {
            index: for_each(
                _conclusion,
                count,
                number,
                _for_concluding(each) if index in searched else _capped(each, cap),
                searched.get(index),
                audit=None if index in searched else _audit_whole,
                branch=branches.get(index),
                keeps_all=self.cell.collect is not None,
            )
            for index, each in problems.items()
        }

    def _after(self, index: int, count: int, inputs: list[Each], fit: Any) -> Each:
        """What the user's code makes of a fit or, without one, the whole of its row."""
        tree: Any
        leaves, tree = jax.tree.flatten((inputs, fit), is_leaf=lambda each: isinstance(each, Each))
        if index not in self.staged:
            function = functools.partial(self._users_part, index, tree)
            with dry_run(None):
                self.staged[index] = stage_task(function, (), one_of(leaves))
        return run_staged(self.staged[index], count, inputs[0], leaves)

    def _users_part(self, index: int, tree: Any, _: Any, leaves: list[Any]) -> Any:
        cell, entry = self.cell, self.cell.entries[index]
        (number, *item), given = tree.unflatten(leaves)
        data = functools.cache(lambda: cell.source.traced(number, item))
        if given:
            fit, parts = Estimate(self.posing.posed[index].description, *given), []
            fit._extras = self.posing.posed[index].extras
        else:
            with explained("The estimator's function", "It receives one whole data set."):
                fit = as_estimate(cast(Any, entry.own)(data()), Estimate)
            self.described[index], parts = fit._description, [head_of(fit._outcome, fit._layout)]
        replication = cell.replication(entry, number, item, data)
        replication._doubt(fit._is_doubtful)
        if cell.collect is not None:
            found = collected(cell.collect, fit, replication)
            self.collected[index] = found._replace(values=None)
            parts.append(found.values)
        return xp.concatenate([*parts, xp.asarray(replication._is_doubtful, real())[None]])
