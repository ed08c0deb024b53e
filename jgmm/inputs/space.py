"""The values that a search may try: bounds, fixed parameters and constraints."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jgmm.errors import InputError, UsageError, quoted, shown
from jgmm.execution.driver import hosting, under_either, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced, pytree, static
from jgmm.inputs.chart import Chart
from jgmm.inputs.matrices import labels_of, require_size, root_of, square_matrix
from jgmm.inputs.parameters import Layout, as_numbers
from jgmm.numerics.arrays import EitherArray
from jgmm.numerics.slopes import slopes_by_steps


@pytree
class ParameterSpace:
    """The parameters of a fit: their start, their bounds, and which of them the solver moves.

    Throughout jgmm, `values` holds all parameters, and `theta` holds the solver's coordinates.
    Those are the free parameters, unless constraints call for a `chart`.
    """

    layout: Layout = static()
    bounded: bool = static()  # whether any coordinate has a finite bound
    values: Array  # of all parameters: the start where free
    lower: Any  # the bounds of the solver's coordinates
    upper: Any
    chart: Chart | None = static(None)
    fixed_root: Any = None  # its rows r give the covariance of the fixed parameters, sum(r r')

    @classmethod
    def of(
        cls,
        start: object,
        bounds: object,
        fixed: object,
        constraints: Any = None,
        fixed_cov: object = None,
        clip: bool = False,
    ) -> "ParameterSpace":
        """Check the user's options. With `clip`, the start is jgmm's and moves into bounds."""
        layout = Layout.of(start, is_start=True)
        if not layout.names:
            raise InputError('start is empty. Give a start for each parameter, as in {"b": 1.0}.')
        values = layout.vector(start, "start")
        held = layout.assigned({} if fixed is None else fixed, "fixed")
        free = [index for index in layout.free if index not in held]
        if not free:
            raise InputError("Every parameter is fixed. Leave at least one free to estimate.")
        if held:
            values = layout.vector({layout.names[i]: v for i, v in held.items()}, "fixed", values)
        lower, upper = _bounds(layout, {} if bounds is None else bounds)
        if clip:
            values[free] = np.clip(values, lower, upper)[free]
        _check_inside(layout.names, values, lower, upper)
        space = cls(
            layout=(layout := dataclasses.replace(layout, free=tuple(free))),
            bounded=bool(np.isfinite([lower[free], upper[free]]).any()),
            values=values,
            lower=lower[free],
            upper=upper[free],
            fixed_root=None if fixed_cov is None else _fixed_root(layout, fixed_cov),
        )
        if constraints is None or constraints in ([], ()):
            return space
        limits = list(zip(lower.tolist(), upper.tolist(), strict=True))
        with hosting():
            chart = Chart.of(constraints, layout, limits, values)
            if not chart.owners:
                raise InputError("The constraints leave nothing to estimate. Take one out.")
            chart.require_met(values := chart.inside(values) if clip else values, layout.names)
            return space.with_values(values)._in(chart)

    def _in(self, chart: Chart) -> "ParameterSpace":
        lower, upper = np.array(chart.limits, float).reshape(-1, 2).T
        return dataclasses.replace(
            self,
            chart=chart,
            lower=lower,
            upper=upper,
            bounded=bool(np.isfinite([lower, upper]).any()),
            values=chart.nearest(self.values),
        )

    def unconstrained(self) -> "ParameterSpace":
        """The same space without its chart, so that the coordinates are the free parameters."""
        if self.chart is None:
            return self
        lower, upper = np.array(self.chart.bounds, real())[list(self.layout.free)].T
        return dataclasses.replace(self, chart=None, lower=lower, upper=upper)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the solver's coordinates."""
        return tuple(
            self.layout.names[i] for i in (self.chart.owners if self.chart else self.layout.free)
        )

    def turns(self, theta: Array) -> Any:
        """The Jacobian of the free parameters in the coordinates, or None if there is no chart."""
        return self.chart and self.chart.slopes(theta, self.values)[:, np.array(self.layout.free)]

    def ties(self, theta: Array, steps: Array) -> Array:
        """How constraints move the free parameters, for each row of `steps` in the fixed ones."""
        found = slopes_by_steps(
            lambda values: self.with_values(values).full(theta), self.values, steps, False
        )
        return found[:, np.array(self.layout.free)]

    def chained(self, theta: Array, slopes: Array) -> Array:
        """Turn derivatives in the free parameters into derivatives in the coordinates."""
        return slopes if self.chart is None else xp.tensordot(self.turns(theta), slopes, 1)

    @property
    def count(self) -> int:
        return len(self.chart.owners if self.chart else self.layout.free)

    @property
    def start(self) -> Array:
        return self.free_in(self.values)

    def free_in(self, values: Any) -> Array:
        """The solver's coordinates at these values of all parameters. `full` is its inverse."""
        if self.chart is not None:
            return self.chart.coordinates(values)
        return values if self.count == len(values) else values[np.array(self.layout.free, int)]

    def full(self, theta: Array) -> Array:
        if self.chart is not None:
            return self.chart.values(theta, self.values)
        return self.layout.spread_out(theta, self.values)

    def with_values(self, values: Array) -> "ParameterSpace":
        return dataclasses.replace(self, values=values)

    def holding(self, held: dict[int, Any]) -> "ParameterSpace":
        """The space with these free parameters fixed as well."""
        if (chart := self.chart) is not None:
            space = self.unconstrained().holding(held)
            chart = Chart.of(chart.constraints, space.layout, chart.bounds, space.values)
            with under_either():
                space = space._in(chart)
                chart.require_met(space.values, self.layout.names)
            return space.starting_at(None, False)
        layout = self.layout
        places = np.array([at for at, index in enumerate(layout.free) if index not in held], int)
        free = tuple(index for index in layout.free if index not in held)
        values = layout.vector({layout.names[i]: v for i, v in held.items()}, "fixed", self.values)
        values = values.astype(real())
        _check_inside(layout.free_names, values[np.array(layout.free)], self.lower, self.upper)
        return dataclasses.replace(
            self,
            layout=dataclasses.replace(layout, free=free),
            values=values,
            lower=self.lower[places],
            upper=self.upper[places],
        )

    def starting_at(self, start: object, strict: bool) -> "ParameterSpace":
        """A copy in the working precision, from other start values if any are given."""
        values = self.values
        if start is not None:
            theta = self.layout.vector(start, "start", values, strict)[np.array(self.layout.free)]
            values, plain = self.layout.spread_out(theta, values), self.unconstrained()
            if strict:
                _check_inside(self.layout.free_names, theta, plain.lower, plain.upper)
            if strict and self.chart:
                self.chart.require_met(values, self.layout.names)
        return jax.tree.map(lambda each: each.astype(real()), self.with_values(values))


