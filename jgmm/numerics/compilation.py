"""How jgmm's programs are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata

F = TypeVar("F", bound=Callable[..., Any])


def full_precision(function: F) -> F:
    """Keep all digits in matrix products, which accelerators drop by default in float32."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, precise)


def compiled(function: F, static: tuple[str, ...] = ()) -> F:
    return cast(F, jax.jit(full_precision(function), static_argnames=static))


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def single_kernel(function: F, wanted: bool = True) -> F:
    """Ask XLA's CPU compiler for one kernel in place of one per operation.

    Loops over small arrays run and compile several times faster this way. The function must not
    be differentiated, and must not sort, scatter, use an FFT or call LAPACK.
    """
    if not (wanted and on_cpu()):
        return function

    def tag(output: Any) -> Any:  # tagging an output tags the call that made it
        return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")

    return cast(F, lambda *args: jax.tree.map(tag, jax.jit(function)(*args)))
