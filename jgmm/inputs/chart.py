"""Constraints as a change of coordinates, so that a solver meets only bounds.

The solver searches over `theta`, which has one coordinate for each degree of freedom. A `Chart`
maps it to the vector of all parameters, which then obeys the constraints by construction. A "place"
is a position in that vector.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jgmm.errors import InputError, UsageError, quoted
from jgmm.execution.driver import hosting, xp
from jgmm.execution.pytrees import is_traced
from jgmm.execution.state import is_tracing
from jgmm.inputs.constraints import Constraint, Entry, Limits
from jgmm.inputs.expressions import restriction_from
from jgmm.inputs.parameters import Layout
from jgmm.numerics.arrays import EitherArray
from jgmm.numerics.linalg import nonzero

_ZERO = 1e-10  # of an equation's largest coefficient
_COMPLEX_STEP = 1e-40
_SLACK = 1e-6  # by which a start that was typed in may miss a constraint


class Solved(NamedTuple):
    """A parameter that equations give, as a constant plus shares of others."""

    place: int
    constant: float
    shares: tuple[tuple[int, float], ...]


@dataclasses.dataclass(frozen=True)
class Chart:
    """The map between the solver's coordinates and the user's parameters."""

    constraints: tuple[Constraint | str, ...]  # as the user gave them
    bounds: tuple[Limits, ...]  # of every parameter
    # The entries that each one ties together.
    groups: tuple[tuple[Constraint, tuple[Entry, ...]], ...]
    solved: tuple[Solved, ...]  # the parameters that linear equations determine
    owners: tuple[int, ...]  # the parameter that each coordinate belongs to
    limits: tuple[Limits, ...]  # of each coordinate

    @classmethod
    def of(cls, given: Any, layout: Layout, bounds: Sequence[Limits], values: Array) -> "Chart":
        is_listed = isinstance(given, list | tuple)
        if not is_listed or not all(isinstance(each, Constraint | str) for each in given):
            raise UsageError(
                'constraints must be a list such as [jgmm.Simplex("shares"), "a + b = 1"].'
            )
        groups = tuple(
            (each, tuple(Entry(i, i in layout.free, *bounds[i]) for i in row))
            for each in given
            if isinstance(each, Constraint)
            for row in each._groups(_places(layout, each.name)).tolist()
        )
        taken = [entry.place for _, group in groups for entry in group]
        if twice := {layout.names[place] for place in taken if taken.count(place) > 1}:
            raise InputError(f"Two constraints apply to {quoted(sorted(twice))}. Keep one of them.")
        limits = {place: bounds[place] for place in layout.free if place not in taken}
        solved = _solved([each for each in given if isinstance(each, str)], layout, limits)
        for each in solved:
            _pass_bounds_on(each, limits, layout, values)
        for constraint, group in groups:
            limits |= constraint._limits(group)
        owners = tuple(sorted(limits))
        return cls(
            tuple(given),
            tuple(bounds),
            groups,
            solved,
            owners,
            tuple(map(limits.__getitem__, owners)),
        )

    def values(self, theta: EitherArray, base: EitherArray) -> Array:
        """All parameters at the coordinates `theta`. The fixed ones are taken from `base`."""
        own, x = dict(zip(self.owners, theta, strict=True)), list(base)
        for place, value in own.items():
            x[place] = value
        for constraint, group in self.groups:
            constraint._walk(group, x, lambda place, *_: own[place])
        for place, constant, shares in self.solved:
            x[place] = constant + sum(share * x[other] for other, share in shares)
        return xp.stack([xp.asarray(each, theta.dtype) for each in x])

    def coordinates(self, values: EitherArray) -> Array:
        """The inverse of `values`, clipped to the limits of the coordinates."""
        own = {place: values[place] for place in self.owners}

        def measured(place: int, base: ArrayLike, scale: ArrayLike) -> Array:
            found = (values[place] - base) / nonzero(xp.asarray(scale))
            own[place] = xp.clip(found, *self.limits[self.owners.index(place)])
            return own[place]

        for constraint, group in self.groups:
            constraint._walk(group, list(values), measured)
        return xp.asarray(list(own.values()), values.dtype)

    def slopes(self, theta: Array, base: Array) -> Array:
        """The Jacobian of `values`, with a row for each coordinate."""
        values = functools.partial(self.values, base=base)
        units = np.eye(len(theta), dtype=theta.dtype)
        if is_tracing():
            return jax.vmap(lambda unit: jax.jvp(values, (xp.asarray(theta),), (unit,))[1])(units)
        # Complex steps are exact for sums, products and ratios, and need no compiling.
        steps = theta + 1j * _COMPLEX_STEP * np.eye(len(theta))
        return (xp.stack([values(x).imag for x in steps]) / _COMPLEX_STEP).astype(theta.dtype)

    def nearest(self, values: EitherArray) -> Array:
        """Move parameters so that they obey the constraints. Any that already do are unchanged."""
        return self.values(self.coordinates(values), values)

    def inside(self, values: EitherArray) -> Array:
        """Move a start that jgmm chose itself away from the edges of the constraints."""
        theta, taken = (
            self.coordinates(values),
            {x.place for _, group in self.groups for x in group},
        )
        middles = [0.5 if high == 1 else float(low == 0) for low, high in self.limits]
        return self.values(np.where(np.isin(self.owners, list(taken)), middles, theta), values)

    def require_met(self, values: EitherArray, names: Sequence[str]) -> None:
        """Refuse values that break a constraint. Equations are imposed, so they need not hold."""
        if is_traced(values):
            return
        is_met = np.isclose(self.nearest(values), values, _SLACK, _SLACK)
        for constraint, group in self.groups:
            places = [each.place for each in group]
            if not (is_met[places].all() and constraint._admits(values[places])):
                found = ", ".join(f"{names[i]} = {values[i]:g}" for i in places[:9])
                raise InputError(
                    f"{constraint!r} does not hold at {found}. Give values that obey it."
                )

    def spread(self, flags: Array, places: Sequence[int]) -> Array:
        """Turn a flag for each coordinate into one for each of `places`. A group shares flags."""
        linked = [{x.place for x in group} for _, group in self.groups]
        reaches = [
            [a == b or any({a, b} <= each for each in linked) for a in self.owners] for b in places
        ]
        for row, place in zip(reaches, places, strict=True):
            for each in (x for x in self.solved if x.place == place):
                row[:] = [owner in dict(each.shares) for owner in self.owners]
        return (np.array(reaches) & flags).any(axis=1)


def _places(layout: Layout, name: str | Sequence[str]) -> np.ndarray:
    """The places that a constraint names, in the shape of the parameter if it is a whole array."""
    names = name if isinstance(name, tuple) else (name,)
    places = [place for each in names for place in layout.indices(each, "constraints")]
    first = 0
    for shape in layout.shapes:
        if shape and places == list(range(first, first + math.prod(shape))):
            return np.reshape(places, shape)
        first += math.prod(shape)
    if len(places) < 2:
        raise InputError(
            f"The constraint on {name!r} needs several parameters. For a single one, use bounds."
        )
    return np.array(places)


def _linear(text: str, layout: Layout) -> np.ndarray:
    """Read linear equations into rows that hold the coefficients and then the constant."""
    zeros, count = restriction_from(text, layout), len(layout.names)
    with np.errstate(all="ignore"):
        constant = zeros(np.zeros(count))
        slopes = np.array([zeros(unit) - constant for unit in np.eye(count)])
        point = np.random.default_rng(0).normal(size=count)
        is_linear = np.allclose(zeros(point), constant + point @ slopes, 1e-9, 1e-9)
    if not (is_linear and np.isfinite(slopes).all()):
        raise InputError(
            f"The constraint {text!r} is not linear. Solve it for one parameter in your function."
        )
    return np.vstack([slopes, constant]).T


def _solved(texts: list[str], layout: Layout, limits: dict[int, Limits]) -> tuple[Solved, ...]:
    """Solve the equations by Gauss-Jordan elimination, for unbounded parameters where possible."""
    if not texts:
        return ()
    with hosting():
        rows, pivots = np.vstack([_linear(each, layout) for each in texts]), list[int]()
    for at, size in enumerate(abs(rows[:, :-1]).max(axis=1)):
        row = rows[at]
        if not (choices := [x for x in limits if abs(row[x]) > _ZERO * size]):
            raise InputError(
                f"One of the equations {quoted(texts)} repeats or contradicts the others, or "
                "involves only parameters that are fixed or under another constraint. Take it out."
            )
        pivot = max(choices, key=lambda x: (np.isinf(limits[x]).all(), abs(row[x]), x))
        row = row / row[pivot]
        rows -= np.outer(rows[:, pivot], row)
        rows[at], pivots = row, [*pivots, pivot]
    return tuple(
        Solved(
            pivot,
            -float(row[-1]),
            tuple(
                (i, -x) for i, x in enumerate(row[:-1].tolist()) if i != pivot and abs(x) > 1e-14
            ),
        )
        for pivot, row in zip(pivots, rows, strict=True)
    )


def _pass_bounds_on(
    solved: Solved, limits: dict[int, Limits], layout: Layout, values: Array
) -> None:
    """Turn the bounds of a solved parameter into limits on the one free parameter that moves it."""
    if np.isinf(own := limits.pop(solved.place)).all():
        return
    moving = [each for each in solved.shares if each[0] in layout.free]
    held = [share * values[place] for place, share in solved.shares if place not in layout.free]
    name = layout.names[solved.place]
    if len(moving) > 1 or is_traced(held) or any(place not in limits for place, _ in moving):
        raise InputError(
            f"An equation in constraints determines {name!r} from several other parameters, so its "
            "bounds cannot be enforced. Remove those bounds or, for shares that add up to one, use "
            "jgmm.Simplex."
        )
    low, high = np.array(own) - solved.constant - sum(held)
    is_possible = low <= 0 <= high
    for place, share in moving:
        low, high = sorted([float(low / share), float(high / share)])
        limits[place] = max(low, limits[place][0]), min(high, limits[place][1])
        is_possible = limits[place][0] < limits[place][1]
    if not is_possible:
        raise InputError(
            f"No value of {name!r} obeys both its bounds and the equations in constraints. Loosen "
            "the bounds, or change the equations."
        )
