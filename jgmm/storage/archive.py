"""The container of every stored file: a NumPy .npz with a JSON header, and no pickle."""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from jgmm.errors import FileError, JgmmError, StorageError
from jgmm.release import UNRECORDED, VERSION

VERSIONS = {
    "result": 5,
    "study": 5,
    "studies": 5,
    "checkpoint": 4,
    "checkpoint-chunk": 3,
    "evaluation": 3,
}
MANIFEST = "checkpoint.npz"  # of a study's checkpoint
CHUNKS, EVALUATIONS = "chunk-*.npz", "evaluation-*.npz"  # of a study's checkpoint, and of a fit's
SUPERSEDED = "superseded"  # the folder, within a checkpoint, of work that was computed again
PathLike = str | os.PathLike[str]


class NewerFileError(FileError):
    """A file from a later release, which must not be mistaken for a damaged one."""


class Saved:
    """An immutable object. A pickle of it, as of a loaded one, has no data or functions."""

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(
            f"Could not make {folder}: {error.strerror}. Choose another folder."
        ) from error


def write(path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Either the whole new file appears, or the old one stays as it was."""
    path = Path(path).expanduser()
    stamp = {"format": f"jgmm-{kind}", "version": VERSIONS[kind], "release": VERSION}
    text = json.dumps({**stamp, **header})
    partial = path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with open(partial, "wb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise StorageError(
            f"Could not write {path}: {error.strerror or error}. Nothing was overwritten. Check "
            "that the folder exists and has room, then run the same call again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read(path: PathLike) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """The kind of file, its header and its arrays."""
    try:
        file = open(Path(path).expanduser(), "rb")  # noqa: SIM115
    except OSError as error:
        raise StorageError(f"Could not read {path}: {error.strerror}. Check the path.") from error
    with file, as_damage(path):
        with np.load(file, allow_pickle=False) as stored:
            if stored.zip.testzip():
                raise ValueError("a checksum fails")
            arrays = {name: stored[name] for name in stored.files}
        header = json.loads(arrays.pop("header").tobytes())
        prefix, _, kind = header["format"].partition("-")
        if prefix != "jgmm":
            raise ValueError("another program's format")
        if header["version"] > VERSIONS.get(kind, 0):
            raise NewerFileError(
                f"{path} has version {header['version']} of the {kind} format, which is newer than "
                "this release reads. Upgrade jgmm to open it."
            )
    return kind, {"release": UNRECORDED, **header}, arrays


def clear_partial(folder: Path) -> None:
    """Remove the files of a checkpoint that a killed run left half written."""
    for name in (MANIFEST, CHUNKS, EVALUATIONS):
        for path in folder.glob(f".{name}.*.partial"):
            path.unlink(missing_ok=True)


def supersede(folder: Path, paths: Iterable[Path]) -> Path:
    """Move files of a checkpoint out of its way, and return the folder that now holds them."""
    make_folder(aside := folder / SUPERSEDED)
    for path in paths:
        path.replace(aside / path.name)
    return aside


@contextlib.contextmanager
def as_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except JgmmError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        EOFError,
        OSError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise FileError(
            f"{path} is damaged, or was not written by jgmm. Restore it from a copy, or compute "
            "and save it again."
        ) from error
