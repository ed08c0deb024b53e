"""What JAX can pass through compiled programs, and whether it is doing so."""

import dataclasses
import functools
import sys
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.extend import core

T = TypeVar("T")

_KEPT_SPECIMENS = 1024  # far more shapes than one fit has; a judgement


class _Traces:
    trace = property(core.find_top_trace)


# The host asks a thousand times in a fit, and the public way takes three times as long.
_traces: Any = getattr(sys.modules.get("jax._src.core"), "trace_ctx", None)
_traces = _traces if hasattr(_traces, "trace") else _Traces()
with jax.core.eval_context():
    _UNTRACED = type(_traces.trace)


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the compiled program, so it must be hashable."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True)
def pytree(cls: type[T]) -> type[T]:
    frozen = dataclasses.dataclass(frozen=True, eq=False, kw_only=True)(cls)
    return jax.tree_util.register_dataclass(frozen)


def is_tracing() -> bool:
    """Whether a jit, vmap or grad is tracing this code."""
    return type(_traces.trace) is not _UNTRACED


def is_traced(tree: Any) -> bool:
    if isinstance(tree, np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@functools.lru_cache(maxsize=_KEPT_SPECIMENS)
def specimen(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)
