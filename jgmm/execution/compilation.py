"""Compile a function of pytrees once for each structure and shape of its arguments."""

import functools
import os
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.tree_util import PyTreeDef

from jgmm.execution import cache
from jgmm.execution.checking.claims import Check, Claim, Expectation, all_outputs, as_written
from jgmm.execution.debugging import own_settings
from jgmm.execution.machine import on_cpu, platform
from jgmm.execution.precision import real
from jgmm.execution.programs import stored
from jgmm.execution.programs.descriptions import digest_of
from jgmm.execution.programs.opaque import OpaqueProgram
from jgmm.execution.programs.plain import Leaves, PlainProgram
from jgmm.execution.programs.rejection import is_void
from jgmm.execution.programs.tuned import TunedProgram
from jgmm.execution.pytrees import is_key
from jgmm.execution.rewrites.accelerators import suited
from jgmm.execution.rewrites.fusion import tracing_for, with_kernels, without_inner_marks
from jgmm.execution.rewrites.interpreter import Rewrite, edited, rewritten
from jgmm.execution.rewrites.joint_sums import with_joint_sums
from jgmm.execution.rewrites.options import (
    Effort,
    Tuning,
    can_tune,
    compiler_options,
    protective_options,
    tuned,
)
from jgmm.execution.rewrites.random_bits import with_quick_bits
from jgmm.execution.sharing.compile_ahead import dry_run, is_dry_run
from jgmm.execution.state import is_tracing
from jgmm.execution.switches import is_on, rewrites_off
from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.analyses import largest_array, searches_a_grid
from jgmm.execution.tracing.equations import equations
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.execution.tracing.freshness import trace_number

F = TypeVar("F", bound=Callable[..., Any])

# In the arrays of one evaluation, up to which unoptimised code is no burden; a judgement.
UNOPTIMISED_NUMBERS = 2**18
_MOST_STORED = 2**21  # numbers in an array of the reference, which keeps them all; a judgement


def set_cache(folder: str | os.PathLike[str]) -> None:
    """Keep compiled programs in `folder`, so that later runs of a script skip compilation.

    Call it before the first fit. Your functions are still traced in every run, so an edit is always
    seen. jgmm and JAX run what they find there, so use a folder that only you can write to. It can
    be deleted at any time. Example: `jgmm.set_cache("~/.cache/jgmm")`.
    """
    from jax.experimental.compilation_cache import compilation_cache

    place = folder if "://" in str(folder) else Path(folder).expanduser().absolute()
    stored.use_folder(place if isinstance(place, Path) else None)  # only JAX's cache takes a URL
    jax.config.update("jax_compilation_cache_dir", str(place))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX decides once whether the cache is in use


def full_precision(function: F) -> F:
    """Keep all digits in matrix products, which accelerators drop by default in float32."""

    @functools.wraps(function)
    def precise(*args: object, **kwargs: object) -> object:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, precise)


_first_calls = threading.RLock()  # so that threads do not all compile the same program


class Manner(NamedTuple):
    """How a function is compiled and checked."""

    effort: Effort = Effort.USUAL
    tuning: Tuning = Tuning.FIT  # a program whose arrays are large should have none
    check: Check = all_outputs  # which of its numbers are held to plain JAX
    is_whole_fit: bool = False  # then NaN cannot stand for its result at a rejected point


class _Key(NamedTuple):
    """All that decides whether a call can reuse a compiled program."""

    function: Callable[..., Any]
    form: tuple[Any, ...]  # the structure, shapes and types of the arguments, and the constants
    own: Tuning | None  # if jgmm owns the outermost jit, and may tune it for a CPU
    inherited: Tuning
    effort: Effort
    is_nested: bool
    platform: str
    switched_off: frozenset[str]
    storing: Hashable  # the conditions under which programs are stored, if they are
    is_stored: bool = False  # whether this one will be


def compiled(function: F, **options: Any) -> F:
    """`function` as one program. Arguments by position hold the arrays; keywords are constants.

    It must read nothing else. The `options` are the fields of `Manner`. A call may name the
    `branch` of the program that it takes, so that each is checked.
    """
    manner = Manner(**options)

    @functools.wraps(function)
    @own_settings()
    def call(*args: object, branch: Hashable = None, **constants: object) -> object:
        key, leaves = _key(function, args, constants, manner)
        if not (on_cpu() or key.is_nested or is_void(leaves)):
            leaves = _sent(leaves)

        def traced(key: _Key) -> PlainProgram:
            if (program := cache.get(key)) is not None:
                return program
            with _first_calls:
                return cache.get(key) or _new_program(key, leaves, args, constants, manner)

        if shelf := _shelf(key, leaves, manner):
            return shelf.run(leaves, branch, lambda: traced(key._replace(is_stored=True)))
        program = traced(key)
        if not key.is_nested:
            return program.run(leaves, branch)
        with trace_number(0):
            _introduce(program.jitted, key, leaves)
            return program.jitted(*leaves)

    return cast(F, call)


