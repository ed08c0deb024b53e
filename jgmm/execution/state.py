"""Whether JAX is tracing, which decides the driver. Nothing in `models/` may ask."""

import jax

from jgmm.execution.jax_private import traces

with jax.core.eval_context():
    _UNTRACED = type(traces.trace)


def is_tracing() -> bool:
    """Whether a jit, vmap or grad is tracing this code."""
    return type(traces.trace) is not _UNTRACED


def current_trace() -> object:
    """The innermost transformation. A value that was made under it must not outlive it."""
    return traces.trace
