"""The user's parameters as one flat vector."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jgmm.errors import InputError, UnknownNameError, UsageError, quoted, shown, suggestion
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.containers import values_of
from jgmm.inputs.names import covered_by
from jgmm.inputs.structure import (
    Structure,
    element_names,
    flatten,
    flatten_numbers,
    register_mapping,
)
from jgmm.numerics.arrays import EitherArray


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each parameter sits in the flat vector, and which of them are free."""

    structure: Structure  # of the user's start
    shapes: tuple[tuple[int, ...], ...]  # of its leaves
    names: tuple[str, ...]  # of each number, as in "beta[0]"
    free: tuple[int, ...]  # the places of those that are not fixed

    @classmethod
    def of(cls, example: object, stem: str = "theta", is_start: bool = False) -> "Layout":
        """The leaves of a start that are not numbers pass through unchanged."""
        leaves, structure = (flatten_numbers if is_start else flatten)(_without_series(example))
        shapes = tuple(
            jnp.asarray(leaf).shape if is_traced(leaf) else np.shape(leaf) for leaf in leaves
        )
        names = element_names(structure, shapes, stem)
        return cls(structure, shapes, names, tuple(range(len(names))))

    @functools.cached_property
    def free_names(self) -> tuple[str, ...]:
        return tuple(self.names[index] for index in self.free)

    def unflatten(self, values: EitherArray, mapping: Callable[..., Any] = dict) -> Any:
        """Build the user's structure from the last axis of `values`. Other axes stay in front."""
        return self.structure.build(self._leaves(values), mapping)

    def pairs(self, lower: EitherArray, upper: EitherArray) -> Any:
        """The user's structure, with a last axis that holds both ends of each interval."""
        xp = np if isinstance(lower, np.ndarray) else jnp
        ends = zip(self._leaves(lower), self._leaves(upper), strict=True)
        return self.structure.build(xp.stack(pair, axis=-1) for pair in ends)

    def _leaves(self, values: EitherArray) -> list[Any]:
        if values.ndim == 1 and is_traced(values) and not any(self.shapes):
            return list(jax.lax.unstack(values))  # much quicker to trace than an index for each
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            if shape:
                leaves.append(values[..., start:stop].reshape(values.shape[:-1] + shape))
            else:
                leaves.append(values[start] if values.ndim == 1 else values[..., start])
            start = stop
        return leaves

    def params(self, values: EitherArray, convert: Callable[[Any], Any] = lambda leaf: leaf) -> Any:
        """The parameters in the form in which the user's function receives them."""
        return self.structure.build(map(convert, self._leaves(values)), _Parameters)

    def spread_out(self, values: EitherArray, base: EitherArray) -> Any:
        """All parameters, from `values` for the free ones and from `base` for the others."""
        if len(self.free) == len(self.names):
            return values
        source = np.arange(len(self.names)) + len(self.free)
        source[list(self.free)] = np.arange(len(self.free))
        xp = np if isinstance(values, np.ndarray) and isinstance(base, np.ndarray) else jnp
        return xp.concatenate([values, base])[source]

    def indices(self, name: object, option: str) -> list[int]:
        """The flat places that a name covers: one number, a whole array or a whole group."""
        if isinstance(name, int | np.integer) and str(name) not in self.names:
            if 0 <= name < len(self.names):
                return [int(name)]
            raise UnknownNameError(
                f"{option} names position {name}, but there are only {len(self.names)} parameters, "
                "counted from 0."
            )
        if not (found := covered_by(name := str(name), self.names)):
            raise UnknownNameError(
                f"{option} names {name!r}, which is not a parameter. {suggestion(name, self.names)}"
            )
        return found

    def entries(self, given: object, option: str, prefix: str = "") -> list[tuple[list[int], Any]]:
        """The flat places and the value of each entry of a dict such as `bounds` or `fixed`."""
        if not isinstance(given, Mapping):
            raise UsageError(f"{option} must be a dict by parameter name, not {shown(given)}.")
        found = []
        for key, value in given.items():
            name = f"{prefix}{key}" if prefix else key
            if isinstance(value, Mapping):
                found += self.entries(value, option, f"{name}.")
            else:
                found.append((self.indices(name, option), value))
        return found

    def assigned(self, given: object, option: str) -> dict[int, Any]:
        """The number that a dict by parameter name gives to each flat place."""
        return {
            index: number
            for places, value in self.entries(given, option)
            for index, number in zip(places, as_numbers(value, len(places), option), strict=True)
        }

    def vector(self, given: object, option: str, base: Any = None, strict: bool = True) -> Any:
        """Flatten values shaped like the parameters. `base` fills in what a dict leaves out."""
        given = _without_series(given)
        parts, structure = flatten_numbers(given)
        is_alike = structure == self.structure and not self.structure.is_plain
        if isinstance(given, Mapping) and not is_alike:
            values = self.assigned(given, option)
            absent = [name for index, name in enumerate(self.names) if index not in values]
            if absent and base is None:
                raise InputError(f"{option} has no value for {quoted(absent)}. Give one for each.")
            parts = [values[i] if i in values else base[i] for i in range(len(self.names))]
        xp = jnp if is_traced(parts) else np
        flat = xp.concatenate([as_numbers(part, None, option) for part in parts])
        if flat.size != len(self.names):
            raise InputError(
                f"{option} has {flat.size} values for {len(self.names)} parameters. Give it the "
                "shape of the model's start."
            )
        if strict and xp is np and not np.isfinite(flat).all():
            bad = np.array(self.names)[~np.isfinite(flat)]
            raise InputError(f"{option} is not finite for {quoted(bad)}. Give finite numbers.")
        return flat


@register_mapping
class _Parameters(dict[Any, Any]):
    """A dict that suggests the nearest name."""

    def __missing__(self, name: object) -> NoReturn:
        raise UnknownNameError(
            f"The function reads the parameter {name!r}, which start lacks. "
            f"{suggestion(name, self)}"
        )


def _without_series(values: Any) -> Any:
    return values.to_dict() if type(values).__name__ == "Series" else values


def as_numbers(value: object, count: int | None, option: str) -> Any:
    """Read a user's value as a flat array of floats, broadcast to `count` if that is given."""
    xp = jnp if is_traced(value) else np
    try:
        if isinstance(value, str) or value is None:
            raise TypeError
        value = values_of(value) if np.ma.isMaskedArray(value) else value
        flat = xp.asarray(value, dtype=float).ravel()
        return flat if count is None else xp.broadcast_to(flat, (count,))
    except (TypeError, ValueError):
        raise InputError(
            f"{option} must give {count or 'one or more'} number(s), not {shown(value)}."
        ) from None
