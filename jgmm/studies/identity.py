"""The parts of a study's identity, and the check of stored replications that none vouches for."""

import hashlib
import math
import time
from typing import Any

import jax
import numpy as np

from jgmm.execution.precision import epsilon
from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.fingerprints import UNKNOWN, Fingerprint
from jgmm.models.identity import MODEL, Identity, model_facts
from jgmm.status import is_converged
from jgmm.studies.cells import Cell
from jgmm.studies.job import Job
from jgmm.studies.records import offsets_of
from jgmm.studies.setup import Setup

PROCESS, COLLECT = "the data-generating process", "collect"
_RECOMPUTING_SECONDS = 30.0  # that a user is asked to wait; a judgement
_SAME_POWER = 0.33  # 7e-6 in float64: above what another JAX release changes; a judgement
_GOLDEN = (5**0.5 - 1) / 2  # its multiples scatter evenly over the unit interval


def recompute(job: Job, tasks: np.ndarray, rows: np.ndarray) -> tuple[int, list[str]]:
    """Run stored tasks again, scattered over replications and at every point, while time allows."""
    spread = tasks // job.points * _GOLDEN % 1
    order, done, deadline = np.lexsort((tasks, spread)), 0, math.inf
    while done < len(tasks) and time.monotonic() < deadline:
        some = order[done : done + max(2 * job.points, done // 2)]
        ran: list[Any] = []
        job.run(tasks[some], lambda *both, ran=ran: ran.extend(zip(*both, strict=True)))  # type: ignore[misc]
        again = np.array(list(map(dict(ran).get, tasks[some])))
        if found := _difference(job, tasks[some], rows[some], again):
            return done, [found]
        done, deadline = done + len(some), min(deadline, time.monotonic() + _RECOMPUTING_SECONDS)
    return done, []


def _difference(job: Job, tasks: np.ndarray, stored: np.ndarray, again: np.ndarray) -> str | None:
    def differs(old: Any, new: Any, scale: Any) -> Any:
        tolerance = epsilon(_SAME_POWER)
        is_close = np.isclose(old, new, tolerance, tolerance * np.nan_to_num(scale), True)
        return ~is_close.reshape(len(old), -1).all(axis=1)

    places = job.cell_of(tasks)
    for place in np.unique(places):
        forms, mine = job.cells[place].forms, places == place
        for form, offset in zip(forms, offsets_of(forms), strict=False):
            old, new = (form.read(x[mine, offset : offset + form.width]) for x in (stored, again))
            in_fit = differs(old.values, new.values, old.errors) | differs(
                old.errors, new.errors, 0
            )
            in_fit |= differs(old.j_statistic, new.j_statistic, 1)
            sizes = np.nan_to_num(abs(old.collected)).max(axis=0) + epsilon(_SAME_POWER)
            in_collect = differs(old.collected, new.collected, sizes) & is_converged(old.status)
            for words, found in ((f"{MODEL} or its data", in_fit), (COLLECT, in_collect)):
                if found.any():
                    number = tasks[mine][found][0] // job.points
                    return f"{words}, as replication {number} now gives other numbers"
    return None


def marks_of(job: Job) -> dict[str, Fingerprint]:
    """Those of the estimators and of `collect`. What runs only on the host has no trace."""
    models, collects = list[str](), list[str]()
    for cell in job.cells:
        pipeline = job.pipelines.get(cell)
        if pipeline is None or not all(each.is_traceable for each in cell.entries):
            models.append(UNKNOWN)
            continue
        staged = {index: str(each.fingerprint()) for index, each in sorted(pipeline.staged.items())}
        models += [str(job.posings[cell].fingerprint())]
        models += [text for index, text in staged.items() if cell.entries[index].own]
        collects += staged.values()
    return {
        MODEL: Fingerprint.of_text("".join(models)),
        COLLECT: Fingerprint.of_text("".join(collects)),
    }


def estimator_facts(job: Job, cell: Cell, index: int) -> dict[str, Any]:
    entry, form = cell.entries[index], cell.forms[index]
    facts: dict[str, Any] = {"collected values": form.collected_names}
    if entry.pose is None:
        return {"parameters": form.description.layout.names, **facts}
    posed = job.posings[cell].posed.get(index) if cell in job.posings else None
    posed = posed or entry.pose(cell.source.data(cell.first), cell.inputs(cell.first)[0], False)
    start = np.asarray(posed.problem.space.values).tolist()
    return {"start": start, **model_facts(posed.problem), **facts}


def of_study(
    kind: str, job: Job, setup: Setup, own: dict[str, Any], process: str | None
) -> Identity:
    """`process` is the text of the traces that give the data, if any do."""
    first = job.cells[0]
    facts: dict[str, Any] = {
        "the kind of study": kind,
        "the key": np.asarray(setup.key).tolist(),
        "the models' names": [each.label or "" for each in first.entries],
        **{name: each for name, each in own.items() if name == "the design"},
    }
    for cell in job.cells:
        for index, entry in enumerate(cell.entries):
            place = f" at {dict(cell.design)}" * bool(cell.design)
            if (name := f"{MODEL} {entry.label or ''}".strip() + place) not in facts:
                facts[name] = estimator_facts(job, cell, index)
    facts |= {"missing": setup.missing} if setup.missing != "raise" else {}
    arguments = f"{setup.arguments.form}{fingerprints.of_arrays(setup.arguments)}"
    marks = {"args": Fingerprint.of_text(arguments)}
    marks |= {} if process is None else {PROCESS: Fingerprint.of_text(process)}
    return Identity(facts | own, marks | marks_of(job))


def data_digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(str(np.shape(leaf)).encode())
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()
