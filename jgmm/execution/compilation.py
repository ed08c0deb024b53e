"""Compile a function of pytrees once for each structure and shape of its arguments."""

import enum
import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jgmm.execution import cache, fingerprints, rehearsal
from jgmm.execution.analyses import equations, searches_a_grid
from jgmm.execution.fingerprints import Fingerprint
from jgmm.execution.machine import for_a_thread, on_cpu, platform
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_tracing
from jgmm.execution.transfers import sent

F = TypeVar("F", bound=Callable[..., Any])

# XLA's CPU options change between releases, so only the tested ones are tuned. Its YNN library is
# slow on small arrays and cannot sit inside a single kernel.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
_FEWER_COPIES = {"xla_cpu_copy_insertion_use_region_analysis": True}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}  # compiles in a third of the time
# In the arrays of one evaluation, up to which unoptimised code is no burden; a judgement.
HASTY_NUMBERS = 2**18
_CPU_OPTIONS: Any = {
    (0, 10): {**_NO_LIBRARY, "xla_cpu_use_fusion_emitters": False},
    (0, 12): _NO_LIBRARY,
}.get(jax.__version_info__[:2])


class Tuning(enum.IntEnum):
    NONE = 0  # JAX allows those options on the outermost jit only, which may be the user's
    FIT = 1
    STUDY = 2  # runs often enough to repay a longer compilation


tuned = jax.make_user_context(Tuning.NONE)  # of the program that is being traced
# JAX keeps its traces of loop bodies and jitted helpers, which go stale when a global changes. This
# context is part of their key, so a new value gets past them. jgmm's own code runs under 0.
trace_number = jax.make_user_context(0)


def set_cache(folder: str | os.PathLike[str]) -> None:
    """Keep compiled programs in `folder`, so that later runs of a script skip compilation.

    Call it before the first fit. JAX runs what it finds there, so use a folder that only you can
    write to. Example: `jgmm.set_cache("~/.cache/jgmm")`.
    """
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", str(Path(folder).expanduser()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX decides once whether the cache is in use


def is_tested_cpu() -> bool:
    return _CPU_OPTIONS is not None and on_cpu()


def can_tune() -> bool:
    return is_tested_cpu() and not is_tracing()


def full_precision(function: F) -> F:
    """Keep all digits in matrix products, which accelerators drop by default in float32."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, precise)


_first_calls = threading.RLock()  # so that threads do not all compile the same program


def compiled(function: F, is_hot: bool = False, is_small: bool = True, is_hasty: bool = False) -> F:
    """`function` as one program. Arguments by position hold the arrays; keywords are constants.

    It must read nothing else. A program that `is_hot` runs long enough to repay a slower compiler.
    One that `is_hasty` is long and has little work, and gets the quickest. The CPU options serve
    only a program whose arrays are small.
    """
    extra: Any = _UNOPTIMISED if is_hasty else _FEWER_COPIES if is_hot else {}

    @functools.wraps(function)
    def call(*args: Any, **constants: Any) -> Any:
        key, leaves = _key(function, args, constants, is_small, is_hasty)
        if not on_cpu() and not is_tracing():
            leaves = sent(leaves)
        if (program := cache.get(key)) is None:
            with _first_calls:
                if (program := cache.get(key)) is None:
                    return _first_call(key, extra, leaves, args, constants)
        if not is_tracing():
            return _run(program, leaves)
        with trace_number(0):
            _introduce(program, key, leaves)
            return program(*leaves)

    return cast(F, call)


def _key(function: Any, args: Any, constants: Any, is_small: bool, is_hasty: bool) -> Any:
    leaves, tree = jax.tree.flatten(args)
    kinds = [(getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves]
    form = tree, *kinds, *constants.items(), real()
    return (function, form, is_small and can_tune(), tuned.value, is_hasty, platform()), leaves


def _run(program: Any, leaves: Any) -> Any:
    if rehearsal.is_rehearsal():
        return rehearsal.stand_in(program, leaves, for_a_thread)
    rehearsal.wait_for(program)
    return program(*leaves)


def _first_call(key: Any, extra: dict[str, Any], leaves: Any, args: Any, constants: Any) -> Any:
    function, (tree, *_), is_tuned, tuning, *_ = key

    def jitted(is_tuned: bool) -> Any:
        def flat(*leaves: Any) -> Any:  # a new function, so JAX lets go of it when the cache does
            with tuned(Tuning.FIT if is_tuned else tuning), rehearsal.rehearsing(False):
                return full_precision(function)(*tree.unflatten(leaves), **constants)

        flat.__name__ = function.__name__
        return jax.jit(flat, compiler_options={**_CPU_OPTIONS, **extra} if is_tuned else None)

    with trace_number(0):
        jaxpr = _introduce(program := jitted(is_tuned), key, leaves).jaxpr
        if is_tuned and searches_a_grid(jaxpr):  # which takes twice as long without the library
            _introduce(program := jitted(False), key, leaves)
        size = sum(1 for _ in equations(jaxpr))
        found = program(*leaves) if is_tracing() else _run(program, leaves)
    parts = jax.tree.leaves(args, is_leaf=lambda each: hasattr(each, "written_bytes"))
    cache.keep(key, program, size, sum(getattr(each, "written_bytes", 0) for each in parts))
    return found


def _introduce(program: Any, key: Any, args: Any) -> Any:
    """Tell the fingerprint of an enclosing trace what this program is."""
    (function, form, *_), jaxpr = key, program.trace(*args).jaxpr
    name = f"{function.__module__}.{function.__qualname__}"
    fingerprints.own_programs[jaxpr] = Fingerprint.of_text(f"{name}{form}")
    return jaxpr


def evaluation(function: F, **manner: bool) -> F:
    """A step that runs the user's code. The host driver compiles it, and gets NumPy arrays."""
    program = compiled(function, **manner)

    @functools.wraps(function)
    def call(*args: Any, **constants: Any) -> Any:
        if is_tracing():
            return function(*args, **constants)
        found = program(*args, **constants)
        return jax.tree.map(np.asarray, found)

    return cast(F, call)


def of_first(function: Callable[..., Any], *others: Any) -> Callable[[Any], np.ndarray]:
    """An `evaluation` that gives one array, for a first argument that keeps its form.

    Finding a small program takes as long as running it, so this finds it once.
    """
    program, leaves = None, jax.tree.leaves(others)

    def call(first: Any) -> np.ndarray:
        nonlocal program
        program = program or cache.get(_key(function, (first, *others), {}, True, False)[0])
        if program is None:
            return evaluation(function)(first, *others)
        return np.asarray(_run(program, [*jax.tree.leaves(first), *leaves]))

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
