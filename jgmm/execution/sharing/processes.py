"""Share tasks among the processes of `jax.distributed`, in rounds that all of them see whole.

They talk through the store of JAX's coordinator. Unlike a collective, a wait there has no limit,
and can be broken off when another process fails.
"""

import atexit
import contextlib
import functools
import itertools
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jgmm.errors import ProcessError
from jgmm.execution import jax_private
from jgmm.execution.machine import core_count
from jgmm.execution.sharing.chunks import Deliver

Run = Callable[[np.ndarray, Deliver], None]

# All are judgements. A round's size is the number of tasks for each process.
_ROUND_SECONDS = 2.0  # long beside the exchange that ends it, and little to lose in a crash
_FIRST_PER_ROUND, _MOST_PER_ROUND = 8, 2**16
_TASKS_PER_CORE = 4  # so that cores seldom wait for the last
_FAST_GROWTH = 8  # of the size, while that keeps a round within its time; then it doubles
_LOOK_SECONDS = 0.5  # between looks for another's failure
_FETCH_MS = 3_600_000  # for a value that is known to be there

_studies = itertools.count()
_is_in_a_study = False


class Team:
    """The processes of one study."""

    def __init__(self) -> None:
        self._store, self.count, self.rank = jax_private.coordinator()
        self._name, self._exchanges, self._looked = f"jgmm/{next(_studies)}", 0, 0.0

    def announce(self, error: BaseException | None) -> None:
        text = "ended before it came to this study. Call every study in all of them."
        if error is not None:
            text = "failed with " + "".join(traceback.format_exception_only(error)).strip()
        # If the coordinator is gone, the others learn that from JAX. The caller raises `error`.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            self._store.key_value_set(f"{self._name}/failures/{self.rank}", text)

    def _raise_if_any_failed(self) -> None:
        if time.monotonic() - self._looked < _LOOK_SECONDS:
            return
        self._looked = time.monotonic()
        for key, text in self._store.key_value_dir_get(f"{self._name}/failures"):
            raise _Elsewhere(f"Process {key.rpartition('/')[2]} of {self.count} {text}")

    def _key(self, exchange: int, rank: int) -> str:
        return f"{self._name}/{exchange}/{rank}"

    def _awaited(self, key: str, meanwhile: Callable[[], None]) -> Any:
        while True:
            try:
                # A large value would never arrive within one look, so a small mark is awaited.
                self._store.blocking_key_value_get(f"{key}/mark", int(1000 * _LOOK_SECONDS))
                found = self._store.blocking_key_value_get_bytes(f"{key}/value", _FETCH_MS)
                return pickle.loads(found)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise ProcessError(
                        "Another process of this study has died or cannot be reached. Start the "
                        "study again; with checkpoint=folder it resumes where it stopped."
                    ) from error
            self._raise_if_any_failed()
            meanwhile()

    def gather(self, value: Any, meanwhile: Callable[[], None] = lambda: None) -> list[Any]:
        """That of every process."""
        self._exchanges = turn = self._exchanges + 1
        self._store.key_value_set_bytes(f"{self._key(turn, self.rank)}/value", pickle.dumps(value))
        self._store.key_value_set(f"{self._key(turn, self.rank)}/mark", "set")
        found = [self._awaited(self._key(turn, rank), meanwhile) for rank in range(self.count)]
        self._store.key_value_delete(self._key(turn - 1, self.rank))  # which all have read by now
        return found

    def require_same(self, digest: bytes) -> None:
        if len(set(self.gather(digest))) > 1:
            raise ProcessError(
                "The processes were given different studies. Run the same script, with the same "
                "key, data and options, on each."
            )

    def share(
        self, run: Run, batch: int, workers: int, tasks: np.ndarray, deliver: Deliver
    ) -> None:
        """This process runs a `batch` of tasks side by side, so that fewer take no less time."""
        batch = max(batch, _TASKS_PER_CORE * max(workers, core_count()))
        size = max(_FIRST_PER_ROUND, *self.gather(batch))
        while len(tasks):
            mine = np.array_split(tasks[: size * self.count], self.count)[self.rank]
            tasks, done, began = tasks[size * self.count :], list[Any](), time.perf_counter()

            def keep(some: np.ndarray, rows: np.ndarray, done: list[Any] = done) -> None:
                done.append((some, rows))
                deliver(some, rows)
                self._raise_if_any_failed()

            run(mine, keep)
            seconds = time.perf_counter() - began
            # JAX aborts this process some time after another has died. Until then, empty
            # deliveries let the checkpoint write what it holds.
            idle = functools.partial(deliver, mine[:0], np.zeros((0, 1)))
            parts, times = zip(*self.gather((done, seconds), idle), strict=True)
            if theirs := [*itertools.chain(*parts[: self.rank], *parts[self.rank + 1 :])]:
                deliver(*map(np.concatenate, zip(*theirs, strict=True)))
            if max(times) < _ROUND_SECONDS and size < _MOST_PER_ROUND:
                size *= _FAST_GROWTH if max(times) < _ROUND_SECONDS / _FAST_GROWTH else 2


class _Elsewhere(ProcessError):
    """Another process's failure, which needs no announcing."""


@atexit.register
def _leave() -> None:
    """Others may be waiting in the next study, while JAX makes this process wait for them."""
    if jax.distributed.is_initialized():
        Team().announce(getattr(sys, "last_value", None))


@contextlib.contextmanager
def together(is_apart: bool) -> Iterator[Team | None]:
    """The team for a study, if there is one. A study within another belongs to its own process."""
    global _is_in_a_study
    if _is_in_a_study or not jax.distributed.is_initialized() or jax.process_count() == 1:
        yield None
        return
    team, _is_in_a_study = None if is_apart else Team(), True
    try:
        yield team
    except BaseException as error:
        if team is not None and not isinstance(error, _Elsewhere):
            team.announce(error)
        raise
    finally:
        _is_in_a_study = False
