"""A folder that holds a fit's evaluations, one to a file.

Every file says which fit it belongs to, so that damage to one costs only that evaluation.
"""

import contextlib
import hashlib
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jgmm.errors import FileError, JgmmError, warn
from jgmm.evaluators.plain import is_repeated
from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.execution.tracing.old_faults import may_have_been_miscompiled
from jgmm.execution.tracing.staging import Staged
from jgmm.problems.base import ModelProblem
from jgmm.release import UNRECORDED
from jgmm.storage import archive
from jgmm.storage.identity import MODEL, Identity, model_facts

OLD_STEPS = "is_of_old"  # the name under which files store `Settings.keeps_old_steps`


def _identity(problem: ModelProblem) -> Identity:
    facts = model_facts(problem)
    del facts["solver"]["max_iterations"]  # a fit that ran out of them may go on with more
    parts = jax.tree.leaves(problem.inputs, is_leaf=lambda each: isinstance(each, Staged))
    data = fingerprints.of_arrays([each for each in parts if not isinstance(each, Staged)])
    trace = jax.tree.structure(problem.replace(settings=None, devices=()))
    return Identity(
        {
            MODEL: {"start": np.asarray(problem.space.values).tolist(), **facts},
            "the data, args or shocks": data,
        },
        {MODEL: Fingerprint.of_text(f"{trace}{fingerprints.of_arrays(problem)}")},
    )


class FitCheckpoint:
    def __init__(self, folder: Path, problem: ModelProblem) -> None:
        self._folder, identity = folder, _identity(problem)
        self._header = {**identity.header(), OLD_STEPS: problem.settings.keeps_old_steps}
        paths = list(folder.glob(archive.EVALUATIONS))
        if (folder / archive.MANIFEST).exists() and not paths:
            self._refuse("that it holds a study")
        self._stored: dict[str, tuple[int, Path]] = {}
        is_confirmed, damaged, releases = True, [], set()
        for path in paths:
            try:
                header = archive.read(path)[1]
                with archive.as_damage(path):
                    differences, place = identity.differences(header), (header["order"], path)
                    self._stored[header["key"]] = place
            except archive.NewerFileError:
                raise
            except FileError:
                damaged.append(path)
                continue
            if differences:
                self._refuse("; ".join(differences))
            is_confirmed &= identity.is_confirmed_by(header)
            releases.add(header["release"])
        self._is_suspect = UNRECORDED in releases and may_have_been_miscompiled(problem)
        if damaged:
            warn(
                f"{len(damaged)} file(s) in {self._folder}, such as {damaged[0].name}, are "
                "damaged. They now end in .damaged, and are computed again."
            )
        for path in damaged:
            path.replace(path.with_suffix(".damaged"))
        # Where no trace vouches for the functions, the first and the last evaluation must.
        in_order = sorted(self._stored, key=self._stored.__getitem__)
        self._doubted = set() if is_confirmed else {*in_order[:1], *in_order[-1:]}
        self._doubted.update(in_order * self._is_suspect)
        self._count = 1 + max((order for order, _ in self._stored.values()), default=-1)

    def _refuse(self, difference: str) -> None:
        raise FileError(
            f"The checkpoint in {self._folder} is from another fit. It differs in {difference}. "
            "Nothing in it was changed. Choose another folder, or undo the change."
        )

    def _begin_anew(self) -> None:
        aside = archive.supersede(self._folder, (path for _, path in self._stored.values()))
        self._stored.clear()
        warn(
            f"The checkpoint in {self._folder} was written by jgmm {UNRECORDED}, which could "
            "compile such a model wrongly, and a stored evaluation now gives different numbers. "
            f"All evaluations are computed again. The old values are kept in {aside}."
        )

    def recall(self, name: str, theta: Any, compute: Callable[[], list[Any]]) -> list[Any]:
        key = hashlib.sha256(name.encode() + theta.tobytes()).hexdigest()[:24]
        if key in self._stored:
            stored = [each[()] for each in archive.read(self._stored[key][1])[2].values()]
            if key not in self._doubted or all(map(is_repeated, stored, compute())):
                self._doubted.discard(key)
                return stored
            if not self._is_suspect:
                self._refuse(f"{MODEL}, as a stored evaluation now gives other numbers")
            self._begin_anew()
        found, order = compute(), self._count
        self._count += 1
        path = self._folder / archive.EVALUATIONS.replace("*", key)
        header = {"key": key, "order": order, **self._header}
        archive.write(path, "evaluation", header, {str(i): x for i, x in enumerate(found)})
        self._stored[key] = order, path
        return found


def needs_old_steps(folder: archive.PathLike | None) -> bool:
    """Say whether the checkpoint there must go on with the solver steps of an earlier release."""
    if folder is None:
        return False
    folder = Path(folder).expanduser()
    for path in itertools.chain(folder.glob(archive.MANIFEST), folder.glob(archive.EVALUATIONS)):
        with contextlib.suppress(JgmmError):  # which is raised when the folder is opened
            return archive.read(path)[1].get(OLD_STEPS, True)
    return False
