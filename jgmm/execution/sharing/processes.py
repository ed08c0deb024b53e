"""Share tasks among the processes of `jax.distributed`, in rounds that all of them see whole."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jgmm.errors import JgmmError, ProcessError
from jgmm.execution.machine import core_count
from jgmm.execution.precision import real
from jgmm.execution.sharing.chunks import Deliver

Run = Callable[[np.ndarray, Deliver], None]

# All are judgements. A round's size is the number of tasks for each process.
_ROUND_SECONDS = 2.0  # long beside the exchange that ends it, and little to lose in a crash
_FIRST_PER_ROUND, _MOST_PER_ROUND = 8, 2**16
_FEWEST_PER_CORE = 4  # so that cores seldom wait for the last task
_FAST_GROWTH = 8  # of the size, while that keeps a round within its time; then it doubles


def is_shared() -> bool:
    return jax.process_count() > 1


def is_leader() -> bool:
    return jax.process_index() == 0


def _gather(tree: Any) -> Any:
    from jax.experimental import multihost_utils

    try:
        return multihost_utils.process_allgather(tree)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ProcessError(
            "Another process of this study has died or cannot be reached. Start the study again; "
            "with checkpoint=folder it resumes where it stopped."
        ) from error


@contextlib.contextmanager
def together() -> Iterator[None]:
    """If one process fails within this block, the others fail too instead of waiting for it."""
    if not is_shared():
        yield
        return
    try:
        yield
    except JgmmError:
        _gather(np.int32(1))
        raise
    if (failed := np.flatnonzero(_gather(np.int32(0)))).size:
        raise ProcessError(
            f"Process {failed[0]} of this study failed. Its own error gives the cause."
        )


def require_same(digest: bytes) -> None:
    found = _gather(np.frombuffer(digest, np.uint8))
    if (found != found[0]).any():
        raise ProcessError(
            "The processes were given different studies. Run the same script, with the same key, "
            "data and options, on each."
        )


def from_leader(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.array(multihost_utils.broadcast_one_to_all(array), array.dtype)


def run_shared(run: Run, tasks: np.ndarray, width: int, deliver: Deliver) -> None:
    processes, size = jax.process_count(), _FIRST_PER_ROUND
    while len(tasks):
        batch, tasks = tasks[: size * processes], tasks[size * processes :]
        mine, rows = batch[jax.process_index() :: processes], np.zeros((size, width), real())

        def keep(done: np.ndarray, found: np.ndarray, mine: Any = mine, rows: Any = rows) -> None:
            rows[np.searchsorted(mine, done)] = found

        began = time.perf_counter()
        run(mine, keep)
        gathered, seconds, cores = _gather(
            (
                rows,
                np.float32(time.perf_counter() - began),
                np.int32(max(core_count(), jax.local_device_count())),
            )
        )
        with together():
            deliver(batch, gathered.swapaxes(0, 1).reshape(-1, width)[: len(batch)])
        if seconds.max() < _ROUND_SECONDS or size < _FEWEST_PER_CORE * cores.max():
            growth = _FAST_GROWTH if seconds.max() < _ROUND_SECONDS / _FAST_GROWTH else 2
            size = min(size * growth, _MOST_PER_ROUND)
