"""Compile a whole fit, or another long computation, as one program."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import jax

from jgmm.execution.checking.claims import Audit
from jgmm.execution.compilation import compiled, full_precision
from jgmm.execution.debugging import own_settings
from jgmm.execution.driver import on_host
from jgmm.execution.rewrites.fusion import tracing_for, whole_fit
from jgmm.execution.rewrites.options import Tuning

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_WORTH_COMPILING = 10_000  # evaluations of a small problem, which take as long as a compilation


class _Preparable(Protocol):
    @property
    def devices(self) -> tuple[Any, ...]: ...
    def prepared(self) -> Self: ...


P = TypeVar("P", bound=_Preparable)


def on_device(
    solve: Callable[[P], T], derivative: Callable[..., Any], audit: Audit
) -> Callable[[P], T]:
    """`solve(problem.prepared())` as one program, with the `derivative` rule of a `custom_jvp`."""

    def unfused(function: Callable[..., Any], *args: object) -> Any:
        with tracing_for(Tuning.NONE), own_settings():  # a fused kernel cannot span devices
            return full_precision(function)(*args)

    solved = jax.custom_jvp(lambda problem: whole_fit(solve)(problem.prepared()))
    solved.defjvp(functools.partial(unfused, derivative), symbolic_zeros=True)

    def estimate(problem: P) -> T:
        return unfused(solved, problem) if problem.devices else solved(problem)

    return compiled(estimate, check=lambda run, problem: audit(run(), problem), is_whole_fit=True)


def for_evaluations(function: F, count: int) -> F:
    """Compile `function` if `count` evaluations repay that, or else run it on the host."""
    return compiled(function) if count > _WORTH_COMPILING else on_host(function)
