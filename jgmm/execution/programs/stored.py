"""Keep finished programs in the folder of `set_cache`, so that a later process traces none of them.

JAX's own cache spares only XLA's work, and finds a program by its lowered text. A file here is
named by a description of all that the program depends on, so it is found without tracing, lowering
or checking. A program is written only once it has passed its check, or has given way to the plain
one. The user's functions are still traced, since their fingerprints are part of that description.
"""

import contextlib
import functools
import hashlib
import io
import logging
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jgmm.execution import cache, jax_private
from jgmm.execution.machine import local_devices, on_cpu
from jgmm.execution.programs.descriptions import Description, Indescribable, digest_of
from jgmm.execution.programs.plain import Leaves, PlainProgram
from jgmm.execution.programs.rejection import is_void
from jgmm.execution.programs.surroundings import surroundings
from jgmm.execution.rewrites.options import BY_RELEASE
from jgmm.execution.sharing.compile_ahead import is_dry_run
from jgmm.execution.switches import MECHANISMS, is_on
from jgmm.execution.tracing.fingerprints import UNKNOWN
from jgmm.execution.tracing.recipes import Remade

_log = logging.getLogger("jgmm")
_folder: Path | None = None
ENDING = "_jgmm_stored"  # of the name of each function that is compiled to be stored
_SUM_BYTES = hashlib.sha256().digest_size  # a file begins with the checksum of its name and rest


def folder() -> Path | None:
    return _folder


def use_folder(place: Path | None) -> None:
    """Programs are stored only on the releases of JAX on which that has been tested."""
    global _folder
    is_tested = place is not None and jax.__version_info__[:2] in BY_RELEASE
    _folder = place if is_tested and jax_private.keep_from_disk_cache(ENDING) else None


def conditions() -> Hashable:
    """The folder and the switches, within which alone a trace is reused. None if none is stored."""
    return (_folder, *map(is_on, MECHANISMS)) if _folder is not None and on_cpu() else None


class _Loaded(PlainProgram):
    """A program from a file. It has no trace, and takes only the arguments it was compiled for."""

    def __init__(self, executable: jax.stages.Compiled, shapes: object) -> None:
        self._executable, self.shapes = executable, shapes

    def _begin_compiling(self, leaves: Leaves) -> None:
        pass

    def _answer(self, leaves: Leaves, branch: Hashable = None) -> object:
        return self._executable(*leaves)

    def executable(self, leaves: Leaves) -> jax.stages.Compiled:
        return self._executable


