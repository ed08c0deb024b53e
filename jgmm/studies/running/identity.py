"""The parts of a study's identity, which a checkpoint and a part of a study store."""

import hashlib
from typing import Any

import jax
import numpy as np

from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.fingerprints import UNKNOWN, Fingerprint
from jgmm.storage.identity import MODEL, Identity, model_facts
from jgmm.studies.defining.cells import Cell
from jgmm.studies.defining.setup import Setup
from jgmm.studies.running.job import Job

PROCESS, COLLECT = "the data-generating process", "collect"


def marks_of(job: Job) -> dict[str, Fingerprint]:
    """Fingerprint the estimators and `collect`. What runs only on the host has no trace."""
    models, collects = list[str](), list[str]()
    for cell in job.cells:
        pipeline = job.pipelines.get(cell)
        if pipeline is None or not all(each.is_traceable for each in cell.entries):
            models.append(UNKNOWN)
            continue
        staged = {index: str(x.staged.fingerprint()) for index, x in pipeline.users_code.items()}
        models += [str(job.templates[cell].fingerprint())]
        models += [text for index, text in staged.items() if cell.entries[index].own]
        collects += staged.values()
    return {
        MODEL: Fingerprint.of_text("".join(models)),
        COLLECT: Fingerprint.of_text("".join(collects)),
    }


def estimator_facts(job: Job, cell: Cell, index: int) -> dict[str, Any]:
    entry, schema = cell.entries[index], cell.schemas[index]
    facts: dict[str, Any] = {"collected values": schema.collected_names}
    if entry.pose is None:
        return {"parameters": schema.description.layout.names, **facts}
    posed = job.templates[cell].posed.get(index) if cell in job.templates else None
    posed = posed or entry.pose(cell.source.data(cell.first), cell.inputs(cell.first)[0], False)
    start = np.asarray(posed.problem.space.values).tolist()
    return {"start": start, **model_facts(posed.problem), **facts}


def of_study(
    kind: str, job: Job, setup: Setup, own: dict[str, Any], process: str | None
) -> Identity:
    """Build a study's identity. `process` is the text of any traces that give the data."""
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


def data_digest(tree: object) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(str(np.shape(leaf)).encode())
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()
