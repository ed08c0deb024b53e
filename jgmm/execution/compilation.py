"""Compile a function of pytrees once for each structure and shape of its arguments."""

import contextvars
import dataclasses
import functools
import os
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jgmm.execution import cache
from jgmm.execution.machine import on_cpu, platform
from jgmm.execution.precision import real
from jgmm.execution.rewrites.accelerators import suited
from jgmm.execution.rewrites.options import (
    FOR_GPU,
    Effort,
    Tuning,
    can_tune,
    compiler_options,
    takes_gpu_options,
    tuned,
)
from jgmm.execution.rewrites.random_bits import with_quick_bits
from jgmm.execution.sharing.compile_ahead import (
    begin_compiling,
    compiles_ahead,
    dry_run,
    is_dry_run,
    zeros_like,
)
from jgmm.execution.sharing.transfers import sent
from jgmm.execution.switches import rewrites_off
from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.analyses import equations, searches_a_grid
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.execution.tracing.state import is_tracing

F = TypeVar("F", bound=Callable[..., Any])

# In the arrays of one evaluation, up to which unoptimised code is no burden; a judgement.
UNOPTIMISED_NUMBERS = 2**18
# JAX keeps its traces of loop bodies and jitted helpers, which go stale when a global changes. This
# context is part of their key, so a new value gets past them. jgmm's own code runs under 0.
trace_number = jax.make_user_context(0)


def set_cache(folder: str | os.PathLike[str]) -> None:
    """Keep compiled programs in `folder`, so that later runs of a script skip compilation.

    Call it before the first fit. JAX runs what it finds there, so use a folder that only you can
    write to. Example: `jgmm.set_cache("~/.cache/jgmm")`.
    """
    from jax.experimental.compilation_cache import compilation_cache

    place = folder if "://" in str(folder) else Path(folder).expanduser()  # JAX takes URLs too
    jax.config.update("jax_compilation_cache_dir", str(place))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX decides once whether the cache is in use


