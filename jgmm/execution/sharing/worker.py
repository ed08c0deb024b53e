"""What happens in a worker's process: it takes on the parent's settings, then runs its calls."""

import contextlib
import functools
import os
import pickle
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from multiprocessing import util
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jgmm.errors import UsageError
from jgmm.execution.machine import keeping_to
from jgmm.execution.precision import real, set_precision
from jgmm.execution.programs import stored
from jgmm.execution.tracing.recipes import pickled

_KEPT_SHIPMENTS = 4  # functions that a worker keeps unpacked, so that each is sent only once
_WATCH_SECONDS = 1.0
_SETTINGS = """jax_threefry_partitionable jax_default_prng_impl jax_compilation_cache_dir
jax_persistent_cache_min_compile_time_secs""".split()
_THREAD_VARIABLES = """LOKY_MAX_CPU_COUNT PJRT_NPROC OMP_NUM_THREADS OPENBLAS_NUM_THREADS
MKL_NUM_THREADS BLIS_NUM_THREADS VECLIB_MAXIMUM_THREADS NUMBA_NUM_THREADS NUMEXPR_NUM_THREADS
POLARS_MAX_THREADS""".split()

_IMPORT = uuid.uuid4().hex, os.getpid()
_unpacked: dict[str, Callable[..., Any]] = {}
_turn = threading.RLock()  # the user's code may not bear threads, which Dask gives unasked


class Conditions(NamedTuple):
    """The settings under which the parent would compute, which a worker takes on."""

    parent: tuple[str, int]
    precision: str
    settings: dict[str, Any]
    needs_jax: bool
    may_accelerate: bool
    cores: int | None
    folder: Path | None  # of stored programs

    @classmethod
    def here(cls, needs_jax: bool, may_accelerate: bool, cores: int | None) -> "Conditions":
        settings = {name: getattr(jax.config, name) for name in _SETTINGS}
        process, precision = (_IMPORT[0], os.getpid()), np.dtype(real()).name
        return cls(process, precision, settings, needs_jax, may_accelerate, cores, stored.folder())

    def adopt(self) -> None:
        if self.parent == (_IMPORT[0], os.getpid()):
            return
        set_precision(self.precision)
        for name, value in self.settings.items():
            jax.config.update(name, value)
        stored.use_folder(self.folder)
        if not self.may_accelerate:  # unpickling one JAX array would open the device
            jax.config.update("jax_platforms", "cpu")


class Lacking(NamedTuple):
    """The answer of a worker that has not been sent the function yet."""

    address: str | None  # by which Dask knows it


def pack(value: object, what: str) -> bytes:
    try:
        return pickled(value)
    except (pickle.PicklingError, TypeError, ValueError) as error:
        raise UsageError(
            f"{what} cannot be sent between processes: {error}. Open files and libraries inside "
            "the function, return arrays, or pass a ThreadPoolExecutor as workers."
        ) from error


def serve(token: str, packed: bytes | None, args: bytes, conditions: Conditions) -> bytes | Lacking:
    """Run one call in a worker, and return the pickled result or a request for the function."""
    if conditions.cores and os.getppid() == conditions.parent[1]:
        _end_with(os.getppid())
    if conditions.needs_jax and os.getpid() != _IMPORT[1]:  # JAX hangs in a forked process
        try:
            relay = _relay(os.getpid(), conditions.cores)
            return relay.submit(serve, token, packed, args, conditions).result()
        except BrokenExecutor:
            _relay.cache_clear()
            raise
    dask = _dask_worker()
    with _turn, _within(dask.state.nthreads if dask else conditions.cores):
        conditions.adopt()
        if (function := _unpacked.get(token)) is None:
            if packed is None:
                return Lacking(dask and dask.address)
            function = _unpacked[token] = pickle.loads(packed)
            for old in list(_unpacked)[:-_KEPT_SHIPMENTS]:
                del _unpacked[old]
        with np.errstate(all="ignore"):
            return pack(function(*pickle.loads(args)), "What solve_model returns")


def _dask_worker() -> Any:
    with contextlib.suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


@contextlib.contextmanager
def _within(cores: int | None) -> Iterator[None]:
    if cores is None or os.environ.get(_THREAD_VARIABLES[0]) == str(cores):
        yield
        return
    with keeping_to(cores), threadpool_limits(cores):
        yield


@functools.cache
def _relay(process: int, cores: int | None) -> Any:
    executor = new_process(cores)
    util.Finalize(None, executor.shutdown, exitpriority=100)  # before children are waited for
    return executor


def new_process(cores: int | None) -> Any:
    """An executor of one process, on the CPU, which begins to import at once."""
    import loky

    threads = dict.fromkeys(_THREAD_VARIABLES, str(cores)) if cores else {}
    executor = loky.ProcessPoolExecutor(
        1, initializer=_begin, initargs=(os.getpid(),), env={**threads, "JAX_PLATFORMS": "cpu"}
    )
    executor.submit(int)
    return executor


def _begin(parent: int) -> None:
    import loky

    loky.process_executor._USE_PSUTIL = False  # or it takes compiled programs for a leak
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C, and ends this
    _end_with(parent)


@functools.cache
def _end_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
