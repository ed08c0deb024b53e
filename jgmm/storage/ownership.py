"""A checkpoint's folder has one owner at a time.

The lock is the operating system's, so it ends with its process however that ends. It is POSIX's
kind, which works over NFS and which a forked worker does not inherit.
"""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jgmm.errors import FileError, warn
from jgmm.storage.archive import clear_partial, make_folder

_LOCK = ".lock"
_owners: dict[Path, object] = {}  # within this process, where such a lock excludes nobody


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _taken(folder: Path) -> FileError:
    return FileError(
        f"Another fit or study is using the checkpoint in {folder}. Nothing in it was changed. "
        "Wait for that one to end, or give each its own folder."
    )


@contextlib.contextmanager
def owning(folder: Path) -> Iterator[None]:
    make_folder(folder)
    with contextlib.ExitStack() as stack:
        if _owners.setdefault(place := folder.resolve(), stack) is not stack:
            raise _taken(folder)
        stack.callback(_owners.pop, place)
        if os.access(folder, os.W_OK):  # one that cannot be written can be read by all
            stack.enter_context(_locked(folder))
            clear_partial(folder)
        yield


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    with open(path := folder / _LOCK, "ab") as file:
        try:
            _lock(file.fileno())
            # An owner removes the file as it ends, and a lock on a removed one excludes nobody.
            is_mine = os.path.samestat(os.fstat(file.fileno()), path.stat())
        except OSError as error:
            is_mine = error.errno not in (errno.EACCES, errno.EAGAIN, errno.ENOENT)
            if is_mine:
                warn(
                    f"The file system of {folder} has no locks, so jgmm cannot tell whether "
                    "another job is using this checkpoint. Run one job at a time on it."
                )
        if not is_mine:
            raise _taken(folder)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                path.unlink()
