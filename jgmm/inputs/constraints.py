"""Constraints on the parameters, each as a map from coordinates that need only bounds."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jgmm.errors import InputError
from jgmm.execution.driver import xp
from jgmm.numerics.arrays import EitherArray
from jgmm.numerics.linalg import nonzero

Limits = tuple[float, float]
_ANY, _POSITIVE, _SHARE = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


class Entry(NamedTuple):
    """One parameter under a constraint."""

    place: int
    is_free: bool
    lower: float
    upper: float


@dataclasses.dataclass(frozen=True)
class Constraint:
    """The base of all constraints, which `chart.py` combines into one change of coordinates.

    Each coordinate belongs to one entry. `x` lists all parameters, and may be complex or traced.
    """

    name: str | Sequence[str]

    def __post_init__(self) -> None:
        if isinstance(self.name, list):
            object.__setattr__(self, "name", tuple(self.name))

    def _groups(self, places: np.ndarray) -> np.ndarray:
        """The places that are constrained together, one group in each row."""
        return places.reshape(-1, places.shape[-1])

    def _limits(self, group: Sequence[Entry]) -> dict[int, Limits]:
        """The bounds of each coordinate, by the place of its entry."""
        raise NotImplementedError

    def _walk(self, group: Sequence[Entry], x: list[Any], coordinate: Callable[..., Any]) -> None:
        """Fill in the group's part of `x`, as `base + coordinate(place, base, scale) * scale`."""
        raise NotImplementedError

    def _admits(self, values: EitherArray) -> bool:
        """Whether the values obey the constraint, which fixed entries can break."""
        return True

    def _refuse_bounds(self) -> InputError:
        return InputError(f"{self!r} cannot be combined with these bounds. Leave them out.")


def _most(values: Sequence[Any], sign: int) -> Array:
    """The greatest of the values by their real parts or, with a `sign` of -1, the least."""
    return functools.reduce(lambda a, b: xp.where(sign * xp.real(a - b) >= 0, a, b), values)


@dataclasses.dataclass(frozen=True)
class Increasing(Constraint):
    """The entries of a parameter never fall. In a matrix, that holds for each row.

    `name` may also list several parameters. Example: `constraints=[jgmm.Increasing("cutoffs")]`.
    """

    def _admits(self, values: EitherArray) -> bool:
        return bool((np.diff(values) >= 0).all())

    def _sides(
        self, group: Sequence[Entry], at: int, x: Sequence[Any] | Mapping[int, float]
    ) -> tuple[list[Any], list[Any]]:
        """The values that bound an entry from below, and those that bound it from above."""
        below = [x[group[at - 1].place]] * bool(at)
        below += [group[at].lower] * (group[at].lower > (group[at - 1].lower if at else -math.inf))
        above = [x[each.place] for each in group[at:] if not each.is_free][:1]
        top = min(each.upper for each in group[at:])
        return below, above + [top] * math.isfinite(top)

    def _limits(self, group: Sequence[Entry]) -> dict[int, Limits]:
        zeros = {each.place: 0.0 for each in group}
        return {
            each.place: (_ANY, _POSITIVE, _SHARE)[sum(map(bool, self._sides(group, at, zeros)))]
            for at, each in enumerate(group)
            if each.is_free
        }

    def _walk(self, group: Sequence[Entry], x: list[Any], coordinate: Callable[..., Any]) -> None:
        for at, each in enumerate(group):
            if each.is_free:
                below, above = self._sides(group, at, x)
                base = _most(below, 1) if below else _most(above, -1) if above else 0.0
                scale = _most(above, -1) - base if below and above else -1.0 if above else 1.0
                x[each.place] = base + coordinate(each.place, base, scale) * scale


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """The entries of a parameter are shares: at least zero, with a sum of one.

    In a matrix, that holds for each row. Example: `constraints=[jgmm.Simplex("type_shares")]`.
    """

    def _admits(self, values: EitherArray) -> bool:
        return bool((values >= 0).all() and np.isclose(values.sum(), 1))

    def _limits(self, group: Sequence[Entry]) -> dict[int, Limits]:
        room = 1 - sum(max(each.lower, 0) for each in group)
        if any(each.upper < max(each.lower, 0) + room - 1e-12 for each in group if each.is_free):
            raise self._refuse_bounds()
        return dict.fromkeys([each.place for each in group if each.is_free][:-1], _SHARE)

    def _walk(self, group: Sequence[Entry], x: list[Any], coordinate: Callable[..., Any]) -> None:
        rest = 1 - sum(max(y.lower, 0.0) if y.is_free else x[y.place] for y in group)
        free = [each for each in group if each.is_free]
        for each in free:
            base = max(each.lower, 0.0)
            part = rest if each is free[-1] else coordinate(each.place, base, rest) * rest
            x[each.place], rest = base + part, rest - part


@dataclasses.dataclass(frozen=True)
class PositiveDefinite(Constraint):
    """A square parameter is a covariance matrix. On the constraint's edge it is singular.

    Example: `start={"sigma": np.eye(2)}, constraints=[jgmm.PositiveDefinite("sigma")]`.
    """

    def _groups(self, places: np.ndarray) -> np.ndarray:
        if places.ndim < 2 or places.shape[-1] != places.shape[-2]:
            raise InputError(f"{self!r} needs a square matrix. Give it one in start, as np.eye(2).")
        return places.reshape(-1, places.shape[-1] ** 2)

    def _pairs(self, group: Sequence[Entry]) -> list[tuple[int, int, Entry, Entry]]:
        """Each entry of the lower triangle and its mirror, a fixed one first."""
        size = math.isqrt(len(group))
        return [
            (i, j, *sorted((group[i * size + j], group[j * size + i]), key=lambda y: y.is_free))  # type: ignore[misc]
            for i in range(size)
            for j in range(i + 1)
        ]

    def _limits(self, group: Sequence[Entry]) -> dict[int, Limits]:
        pairs = [each for each in self._pairs(group) if each[2].is_free]
        for i, j, *both in pairs:
            if any(y.upper < math.inf or y.lower > (0 if i == j else -math.inf) for y in both):
                raise self._refuse_bounds()
        return {own.place: _POSITIVE if i == j else _ANY for i, j, own, _ in pairs}

    def _walk(self, group: Sequence[Entry], x: list[Any], coordinate: Callable[..., Any]) -> None:
        """The matrix is L D L'. The coordinates are D and the entries below L's unit diagonal."""
        factor: dict[tuple[int, int], Any] = {}
        for i, j, own, mirror in self._pairs(group):
            base = sum(factor[i, k] * factor[j, k] * factor[k, k] for k in range(j))
            scale = 1.0 if i == j else factor[j, j]
            if own.is_free:
                found = coordinate(own.place, base, scale)
                x[own.place] = base + found * scale
            else:
                found = (x[own.place] - base) / nonzero(xp.asarray(scale))
                if i == j:  # a point at which a fixed variance is too small is rejected
                    x[own.place] = xp.where(xp.real(found) < 0, np.nan, x[own.place])
            factor[i, j], x[mirror.place] = found, x[own.place]
