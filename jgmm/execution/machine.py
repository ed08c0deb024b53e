"""The threads, devices and memory of the machine. What cannot fit is refused at once."""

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

from jgmm.errors import TooLargeError, UsageError
from jgmm.execution.limits import core_count, host_memory
from jgmm.execution.rehearsal import is_rehearsal

_KEPT_POOLS = 4  # one for each number of threads in recent use; a judgement
_blas_lock = threading.Lock()


def platform() -> str:
    """That of `jax.default_device`, which may be a device, the name of a platform or unset."""
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else str(getattr(chosen, "platform", chosen))


def on_cpu() -> bool:
    return platform() == "cpu"


def shares_memory() -> bool:
    """Whether the host reads a program's large results at no cost."""
    return on_cpu()


def local_devices() -> list[Any]:
    """Those that a study may use."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def checked_devices(devices: Any) -> tuple[Any, ...]:
    """The devices that share a fit; none if it runs on the default one."""
    if devices is None:
        return ()
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise UsageError(f"devices must be a list such as jax.local_devices(), not {devices!r}.")
    return tuple(devices) if len(devices) > 1 else ()


def for_a_thread(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under this thread's scoped settings, which do not reach others by themselves."""
    is_double, device = jax.enable_x64.value, jax.default_device.value

    def run(*args: Any) -> Any:
        with jax.enable_x64(is_double), jax.default_device(device), np.errstate(all="ignore"):
            return function(*args)

    return run


@functools.cache
def _blas() -> Any:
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
    is_nested = threading.current_thread().name.startswith(__name__)  # it would wait for itself
    if (count := min(most, len(items))) < 2 or is_nested or is_rehearsal():
        return list(map(function, items))
    has_ended = threading.Event()

    def run(first: int) -> list[Any]:
        mine = items[first::count]
        return jax.block_until_ready([function(item) for item in mine if not has_ended.is_set()])

    pool = _pool(most, os.getpid())
    with contextlib.nullcontext() if only_waits else _one_blas_thread():
        jobs = [_started(pool, for_a_thread(run), first) for first in range(count)]
        try:
            for job in as_completed(jobs):
                job.result()
        finally:
            has_ended.set()
    return [jobs[index % count].result()[index // count] for index in range(len(items))]


def _started(pool: ThreadPoolExecutor, function: Callable[[Any], Any], item: Any) -> Future[Any]:
    try:
        return pool.submit(function, item)
    except RuntimeError:  # no pool takes work once the main thread has ended
        done = Future[Any]()
        done.set_result(function(item))
        return done


def on_every_core(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return in_threads(function, items, core_count() if on_cpu() else 1)


@functools.lru_cache(maxsize=_KEPT_POOLS)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(threads, __name__)


def device_memory() -> int:
    return _memory_of(local_devices()[0])


@functools.cache
def _memory_of(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def require_memory(needed: float, what: str, remedy: str, on_host: bool = False) -> None:
    available = host_memory() if on_host else device_memory()
    if needed > available:
        raise TooLargeError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and "
            f"{available / 2**30:,.1f} GiB exist. {remedy}"
        )
