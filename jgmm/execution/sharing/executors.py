"""Run plain Python in this process, or on the workers of an executor.

Nothing that runs on a worker may compute with JAX, which hangs in a forked process.
"""

import contextlib
import functools
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jgmm.errors import UsageError, check_count
from jgmm.execution.sharing.threads import for_a_thread, in_threads

# Both are judgements.
_MOST_WAITING = 64  # calls in an executor whose size is not known
_KEPT_SHIPMENTS = 4  # functions that a worker keeps unpacked, so that each is sent only once
_unpacked: dict[str, Callable[..., Any]] = {}  # on a worker


class Shipment:
    """A function together with its large constants, which each worker receives only once."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.token = function, uuid.uuid4().hex

    @functools.cached_property
    def packed(self) -> bytes:
        return _pack(self.function, "Your functions and their data")


def _pack(value: Any, what: str) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, ValueError) as error:
        raise UsageError(
            f"{what} cannot be sent between processes: {error}. Open files and libraries inside "
            "the function, return arrays, or pass a ThreadPoolExecutor as workers."
        ) from error


def _on_worker(token: str, packed: bytes | None, args: bytes, is_double: bool) -> bytes | None:
    """None asks for the shipment."""
    if (function := _unpacked.get(token)) is None:
        if packed is None:
            return None
        function = _unpacked[token] = pickle.loads(packed)
        for old in list(_unpacked)[:-_KEPT_SHIPMENTS]:
            _unpacked.pop(old, None)
    with jax.enable_x64(is_double), np.errstate(all="ignore"):
        return _pack(function(*pickle.loads(args)), "What solve_model returns")


class Pool:
    """Without an executor, or once it is closed, every call runs in the calling thread."""

    def __init__(self, executor: Any = None, width: int = 1) -> None:
        self._executor, self.width = executor, width
        self._waiting: set[Any] = set()

    def run(self, shipment: Shipment, *args: Any) -> Any:
        if (executor := self._executor) is None:
            return shipment.function(*args)
        if isinstance(executor, futures.ThreadPoolExecutor):
            return self._wait(executor.submit(for_a_thread(shipment.function), *args))
        sent = _pack(args, "What solve_model returns"), jax.enable_x64.value
        found = self._wait(executor.submit(_on_worker, shipment.token, None, *sent))
        found = found or self._wait(
            executor.submit(_on_worker, shipment.token, shipment.packed, *sent)
        )
        return pickle.loads(found)

    def _wait(self, future: Any) -> Any:
        self._waiting.add(future)
        found = future.result()
        self._waiting.discard(future)
        return found

    def at_each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """For a function that calls `run`. Each thread only waits for a worker."""
        return in_threads(function, items, self.width, only_waits=True)

    def close(self) -> None:
        self._executor, self.width = None, 1
        for future in list(self._waiting):
            future.cancel()


@contextlib.contextmanager
def pool_of(workers: Any) -> Iterator[Pool]:
    """The user's executor stays open. Processes of jgmm's own end with the fit."""
    with contextlib.ExitStack() as stack:
        if workers is None:
            pool = Pool()
        elif hasattr(workers, "submit"):
            pool = Pool(workers, _MOST_WAITING)
        else:
            import loky

            # New processes for each fit, so that none holds an earlier version of a module.
            executor = loky.ProcessPoolExecutor(count := check_count("workers", workers))
            stack.callback(executor.shutdown, kill_workers=True)
            pool = Pool(executor, count)
        stack.callback(pool.close)
        yield pool
