"""Run a study's tasks on workers. Each builds the job anew, and shows that it is the same one."""

import dataclasses
import functools
import pickle
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jgmm.errors import InputError, ProcessError, holding_warnings, on_trial, other_results
from jgmm.execution.checking.claims import faults_found, report_fault
from jgmm.execution.sharing.chunks import Deliver
from jgmm.execution.sharing.dealing import Reply, deal
from jgmm.execution.sharing.executors import Pool, Shipment
from jgmm.execution.tracing.recipes import pickled
from jgmm.storage.identity import software
from jgmm.studies.records import RowSchema
from jgmm.studies.running.evidence import Evidence, evidence_of, is_same
from jgmm.studies.running.job import Job, Plan


def _run(job: Job, tasks: np.ndarray) -> Reply:
    done, reports, began = list[Any](), list[Any](), time.perf_counter()
    job.run(tasks, lambda *both: done.append(both), lambda *report: reports.append(report))
    found = *map(np.concatenate, zip(*done, strict=True)), reports
    return Reply(found, time.perf_counter() - began, job.batch)


def _portable(error: Exception | None) -> Exception | None:
    with on_trial("pickling an error"):  # the user's own class may not be rebuilt from its args
        return pickle.loads(pickled(error))
    return InputError(repr(error))


@dataclasses.dataclass
class _WorkersStudy:
    """What a worker holds of a study."""

    build: Callable[[], Plan]
    route: tuple[bool, int | None, int]
    schemas: list[list[RowSchema]]
    marks: (
        dict[str, str] | None
    )  # that vouch for the parent's functions; None if those have no trace
    software: str
    job: Job | None = None
    is_checked: bool = False

    def __call__(self, tasks: np.ndarray, evidence: Evidence | None) -> Reply | None:
        """Run the tasks. A reply of None asks the parent to send them again with evidence."""
        faults = faults_found()
        with holding_warnings():  # the parent has given them
            if self.job is None:
                plan = self.build()
                if len(plan.job.cells) != len(self.schemas):
                    raise ProcessError(other_results(self.software, software()))
                for cell, schemas in zip(plan.job.cells, self.schemas, strict=True):
                    cell.schemas[:] = schemas
                plan.job.begin(*self.route, is_eager=True)
                self.is_checked = self.marks is not None and self.marks == plan.identify().marks
                self.job = plan.job
            if not self.is_checked:
                if evidence is None:
                    return None
                if not is_same(evidence, evidence_of(self.job)):
                    raise ProcessError(other_results(self.software, software()))
                self.is_checked = True
            reply = _run(self.job, tasks)
        reports = [(*each[:-1], _portable(each[-1])) for each in reply.found[2]]
        return reply._replace(found=(*reply.found[:2], reports, faults_found() > faults))


def on_workers(
    pool: Pool, plan: Plan, build: Callable[[], Plan], route: tuple[bool, int | None, int]
) -> Callable[[np.ndarray, Deliver], None]:
    """Return a function like `job.run` that runs the tasks on the pool's workers."""
    job, evidence = plan.job, functools.cache(lambda: evidence_of(plan.job))
    if pool.is_apart:
        schemas, marks = [cell.schemas for cell in job.cells], plan.identify().marks
        is_traced = any(each.is_traceable for cell in job.cells for each in cell.entries)
        shipment = Shipment(
            _WorkersStudy(build, route, schemas, marks, software()), True, is_traced
        )
        given = None if marks else evidence()
    else:
        shipment, given = Shipment(lambda tasks, _: _run(job, tasks)), None

    def chunk(tasks: np.ndarray) -> Reply:
        reply = pool.run(shipment, tasks, given)
        return reply or pool.run(shipment, tasks, evidence())

    def run(tasks: np.ndarray, deliver: Deliver) -> None:
        def take(found: tuple[Any, ...]) -> None:
            for report in found[2]:
                job.count(*report)
            if any(found[3:]):  # a worker's tuned program has failed its check
                report_fault()
            deliver(*found[:2])

        deal(pool, chunk, tasks, route[1], take, job.batch)

    return run
