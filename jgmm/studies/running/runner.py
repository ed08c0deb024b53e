"""Run a job to its end: resume it, share it out, show progress and keep what is finished."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jgmm.errors import check_count
from jgmm.execution.checking.claims import WARNING, faults_found
from jgmm.execution.debugging import own_settings
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.sharing.compile_ahead import is_compiling
from jgmm.execution.sharing.executors import pool_of
from jgmm.execution.sharing.processes import Run, Team, together
from jgmm.fitting.watching import is_wanted
from jgmm.status import is_converged
from jgmm.storage.archive import PathLike
from jgmm.storage.fit_checkpoint import needs_old_steps
from jgmm.storage.ownership import owning
from jgmm.studies.compiling.choices import is_short
from jgmm.studies.part import Part
from jgmm.studies.records import STATUS, from_version_1, offsets_of
from jgmm.studies.running.checkpoint import Checkpoint
from jgmm.studies.running.evidence import evidence_of
from jgmm.studies.running.job import Plan
from jgmm.studies.running.rechecking import recheck
from jgmm.studies.running.remote import on_workers

_BYTES_PER_TASK = 32  # besides its row
_COMPILING = "compiling"


@dataclasses.dataclass(frozen=True)
class RunOptions:
    chunk_size: int | None
    checkpoint: PathLike | None
    progress: bool | None
    workers: object
    part: Any

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            check_count("chunk_size", self.chunk_size)

    @functools.cached_property
    def keeps_old_steps(self) -> bool:
        return needs_old_steps(self.folder)

    @property
    def folder(self) -> Path | None:
        """The checkpoint's folder. A part has a subfolder, so that all jobs can name one path."""
        if self.checkpoint is None:
            return None
        is_part = isinstance(self.part, Sequence) and len(self.part) == 2
        return Path(self.checkpoint).expanduser() / (
            "part-{}-of-{}".format(*self.part) if is_part else ""
        )


@own_settings()
def run(build: Callable[[], Plan], options: RunOptions) -> object:
    """Run the study and return it. Each worker is sent `build`, and makes its own plan."""
    faults = faults_found()
    with contextlib.ExitStack() as stack:
        team = stack.enter_context(together(is_apart=options.part is not None))
        pool = stack.enter_context(pool_of(options.workers))
        job = (plan := build()).job
        whole = job.tasks // job.points
        part = None if options.part is None else Part.of(options.part, whole)
        numbers = part.numbers if part else range(whole)
        tasks = range(numbers.start * job.points, numbers.stop * job.points)
        _require_room(job.tasks, 0)
        bar = _Progress(not (team and team.rank) and options.progress, len(tasks))
        stack.callback(bar.close)
        # The route is that of the whole study in one process, so that all give the same digits.
        is_managed = options.checkpoint is not None or options.chunk_size is not None or team
        sharers = pool.width * (team.count if team else part.parts if part else 1)
        is_compiled = bool(is_managed or not is_short(job.templates, job.sizes))
        route = is_compiled, options.chunk_size, sharers
        job.begin(*route, is_eager=options.checkpoint is None and not pool.is_apart)
        _require_room(len(tasks), job.width)
        if team:
            team.require_same(plan.identify().digest() + job.tasks.to_bytes(8, "big"))
        if part:
            identity = plan.identify()
            evidence = None if identity.marks else evidence_of(job, fits=True)
            part = part._replace(identity=identity.header(), evidence=evidence)
        work: Run = on_workers(pool, plan, build, route) if pool.is_open else job.run
        if team:
            work = functools.partial(team.share, work, job.batch, pool.width)
        rows = _rows(plan, work, tasks, options, team, bar)
    if faults_found() > faults:
        schemas = job.cells[0].schemas
        schemas[0] = dataclasses.replace(schemas[0], notes=(*schemas[0].notes, WARNING))
    return plan.assemble(rows, part)


def _require_room(tasks: int, width: int) -> None:
    what, needed = f"The results of {tasks:,} replications", tasks * (8 * width + _BYTES_PER_TASK)
    require_memory(needed, what, "Run fewer replications at a time.", on_host=True)


def _rows(
    plan: Plan, work: Run, wanted: range, options: RunOptions, team: Team | None, bar: "_Progress"
) -> np.ndarray:
    job, is_leader, first = plan.job, not (team and team.rank), wanted.start
    rows, is_done = np.zeros((len(wanted), job.width), real()), np.zeros(len(wanted), bool)
    is_status = np.zeros((len(job.cells), job.width), bool)
    for place, cell in enumerate(job.cells):
        is_status[place, [offset + STATUS for offset in offsets_of(cell.schemas)[:-1]]] = True

    def keep(tasks: np.ndarray, found: np.ndarray) -> int:
        """Keep these rows, and return how many of their replications failed."""
        rows[tasks - first], is_done[tasks - first] = found, True
        return int((~is_converged(found) & is_status[job.cell_of(tasks)]).any(axis=1).sum())

    def deliver(tasks: np.ndarray, found: np.ndarray) -> None:
        failed = keep(tasks, found)
        if store is not None:
            store.add(tasks, found)
        bar.advance(len(tasks), failed)

    with contextlib.ExitStack() as stack:
        store, tasks, found = None, np.zeros(0, int), rows[:0]
        if (folder := options.folder) is not None and is_leader:
            stack.enter_context(owning(folder))
            writes_each = options.chunk_size is not None
            store = Checkpoint(folder, plan.identify(), writes_each, options.keeps_old_steps)
            stack.callback(store.flush)
            migrate = functools.partial(from_version_1, job.cells[0].schemas)
            tasks, found = store.finished(job.width, migrate, functools.partial(recheck, job))
        if team:
            tasks, found = team.gather((tasks, found))[0]
        is_mine = (first <= tasks) & (tasks < wanted.stop)
        failed = keep(tasks[is_mine], found[is_mine])
        bar.resume(int(is_done.sum()), failed)
        work(first + np.flatnonzero(~is_done), deliver)
    return rows


class _Progress:
    """The progress bar. It says "compiling" until the first fit, and whenever XLA is at work."""

    def __init__(self, wanted: bool | None, total: int) -> None:
        self._bar, self._failed = None, 0
        if is_wanted(wanted):
            from tqdm.auto import tqdm

            self._bar = tqdm(desc=_COMPILING, total=total, unit="fit", postfix={"failed": 0})

    def resume(self, done: int, failed: int) -> None:
        """Count the replications of a checkpoint, which say nothing of this run's speed."""
        self._failed = failed
        if self._bar is not None and done:
            self._bar.n = self._bar.last_print_n = self._bar.initial = done
            self._bar.set_postfix(failed=failed)

    def advance(self, count: int, failed: int) -> None:
        self._failed += failed
        if self._bar is not None:
            self._bar.set_description_str(_COMPILING * is_compiling(), refresh=False)
            self._bar.set_postfix(failed=self._failed, refresh=False)
            self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.set_description_str("", refresh=False)
            self._bar.close()
