"""Numbers which show that two processes run the same study, where no trace vouches for that."""

import contextlib
from typing import Any

import numpy as np

from jgmm.errors import InputError, holding_warnings
from jgmm.execution.driver import hosting
from jgmm.execution.journal import recording
from jgmm.fitting.repeatability import agree, trial_values
from jgmm.inference.estimates import standard_errors
from jgmm.results.estimate import Estimate
from jgmm.studies.defining.cells import Cell, Entry, on_the_host
from jgmm.studies.running.job import Job

# For each estimator: numbers that must agree, those of a fit, and those that follow from that fit.
Evidence = list[list[list[float]]]
_TRIES = 8  # replications, of which the first that gives numbers counts; a judgement


def _at(cell: Cell, entry: Entry, task: int, fits: bool) -> list[list[float]]:
    """Give the evidence of one task. If it fails, numbers are lacking, which is evidence too."""
    found: list[Any] = [[], [], []]
    hosted = None
    with contextlib.suppress(InputError):  # the replication's own fit reports that
        if entry.pose is not None:
            posed = entry.pose(cell.source.data(task), cell.inputs(task)[0], True)
            found[0] = trial_values(posed.problem.prepared())
        if fits or entry.pose is None or cell.collect is not None:
            hosted = on_the_host(cell, entry, task)
        if hosted and (fit := hosted.fit):
            problem = hosted.posed and hosted.posed.problem
            is_exact = not (problem and (problem.may_jump or problem.settings.is_derivative_free))
            found[not is_exact] = np.r_[found[not is_exact], fit.outcome.values]
            collected = hosted.collected.values if hosted.collected else []
            errors = standard_errors(Estimate(fit).cov)
            found[2] = np.r_[errors, fit.outcome.j_statistic, collected]
    return [np.asarray(each, float).tolist() for each in found]


def _of_entry(job: Job, point: int, index: int, fits: bool) -> list[list[float]]:
    for task in range(point, job.tasks, job.points)[:_TRIES]:
        cell = job.cell_at(task)
        if np.isfinite((found := _at(cell, cell.entries[index], task, fits))[0]).any():
            break
    return found


@hosting()
def evidence_of(job: Job, fits: bool = False) -> Evidence:
    """Gather the evidence. Separate runs need `fits`, as their models' options may differ."""
    cells = job.cells if job.is_random else job.cells[:1]
    with recording(None), holding_warnings():
        return [
            _of_entry(job, cell.first % job.points, index, fits)
            for cell in cells
            for index in range(len(cell.entries))
        ]


def is_same(first: Evidence, second: Evidence) -> bool:
    """Rounding can move a search among jumps, and then what follows from it proves nothing."""
    return len(first) == len(second) and all(
        agree(a[0], b[0]) and (not agree(a[1], b[1]) or agree(a[2], b[2]))
        for a, b in zip(first, second, strict=True)
    )
