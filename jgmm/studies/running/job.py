"""A study as numbered tasks, each of which takes the quickest route that gives what `fit` gives."""

import collections
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from jgmm.errors import InputError, holding_warnings
from jgmm.execution.precision import real
from jgmm.execution.sharing.chunks import (
    Chore,
    Chunks,
    Deliver,
    Order,
    off_the_accelerator,
    run_all,
)
from jgmm.execution.sharing.compile_ahead import is_compiling
from jgmm.execution.switches import is_on
from jgmm.fitting.second_looks import Handover
from jgmm.storage.identity import Identity
from jgmm.studies.compiling.choices import has_several_methods, padded_lengths
from jgmm.studies.compiling.families import families_of
from jgmm.studies.compiling.groups import Group, groups_of
from jgmm.studies.compiling.pipeline import Pipeline
from jgmm.studies.defining.cells import (
    Cell,
    HostFit,
    PoseFunction,
    notes_on_own,
    on_the_host,
    row_of,
    with_collected,
)
from jgmm.studies.defining.collecting import Collected, require_some_apply
from jgmm.studies.defining.template import Template, template_of
from jgmm.studies.part import Part
from jgmm.studies.records import RowSchema, offsets_of

_REFUSALS = 32  # in a row from the start, after which a fault is taken to hold for all
# Both are judgements of memory. The second allows for Python's own objects.
_AHEAD_BYTES, _LEAST_TASK_BYTES = 2**26, 2**10  # of the data that are drawn ahead: in all, and each

# How the host ended a task: the cell's place, the estimator's, the task, and any error.
Report = Callable[[int, int, int, Exception | None], None]


