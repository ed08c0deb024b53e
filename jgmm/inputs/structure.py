"""Flatten pytrees in the order the user wrote them; JAX would sort the keys of a dict."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jgmm.errors import UsageError, quoted
from jgmm.execution.driver import xp
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.state import is_tracing
from jgmm.inputs.data.containers import is_arrow, is_missing, values_of

Ordered = TypeVar("Ordered", bound=dict[Any, Any])
_STEMS = ("moment", "statistic", "value", "collected")  # for what the user left unnamed
_SQUARE_COPIES = 24  # m x m matrices that a fit holds at once; an upper estimate


class Constant:
    """The childless node for a leaf that is no number, such as an activation function."""

    def __init__(self, value: object) -> None:
        self.value = value
        self._key = value if isinstance(value, Hashable) else id(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        """It has no address, so a checkpoint can compare it between runs."""
        return f"Constant({getattr(self.value, '__name__', type(self.value).__name__)})"

    def unflatten(self, children: object) -> object:
        return self.value


@dataclasses.dataclass(frozen=True)
class Structure:
    """The nesting of a pytree without its leaves. It is hashable, so a trace can depend on it."""

    # "dict", another pytree's top level, a constant, or None for a leaf
    node: str | PyTreeDef | Constant | None = None
    keys: tuple[Any, ...] = ()
    children: tuple["Structure", ...] = ()

    def __eq__(self, other: object) -> bool:  # JAX's definitions raise when compared with None
        if not isinstance(other, Structure) or type(self.node) is not type(other.node):
            return False
        return vars(self) == vars(other)

    @property
    def is_plain(self) -> bool:
        """Whether it has nothing but dicts and leaves, so that names alone describe it."""
        return isinstance(self.node, str | None) and all(each.is_plain for each in self.children)

    def build(self, leaves: Iterable[Any], mapping: Callable[..., Any] = dict) -> Any:
        return self._build(iter(leaves), mapping)

    def _build(self, leaves: Iterator[Any], mapping: Callable[..., Any]) -> Any:
        if self.node is None:
            return next(leaves)
        children = [child._build(leaves, mapping) for child in self.children]
        if isinstance(self.node, str):
            return mapping(zip(self.keys, children, strict=True))
        return self.node.unflatten(children)

    def paths(self, prefix: str = "") -> list[str]:
        """One name for each leaf, such as "costs.fixed" or "[0]"."""
        if self.node is None:
            return [prefix]
        names = []
        for key, child in zip(self.keys, self.children, strict=True):
            if isinstance(key, int) and not isinstance(self.node, str):
                names += child.paths(f"{prefix}[{key}]")
            else:
                names += child.paths(f"{prefix}.{key}" if prefix else str(key))
        return names


_LEAF = Structure()


def _is_list_of_values(tree: object) -> bool:
    if not isinstance(tree, list):
        return False
    first: Any = tree[0] if tree else None
    if isinstance(first, list):
        return _is_list_of_values(first)
    is_nested = first is not None and not jax.tree_util.all_leaves([first])
    return not (is_nested or callable(first) or isinstance(first, Mapping) or np.ndim(first))


def _is_no_number(leaf: object) -> bool:
    is_numeric = hasattr(leaf, "__array__") or hasattr(leaf, "__float__") or hasattr(leaf, "shape")
    is_other = not (is_numeric or isinstance(leaf, Iterable | complex))
    return is_other or isinstance(leaf, bool | str)


def flatten_numbers(tree: object) -> tuple[list[Any], Structure]:
    """`flatten` for parameters, whose structure keeps each inner leaf that is no number."""
    leaves, structure = flatten(tree)
    if structure.node is None:
        return leaves, structure
    rest = iter(leaves)

    def marked(part: Structure) -> Structure:
        if part.node is not None:
            return dataclasses.replace(part, children=tuple(map(marked, part.children)))
        return Structure(Constant(leaf)) if _is_no_number(leaf := next(rest)) else part

    return [leaf for leaf in leaves if not _is_no_number(leaf)], marked(structure)


def flatten(tree: object) -> tuple[list[Any], Structure]:
    """The leaves and the structure of a pytree. A list of plain values is one leaf, an array."""
    if isinstance(tree, Mapping):
        node, keys, children = "dict", tuple(tree), list(tree.values())
    elif isinstance(tree, np.ndarray | Array | float | int) or _is_list_of_values(tree):
        return [tree], _LEAF
    else:
        keyed, node = jax.tree.flatten_with_path(tree, is_leaf=lambda each: each is not tree)
        if len(keyed) == 1 and keyed[0][1] is tree:
            return [tree], _LEAF
        keys = tuple(_plain_key(path[0]) for path, _ in keyed)
        children = [child for _, child in keyed]
    parts = [flatten(child) for child in children]
    leaves = [leaf for some, _ in parts for leaf in some]
    return leaves, Structure(node, keys, tuple(structure for _, structure in parts))


def _plain_key(key: object) -> Hashable:
    return next(getattr(key, name) for name in ("name", "idx", "key") if hasattr(key, name))


def register_mapping(cls: type[Ordered]) -> type[Ordered]:
    """Make a subclass of dict a pytree that keeps its order."""
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda self: ([(jax.tree_util.DictKey(k), v) for k, v in self.items()], tuple(self)),
        lambda keys, values: cls(zip(keys, values, strict=True)),
    )
    return cls


def element_names(
    structure: Structure, shapes: Iterable[tuple[int, ...]], stem: str
) -> tuple[str, ...]:
    """One name for each number. `stem` names what the user left unnamed."""
    names = []
    for path, shape in zip(structure.paths(), shapes, strict=True):
        is_unnamed = not path or (path.startswith("[") and not isinstance(structure.node, str))
        base = stem + path if is_unnamed else path
        for index in np.ndindex(*shape):
            names.append(f"{base}[{','.join(map(str, index))}]" if index else base)
    return tuple(names)


@pytree
class Named:
    """What a user's function returned, as one vector with a name for each entry."""

    values: Array
    names: tuple[str, ...] = static()