class Shelf:
    """The place in the folder of one program, for one form of its arguments and JAX's settings."""

    def __init__(self, place: Path, identity: object) -> None:
        self._device = local_devices()[0]
        described = Description((identity, surroundings(self._device)))
        self._path, self._traces = place / f"jgmm-{described.digest}.program", described.traces
        self._loaded: _Loaded | None = None
        # The digests of the branches on which the file's program was checked. None stands for all.
        self._branches: frozenset[str] | None = frozenset()
        self._written: set[Hashable] = set()
        self._digest_of, self._turn = functools.cache(digest_of), threading.Lock()
        self.size = 0
        self._read(self._path)

    @property
    def is_written(self) -> bool:
        """Whether this process has traced the program, and has tried to store it."""
        return bool(self._written)

    def program(self, branch: Hashable = None) -> PlainProgram | None:
        """The stored program, if there is one that was checked on this branch."""
        branches = self._branches
        return self._loaded if branches is None or self._digest_of(branch) in branches else None

    def run(self, leaves: Leaves, branch: Hashable, traced: Callable[[], PlainProgram]) -> object:
        """Run the stored program, or else the `traced` one, which is stored once it is sound."""
        if (program := self.program(branch)) is not None:
            return program.run(leaves)
        found = (program := traced()).run(leaves, branch)
        is_due = branch not in self._written and not (is_dry_run() or is_void(leaves))
        if is_due and program.is_sound(branch):
            with self._turn:
                if branch not in self._written:
                    self._written.add(branch)
                    self._write(self._path, program, leaves, branch)
        return found

    def _read(self, path: Path) -> None:
        try:
            content = path.read_bytes()
        except OSError:  # it has not been stored yet, or is not ours to read
            return
        if content[:_SUM_BYTES] != _checksum(path, packed := content[_SUM_BYTES:]):
            _log.info("%s is damaged, so its program is compiled again.", path)
            return
        try:
            branches, leaves, tree, serialized = _unpacked(packed, self._traces)
            self._loaded = _Loaded(self._executable(serialized), tree.unflatten(leaves))
        except (jax.errors.JaxRuntimeError, pickle.UnpicklingError, ValueError):
            _log.info("%s cannot be loaded, so it is compiled again.", path, exc_info=True)
            return
        self._branches, self.size = branches, len(content)

    def _executable(self, serialized: tuple[bytes, Any, Any]) -> jax.stages.Compiled:
        _prepare_lapack()
        return serialize_executable.deserialize_and_load(*serialized, "cpu", [self._device])

    def _write(self, path: Path, program: PlainProgram, leaves: Leaves, branch: Hashable) -> None:
        executable = program.executable(leaves)
        branches = None
        if program.is_tuned:
            branches = (self._branches or frozenset()) | {self._digest_of(branch)}
            branches -= {UNKNOWN}
        shapes, tree = jax.tree.flatten(program.shapes)
        try:
            if getattr(executable.runtime_executable(), "local_devices", list)() != [self._device]:
                raise Indescribable("its devices")
            Description(tree)  # which refuses a result that holds one of the user's classes
            packed = _packed(
                (branches, shapes, tree, serialize_executable.serialize(executable)), self._traces
            )
            if _unpacked(packed, self._traces)[2] != tree:
                raise Indescribable("the structure of its result")
            _write_whole(path, _checksum(path, packed) + packed)
        except _CANNOT_STORE as cause:
            _log.info("A program cannot be stored, because of %s.", cause)
        self._loaded, self._branches = None, branches or frozenset()  # the traced one serves on


# JAX and pickle refuse what they cannot serialize with any of these. Only time is lost by that.
_CANNOT_STORE = (
    *(Indescribable, OSError, pickle.PicklingError, jax.errors.JaxRuntimeError),
    *(AttributeError, NotImplementedError, TypeError, ValueError),
)
_opening = threading.RLock()


def shelf_for(key: Hashable, identity: Callable[[], object], leaves: Leaves) -> Shelf | None:
    """The shelf of the program that has this `key` in memory, and this `identity` anywhere.

    Under one key JAX still compiles anew for weak types and for other settings, so each of those
    has its own. There is none if it has no description, or arguments that are tied to a device.
    """
    context = jax_private.trace_context()
    if (
        _folder is None
        or context is None
        or any(getattr(each, "committed", False) for each in leaves)
    ):
        return None
    weak = tuple(getattr(each, "weak_type", False) for each in leaves)
    if (found := cache.get(place := (Shelf, key, weak, context))) is None:
        with _opening:
            if (found := cache.get(place)) is None:
                shelf = _opened(_folder, (identity(), weak, tuple(map(is_on, MECHANISMS))))
                cache.keep(place, found := [shelf], 0, shelf.size if shelf else 0)
    return found[0]


def _opened(place: Path, identity: object) -> Shelf | None:
    try:
        return Shelf(place, identity)
    except (Indescribable, OSError) as cause:
        _log.info("A program cannot be stored, because of %s.", cause)
        return None


@functools.cache
def _prepare_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one. A loaded call of one would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _checksum(path: Path, packed: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + packed).digest()


def _packed(value: object, traces: list[Remade]) -> bytes:
    """A result may hold traces from among the arguments, which are written as their places."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            return traces.index(part) if isinstance(part, Remade) else None

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _unpacked(packed: bytes, traces: list[Remade]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Remade:
            return traces[place]

    return Unpickler(io.BytesIO(packed)).load()


def _write_whole(path: Path, content: bytes) -> None:
    """Another process that reads the folder sees either all of the new file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        os.replace(partial, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            partial.unlink()
