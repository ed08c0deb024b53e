"""Deal a study's tasks out to workers, in chunks that grow to a few seconds each."""

import time
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from jgmm.execution.sharing.executors import Pool
from jgmm.execution.threads import started

# All are judgements.
_CHUNK_SECONDS = 2.0  # long beside a call to another machine, and little to lose with a worker
_MOST_GROWTH = 16  # of a chunk, from one to the next
_TAPER = 2  # a chunk is at most one such part of a worker's share of what is left
_LOOK_SECONDS = 1.0  # between looks for workers that have joined


class Reply(NamedTuple):
    found: Any
    seconds: float
    batch: int  # the tasks that this worker runs side by side, so that fewer take no less time


def deal(
    pool: Pool,
    run: Callable[[np.ndarray], Reply],
    tasks: np.ndarray,
    chunk_size: int | None,
    take: Callable[[Any], None],
    batch: int = 1,
) -> None:
    """`run` waits for a worker. `take` gets what each chunk has found, in this thread.

    Until a worker has replied, each is taken to run a `batch` of tasks side by side.
    """
    running: dict[futures.Future[Reply], int] = {}
    size, width, looked = 1.0, 1, -np.inf
    while len(tasks) or running:
        if time.monotonic() - looked > _LOOK_SECONDS:
            width, looked = pool.backlog, time.monotonic()
        while len(tasks) and len(running) < width:
            count = chunk_size or max(int(min(size, len(tasks) / (_TAPER * width))), batch)
            running[started(run, tasks[:count])], tasks = min(count, len(tasks)), tasks[count:]
        for future in futures.wait(running, _LOOK_SECONDS, futures.FIRST_COMPLETED).done:
            count, (found, seconds, batch) = running.pop(future), future.result()
            size = min(count * _CHUNK_SECONDS / max(seconds, 1e-6), _MOST_GROWTH * size)
            size = max(size, 1)
            take(found)