def is_labelled(leaf: object) -> bool:
    """Whether it is a pandas Series or DataFrame."""
    return hasattr(leaf, "iloc") and hasattr(leaf, "index")


def label_of(key: object, stem: str = "") -> str:
    """A name for an entry of a pandas index. Text comes first, as in "wealth[30]"."""
    parts = [
        str(int(x)) if isinstance(x, float | np.floating) and x.is_integer() else str(x)
        for x in (key if isinstance(key, tuple) else (key,))
    ]
    if not stem or (stem in _STEMS and isinstance(key[0] if isinstance(key, tuple) else key, str)):
        stem = parts.pop(0)
    return f"{stem}[{','.join(parts)}]" if parts else stem


def _with_labels(
    names: tuple[str, ...], paths: list[str], leaves: list[Any], stem: str
) -> tuple[str, ...]:
    """Rename the numbers that came in a pandas Series or DataFrame after its labels."""
    found: list[str] = []
    for path, leaf in zip(paths, leaves, strict=True):
        if not is_labelled(leaf):
            found += names[len(found) : len(found) + np.size(leaf)]
            continue
        base = stem + path if not path or path.startswith("[") else path
        if leaf.ndim == 1:
            found += [label_of(key, base) for key in leaf.index]
            continue
        stems = [label_of(x, base) if not path else f"{base}.{label_of(x)}" for x in leaf.columns]
        found += [label_of(key, each) for key in leaf.index for each in stems]
    if twice := [name for name, count in collections.Counter(found).items() if count > 1]:
        raise UsageError(
            f"The label(s) {quoted(twice)} appear more than once. Give each value its own label."
        )
    return tuple(found)


def in_order(named: Named, names: tuple[str, ...], role: str) -> Array:
    """The values of `named` in the order of `names`, which must be the same set of names."""
    if named.names == names:
        return named.values
    if sorted(named.names) != sorted(names):
        raise UsageError(
            f"{role} were {quoted(names)}, and are now {quoted(named.names)}. Return the same ones "
            "every time, with NaN for one that does not exist."
        )
    places = {name: place for place, name in enumerate(named.names)}
    return named.values[np.array([places[name] for name in names])]


def _holds_objects(leaf: Any) -> bool:
    return is_labelled(leaf) and leaf.to_numpy().dtype == object


def _as_float(value: Any) -> float:
    return np.nan if np.ndim(value) == 0 and is_missing(value) else float(value)


def named_vector(output: object, stem: str) -> Named:
    """Flatten what a user's function returned into one named vector of real numbers."""
    leaves, structure = flatten(output)
    try:
        # pandas holds arrays of one number as objects.
        leaves = [x.map(_as_float) if _holds_objects(x) else x for x in leaves]
        leaves = [values_of(x) if np.ma.isMaskedArray(x) or is_arrow(x) else x for x in leaves]
        arrays = [x if is_tracing() and isinstance(x, Array) else xp.asarray(x) for x in leaves]
        if any(getattr(array.dtype, "kind", "O") in "OSU" for array in arrays):
            raise TypeError
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"The function returned {type(output).__name__}. Return an array or a dict of numbers."
        ) from error
    if not sum(array.size for array in arrays):
        raise UsageError("The function returned nothing. Return an array or a dict of numbers.")
    if any(array.dtype.kind == "c" for array in arrays):
        raise UsageError(
            "The function returned complex numbers. Return their real and imaginary parts."
        )
    count = sum(array.size for array in arrays)
    require_memory(
        _SQUARE_COPIES * 8 * count**2,
        f"The covariance matrices of {count:,} values",
        "Return fewer values, and none that grows with the number of rows.",
        on_host=not is_tracing(),  # a worker process must not start JAX
    )
    names = element_names(structure, [array.shape for array in arrays], stem)
    if any(map(is_labelled, leaves)):
        names = _with_labels(names, structure.paths(), leaves, stem)
    flat = [x if x.ndim == 1 and x.dtype == real() else x.astype(real()).ravel() for x in arrays]
    is_own = len(flat) == 1 and is_tracing()  # plain Python may write to its array again
    return Named(values=flat[0] if is_own else xp.concatenate(flat), names=names)


def array_in(output: Named | Array) -> Array:
    """The values of a `Named`, or a bare array as it is."""
    return output.values if isinstance(output, Named) else output


def with_array(output: Any, array: Any) -> Any:
    """Put `array` in place of the values of `output`, and keep any names that it has."""
    return Named(values=array, names=output.names) if isinstance(output, Named) else array
