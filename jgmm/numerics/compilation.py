"""How jgmm's programs are compiled."""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend import core

F = TypeVar("F", bound=Callable[..., Any])

# XLA's CPU options change between releases, so only the tested ones are tuned. Its YNN library is
# slow on small arrays and cannot sit inside a single kernel.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
_FEWER_COPIES = {"xla_cpu_copy_insertion_use_region_analysis": True}
_CPU_OPTIONS: Any = {
    (0, 10): {**_NO_LIBRARY, "xla_cpu_use_fusion_emitters": False},
    (0, 12): _NO_LIBRARY,
}.get(jax.__version_info__[:2])


class Tuning(enum.IntEnum):
    NONE = 0  # JAX allows those options on the outermost jit only, which may be the user's
    FIT = 1
    STUDY = 2  # runs often enough to repay a longer compilation


tuned = jax.make_user_context(Tuning.NONE)  # of the program that is being traced


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def is_outermost() -> bool:
    """Whether no jit, vmap or grad is tracing this code."""
    return type(core.find_top_trace(())).__name__ == "EvalTrace"


def can_tune() -> bool:
    return _CPU_OPTIONS is not None and on_cpu() and is_outermost()


def full_precision(function: F) -> F:
    """Keep all digits in matrix products, which accelerators drop by default in float32."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, precise)


def compiled(function: F, static: tuple[str, ...] = (), is_hot: bool = False) -> F:
    """A program that `is_hot` runs long enough to repay a slower compilation."""
    precise, options = full_precision(function), _CPU_OPTIONS
    if options and is_hot:
        options = {**options, **_FEWER_COPIES}
    inner = jax.jit(precise, static_argnames=static)
    outermost = jax.jit(precise, static_argnames=static, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not can_tune():
            return inner(*args, **kwargs)
        with tuned(Tuning.FIT):
            return outermost(*args, **kwargs)

    return cast(F, call)
