"""A folder that holds a study's finished tasks: one manifest, and one file for each chunk."""

import contextlib
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jgmm.errors import FileError, StorageError, warn
from jgmm.storage import archive
from jgmm.storage.archive import CHUNKS, EVALUATIONS, MANIFEST
from jgmm.storage.fit_checkpoint import OLD_STEPS
from jgmm.storage.identity import Identity
from jgmm.studies.running.rechecking import Recheck

_SHORTEST_WAIT, _LONGEST_WAIT = 1.0, 60.0  # seconds between writes; judgements

# It takes the stored tasks, their rows, and the release that wrote them.
Recompute = Callable[[np.ndarray, np.ndarray, str], Recheck]
Migrate = Callable[[np.ndarray], np.ndarray]  # from the rows of version 1 to today's


class Checkpoint:
    def __init__(
        self, folder: Path, identity: Identity, writes_each: bool, keeps_old_steps: bool
    ) -> None:
        """Open the folder, or start it. With `writes_each`, no chunk waits to be written."""
        self._folder, self._writes_each = folder, writes_each
        self._keeps_old_steps = keeps_old_steps
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self._began = self._written = time.monotonic()
        self._identity, self._is_confirmed, manifest = identity, True, self._folder / MANIFEST
        if manifest.exists():
            _, header, _ = archive.read(manifest)
            with archive.as_damage(manifest):
                self._token, differences = header["token"], identity.differences(header)
                self._is_confirmed = identity.is_confirmed_by(header)
                self._release = header["release"]
            self._refuse(differences)
            return
        if any(self._folder.glob(EVALUATIONS)):
            raise FileError(
                f"{self._folder} holds the checkpoint of a single fit. Nothing in it was changed. "
                "Give the study a folder of its own."
            )
        if any(self._folder.glob(CHUNKS)):
            raise FileError(
                f"{self._folder} holds results but no {MANIFEST}, so nothing says which study "
                "they belong to. Restore that file, or choose another folder."
            )
        self._token = uuid.uuid4().hex
        self._write_manifest()

    def _write_manifest(self) -> None:
        header = {"token": self._token, OLD_STEPS: self._keeps_old_steps, **self._identity.header()}
        archive.write(self._folder / MANIFEST, "checkpoint", header, {})

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise FileError(
                f"The checkpoint in {self._folder} is from another study. It differs in "
                f"{'; '.join(differences)}. Nothing in it was changed. Choose another folder, or "
                "undo the change."
            )

    def finished(
        self, width: int, migrate: Migrate, recompute: Recompute
    ) -> tuple[np.ndarray, np.ndarray]:
        """The stored tasks and their rows. If the manifest cannot vouch for them, they are run."""
        empty = (np.zeros(0, int), np.zeros((0, width)))
        tasks, rows = map(np.concatenate, zip(empty, *self._chunks(width, migrate), strict=True))
        if self._is_confirmed:
            return tasks, rows
        checked, difference, is_outdated = recompute(tasks, rows, self._release)
        self._refuse([difference] if difference else [])
        if is_outdated.any():
            tasks, rows = self._without(tasks, rows, is_outdated)
        elif checked < len(tasks):
            warn(
                f"jgmm cannot prove that the checkpoint in {self._folder} is from this study, as "
                "it was written by another release or the functions hold parts that cannot be "
                f"compared. {checked:,} of its {len(tasks):,} fits were run again, and agree. If "
                "you have edited the model, the dgp or collect since, start a new folder."
            )
        with contextlib.suppress(StorageError):  # a folder that cannot be written can be read
            self._write_manifest()
        return tasks, rows

    def _without(
        self, tasks: np.ndarray, rows: np.ndarray, is_outdated: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Drop the outdated tasks and return the rest. All the old files stay on disk."""
        aside = archive.supersede(self._folder, list(self._folder.glob(CHUNKS)))
        shutil.copy(self._folder / MANIFEST, aside)
        kept = tasks[~is_outdated], rows[~is_outdated]
        self.add(*kept)
        self.flush()
        warn(
            f"The checkpoint in {self._folder} was written by jgmm {self._release}, and some of "
            "its replications now give different numbers, which corrections to jgmm since then can "
            f"explain. {is_outdated.sum():,} of its {len(tasks):,} replications are computed "
            f"again. The old values are kept in {aside}."
        )
        return kept

    def _chunks(self, width: int, migrate: Migrate) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the tasks and rows of each sound chunk, and set damaged ones aside."""
        damaged = []
        for path in sorted(self._folder.glob(CHUNKS)):
            try:
                _, header, arrays = archive.read(path)
                with archive.as_damage(path):
                    tasks, rows = arrays["tasks"], arrays["rows"]
                    rows = migrate(rows) if header["version"] == 1 else rows
                    if header["token"] != self._token or rows.shape != (len(tasks), width):
                        raise ValueError("from another study")
            except archive.NewerFileError:
                raise
            except FileError:
                damaged.append(path.name)
                path.replace(path.with_suffix(".damaged"))
            else:
                yield tasks, rows
        if damaged:
            warn(
                f"{len(damaged)} file(s) of results in {self._folder}, such as {damaged[0]}, are "
                "damaged or from another study. They now end in .damaged, and are computed again."
            )

    def add(self, tasks: np.ndarray, rows: np.ndarray) -> None:
        if len(tasks):
            self._waiting.append((tasks, rows))
        now = time.monotonic()
        # Waiting a hundredth of the time so far loses little, and keeps the files few.
        wait = min(max((now - self._began) / 100, _SHORTEST_WAIT), _LONGEST_WAIT)
        if self._writes_each or now - self._written >= wait:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        tasks, rows = map(np.concatenate, zip(*self._waiting, strict=True))
        path = self._folder / f"chunk-{tasks.min():010d}-{uuid.uuid4().hex[:8]}.npz"
        archive.write(
            path, "checkpoint-chunk", {"token": self._token}, {"tasks": tasks, "rows": rows}
        )
        self._waiting, self._written = [], time.monotonic()
