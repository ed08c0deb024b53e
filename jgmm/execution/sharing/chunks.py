"""Run a study's tasks in chunks, on every local core or device."""

import collections
import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jgmm.errors import TooLargeError
from jgmm.execution.cache import keeping_copies
from jgmm.execution.driver import on_the_cpu
from jgmm.execution.machine import core_count, device_memory, local_devices
from jgmm.execution.programs.plain import peak_memory
from jgmm.execution.sharing.batches import runs_in_turn
from jgmm.execution.sharing.blocks import power_of_two
from jgmm.execution.sharing.compile_ahead import dry_run
from jgmm.execution.threads import started

T = TypeVar("T")
Deliver = Callable[[np.ndarray, np.ndarray], None]  # takes tasks and their rows
Chore = Callable[[], None]  # work on the host that a chunk has left, such as a doubtful fit

_FAILURES = (jax.errors.JaxRuntimeError, ValueError)  # the second, once a program has run
_ALIGNED = 8  # JAX reads a chunk of the user's data in place if it starts at a multiple of this
# The rest are judgements of speed or memory.
_CHUNK_SECONDS = 0.3  # long beside its calls from Python, and short enough for progress and Ctrl-C
_LEAST_SECONDS = 1e-6  # a clock may report none
_MOST_IN_TURN, _MOST_SIDE_BY_SIDE = 256, 2**14  # tasks in a chunk, on a CPU and on an accelerator
_MOST_CHORES = 1024  # that may wait before the chunks do, which bounds their memory
_CHUNK_BYTES = 2**24  # of the tasks' own data in a chunk
_MOST_GROWTH, _MOST_TAPER = 16, 8  # of a chunk: from one to the next, and toward the end
_LIVE_ARRAYS = 16  # as large as its largest, that a task is taken to hold
_FEWEST_LIVE_ARRAYS = 4  # on an accelerator, where the compiled programs then say how many
_MEMORY_PARTS = 2  # running tasks may take one such part of memory
_TOLERATED_SHARE = 0.75  # of memory, up to which smaller chunks do not repay compiling again


def off_the_accelerator() -> AbstractContextManager[object]:
    """Work on the CPU, beside an accelerator's chunks, unless JAX_PLATFORMS has left it out."""
    try:
        return contextlib.nullcontext() if runs_in_turn() else on_the_cpu()
    except RuntimeError:
        return contextlib.nullcontext()


class Work(Protocol):
    """Numbered tasks that each give a row."""

    @property
    def held_bytes(self) -> int:
        """The bytes that each task of a chunk holds between its programs."""

    @property
    def largest_array(self) -> int: ...

    def rows(self, tasks: np.ndarray, capacity: int) -> np.ndarray:
        """Run the tasks in a chunk of `capacity` places."""