def full_precision(function: F) -> F:
    """Keep all digits in matrix products, which accelerators drop by default in float32."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, precise)


_first_calls = threading.RLock()  # so that threads do not all compile the same program
_passed = contextvars.ContextVar[list[Any] | None]("programs of a dry run", default=None)
# Programs that were compiled ahead. JAX finds one again by its trace, until it has run.
not_yet_run = weakref.WeakSet[Any]()


@dataclasses.dataclass(eq=False)
class _Program:
    jitted: Any
    shapes: Any  # of its result
    job: Any = None  # that compiles it on a thread
    has_begun: bool = False  # to compile

    def run(self, leaves: Any) -> Any:
        if is_dry_run():
            if (passed := _passed.get()) is not None:
                passed.append((self, leaves))
            if not self.has_begun and compiles_ahead():
                self.has_begun, self.job = True, begin_compiling(self.jitted.trace(*leaves))
                not_yet_run.add(self)
            return jax.tree.map(zeros_like, self.shapes)
        if self.job is not None:
            self.job.exception()
        self.has_begun = True
        found = self.jitted(*leaves)
        not_yet_run.discard(self)
        return found

    def executable(self, leaves: Any) -> Any:
        """JAX keeps it for the first run."""
        if self.job is not None:
            self.job.exception()
        return self.jitted.trace(*leaves).lower().compile()


def peak_memory(evaluate: Callable[[], Any]) -> int:
    """The most bytes that a program of `evaluate` needs. All are compiled, and none is run."""
    passed: list[Any] = []
    token = _passed.set(passed)
    try:
        with dry_run():
            evaluate()
    finally:
        _passed.reset(token)
    plans = [program.executable(leaves).memory_analysis() for program, leaves in passed]
    sizes = (
        each.argument_size_in_bytes + each.output_size_in_bytes + each.temp_size_in_bytes
        for each in plans
        if each is not None  # a back end need not say
    )
    return max(sizes, default=0)


def compiled(function: F, effort: Effort = Effort.USUAL, tuning: Tuning = Tuning.FIT) -> F:
    """`function` as one program. Arguments by position hold the arrays; keywords are constants.

    It must read nothing else. A program whose arrays are large should have no `tuning`.
    """

    @functools.wraps(function)
    def call(*args: Any, **constants: Any) -> Any:
        key, leaves = _key(function, args, constants, effort, tuning)
        if not on_cpu() and not is_tracing():
            leaves = sent(leaves)
        if (program := cache.get(key)) is None:
            with _first_calls:
                if (program := cache.get(key)) is None:
                    return _first_call(key, leaves, args, constants)
        if not is_tracing():
            return program.run(leaves)
        with trace_number(0):
            _introduce(program.jitted, key, leaves)
            return program.jitted(*leaves)

    return cast(F, call)


def for_large_arrays(function: F) -> F:
    return compiled(function, tuning=Tuning.NONE)


def _key(function: Any, args: Any, constants: Any, effort: Effort, tuning: Tuning) -> Any:
    leaves, tree = jax.tree.flatten(args)
    kinds = [(getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves]
    form = tree, *kinds, *constants.items(), real()
    own = tuning if tuning and can_tune() else None
    manner = own, tuned.value, effort, takes_gpu_options()
    return (function, form, *manner, platform(), rewrites_off()), leaves


def _first_call(key: Any, leaves: Any, args: Any, constants: Any) -> Any:
    function, (tree, *_), own, inherited, effort, is_for_gpu, *_ = key

    def jitted(own: Tuning | None) -> Any:
        def flat(*leaves: Any) -> Any:  # a new function, so JAX lets go of it when the cache does
            with tuned(own or inherited), dry_run(None):
                call = functools.partial(function, *tree.unflatten(leaves), **constants)
                return (with_quick_bits if own else suited)(full_precision(call))

        flat.__name__ = function.__name__
        options = compiler_options(effort) if own else FOR_GPU if is_for_gpu else None
        return jax.jit(flat, compiler_options=options)

    with trace_number(0):
        traced = _introduce(chosen := jitted(own), key, leaves)
        if own and searches_a_grid(traced.jaxpr.jaxpr):  # twice as slow without XLA's library
            traced = _introduce(chosen := jitted(None), key, leaves)
        program = _Program(chosen, traced.out_info)
        found = chosen(*leaves) if is_tracing() else program.run(leaves)
    parts = jax.tree.leaves(args, is_leaf=lambda each: hasattr(each, "written_bytes"))
    size = sum(1 for _ in equations(traced.jaxpr.jaxpr))
    cache.keep(key, program, size, sum(getattr(each, "written_bytes", 0) for each in parts))
    return found


def _introduce(jitted: Any, key: Any, args: Any) -> Any:
    """Tell the fingerprint of an enclosing trace what this program is."""
    (function, form, *_, switched_off), traced = key, jitted.trace(*args)
    name = f"{function.__module__}.{function.__qualname__}{sorted(switched_off)}"
    fingerprints.own_programs[traced.jaxpr] = Fingerprint.of_text(f"{name}{form}")
    return traced


def evaluation(function: F, **manner: Any) -> F:
    """A step that runs the user's code. The host driver compiles it, and gets NumPy arrays."""
    program = compiled(function, **manner)

    @functools.wraps(function)
    def call(*args: Any, **constants: Any) -> Any:
        if is_tracing():
            return function(*args, **constants)
        found = program(*args, **constants)
        return jax.tree.map(np.asarray, found)

    return cast(F, call)


def of_first(
    function: Callable[..., Any], *others: Any, tuning: Tuning
) -> Callable[[Any], np.ndarray]:
    """An `evaluation` that gives one array, for a first argument that keeps its form.

    Finding a small program takes as long as running it, so this finds it once.
    """
    program, leaves = None, jax.tree.leaves(others)

    def call(first: Any) -> np.ndarray:
        nonlocal program
        program = program or cache.get(
            _key(function, (first, *others), {}, Effort.USUAL, tuning)[0]
        )
        if program is None:
            return evaluation(function, tuning=tuning)(first, *others)
        return np.asarray(program.run([*jax.tree.leaves(first), *leaves]))

    return call


def beside_its_data(function: F) -> F:
    """`function(array, ...)`, compiled if that array is still on an accelerator."""
    on_device = evaluation(function)

    @functools.wraps(function)
    def call(array: Any, *others: Any, **constants: Any) -> Any:
        if is_tracing():
            return function(array, *others, **constants)
        if isinstance(array, jax.Array) and not on_cpu():
            return on_device(array, *others, **constants)
        return function(np.asarray(array), *others, **constants)

    return cast(F, call)