class Job:
    """Task t is replication t // points at point t % points, so more replications only add tasks.

    `cell_of` gives each task's place among the `cells`.
    """

    def __init__(
        self,
        cells: list[Cell],
        cell_of: Callable[[np.ndarray], np.ndarray],
        replications: int,
        points: int = 1,
        is_random: bool = True,
    ) -> None:
        self.cells, self.cell_of, self.points = cells, cell_of, points
        self.tasks, self.is_random = replications * points, is_random
        self.pipelines: dict[Cell, Pipeline] = {}
        self.errors: dict[tuple[Cell, int], tuple[int, Exception]] = {}  # the first of each entry
        self._chunks: dict[Group, Chunks] = {}
        self._refusals: dict[tuple[Cell, int], int] = collections.Counter()
        self._recent: dict[Any, HostFit] = {}

    def _mine(self, cell: Cell, tasks: np.ndarray) -> np.ndarray:
        return tasks[self.cell_of(tasks) == self.cells.index(cell)]

    @functools.cached_property
    def sizes(self) -> dict[Cell, int]:
        counts = np.bincount(self.cell_of(np.arange(self.tasks)), minlength=len(self.cells))
        return dict(zip(self.cells, counts.tolist(), strict=True))

    @property
    def width(self) -> int:
        return max(offsets_of(cell.schemas)[-1] for cell in self.cells)

    @functools.cached_property
    def templates(self) -> dict[Cell, Template]:
        return {cell: x for cell in self.cells if (x := template_of(cell))}

    @property
    def batch(self) -> int:
        """How many tasks keep this process's accelerators busy."""
        return max(sum(each.batch for each in self._chunks.values()), 1)

    def begin(
        self, is_compiled: bool, chunk_size: int | None, sharers: int, is_eager: bool
    ) -> None:
        """Give each cell its route and schemas. If it `is_eager`, compiling starts at once."""
        if is_compiled:
            self._build_pipelines(chunk_size, sharers, is_eager)
        found: list[Collected] = []
        for cell in self.cells:
            if not cell.schemas:
                schemas, some = zip(
                    *(self._schema(cell, i) for i in range(len(cell.entries))), strict=True
                )
                cell.schemas[:], found = schemas, [*found, *filter(None, some)]
        require_some_apply(found)
        for cell in self.cells if self.is_random else self.cells[:1]:
            first = cell.first if self.is_random else 0
            tried = [(self.cell_at(x), x) for x in range(first, self.tasks, self.points)[:2]]
            for index, (entry, schema) in enumerate(zip(cell.entries, cell.schemas, strict=True)):
                notes = dict.fromkeys([*schema.notes, *notes_on_own(entry, tried)])
                cell.schemas[index] = dataclasses.replace(schema, notes=tuple(notes))
        for cell, template in self.templates.items():
            for index, posed in template.posed.items():
                if posed.outline.layout.names != cell.schemas[index].description.layout.names:
                    raise InputError(
                        "The data sets imply different parameters. Give each column the same "
                        "shape per row in every data set."
                    )

    def _build_pipelines(self, chunk_size: int | None, sharers: int, is_eager: bool) -> None:
        """Trace each cell's programs, in a form that as many cells as possible can share."""
        templates, sizes = self.templates, self.sizes
        rows, shares = padded_lengths(templates, sizes), has_several_methods(templates.values())
        families = families_of(
            {x.problem: sizes[cell] for cell in templates for x in templates[cell].posed.values()}
        )
        for cell, template in templates.items():
            own = {
                i: families[x.problem] for i, x in template.posed.items() if x.problem in families
            }
            is_padded = not rows.keys().isdisjoint(template.sizes.values())
            padded = Template(cell, rows) if is_padded else template
            self.pipelines[cell] = Pipeline(cell, padded, shares, own)
        placed = {self.cells.index(cell): each for cell, each in self.pipelines.items()}
        for members in groups_of(placed):
            shared = [-(-sizes[each.cell] // sharers) for each in members.values()]
            group = Group(members, shared, self.cell_of, shares)
            self._chunks[group] = Chunks(group, sum(shared), chunk_size)
            self._chunks[group].rehearse(group.trace, group.first, is_eager)

    def _schema(self, cell: Cell, index: int) -> tuple[RowSchema, Collected | None]:
        template, pipeline = self.templates.get(cell), self.pipelines.get(cell)
        code = pipeline.users_code.get(index) if pipeline else None
        found = code.collected if code else None
        if template and (posed := template.posed.get(index)):
            return with_collected(RowSchema(posed.description, notes=posed.notes), found), found
        if code:
            return with_collected(RowSchema(code.description), found), found
        tasks = np.arange(self.tasks)
        tasks = self._mine(cell, tasks)[:_REFUSALS] if self.is_random else tasks
        if not cell.entries[index].has_fixed_names:
            tasks = tasks[
                np.argsort([-self._names_in(index, x) for x in tasks.tolist()], kind="stable")
            ]
        for task in tasks.tolist():
            cell = self.cell_at(task)
            hosted = self._recent[cell, index, task] = on_the_host(cell, cell.entries[index], task)
            if hosted.fit is not None:
                return hosted.schema, hosted.collected
        first = self._recent[self.cell_at(tasks[0]), index, tasks[0]]
        raise self._for_all(cell, index, cast(Exception, first.error))

    def cell_at(self, task: int) -> Cell:
        return self.cells[self.cell_of(np.array([task]))[0]]

    def _names_in(self, index: int, task: int) -> int:
        """How many parameters a data set gives. The one with the most has every category."""
        cell = self.cell_at(task)
        try:
            with holding_warnings():
                pose = cast(PoseFunction, cell.entries[index].pose)
                return len(pose(cell.source.data(task), 0, True).problem.space.values)
        except InputError:
            return 0

    def _host_fit(self, cell: Cell, index: int, task: int) -> HostFit:
        """Fit on the host. A small problem is quicker without round trips to an accelerator."""
        if known := self._recent.pop((cell, index, task), None):
            return known
        posed = self.templates[cell].posed.get(index) if cell in self.templates else None
        is_small = posed is not None and posed.problem.load.is_cheap(1)
        pipeline = self.pipelines.get(cell)
        handover = pipeline.handover(task, index) if pipeline else Handover()
        with off_the_accelerator() if is_small else contextlib.nullcontext():
            return on_the_host(cell, cell.entries[index], task, handover)

    def _for_all(self, cell: Cell, index: int, error: Exception) -> Exception:
        where = {"model": cell.entries[index].label, **cell.design}
        place = "".join(f", {name}={value!r}" for name, value in where.items() if value is not None)
        error.add_note(f"Every replication that was tried failed in this way{place}.")
        return error

    def run(self, tasks: np.ndarray, deliver: Deliver, report: Report | None = None) -> None:
        finish, orders = functools.partial(self._finish, deliver, report or self.count), []
        for group, chunks in self._chunks.items():
            if len(mine := group.in_order(tasks)):  # a stored study compiles only what it lacks
                chunks.rehearse(group.rows, group.first)
                orders.append(Order(chunks, mine, finish))
        self._draw_while_compiling(tasks)
        run_all(orders)
        places = self.cell_of(tasks)
        for place in np.unique(places).tolist():
            if (cell := self.cells[place]) not in self.pipelines:
                untried = np.ones((1, cell.flagged_width), real())
                for task in tasks[places == place]:
                    for chore in finish(np.array([task]), untried):
                        chore()

    def _draw_while_compiling(self, tasks: np.ndarray) -> None:
        """Call a NumPy `dgp` for the first tasks while XLA compiles, as far as memory allows.

        This thread would otherwise only wait, and those calls would later hold up the fits.
        """
        room = _AHEAD_BYTES
        for cell, pipeline in self.pipelines.items():
            if not (is_on("compile-ahead") and is_compiling() and room >= _LEAST_TASK_BYTES):
                break
            size = max(pipeline.held_bytes, _LEAST_TASK_BYTES)
            some = self._mine(cell, tasks)[: room // size].tolist()
            cell.source.draw_ahead(itertools.takewhile(lambda _: is_compiling(), some))
            room -= size * len(some)

    def _finish(
        self, deliver: Deliver, report: Report, tasks: np.ndarray, found: np.ndarray
    ) -> list[Chore]:
        places = self.cell_of(tasks)
        masks = {place: places == place for place in np.unique(places).tolist()}
        return [
            chore
            for place, mine in masks.items()
            for chore in self._finish_cell(place, deliver, report, tasks[mine], found[mine])
        ]

    def _finish_cell(
        self, place: int, deliver: Deliver, report: Report, tasks: np.ndarray, found: np.ndarray
    ) -> list[Chore]:
        """Deliver a chunk's sure rows. Each other row is left as a chore, for the host to redo."""
        cell = self.cells[place]
        offsets = offsets_of(cell.schemas)
        flags = found[:, offsets[-1] : cell.flagged_width] > 0
        rows, is_sure = np.zeros((len(tasks), self.width), real()), ~flags.any(axis=1)
        rows[:, : offsets[-1]] = found[:, : offsets[-1]]
        for index in np.flatnonzero(~flags.all(axis=0)).tolist():
            report(place, index, int(tasks[0]), None)
        if is_sure.any():
            deliver(tasks[is_sure], rows[is_sure])

        def redo(at: int) -> None:
            for index in np.flatnonzero(flags[at]).tolist():
                hosted = self._host_fit(cell, index, tasks[at])
                report(place, index, int(tasks[at]), hosted.error)
                rows[at, offsets[index] : offsets[index + 1]] = row_of(hosted, cell.schemas[index])
            deliver(tasks[at : at + 1], rows[at : at + 1])

        return [functools.partial(redo, at) for at in np.flatnonzero(~is_sure).tolist()]

    def count(self, place: int, index: int, task: int, error: Exception | None) -> None:
        """Count a `Report`, and raise the error if it seems to end every replication."""
        cell = self.cells[place]
        scope = cell if self.is_random else self.cells[0], index
        self._refusals[scope] = self._refusals[scope] + 1 if error else -self.tasks
        if error is None:
            return
        if scope not in self.errors or task // self.points < self.errors[scope][0]:
            self.errors[scope] = task // self.points, error
        enough = min(self.sizes[cell], _REFUSALS) if self.is_random else self.tasks
        if self._refusals[scope] >= enough:
            raise self._for_all(cell, index, self.errors[scope][1])


class Plan(NamedTuple):
    """All that follows from a study's arguments."""

    job: Job
    identify: Callable[[], Identity]  # once the job has begun
    assemble: Callable[[np.ndarray, Part | None], Any]  # from the rows of all tasks, or of a part
