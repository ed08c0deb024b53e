"""Every use that jgmm makes of JAX's private names.

JAX may change any of these in a release. Each entry says why no public name will do, and what
happens if the private one is gone. That costs speed or a check, or stops with an error, but it
never changes a number.
"""

import contextlib
import functools
import inspect
import logging
import os
import sys
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any

import jax
from jax.extend import core

from jgmm.errors import ProcessError

_PREFIX = "jax._src."

# Only its source file shows that a jitted call is one of JAX's samplers. If the folder moves, the
# search for reused keys reads through the samplers as it does through any other call.
SAMPLERS_FOLDER = os.path.join(os.path.dirname(jax.__file__), "_src", "random")
# JAX logs each error of a callback here, even one that the user has listed in `reject`. If the name
# changes, those tracebacks are printed.
CALLBACK_LOG = logging.getLogger(_PREFIX + "callback")


def _find(module: str, name: str, default: object = None) -> Any:
    return getattr(sys.modules.get(_PREFIX + module), name, default)


class _PublicTraces:
    trace = property(core.find_top_trace)


# Its `trace` is the innermost transformation. The host reads that a thousand times in a fit, and
# the public way, which is the fallback, takes three times as long.
traces = _find("core", "trace_ctx")
traces = traces if hasattr(traces, "trace") else _PublicTraces()


def is_own_primitive(primitive: core.Primitive) -> bool:
    """Whether JAX itself defines a primitive, which it lists nowhere in public.

    One that is not found counts as unknown, and every analysis then takes the safe answer.
    """
    return primitive in _primitives(len(sys.modules))


@functools.cache
def _primitives(loaded_modules: int) -> set[core.Primitive]:
    modules = [each for name, each in list(sys.modules.items()) if name.startswith(_PREFIX)]
    values = (value for module in modules for value in list(vars(module).values()))
    return {value for value in values if issubclass(type(value), core.Primitive)}


def name_of_rule(equation: core.JaxprEqn) -> str:
    """The name of a `custom_jvp` rule that, like a primitive's, can run only JAX's own code.

    That is a function of JAX's which encloses nothing and is given only arrays. Any other has none,
    and is traced in full. So is every rule, if JAX comes to hold them in another way.
    """
    try:
        thunk = _enclosed(equation.params["jvp_jaxpr_fun"].f)["fn"]
        wrapped = _enclosed(thunk)["jvp"]
        rule, ((flatten, (_, _, arguments, _)),) = wrapped.f, wrapped.transforms
        module = sys.modules[rule.__globals__["__name__"]]
        is_own = (
            module.__name__.startswith(_PREFIX)
            and rule.__globals__ is vars(module)
            and not (rule.__closure__ or rule.__defaults__ or rule.__kwdefaults__ or wrapped.params)
            and not equation.params["jvp_jaxpr_fun"].transforms
            and flatten.__name__ == "_flatten_jvp"
            and arguments == jax.tree.structure((0,) * len(equation.invars))
        )
    except (AttributeError, KeyError, TypeError, ValueError):  # any other way of holding a rule
        return ""
    return f"{module.__name__}:{rule.__code__.co_firstlineno}" if is_own else ""


def _enclosed(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells}


def checked_indices() -> contextlib.AbstractContextManager[object]:
    """A context in which x[7] past the end is an error, where JAX would read the last entry.

    The public switch would reach other threads too. Without the private one, nothing is checked.
    """
    return _find("config", "check_static_indices", contextlib.nullcontext)(True)


def clear_traces() -> None:
    """Empty JAX's caches of traces. The public fallback also drops all compiled programs."""
    try:
        for module, name in (
            ("interpreters.partial_eval", "trace_to_jaxpr"),
            ("interpreters.partial_eval", "_cached_abstract_eval"),
            ("pjit", "_infer_params_cached"),
            ("core", "current_jaxpr_eqn_context"),
            ("sharding_impls", "canonicalize_sharding"),
        ):
            _find(module, name).cache_clear()
    except AttributeError:
        jax.clear_caches()


def wrap_compiler(wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> None:
    """Replace the function that compiles a lowered module with `wrap` of it.

    JAX has no public hook there. Without this one, some small programs are compiled again.
    """
    if (original := _find("interpreters.pxla", "_cached_compilation")) is not None:
        wrapped = wrap(original)
        for name in ("cache_clear", "cache_info"):
            setattr(wrapped, name, getattr(original, name, None))
        vars(sys.modules[_PREFIX + "interpreters.pxla"])["_cached_compilation"] = wrapped


@functools.cache
def keep_from_disk_cache(ending: str) -> bool:
    """Have JAX compile anew each function whose name has this ending, and say whether it will.

    An executable that came from JAX's disk cache is serialized without its machine code. The public
    switch of that cache is read only once in a process. Without this hook, no program is stored.
    """
    if (original := _find("compiler", "_get_cache_key")) is None:
        return False

    signature = inspect.signature(original)
    if "computation" not in signature.parameters:
        return False

    def cache_key(*args: object, **named: object) -> object:
        module = signature.bind(*args, **named).arguments["computation"]
        is_kept_out = module.operation.attributes["sym_name"].value.endswith(ending)
        return None if is_kept_out else original(*args, **named)

    vars(sys.modules[_PREFIX + "compiler"])["_get_cache_key"] = cache_key
    return True


def compile_arguments(lowered: jax.stages.Lowered) -> dict[str, Any] | None:
    """What JAX will compile a program with, including its `host_callbacks`, which may be replaced.

    The result is None if the program holds more than its text and those callbacks, or if this
    release does not say. Such a program shares its compilation with no other.
    """
    lowering = getattr(lowered, "_lowering", None)
    arguments = getattr(lowering, "compile_args", {})
    is_known = "host_callbacks" in arguments and not getattr(lowering, "const_args", True)
    return arguments if is_known else None


def trace_context() -> Hashable:
    """All of this thread's settings by which JAX tells one trace of a function from another.

    The public `jax.config.values` lacks some, and is too slow to read at every call. Without the
    private name this is None, and no program is stored.
    """
    return _find("config", "trace_context", lambda: None)()


def compiler_target(device: jax.Device) -> int | None:
    """XLA's digest of the machine that it compiles for. Without it, no program is stored."""
    try:
        return _find("lib", "xla_client").get_topology_for_devices([device]).fingerprint()
    except (AttributeError, jax.errors.JaxRuntimeError):
        return None


def coordinator() -> tuple[Any, int, int]:
    """The store that the processes of `jax.distributed` share, their count and this one's rank.

    The public alternative is a collective operation, which hangs if one process has failed.
    """
    if getattr(state := _find("distributed", "global_state"), "client", None) is None:
        raise ProcessError(
            f"jgmm cannot reach the coordinator of jax.distributed in JAX {jax.__version__}. Pass "
            "workers in its place."
        )
    return state.client, state.num_processes, state.process_id