class Chunks:
    """Cuts the `total` tasks of some work into chunks that suit the cores or the devices."""

    def __init__(self, work: Work, total: int, chunk_size: int | None) -> None:
        self._work, self._in_turn, self._is_sized = work, runs_in_turn(), chunk_size is not None
        self._devices = local_devices()
        task_bytes = (
            8 * (_LIVE_ARRAYS if self._in_turn else _FEWEST_LIVE_ARRAYS) * work.largest_array
        )
        affordable = max(device_memory() // _MEMORY_PARTS // task_bytes, 1)
        self.count = len(self._devices)
        if self._in_turn:
            self.count = min(max(self.count, core_count()), affordable)
            capacity = power_of_two(_CHUNK_BYTES / max(work.held_bytes, 1), 1, _MOST_IN_TURN)
        else:
            share = max(-(-total // self.count), 1)  # in equal chunks, since spare places cost too
            capacity = -(-share // -(-share // min(affordable, _MOST_SIDE_BY_SIDE)))
        self._is_measured = self._in_turn or self._is_sized
        self._capacity, self._traced = capacity, 0  # the second, once its programs are compiled
        if chunk_size:  # a chunk larger than the program's places takes several calls
            self._capacity = min(chunk_size, capacity if self._in_turn else total)
        self._size = chunk_size or (1 if self._in_turn else self._capacity)

    @property
    def batch(self) -> int:
        """The tasks that run side by side on accelerators."""
        return 0 if self._in_turn else self.count * self._capacity

    def rehearse(self, run: Callable[..., T], task: int, compiles: bool = True) -> T:
        """Return a dry run of a function with the arguments of `Work.rows`, on a first chunk.

        That traces its programs and, if it `compiles`, starts to compile them on other threads.
        """
        with dry_run(compiles), self._on(0):
            return run(np.array([task]), self._capacity)

    def _on(self, worker: int) -> AbstractContextManager[object]:
        if len(self._devices) == 1:
            return contextlib.nullcontext()
        return jax.default_device(self._devices[worker % len(self._devices)])

    def cut(self, tasks: np.ndarray, is_last: bool) -> Iterator[np.ndarray]:
        """Yield the tasks in chunks, each of the size that suits at the moment it is asked for."""
        if not self._is_measured:
            self._fit_in_memory(tasks[:1])
        if self._traced != self._capacity:
            self.rehearse(self._work.rows, tasks[0])  # on this thread, where Ctrl-C and caches work
        taken = 0
        while taken < len(tasks):
            yield (chunk := tasks[taken : self._next_end(taken, len(tasks), is_last)])
            taken += len(chunk)

    def _fit_in_memory(self, task: np.ndarray) -> None:
        """Cut the chunk into as many equal ones as its compiled programs call for."""
        rows = functools.partial(self._work.rows, task, self._capacity)
        try:
            with self._on(0):
                needed = peak_memory(rows) + self._capacity * self._work.held_bytes
        except _FAILURES as error:  # a TPU's compiler refuses a program that is too large
            self._halve(self._capacity, error)
            return self._fit_in_memory(task)
        self._is_measured, self._traced = True, self._capacity
        if needed > _TOLERATED_SHARE * device_memory():
            parts = math.ceil(needed * _MEMORY_PARTS / device_memory())
            self._size = self._capacity = -(-self._capacity // parts)

    def _next_end(self, taken: int, count: int, is_last: bool) -> int:
        if self._is_sized or not self._in_turn:
            return taken + self._size
        # Chunks shrink toward the end of the last work, so that all workers end together.
        share = max(-(-(count - taken) // self.count), self._size // _MOST_TAPER)
        end = taken + (min(self._size, share) if is_last else self._size)
        return end if end - taken <= _ALIGNED else end - end % _ALIGNED

    def learn(self, size: int, seconds: float) -> None:
        """Size the later chunks by the time that one has taken."""
        if self._in_turn and not self._is_sized:
            wanted = int(size * _CHUNK_SECONDS / max(seconds, _LEAST_SECONDS))
            self._size = max(min(wanted, _MOST_GROWTH * self._size, self._capacity), 1)

    def timed(self, worker: int, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Run a chunk, and return its tasks, their rows and the seconds that they took."""
        began = time.perf_counter()
        with self._on(worker), keeping_copies():  # so that all programs share one copy of the data
            rows = self._rows(tasks)
        return tasks, rows, time.perf_counter() - began

    def _rows(self, tasks: np.ndarray) -> np.ndarray:
        """If the device runs out of memory, this chunk and all later ones are halved."""
        if len(tasks) > (capacity := self._capacity):
            parts = np.array_split(tasks, range(capacity, len(tasks), capacity))
            return np.concatenate([self._rows(part) for part in parts])
        try:
            return self._work.rows(tasks, capacity)
        except _FAILURES as error:
            self._halve(capacity, error)
        return self._rows(tasks)

    def _halve(self, capacity: int, error: Exception) -> None:
        """Halve the chunks if the error is a lack of memory, and raise it otherwise."""
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise error
        if capacity == 1:
            raise TooLargeError(
                "The device ran out of memory on a single replication. Use fewer rows or "
                "draws, store_shocks=False, or a device with more memory."
            ) from error
        self._capacity = min(self._capacity, capacity // 2)
        self._size = min(self._size, self._capacity)


class Order(NamedTuple):
    """Some tasks of one work. `finish` takes each chunk with its rows, and returns what is left."""

    chunks: Chunks
    tasks: np.ndarray
    finish: Callable[[np.ndarray, np.ndarray], Iterable[Chore]]


def run_all(orders: Sequence[Order]) -> None:
    """Run the orders' chunks as one queue, so that no core or device waits between two orders.

    This thread finishes each chunk and does the chores, while later chunks run on other threads.
    """
    queue = ((x, chunk) for x in orders for chunk in x.chunks.cut(x.tasks, x is orders[-1]))
    running: dict[futures.Future[Any], tuple[Order, int]] = {}
    chores, width = collections.deque[Chore](), min((x.chunks.count for x in orders), default=0)

    def start_chunks() -> None:
        idle = set(range(width)).difference(worker for _, worker in running.values())
        if len(chores) < _MOST_CHORES:
            for worker, (order, chunk) in zip(idle, queue, strict=False):
                running[started(order.chunks.timed, worker, chunk)] = order, worker

    try:
        start_chunks()
        while running or chores:
            patience = 0 if chores else None
            for future in futures.wait(running, patience, futures.FIRST_COMPLETED).done:
                (order, _), (chunk, rows, seconds) = running.pop(future), future.result()
                order.chunks.learn(len(chunk), seconds)
                try:
                    start_chunks()
                finally:  # the next cell may compile there, which Ctrl-C can interrupt
                    chores.extend(order.finish(chunk, rows))
            if chores:
                chores.popleft()()
                start_chunks()
    except KeyboardInterrupt:
        for future, (order, _) in running.items():  # what is nearly done is worth keeping
            order.finish(*future.result()[:2])
        raise
    finally:
        futures.wait(running)
