"""Compile the programs of one evaluation side by side.

They run one after another, so each would begin to compile only when the last had run. A rehearsal
goes through the evaluation without running any: each starts compiling on a thread, and gives zeros.
"""

import contextlib
import contextvars
import functools
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

import jax
import numpy as np

from jgmm.execution.limits import core_count

T = TypeVar("T")

_is_on = contextvars.ContextVar("rehearsal", default=False)
_compiling: weakref.WeakKeyDictionary[Any, futures.Future[None]] = weakref.WeakKeyDictionary()


def is_rehearsal() -> bool:
    return _is_on.get()


@contextlib.contextmanager
def rehearsing(is_on: bool) -> Iterator[None]:
    token = _is_on.set(is_on)
    try:
        yield
    finally:
        _is_on.reset(token)


def rehearse(evaluate: Callable[[T], Any], tree: T) -> None:
    """`evaluate` gets a copy of `tree`, so that nothing that it keeps there outlasts it."""
    # Zeros may well cause an error, and a real one comes again in the real evaluation.
    with rehearsing(True), contextlib.suppress(Exception):
        evaluate(jax.tree.map(lambda leaf: leaf, tree))


def stand_in(program: Any, leaves: Sequence[Any], on_a_thread: Callable[..., Any]) -> Any:
    """Start to compile a jitted `program`, and give zeros in the shape of its result."""
    traced = program.trace(*leaves)
    if program not in _compiling:
        compile_it = on_a_thread(traced.lower().compile)
        _compiling[program] = _pool(os.getpid()).submit(lambda: compile_it() and None)
    return jax.tree.map(_zeros_like, traced.out_info)


def wait_for(program: Any) -> None:
    """JAX then finds the program compiled or, if that failed, tries again and raises the error."""
    if (job := _compiling.get(program)) is not None:
        job.exception()


def _zeros_like(shape: Any) -> Any:
    if shape.weak_type or jax.dtypes.issubdtype(shape.dtype, jax.dtypes.extended):
        return jax.ShapeDtypeStruct(shape.shape, shape.dtype, weak_type=shape.weak_type)
    return np.broadcast_to(np.zeros((), shape.dtype), shape.shape)


@functools.cache
def _pool(process: int) -> futures.ThreadPoolExecutor:
    return futures.ThreadPoolExecutor(core_count(), __name__)
