"""Run a job to its end: resume it, share it out, show progress and keep what is finished."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jgmm.errors import check_count
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.sharing import processes
from jgmm.models.identity import Identity
from jgmm.models.watching import is_wanted
from jgmm.status import is_converged
from jgmm.studies.checkpoint import Checkpoint
from jgmm.studies.identity import recompute
from jgmm.studies.job import Job
from jgmm.studies.records import STATUS, Form, Records, from_version_1, offsets_of

_BYTES_PER_TASK = 32  # besides its row


@dataclasses.dataclass(frozen=True)
class RunOptions:
    chunk_size: int | None
    checkpoint: Any
    progress: bool | None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            check_count("chunk_size", self.chunk_size)


def run(job: Job, identify: Callable[[], Identity], options: RunOptions) -> np.ndarray:
    """The row of each task."""
    what, remedy = f"The results of {job.tasks:,} replications", "Run fewer at a time."
    require_memory(job.tasks * _BYTES_PER_TASK, what, remedy, on_host=True)
    job.begin(options.chunk_size, options.checkpoint is not None)
    width, is_shared, store = job.width, processes.is_shared(), None
    require_memory(job.tasks * (8 * width + _BYTES_PER_TASK), what, remedy, on_host=True)
    rows, is_done = np.zeros((job.tasks, width), real()), np.zeros(job.tasks, bool)
    if is_shared:
        processes.require_same(identify().digest() + job.tasks.to_bytes(8, "big"))
    if options.checkpoint is not None:
        with processes.together():
            if processes.is_leader():
                store = Checkpoint(options.checkpoint, identify(), options.chunk_size is not None)
                migrate = functools.partial(from_version_1, job.cells[0].forms)
                tasks, found = store.finished(width, migrate, functools.partial(recompute, job))
                wanted = tasks < job.tasks
                rows[tasks[wanted]], is_done[tasks[wanted]] = found[wanted], True
        if is_shared:
            rows, is_done = processes.from_leader(rows), processes.from_leader(is_done)
    is_status = np.zeros((len(job.cells), width), bool)
    for place, cell in enumerate(job.cells):
        is_status[place, [offset + STATUS for offset in offsets_of(cell.forms)[:-1]]] = True

    def failures(tasks: np.ndarray) -> int:
        return int((~is_converged(rows[tasks]) & is_status[job.cell_of(tasks)]).any(axis=1).sum())

    bar = _Progress(
        options.progress, job.tasks, int(is_done.sum()), failures(np.flatnonzero(is_done))
    )

    def deliver(tasks: np.ndarray, found: np.ndarray) -> None:
        rows[tasks] = found
        if store is not None:
            store.add(tasks, found)
        bar.advance(len(tasks), failures(tasks))

    try:
        if is_shared:
            processes.run_shared(job.run, np.flatnonzero(~is_done), width, deliver)
        else:
            job.run(np.flatnonzero(~is_done), deliver)
    finally:
        bar.close()
        if store is not None:
            store.flush()
    return rows


def records_of(rows: np.ndarray, forms: list[Form]) -> list[Records]:
    offsets = offsets_of(forms)
    return [
        form.read(rows[:, at : at + form.width]) for form, at in zip(forms, offsets, strict=False)
    ]


class _Progress:
    def __init__(self, wanted: bool | None, total: int, done: int, failed: int) -> None:
        self._bar, self._failed = None, failed
        if is_wanted(wanted) and processes.is_leader():
            from tqdm.auto import tqdm

            self._bar = tqdm(total=total, initial=done, unit="fit", postfix={"failed": failed})

    def advance(self, count: int, failed: int) -> None:
        self._failed += failed
        if self._bar is not None:
            self._bar.set_postfix(failed=self._failed, refresh=False)
            self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
