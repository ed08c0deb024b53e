"""Say what a program depends on, in a text that means the same in every process.

A stored program is found by that text alone, so the text must leave nothing out. Only values whose
whole meaning is known are described: plain data, complete traces, and jgmm's own classes and
functions, whose code the digest of the source covers. Anything else raises `Indescribable`.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jgmm.execution.tracing.fingerprints import UNKNOWN
from jgmm.execution.tracing.recipes import Remade

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)
_KNOWN_PACKAGES = ("jgmm", "builtins", "numpy", "jax", "jaxlib")  # whose versions are in the name
_DEEPEST = 100  # levels of nesting, beyond which a value is taken to hold itself


class Indescribable(Exception):
    """The value may behave otherwise in another process, though it looks the same."""


class Description:
    """The `digest` of a value's text, and the `traces` of the user's functions that it holds."""

    def __init__(self, value: object) -> None:
        self.traces: list[Remade] = []
        self._depth = 0
        self.digest = hashlib.sha256(self._text(value).encode()).hexdigest()

    def _text(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if isinstance(value, type):
            return f"<{_name_of(value)}>"
        if self._depth == _DEEPEST:
            raise Indescribable("a value that holds itself")
        self._depth += 1
        parts = ", ".join(map(self._text, self._parts(value)))
        self._depth -= 1
        return f"{_name_of(type(value))}({parts})"

    def _parts(self, value: Any) -> list[object]:
        """All that tells a value from others of its class."""
        kind = type(value)
        if isinstance(value, tuple | list) and not getattr(value, "__dict__", None):
            return list(value)
        if kind is dict:
            return list(value.items())
        if kind is frozenset:
            return [*sorted(map(self._text, value))]
        if isinstance(value, enum.Enum):
            return [value.name]
        if isinstance(value, np.dtype) and value.kind in "biufc":
            return [value.str]
        if isinstance(value, np.number | np.bool_ | np.str_):
            return [value.dtype.str, value.tobytes()]
        if kind.__name__ == "KeyTy" and str(value) == "key<fry>":
            return []
        if kind is PyTreeDef:
            return [value.node_data(), *value.children()]
        if kind is FunctionType:
            return _parts_of_function(value)
        if kind is MethodType:
            return [value.__func__, value.__self__]
        if kind is jax.custom_jvp:
            return [value.fun, value.jvp, value.symbolic_zeros, value.nondiff_argnums]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, Remade):
            self.traces.append(value)
            return _parts_of_trace(value)
        if _is_own(kind.__module__) and dataclasses.is_dataclass(kind):
            return _parts_of_record(value)
        raise Indescribable(f"an instance of {kind.__qualname__}")


def digest_of(value: object) -> str:
    """The digest of a value's description, or `UNKNOWN` if it has none."""
    try:
        return Description(value).digest
    except Indescribable:
        return UNKNOWN


def _is_own(module: str) -> bool:
    return module.partition(".")[0] == "jgmm"


def _name_of(kind: type) -> str:
    """A class that was made within a function, or that the user wrote, is not known by name."""
    name = f"{kind.__module__}.{kind.__qualname__}"
    if kind in (FunctionType, MethodType, functools.partial, type(None), PyTreeDef):
        return name
    is_exported = getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
    if not (is_exported and name.partition(".")[0] in _KNOWN_PACKAGES):
        raise Indescribable(f"the class {name}")
    return name


def _parts_of_function(function: FunctionType) -> list[object]:
    """A wrapper takes the name of what it wraps, so a function is known by its code's place."""
    module, code = function.__globals__.get("__name__", ""), function.__code__
    if not (_is_own(module) and function.__globals__ is vars(sys.modules[module])):
        raise Indescribable(f"the function {function.__qualname__}")
    place = f"{module}.{code.co_qualname}{code.co_code.hex()}{list(code.co_positions())}"
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return [place, enclosed, function.__defaults__, function.__kwdefaults__]


def _parts_of_trace(trace: Any) -> list[object]:
    mark = trace.fingerprint
    if not mark.is_complete or UNKNOWN in mark.nested:
        raise Indescribable("a trace that cannot be read in full")
    inputs = [str(each.aval) for each in trace.jaxpr.invars]
    return [mark.digest, mark.nested, inputs, trace.reads, trace.first, trace.tree]


def _parts_of_record(record: Any) -> list[object]:
    """Its fields and any other attribute, except those that are only computed from the fields."""
    fields = {each.name: getattr(record, each.name) for each in dataclasses.fields(record)}
    return [
        (name, value)
        for name, value in (fields | getattr(record, "__dict__", {})).items()
        if not isinstance(getattr(type(record), name, None), functools.cached_property)
    ]
