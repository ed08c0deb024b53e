"""Run calls in this process, or on workers: threads, processes, an executor or a Dask cluster."""

import contextlib
import functools
import pickle
import queue
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

from jgmm.errors import ProcessError, UsageError, check_count
from jgmm.execution.machine import core_count
from jgmm.execution.sharing.worker import Conditions, Lacking, new_process, pack, serve
from jgmm.execution.threads import for_a_thread, in_threads

T = TypeVar("T")

# All are judgements.
_CALLS_PER_DASK_WORKER = 4
_MOST_WAITING = 64  # calls in an executor whose size is not known
_TRIES = 3  # of a call whose process dies


class Shipment:
    """A function together with its large constants, which each worker receives only once.

    A fit's calls are plain Python. A study's need JAX, and a traced one may use an accelerator.
    """

    def __init__(
        self, function: Callable[..., Any], needs_jax: bool = False, may_accelerate: bool = False
    ) -> None:
        self.function, self.token = function, uuid.uuid4().hex
        self.needs = needs_jax, may_accelerate

    @functools.cached_property
    def packed(self) -> bytes:
        return pack(self.function, "Your functions and their data")


class Pool:
    """Runs calls on workers. This base class, or any closed pool, runs them in this thread."""

    def __init__(self) -> None:
        self.is_open = False
        self._waiting: set[Any] = set()
        self._sending: dict[tuple[str, Any], object] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Pool, ()

    @property
    def is_apart(self) -> bool:
        """Whether calls run in other processes, which may see other code."""
        return self.is_open

    @property
    def width(self) -> int:
        """How many calls can run at once, now."""
        return self._width() if self.is_open else 1

    @property
    def backlog(self) -> int:
        """How many calls a study should keep submitted, now."""
        return self.width

    def _width(self) -> int:
        raise NotImplementedError

    def _run(self, shipment: Shipment, args: tuple[Any, ...]) -> object:
        raise NotImplementedError

    def run(self, shipment: Shipment, *args: object) -> Any:
        return self._run(shipment, args) if self.is_open else shipment.function(*args)

    def _wait(self, future: futures.Future[T]) -> T:
        self._waiting.add(future)
        if not self.is_open:  # it was closed after this call began
            future.cancel()
        found = future.result()
        self._waiting.discard(future)
        return found

    def _exchange(
        self, submit: Callable[..., Any], shipment: Shipment, args: object, cores: int | None
    ) -> object:
        """`submit` takes the address of the worker that should run it, and then a call."""
        sent = pack(args, "What solve_model returns"), Conditions.here(*shipment.needs, cores)
        while True:
            found = self._wait(submit(None, serve, shipment.token, None, *sent))
            if not isinstance(found, Lacking):
                return pickle.loads(found)
            # Several calls may find the same worker lacking. All but the first try again.
            place = shipment.token, found.address or object()
            if self._sending.setdefault(place, found) is found:
                try:
                    call = serve, shipment.token, shipment.packed, *sent
                    return pickle.loads(self._wait(submit(found.address, *call)))
                finally:
                    del self._sending[place]

    def at_each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Map a function that calls `run` over items, with a waiting thread for each worker."""
        return in_threads(function, items, self.width, only_waits=True)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        before, self.is_open = self.is_open, False
        try:
            yield
        finally:
            self.is_open = before

    def close(self) -> None:
        self.is_open = False
        for future in list(self._waiting):
            future.cancel()


class _Executor(Pool):
    """A pool on the user's own executor, which is left open afterwards."""

    def __init__(self, executor: Any) -> None:
        super().__init__()
        self._executor, self.is_open = executor, True

    @property
    def is_apart(self) -> bool:
        return self.is_open and not isinstance(self._executor, futures.ThreadPoolExecutor)

    def _width(self) -> int:
        return getattr(self._executor, "_max_workers", None) or _MOST_WAITING

    def _run(self, shipment: Shipment, args: tuple[Any, ...]) -> object:
        executor = self._executor
        if not self.is_apart:
            return self._wait(executor.submit(for_a_thread(shipment.function), *args))
        is_local = isinstance(executor, futures.ProcessPoolExecutor)
        cores = max(core_count() // self._width(), 1) if is_local else None
        try:
            return self._exchange(lambda _, *call: executor.submit(*call), shipment, args, cores)
        except futures.BrokenExecutor as error:
            raise ProcessError(
                "A worker has died, and this executor cannot replace it. Set workers to a number "
                "or a Dask Client, since both replace dead workers. With a checkpoint, the same "
                "call resumes."
            ) from error


class _Dask(_Executor):
    """A pool on a Dask client, whose scheduler places each call and repeats any that is lost."""

    @property
    def backlog(self) -> int:
        """An adaptive cluster grows only while some seconds of work wait for each worker."""
        return _CALLS_PER_DASK_WORKER * self.width

    def _width(self) -> int:
        return max(len(self._executor.nthreads()), 1)

    def _run(self, shipment: Shipment, args: tuple[Any, ...]) -> object:
        def submit(address: str | None, *call: object) -> futures.Future[object]:
            place = {"workers": [address], "allow_other_workers": True} if address else {}
            with warnings.catch_warnings():  # of a large graph, which is sent only this once
                warnings.filterwarnings("ignore", "Sending large graph")
                return self._executor.submit(*call, pure=False, **place)

        return self._exchange(submit, shipment, args, None)


class _Processes(Pool):
    """A pool of new processes, so that none holds an old version of a module."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._cores, self.is_open = max(core_count() // count, 1), True
        self._executors = [new_process(self._cores) for _ in range(count)]
        self._idle = queue.SimpleQueue[int]()
        for place in range(count):
            self._idle.put(place)

    def _width(self) -> int:
        return len(self._executors)

    def _run(self, shipment: Shipment, args: tuple[Any, ...]) -> object:
        def submit(_: str | None, *call: object) -> futures.Future[object]:
            return self._executors[place].submit(*call)

        place = self._idle.get()
        try:
            for _ in range(_TRIES):
                try:
                    return self._exchange(submit, shipment, args, self._cores)
                except futures.BrokenExecutor as error:
                    if not self.is_open:
                        raise
                    self._executors[place], cause = new_process(self._cores), error
            raise ProcessError(
                f"A worker died {_TRIES} times on the same task, perhaps from a crash in your "
                "functions or a lack of memory. Use fewer workers, or none to see the error."
            ) from cause
        finally:
            self._idle.put(place)

    def close(self) -> None:
        self.is_open = False
        for executor in self._executors:
            executor.shutdown(kill_workers=True)


@contextlib.contextmanager
def pool_of(workers: Any) -> Iterator[Pool]:
    if workers is None:
        pool = Pool()
    elif hasattr(workers, "submit"):
        pool = (_Dask if hasattr(workers, "nthreads") else _Executor)(workers)
    elif hasattr(workers, "scheduler_address"):
        raise UsageError("workers is a Dask cluster. Pass its client, as Client(cluster).")
    else:
        pool = _Processes(check_count("workers", workers))
    with contextlib.closing(pool):
        yield pool
