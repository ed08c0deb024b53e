"""A whole study from its parts."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from jgmm.errors import InputError, UsageError, quoted
from jgmm.storage.identity import contrast
from jgmm.studies.bootstrap.study import BootstrapStudy
from jgmm.studies.part import Part
from jgmm.studies.records import Records
from jgmm.studies.reporting.collection import Studies
from jgmm.studies.reporting.study import Study
from jgmm.studies.running.evidence import is_same


def _part_of(found: object, name: str) -> Part:
    study = next(iter(found.values())) if isinstance(found, Studies) else found
    if not isinstance(study, Study) or study._part is None:
        raise UsageError(
            f"{name} is not a part of a study. Merge only studies that were run with "
            "part=(i, count)."
        )
    return study._part


def _difference(first: Part, other: Part) -> str | None:
    if (first.parts, first.replications) != (other.parts, other.replications):
        return "the number of parts or of replications"
    ours, theirs = first.identity, other.identity
    for name in {**ours["facts"], **theirs["facts"]}:
        if (pair := (theirs["facts"].get(name), ours["facts"].get(name)))[0] != pair[1]:
            return name + contrast(*pair)
    if ours["software"] != theirs["software"]:
        return "the release of JAX or of jgmm"
    for name, mark in ours["fingerprints"].items():
        if theirs["fingerprints"].get(name) != mark:
            return name
    if not is_same(first.evidence or [], other.evidence or []):
        return "the numbers that its functions give"
    return None


def _joined(studies: Sequence[Study]) -> Study:
    first = studies[0]
    records = Records(*map(np.concatenate, zip(*(x._records for x in studies), strict=True)))
    schema = max((each._schema for each in studies), key=lambda each: len(each.notes))
    if isinstance(first, BootstrapStudy):
        return BootstrapStudy(schema, records, first._truth, first._original)
    replay = next((each._replay for each in studies if each._replay), None)
    return Study(
        first._kind, schema, records, first._truth, replay and dataclasses.replace(replay, first=0)
    )


def merged(found: Sequence[Any], names: Sequence[str]) -> Study | Studies:
    if not found:
        raise InputError("There is no part to merge. Check the folder, and that the jobs ended.")
    parts = list(map(_part_of, found, names))
    for part, name in zip(parts, names, strict=True):
        if difference := _difference(parts[0], part):
            raise InputError(
                f"{name} is from another study than {names[0]}. It differs in {difference}. Run "
                "that part again, with the same script."
            )
    counts = collections.Counter(each.place for each in parts)
    if twice := [place for place, count in counts.items() if count > 1]:
        raise InputError(f"The part(s) {quoted(twice, marks=False)} are repeated. Give each once.")
    if absent := [place for place in range(parts[0].parts) if place not in counts]:
        raise InputError(
            f"Of {parts[0].parts} parts, those with the index {quoted(absent, marks=False)} are "
            "missing. Run them, then merge again."
        )
    ordered = [found[at] for at in np.argsort([each.place for each in parts])]
    whole: Study | Studies
    if isinstance(first := ordered[0], Studies):
        studies = {key: _joined([each._studies[key] for each in ordered]) for key in first._studies}
        notes = [note for note in first._notes if all(note in each._notes for each in ordered)]
        whole = Studies(first._axes, studies, notes)
    else:
        whole = _joined(cast(Any, ordered))
    whole._warn()
    return whole
