"""Numbers which show that two processes run the same study, where no trace vouches for that."""

import contextlib
from typing import Any

import numpy as np

from jgmm.errors import holding_warnings
from jgmm.execution.driver import hosting
from jgmm.execution.journal import recording
from jgmm.models.repeatability import agree, trial_values
from jgmm.studies.cells import Cell, Entry, on_the_host
from jgmm.studies.job import Job

Evidence = list[list[list[float]]]  # for each estimator: an evaluation, a fit, what was collected
_TRIES = 8  # replications, of which the first that gives numbers counts; a judgement


def _at(cell: Cell, entry: Entry, task: int) -> list[list[float]]:
    found: list[Any] = [[], [], []]
    with contextlib.suppress(Exception):  # an error must be met on both sides, like a number
        if entry.pose is not None:
            posed = entry.pose(cell.source.data(task), cell.inputs(task)[0], True)
            found[0] = trial_values(posed.problem.prepared())
        if entry.pose is None or cell.collect is not None:
            hosted = on_the_host(cell, entry, task)
            found[entry.pose is not None] = hosted.fit._values if hosted.fit else []
            found[2] = hosted.collected.values if hosted.collected else []
    return [np.asarray(each, float).tolist() for each in found]


def _of_entry(job: Job, point: int, index: int) -> list[list[float]]:
    for task in range(point, job.tasks, job.points)[:_TRIES]:
        cell = job.cell_at(task)
        if np.isfinite((found := _at(cell, cell.entries[index], task))[0]).any():
            break
    return found


@hosting()
def evidence_of(job: Job) -> Evidence:
    cells = job.cells if job.is_random else job.cells[:1]
    with recording(None), holding_warnings():
        return [
            _of_entry(job, cell.first % job.points, index)
            for cell in cells
            for index in range(len(cell.entries))
        ]


def is_same(first: Evidence, second: Evidence) -> bool:
    """Rounding can move a search among jumps, and then what is collected proves nothing."""
    return len(first) == len(second) and all(
        agree(a[0], b[0]) and (not agree(a[1], b[1]) or agree(a[2], b[2]))
        for a, b in zip(first, second, strict=True)
    )
