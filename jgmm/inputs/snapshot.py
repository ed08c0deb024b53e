"""A hashable record of everything a Python function can read.

If two snapshots are equal, tracing the function again would give the same program. This is what
keeps a refit from going stale when a global or a captured array has changed.
"""

import enum
import functools
import hashlib
import random
import sys
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "optax", "jgmm", *sys.stdlib_module_names}
_LIBRARIES -= {"__main__"}
_MOST_OBJECTS = 20_000


class ByValue:
    """Marks an immutable class whose hash and equality already cover all its state."""


_CONTAINERS = frozenset({types.FunctionType, types.ModuleType, tuple, list, dict})
_NUMBERS = (bool, int, float, complex, np.generic)
_ATOMS = (
    str,
    bytes,
    type(None),
    type(Ellipsis),
    range,
    enum.Enum,
    np.dtype,
    ByValue,
    jax.tree_util.PyTreeDef,
    jax.sharding.Mesh,
)


class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


class _OpaqueError(Exception):
    """The function can read state that cannot be recorded."""


class _RandomError(_OpaqueError):
    """That state is a generator of random numbers."""


def reaches_generator(function: Any) -> bool:
    """Whether the function holds or makes a generator of NumPy's or Python's random numbers."""
    try:
        _Walk().record(function, ())
    except (_OpaqueError, RecursionError) as error:
        return isinstance(error, _RandomError)
    return False


def snapshot(function: Any) -> Hashable | None:
    """The record, or None if it would be incomplete; the caller must then trace again."""
    try:
        return _Walk().record(function, ())
    except (_OpaqueError, RecursionError):
        return None


@functools.lru_cache(maxsize=4096)
def _names_read(code: types.CodeType) -> tuple[str, ...]:
    nested = [_names_read(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return tuple(sorted(set(code.co_names).union(*nested)))


@functools.lru_cache(maxsize=4096)
def _is_library(module: Any) -> bool:
    """Whether a module's globals can be taken as constant."""
    if not isinstance(module, str) or (top := module.partition(".")[0]) not in _LIBRARIES:
        return False
    # A user's own "statistics.py" or "code.py" may hide the standard one.
    path = getattr(sys.modules.get(top), "__file__", None)
    standard = functools.__file__.removesuffix("functools.py")
    return top not in sys.stdlib_module_names or path is None or path.startswith(standard)


class _Walk:
    def __init__(self) -> None:
        self.seen: dict[Any, tuple[int, Any]] = {}

    def record(self, value: Any, attributes: tuple[str, ...]) -> Any:
        """`attributes` are the names that the code which holds `value` may look up on it."""
        if value is None or type(value) is str:
            return value
        if type(value) not in _CONTAINERS:  # the commonest skip these slow checks
            if isinstance(value, _NUMBERS):
                return type(value), repr(value)
            if isinstance(value, _ATOMS):
                return value
            if isinstance(value, jax.core.Tracer):
                raise _OpaqueError
            if isinstance(value, jax.Array):
                return _Same(value)
            if isinstance(value, np.ndarray):
                return array_digest(value)
        if len(self.seen) > _MOST_OBJECTS:
            raise _OpaqueError
        visit = (id(value), attributes) if isinstance(value, types.ModuleType) else id(value)
        if visit in self.seen:
            return self.seen[visit][0]
        self.seen[visit] = (len(self.seen), value)
        return self._container(value, attributes)

    def _each(self, values: Any, attributes: tuple[str, ...] = ()) -> Hashable:
        if len(values) > _MOST_OBJECTS:
            raise _OpaqueError
        return tuple([self.record(value, attributes) for value in values])

    def _container(self, value: Any, attributes: tuple[str, ...]) -> Hashable:
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, tuple | list | set | frozenset):
            return type(value), self._each(value, attributes)
        if isinstance(value, dict | types.MappingProxyType):
            return type(value), self._each(value.keys()), self._each(value.values(), attributes)
        if isinstance(value, types.ModuleType):
            if _is_library(value.__name__) and value.__name__ not in ("os", "sys", "time"):
                return value
            return value, self._lookups(vars(value), attributes)
        if isinstance(value, functools.partial):
            return self._each((value.func, value.args, value.keywords))
        if isinstance(value, types.MethodType):
            return self._each((value.__func__, value.__self__))
        if isinstance(value, staticmethod | classmethod):
            return self.record(value.__func__, ())
        if isinstance(value, property):
            return self.record(value.fget, ())
        if isinstance(value, slice):
            return self._each((value.start, value.stop, value.step))
        if isinstance(value, type):
            return self._class(value)
        return self._instance(value, attributes)

    def _lookups(self, namespace: dict[str, Any], names: tuple[str, ...]) -> Hashable:
        return tuple(
            (name, self.record(namespace[name], names)) for name in names if name in namespace
        )

    def _function(self, function: types.FunctionType) -> Hashable:
        code = function.__code__
        library = _is_library(function.__globals__.get("__name__"))
        if library and not function.__closure__:
            return code
        names = () if library else _names_read(code)
        if "default_rng" in names or "RandomState" in names:
            raise _RandomError
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a captured variable that is not yet assigned
            raise _OpaqueError from None
        held = (*cells, function.__defaults__, function.__kwdefaults__, vars(function))
        return code, self._each(held, names), self._lookups(function.__globals__, names)

    def _class(self, cls: type) -> Hashable:
        own = [base for base in cls.__mro__ if not _is_library(base.__module__)]
        members = [
            member
            for base in own
            for name, member in vars(base).items()
            if not name.startswith(("__", "_abc")) or name in ("__call__", "__getitem__")
        ]
        plain = [each for each in members if type(each).__name__ != "_tuplegetter"]
        return cls, self._each(plain)

    def _instance(self, value: Any, attributes: tuple[str, ...]) -> Any:
        cls = type(value)
        if isinstance(value, random.Random) or cls.__module__.startswith("numpy.random"):
            raise _RandomError
        if isinstance(value, types.BuiltinFunctionType):
            return value.__qualname__, self.record(value.__self__, ())
        if isinstance(value, np.ufunc) or cls.__module__.startswith(("jax", "jaxlib")):
            # Library callables, and jit or custom_jvp around the user's own function.
            if _is_library(getattr(value, "__module__", "numpy")):
                return _Same(value)
            rules = [getattr(value, name, None) for name in ("__wrapped__", "jvp", "fwd", "bwd")]
            return cls, self._each(rules)
        has_slots = any(vars(base).get("__slots__") for base in cls.__mro__)
        foreign = cls.__module__.partition(".")[0] in ("pandas", "polars", "numpy")
        if has_slots or foreign or not hasattr(value, "__dict__"):
            raise _OpaqueError
        return self.record(cls, ()), self.record(vars(value), attributes)


def array_digest(array: np.ndarray) -> Hashable:
    if array.dtype.hasobject:
        raise _OpaqueError
    content = hashlib.sha1(array.tobytes(), usedforsecurity=False).digest()
    return array.shape, array.dtype, content
