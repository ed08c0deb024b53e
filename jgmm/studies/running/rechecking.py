"""Run stored replications again, where no fingerprint shows that they are of this study.

A difference usually means that the user has edited something, and the checkpoint is refused. But
an earlier release had faults that are now mended. A difference that one of them explains is no
reason to refuse its checkpoint: the replications that it touched are computed again.
"""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jgmm.execution.precision import epsilon
from jgmm.execution.tracing.old_faults import may_have_been_miscompiled
from jgmm.release import UNRECORDED, VERSION
from jgmm.status import is_converged
from jgmm.storage.identity import MODEL
from jgmm.studies.defining.cells import Cell
from jgmm.studies.records import RETRIED, WARNED, Records, records_of
from jgmm.studies.running.identity import COLLECT
from jgmm.studies.running.job import Job

# All are judgements.
_SECONDS = 30.0  # that a user is asked to wait
_SAME_POWER = 0.33  # of epsilon, 7e-6 in float64, which is more than another JAX release changes
_NEAR = 0.25  # standard errors, within which two searches without derivatives end alike
_GOLDEN = (5**0.5 - 1) / 2  # its multiples scatter evenly over the unit interval


class Recheck(NamedTuple):
    checked: int  # how many of the stored tasks were run again
    difference: str | None  # in words, if they are of another study
    is_outdated: np.ndarray  # for each stored task, whether it must be computed again


class _Change(NamedTuple):
    """How one estimator's replications differ from the stored ones. Each field is a mask."""

    in_fit: np.ndarray  # the estimates, their errors or J
    in_collect: np.ndarray
    in_cautions: np.ndarray
    is_near: np.ndarray  # both converged, to about the same estimate
    had_failed: np.ndarray
    is_mended: np.ndarray  # a better solver or covariance would explain a change in the fit


def recheck(job: Job, tasks: np.ndarray, rows: np.ndarray, release: str) -> Recheck:
    """Run as many as time allows, scattered over the replications and at every point."""
    is_earlier = release != VERSION
    is_suspect = release == UNRECORDED and may_have_been_miscompiled(_traces_of(job))
    order = np.lexsort((tasks, tasks // job.points * _GOLDEN % 1))
    done, deadline, none = 0, math.inf, np.zeros(len(tasks), bool)
    changes, first = list[_Change](), None
    while done < len(tasks) and time.monotonic() < deadline:
        some = order[done : done + max(2 * job.points, done // 2)]
        for own, change in _changes(job, tasks[some], rows[some]):
            words = _in_words(job, own, change.in_fit, change.in_collect)
            if words and not (is_suspect or (is_earlier and _is_explained(change))):
                return Recheck(done, words, none)
            changes, first = [*changes, change], first or words
        done, deadline = done + len(some), min(deadline, time.monotonic() + _SECONDS)
        is_same_model = is_suspect or any(each.is_near.any() for each in changes)
        if is_earlier and is_same_model and _outdates_all(changes):
            return Recheck(done, None, ~none)
    if first is None:
        return Recheck(done, None, none)
    if _outdates_all(changes):  # no estimate is near the stored one, so the model is another
        return Recheck(done, first, none)
    return Recheck(done, None, _failures(job, tasks, rows))


def _traces_of(job: Job) -> list[object]:
    problems = [x.problem for each in job.templates.values() for x in each.posed.values()]
    own = [x.staged for each in job.pipelines.values() for x in each.users_code.values()]
    return [*problems, *own, *(each.staged for each in job.templates.values())]


def _is_explained(change: _Change) -> bool:
    return bool(np.where(change.in_fit, change.is_mended, ~change.in_collect).all())


def _outdates_all(changes: list[_Change]) -> bool:
    """If a converged replication has changed, so may any that was not run again."""
    return any(((x.in_fit | x.in_collect | x.in_cautions) & ~x.had_failed).any() for x in changes)


def _in_words(
    job: Job, tasks: np.ndarray, in_fit: np.ndarray, in_collect: np.ndarray
) -> str | None:
    for what, found in ((f"{MODEL} or its data", in_fit), (COLLECT, in_collect)):
        if found.any():
            return f"{what}, as replication {tasks[found][0] // job.points} now gives other numbers"
    return None


def _by_estimator(
    job: Job, tasks: np.ndarray, *tables: np.ndarray
) -> Iterator[tuple[Cell, int, np.ndarray, list[Records]]]:
    """Each estimator's cell, its place there, a mask of its tasks, and its part of the rows."""
    places = job.cell_of(tasks)
    for place in np.unique(places):
        cell, mine = job.cells[place], places == place
        each_table = (records_of(each[mine], cell.schemas) for each in tables)
        for index, records in enumerate(zip(*each_table, strict=True)):
            yield cell, index, mine, list(records)


def _failures(job: Job, tasks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    has_failed = np.zeros(len(tasks), bool)
    for _, _, mine, (records,) in _by_estimator(job, tasks, rows):
        has_failed[mine] |= ~is_converged(records.status)
    return has_failed


def _changes(job: Job, tasks: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, _Change]]:
    ran: dict[int, np.ndarray] = {}
    job.run(tasks, lambda some, found: ran.update(zip(some, found, strict=True)))
    again = np.array([ran[task] for task in tasks])
    for cell, index, mine, (old, new) in _by_estimator(job, tasks, rows, again):
        posed = job.templates[cell].posed.get(index) if cell in job.templates else None
        is_by_values = posed is None or posed.problem.settings.is_derivative_free
        yield tasks[mine], _change(old, new, is_by_values)


def _change(old: Records, new: Records, is_by_values: bool) -> _Change:
    tolerance = epsilon(_SAME_POWER)

    def differs(old: np.ndarray, new: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
        is_close = np.isclose(old, new, tolerance, np.nan_to_num(slack), equal_nan=True)
        return ~is_close.reshape(len(old), -1).all(axis=1)

    had_failed, has_failed = ~is_converged(old.status), ~is_converged(new.status)
    has_moved = differs(old.values, new.values, tolerance * old.errors)
    in_errors = differs(old.errors, new.errors, 0)
    in_j = differs(old.j_statistic, new.j_statistic, tolerance)
    sizes = np.nan_to_num(abs(old.collected)).max(axis=0) + tolerance
    was_retried = (old.remarks | new.remarks) & RETRIED > 0
    return _Change(
        in_fit=has_moved | in_errors | in_j,
        in_collect=differs(old.collected, new.collected, tolerance * sizes) & ~had_failed,
        in_cautions=(old.remarks ^ new.remarks) & ~(WARNED | RETRIED) > 0,
        is_near=~(had_failed | differs(old.values, new.values, _NEAR * is_by_values * old.errors))
        | ~(had_failed | has_moved),
        had_failed=had_failed,
        is_mended=had_failed | has_failed | was_retried | is_by_values | ~has_moved,
    )