def _fixed_root(layout: Layout, given: object) -> np.ndarray:
    """Read `fixed_cov` into a root of the covariance, with a column for every parameter."""
    if isinstance(given, Mapping):
        variances = layout.assigned(given, "fixed_cov")
        places, matrix = list(variances), np.diag(list(variances.values()))
    elif labels := labels_of(given):
        places = [place for each in labels for place in layout.indices(each, "fixed_cov")]
        require_size(matrix := square_matrix(given, "fixed_cov"), len(places), "fixed_cov")
    else:
        raise UsageError("fixed_cov must be a dict of variances, or a DataFrame labelled by name.")
    if not places or (free := [layout.names[place] for place in places if place in layout.free]):
        named = quoted(free) if places else "nothing"
        raise InputError(
            f"fixed_cov names {named}. It must name parameters that are listed in fixed."
        )
    root = np.zeros((len(places), len(layout.names)))
    root[:, places] = root_of(matrix, "fixed_cov")
    return root


def _bounds(layout: Layout, bounds: object) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.full(len(layout.names), -np.inf), np.full(len(layout.names), np.inf)
    for places, pair in layout.entries(bounds, "bounds"):
        name = layout.names[places[0]]
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(
                f"The bounds of {name!r} must be a pair, as in (0, None), not {shown(pair)}."
            )
        for side, limit in zip((lower, upper), pair, strict=True):
            if limit is not None:
                side[places] = as_numbers(limit, len(places), "bounds")
        if not (lower[places] < upper[places]).all():
            raise InputError(
                f"The bounds of {name!r} are {shown(pair)}. Put the lower below the upper; to "
                "hold a parameter at one value, use fixed."
            )
    return lower, upper


def _check_inside(
    names: tuple[str, ...], values: EitherArray, lower: EitherArray, upper: EitherArray
) -> None:
    if is_traced((values, lower, upper)):
        return
    for name, value, low, high in zip(names, values, lower, upper, strict=True):
        if not low <= value <= high:
            raise InputError(
                f"{name!r} is set to {value:g}, outside its bounds ({low:g}, {high:g}). Choose a "
                "value within them."
            )
