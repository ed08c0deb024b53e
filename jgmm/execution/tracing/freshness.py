"""Get past JAX's caches of traces, so that an edit to the user's code is always seen.

JAX keeps its traces of loop bodies and jitted helpers, which go stale when a global changes. The
context `trace_number` is part of their key, so a new number gets past them.

It also gets past the little programs that JAX compiles when a library computes a constant during a
trace, as equinox does. Those are found again by their text, which no edit can leave unchanged.
"""

import functools
import hashlib
import itertools
import sys
from collections.abc import Callable
from typing import Any

import jax

from jgmm.execution import cache

trace_number = jax.make_user_context(0)  # jgmm's own code runs under 0

_numbers = itertools.count(1)


def afresh() -> Any:
    """A context in which JAX traces every function anew."""
    _reuse_eager_programs()
    return trace_number(next(_numbers))


@functools.cache
def _reuse_eager_programs() -> None:
    """JAX has no public hook for this. Without the private one, those programs compile again."""
    compiler: Any = sys.modules.get("jax._src.interpreters.pxla")
    if (compile_module := getattr(compiler, "_cached_compilation", None)) is not None:
        compiler._cached_compilation = _by_text(compile_module)


def _by_text(compile_module: Callable[..., Any]) -> Callable[..., Any]:
    def compile_once(module: Any, *options: Any, **named: Any) -> Any:
        if not trace_number.value:
            return compile_module(module, *options, **named)
        text = str(module).encode()
        key = hashlib.sha256(text).digest(), *options, *named.items()
        if (found := cache.get(key)) is None:
            cache.keep(key, found := compile_module(module, *options, **named), 0, len(text))
        return found

    for name in ("cache_clear", "cache_info"):
        setattr(compile_once, name, getattr(compile_module, name, None))
    return compile_once
