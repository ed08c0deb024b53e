"""The one pool of threads, through which the host uses several cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jgmm.execution.debugging import own_settings
from jgmm.execution.machine import core_count, on_cpu

_MOST_THREADS = 1024  # they start only when none is idle, and each caller limits its own
_blas_lock = threading.Lock()
_function_locks: dict[tuple[int, str], contextlib.AbstractContextManager[object]] = {}


class _Thread(threading.local):
    works_alone = False


_this = _Thread()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Within this, the thread shares out no work."""
    before, _this.works_alone = _this.works_alone, True
    try:
        yield
    finally:
        _this.works_alone = before


def for_a_thread(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under this thread's scoped settings, which do not reach others by themselves."""
    is_double, device = jax.enable_x64.value, jax.default_device.value

    @own_settings()
    def run(*args: object) -> object:
        with jax.enable_x64(is_double), jax.default_device(device), np.errstate(all="ignore"):
            return function(*args)

    return run


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(_MOST_THREADS, "jgmm")


def started(function: Callable[..., Any], *args: object) -> Future[Any]:
    """Start `function(*args)` on another thread, which may not share out work in its turn."""
    run = for_a_thread(alone()(function))
    try:
        return _pool(os.getpid()).submit(run, *args)
    except RuntimeError:  # no pool takes work once the main thread has ended
        done = Future[Any]()
        done.set_result(run(*args))
        return done


def lock_of(function: str) -> contextlib.AbstractContextManager[object]:
    """The lock that lets one thread at a time call the user's function with this name."""
    key = os.getpid(), function  # a forked process must not inherit a lock that is held
    return _function_locks.setdefault(key, threading.RLock())


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """While jgmm's threads fill the cores, those of NumPy's matrix products only get in the way.

    The setting is the whole process's, and only the thread that made it can undo it. So of several
    callers at once, the first alone does both.
    """
    with contextlib.ExitStack() as stack:
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


def in_threads(
    function: Callable[[Any], Any], items: Sequence[Any], most: int, only_waits: bool = False
) -> list[Any]:
    """`function` of each item. A thread starts all its programs at once, so no core waits.

    After an error or Ctrl-C no further item is begun.
    """
    if (count := min(most, len(items))) < 2 or _this.works_alone:
        return list(map(function, items))
    has_ended = threading.Event()

    def run(first: int) -> object:
        mine = items[first::count]
        return jax.block_until_ready([function(item) for item in mine if not has_ended.is_set()])

    with contextlib.nullcontext() if only_waits else _one_blas_thread():
        jobs = [started(run, first) for first in range(count)]
        try:
            for job in as_completed(jobs):
                job.result()
        finally:
            has_ended.set()
    return [jobs[index % count].result()[index // count] for index in range(len(items))]


def on_every_core(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return in_threads(function, items, core_count() if on_cpu() else 1)
