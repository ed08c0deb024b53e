"""From a job's rows to a `Study` or `Studies`."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jgmm.errors import InputError, NotApplicableError, UsageError, quoted
from jgmm.fitting.second_looks import fit_and_explain
from jgmm.results.result import Result
from jgmm.status import is_converged
from jgmm.studies.defining.cells import Cell
from jgmm.studies.defining.setup import GridPoint, checking_draws
from jgmm.studies.defining.sources import Process
from jgmm.studies.part import Part
from jgmm.studies.records import RowSchema, records_of
from jgmm.studies.reporting.axes import Axes
from jgmm.studies.reporting.collection import Studies
from jgmm.studies.reporting.study import Study
from jgmm.studies.running.job import Job


def axes_of(points: Sequence[GridPoint], design: list[str], grid: list[str]) -> Axes:
    has_names = {each.cell.entries[0].label is not None for each in points}
    if len(has_names) > 1:
        raise UsageError(
            "The model function returns a dict in only some cells of the design. Return a dict in "
            "every cell, or in none."
        )
    axes = Axes(has_names.pop(), tuple(design), tuple(grid))
    if len(set(axes.names)) < len(axes.names):
        raise InputError(
            f"The models, the design and the grid give the study the axes {quoted(axes.names)}, of "
            "which two have the same name. Rename one."
        )
    return axes


@dataclasses.dataclass(frozen=True)
class Replay:
    """It makes any replication again, for one estimator at one point of the design."""

    cells: list[Cell]
    cell_of: Callable[[np.ndarray], np.ndarray]
    index: int
    point: int
    points: int
    first: int  # of a part's replications

    def _place(self, number: int) -> tuple[Cell, int]:
        task = (self.first + number) * self.points + self.point
        return self.cells[self.cell_of(np.array([task]))[0]], task

    @property
    def can_refit(self) -> bool:
        return self._place(0)[0].entries[self.index].pose is not None

    def data(self, number: int) -> object:
        cell, task = self._place(number)
        return (cell.source.data if isinstance(cell.source, Process) else cell.source.arrays)(task)

    def refit(self, number: int) -> Result:
        cell, task = self._place(number)
        if (pose := cell.entries[self.index].pose) is None:
            raise NotApplicableError(
                "A study of an Estimator cannot be refitted. Call its function on "
                f"study.data({number})."
            )
        data, number = cell.source.data(task), self.first + number
        return fit_and_explain(lambda: checking_draws(pose(data, np.int32(number), True)))


def with_unequal_sizes(schema: RowSchema) -> RowSchema:
    if (description := schema.description).n_obs is None:
        return schema
    details = (("Observations", "those of each data set"), *description.details)
    description = dataclasses.replace(description, n_obs=None, n_dropped=0, details=details)
    return dataclasses.replace(schema, description=description)


def assembled(
    kind: str,
    job: Job,
    points: Sequence[GridPoint],
    axes: Axes,
    unread: list[str],
    rows: np.ndarray,
    part: Part | None,
) -> Study | Studies:
    """Build the study from its rows. `unread` are names in the design that no function takes."""
    by_model: dict[Any, dict[tuple[Any, ...], Study]] = collections.defaultdict(dict)
    for at, (cell, truths, place) in enumerate(points):
        key = (*cell.design.values(), *truths.points[place])
        for index, records in enumerate(records_of(rows[at :: job.points], cell.schemas)):
            schema, entry = cell.schemas[index], cell.entries[index]
            if entry.own and (first := job.errors.get((cell, index))):
                note = f"The function raised {first[1]!r}, for example in replication {first[0]}."
                schema = dataclasses.replace(schema, notes=(*schema.notes, note))
            if isinstance(cell.source, Process):
                schema = dataclasses.replace(schema, notes=(*schema.notes, *cell.source.notes))
                schema = with_unequal_sizes(schema) if cell.source.has_unequal_sizes else schema
            truth = truths.for_layout(schema.description.layout, place, is_strict=not axes.names)
            replay = Replay(
                job.cells, job.cell_of, index, at, job.points, part.numbers[0] if part else 0
            )
            by_model[entry.label][(entry.label,) * axes.has_models + key] = Study(
                kind, schema, records, truth, replay, part
            )
    studies = {key: study for some in by_model.values() for key, study in some.items()}
    found: Study | Studies = (
        Studies(axes, studies, _idle_notes(axes, studies, unread)) if axes.names else studies[()]
    )
    found._warn()
    return found


def _idle_notes(
    axes: Axes, studies: Mapping[tuple[Any, ...], Study], unread: list[str]
) -> list[str]:
    """A warning for each axis along which no number changes."""
    notes = []
    for at, name in list(enumerate(axes.names))[axes.has_models :]:
        lines = collections.defaultdict(list)
        for key, study in studies.items():
            lines[key[:at] + key[at + 1 :]].append(study._records)
        pairs = [(line[0], other) for line in lines.values() for other in line[1:]]
        is_idle = any(is_converged(first.status).any() for first, _ in pairs) and all(
            np.array_equal(a, b, equal_nan=True)
            for pair in pairs
            for a, b in zip(*pair, strict=True)
        )
        if is_idle or name in unread:
            option = "grid" if name in axes.grid else "design"
            notes.append(
                f"Nothing reads {name!r} in the {option}, so all its values give the same results. "
                "Check its spelling, and that dgp uses it."
            )
    return notes
