"""Whether JAX is tracing, which decides the driver. Nothing in `models/` may ask."""

import sys
from typing import Any

import jax
from jax.extend import core


class _Traces:
    trace = property(core.find_top_trace)


# The host asks a thousand times in a fit, and the public way takes three times as long.
_traces: Any = getattr(sys.modules.get("jax._src.core"), "trace_ctx", None)
_traces = _traces if hasattr(_traces, "trace") else _Traces()
with jax.core.eval_context():
    _UNTRACED = type(_traces.trace)


def is_tracing() -> bool:
    """Whether a jit, vmap or grad is tracing this code."""
    return type(_traces.trace) is not _UNTRACED


def current_trace() -> Any:
    """A value that was made under another, inner one must not be kept."""
    return _traces.trace