def _identity(key: _Key) -> _Key:
    """The key without the folder, so that a folder can be moved."""
    return key._replace(storing=None)


def _shelf(key: _Key, leaves: Leaves, manner: Manner) -> stored.Shelf | None:
    """Where the folder of `set_cache` keeps this program, if it can."""

    def identity() -> object:
        return _identity(key), manner, key.own and compiler_options(key.effort)

    is_stored = key.storing is not None and not key.is_nested
    return stored.shelf_for(key, identity, leaves) if is_stored else None


def _sent(leaves: list[Any]) -> list[Any]:
    """Put the arguments on the device to which one of them is tied, or else on the default one."""
    tied = (x.devices() for x in leaves if isinstance(x, jax.Array) and x.committed)
    device = next((next(iter(each)) for each in tied if len(each) == 1), None)
    if device is None and is_dry_run():  # its zeros would fill the memory, and are never read
        return leaves
    return [x if isinstance(x, jax.Array) else cache.device_copy(x, device) for x in leaves]


def for_large_arrays(function: F) -> F:
    """Compile without tuning, since XLA's own library is the faster on large arrays."""
    return compiled(function, tuning=Tuning.NONE)


def _key(
    function: Callable[..., Any],
    args: tuple[object, ...],
    constants: dict[str, object],
    manner: Manner,
) -> tuple[_Key, list[Any]]:
    leaves, tree = jax.tree.flatten(args)
    kinds = [(getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves]
    form = tree, *kinds, *constants.items(), real()
    own = manner.tuning if manner.tuning and can_tune() else None
    details = tuned.value, manner.effort, is_tracing(), platform(), rewrites_off()
    return _Key(function, form, own, *details, stored.conditions()), leaves


def _new_program(
    key: _Key,
    leaves: Leaves,
    args: tuple[object, ...],
    constants: dict[str, object],
    manner: Manner,
) -> PlainProgram:
    """Trace the function once, as plain JAX, and choose how it will be compiled and checked."""
    tree, protections = key.form[0], protective_options()
    parts = jax.tree.leaves(args, is_leaf=lambda each: hasattr(each, "written_bytes"))
    traces = [each for each in parts if hasattr(each, "written_bytes")]  # of the user's functions
    is_opaque = not key.is_nested and not all(x.program.fingerprint.is_complete for x in traces)
    own = None if is_opaque else key.own
    name = key.function.__name__ + stored.ENDING * key.is_stored

    def flat(
        function: Callable[..., Any], tree: PyTreeDef, /, **constants: object
    ) -> Callable[..., Any]:
        def call(
            *leaves: object,
        ) -> object:  # a new function, so JAX lets go of it when the cache does
            with tracing_for(own or key.inherited), dry_run(None), own_settings():
                return full_precision(function)(*tree.unflatten(leaves), **constants)

        call.__name__ = name
        return call

    def expectation(claim: Claim) -> Expectation:
        def of(given: object) -> tuple[Any, list[Any]]:
            inputs, form = jax.tree.flatten(given)
            if claim.function is None and form == tree:
                return plain, inputs
            own = (claim.function, {}) if claim.function else (key.function, constants)
            return jax.jit(flat(own[0], form, **own[1]), compiler_options=protections), inputs

        # A stored path is independent of jgmm's loop, and far quicker in NumPy, if it is not large.
        jitted, inputs = of(as_written(claim.inputs))
        is_small = largest_array(jitted.trace(*inputs).jaxpr.jaxpr) <= _MOST_STORED
        return Expectation(*((jitted, inputs) if is_small else of(claim.inputs)))

    def claim(run: Callable[[Any], Any], leaves: Leaves) -> Claim:
        def with_args(*args: object) -> object:
            return run(jax.tree.leaves(args) if args else leaves)

        return manner.check(with_args, *tree.unflatten(leaves), **constants)

    # Equal lowered texts show equal programs only if no unread argument has been left out.
    function = flat(key.function, tree, **constants)
    plain = jax.jit(function, compiler_options=protections, keep_unused=is_opaque)
    with trace_number(0):
        closed = (traced := _introduce(plain, key, leaves)).jaxpr
    size = sum(1 for _ in equations(closed.jaxpr))
    tuning = None if is_opaque or key.is_nested else _tuning(closed.jaxpr, own, key.effort)
    program = PlainProgram(plain, traced.out_info)
    if is_opaque:
        reject = tuple({kind: None for each in traces for kind in each.reject})
        program = OpaqueProgram(plain, traced.out_info, size, reject, not manner.is_whole_fit)
    elif tuning is not None:

        def edited_call(*leaves: object) -> object:
            return rewritten(functools.partial(jax.jit(function), *leaves), tuning[0])

        edited_call.__name__ = name
        jitted = jax.jit(edited_call, compiler_options=tuning[1])
        program = TunedProgram(jitted, traced.out_info, plain, claim, expectation)
    cache.keep(key, program, size, sum(each.written_bytes for each in traces))
    return program


def _tuning(jaxpr: core.Jaxpr, own: Tuning | None, effort: Effort) -> tuple[Rewrite, Any] | None:
    """The rewrite of a program and XLA's options for it. None if it runs as it was traced."""
    if not on_cpu():
        is_edited = is_on("unrolling") and edited(jaxpr, suited) is not jaxpr
        return (functools.partial(edited, edit=suited), protective_options()) if is_edited else None
    if own is None or searches_a_grid(jaxpr):  # which is twice as slow without XLA's library
        return None
    return _for_the_cpu, compiler_options(effort)


def _for_the_cpu(jaxpr: core.Jaxpr) -> core.Jaxpr:
    jaxpr = edited(jaxpr, without_inner_marks)
    return edited(jaxpr, lambda each: with_quick_bits(with_kernels(with_joint_sums(each))))


def _introduce(jitted: jax.stages.Wrapped, key: _Key, args: Leaves) -> jax.stages.Traced:
    """Tell the fingerprint of an enclosing trace what this program is."""
    function, traced = key.function, jitted.trace(*args)
    name = f"{function.__module__}.{function.__qualname__}{sorted(key.switched_off)}"
    in_full = fingerprints.UNKNOWN if key.storing is None else digest_of(_identity(key))
    mark = Fingerprint.of_text(f"{name}{key.form}")._replace(nested=(in_full,))
    fingerprints.own_programs[traced.jaxpr] = mark
    return traced


def evaluation(function: F, **options: Any) -> F:
    """Mark a function that runs the user's code. The host compiles it and gets NumPy arrays."""
    program = compiled(function, **options)

    @functools.wraps(function)
    def call(*args: object, **constants: object) -> object:
        if is_tracing():
            return function(*args, **constants)
        found = program(*args, **constants)
        return jax.tree.map(lambda each: each if is_key(each) else np.asarray(each), found)

    return cast(F, call)


def of_first(
    function: Callable[..., Any], *others: object, tuning: Tuning
) -> Callable[[Any], np.ndarray]:
    """An `evaluation` that gives one array, for a first argument that keeps its form.

    Finding a small program takes as long as running it, so this finds it once.
    """
    program, leaves, manner = None, jax.tree.leaves(others), Manner(tuning=tuning)

    def call(first: object) -> np.ndarray:
        nonlocal program
        if program is None:
            key, inputs = _key(function, (first, *others), {}, manner)
            if (shelf := _shelf(key, inputs, manner)) is None or shelf.is_written:
                program = cache.get(key._replace(is_stored=shelf is not None))
            else:
                program = shelf.program()
        if program is None:
            return evaluation(function, tuning=tuning)(first, *others)
        return np.asarray(program.run([*jax.tree.leaves(first), *leaves]))

    return call


def compiled_off_the_cpu(function: F) -> F:
    """Compile a function only on an accelerator, to spare fetching its arrays."""
    return function if on_cpu() else evaluation(function)


def beside_its_data(function: F) -> F:
    """`function(array, ...)`, compiled if that array is still on an accelerator."""
    on_device = evaluation(function)

    @functools.wraps(function)
    def call(array: Array | np.ndarray, *others: object, **constants: object) -> object:
        if is_tracing():
            return function(array, *others, **constants)
        if isinstance(array, jax.Array) and not on_cpu():
            return on_device(array, *others, **constants)
        return function(np.asarray(array), *others, **constants)

    return cast(F, call)
