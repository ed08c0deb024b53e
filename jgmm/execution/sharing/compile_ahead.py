"""Compile several programs side by side.

They run one after another, so each would begin to compile only when the last had run. A dry run
goes through them without running any: each starts to compile on a thread, and gives zeros.
"""

import contextlib
import contextvars
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import TypeVar

import jax
import numpy as np

from jgmm.execution.machine import core_count
from jgmm.execution.switches import is_on
from jgmm.execution.threads import alone, started

T = TypeVar("T")

_compiles = contextvars.ContextVar[bool | None]("dry run", default=None)  # None outside one
_has_zeros = contextvars.ContextVar("whether a dry run has given zeros", default=False)
_log = logging.getLogger("jgmm")
_compiling = 0
_turn = threading.Condition()
_unfinished = set[futures.Future[jax.stages.Compiled]]()


def is_dry_run() -> bool:
    return _compiles.get() is not None


def is_compiling() -> bool:
    """Whether some program is being compiled on another thread, or waits to be."""
    return bool(_unfinished)


def compiles_ahead() -> bool:
    return bool(_compiles.get()) and is_on("compile-ahead")


@contextlib.contextmanager
def dry_run(compiles: bool | None = True) -> Iterator[None]:
    """Unless it `compiles`, it only traces. None suspends a dry run."""
    token = _compiles.set(compiles)
    try:
        with alone():
            yield
    finally:
        _compiles.reset(token)


def compile_ahead(evaluate: Callable[[T], object], tree: T) -> None:
    """Make a dry run of `evaluate`, on a copy of `tree` so that no zeros are kept in it.

    An error is raised if it comes before any program has given zeros. After that the zeros may be
    its cause, so it is logged and ends only the dry run. The real evaluation, which follows, meets
    it again if they were not.
    """
    token = _has_zeros.set(False)
    try:
        with dry_run():
            evaluate(jax.tree.map(lambda leaf: leaf, tree))
    except Exception:
        if not _has_zeros.get():
            raise
        _log.info("A dry run ended early, so some programs will compile in turn.", exc_info=True)
    finally:
        _has_zeros.reset(token)


def begin_compiling(lowered: jax.stages.Lowered) -> futures.Future[jax.stages.Compiled]:
    """Once that has ended, JAX finds the program compiled, or tries again and raises the error."""
    _unfinished.add(job := started(_compile, lowered))
    job.add_done_callback(_unfinished.discard)
    return job


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    global _compiling
    with _turn:  # each compilation holds much memory, so no more run than there are cores
        _turn.wait_for(lambda: _compiling < core_count())
        _compiling += 1
    try:
        return lowered.compile()
    finally:
        with _turn:
            _compiling -= 1
            _turn.notify()


def zeros_like(shape: jax.ShapeDtypeStruct) -> np.ndarray | jax.ShapeDtypeStruct:
    """What a dry run gives for an array. A type that NumPy lacks is left as a shape."""
    _has_zeros.set(True)
    if shape.weak_type or jax.dtypes.issubdtype(shape.dtype, jax.dtypes.extended):
        return jax.ShapeDtypeStruct(shape.shape, shape.dtype, weak_type=shape.weak_type)
    return np.broadcast_to(np.zeros((), shape.dtype), shape.shape)
