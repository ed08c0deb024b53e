"""Get past JAX's caches of traces, so that an edit to the user's code is always seen.

JAX keeps its traces of loop bodies and jitted helpers, which go stale when a global changes. The
context `trace_number` is part of their key, so a new number gets past them.

It also gets past the little programs that JAX compiles when a library computes a constant during a
trace, as equinox does. Those are found again by their text, which no edit can leave unchanged.
"""

import functools
import hashlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.tree_util import PyTreeDef

from jgmm.execution import cache, jax_private
from jgmm.execution.debugging import own_settings
from jgmm.execution.programs.plain import not_yet_run
from jgmm.execution.pytrees import specimen
from jgmm.execution.rewrites.fusion import tracing_for
from jgmm.execution.rewrites.options import Tuning
from jgmm.execution.state import is_tracing
from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.fingerprints import Fingerprint

_MOST_DEAD_BYTES = 2**24  # of JAX's unused traces, before they are cleared; a judgement
_GRACE = 8  # times as many, while clearing would make some program compile twice
_DEAD_BYTES_PER_EQUATION = 2**12  # an estimate
_dead_bytes = 0

trace_number = jax.make_user_context(0)  # jgmm's own code runs under 0

_numbers = itertools.count(1)


def specimen_of(leaf: object) -> jax.ShapeDtypeStruct:
    if not isinstance(leaf, jax.ShapeDtypeStruct | jax.core.ShapedArray):
        leaf = jax.typeof(leaf)
    return specimen(leaf.shape, leaf.dtype)


def fresh_trace(
    function: Callable[..., Any], specimens: object, tuning: Tuning
) -> tuple[core.ClosedJaxpr, PyTreeDef, Fingerprint]:
    """Trace a function anew. This gives the trace, the result's structure and the fingerprint."""
    tree: Any
    (leaves, tree), outputs = jax.tree.flatten(specimens), []

    def flat(*leaves: object) -> list[object]:  # JAX is slow to name the leaves of nested arguments
        found, output = jax.tree.flatten(function(*tree.unflatten(leaves)))
        outputs.append(output)
        return found

    _reuse_eager_programs()
    afresh = trace_number(next(_numbers))
    with afresh, tracing_for(tuning), own_settings(), jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(flat)(*leaves)
        mark = fingerprints.seal(closed)
    _clear_dead_traces(mark, sum(getattr(each, "nbytes", 0) for each in closed.consts))
    return closed, outputs[0], mark


def _clear_dead_traces(mark: Fingerprint, captured_bytes: int) -> None:
    """JAX keeps all that it traced under each trace number, though none is used again."""
    global _dead_bytes
    _dead_bytes += _DEAD_BYTES_PER_EQUATION * mark.equations + mark.array_bytes + captured_bytes
    if _dead_bytes < _MOST_DEAD_BYTES * (_GRACE if not_yet_run else 1) or is_tracing():
        return
    _dead_bytes = 0
    not_yet_run.clear()
    jax_private.clear_traces()


@functools.cache
def _reuse_eager_programs() -> None:
    jax_private.wrap_compiler(_by_text)


def _by_text(compile_module: Callable[..., Any]) -> Callable[..., Any]:
    def compile_once(module: object, *options: object, **named: object) -> object:
        if not trace_number.value:
            return compile_module(module, *options, **named)
        text = str(module).encode()
        key = hashlib.sha256(text).digest(), *options, *named.items()
        if (found := cache.get(key)) is None:
            cache.keep(key, found := compile_module(module, *options, **named), 0, len(text))
        return found

    return compile_once
