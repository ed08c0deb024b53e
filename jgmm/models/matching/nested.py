"""Indirect inference under the host driver, where the statistics hold a whole fit of their own.

Such a program takes seconds to compile, so one serves g, G and Omega alike.
"""

import functools
from typing import Any, Self

from jax import Array

from jgmm.execution.derivatives import Point
from jgmm.execution.draws import each_draw
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_tracing, pytree
from jgmm.models.matching.problems import Samples, SimulatedProblem
from jgmm.models.solving import solved


@pytree
class NestedProblem(SimulatedProblem):
    def thinned(self) -> Self | None:
        return SimulatedProblem.thinned(self) if is_tracing() else None

    @functools.cached_property
    def _stored(self) -> dict[Any, Any]:
        return {}

    def _moving(self, theta: Array) -> Point:
        if is_tracing():
            return SimulatedProblem._moving(self, theta)
        free = () if self.settings.is_derivative_free else self.space.layout.free
        point = Point(values=self.space.full(theta).astype(real()), moving=free)
        return solved(self.solving, point)

    def _each(self, theta: Array, name: str, count: int, incomplete: Any = None) -> tuple[Any, Any]:
        stored = self._stored.setdefault(name, {}) if self.plan.stores else None
        stream, function = self._stream(name), Samples(**self._parts, with_missing=incomplete)
        return each_draw(stream, function, self._moving(theta), count, self.draws, stored)

    def moments(self, theta: Array) -> Array:
        if is_tracing():
            return SimulatedProblem.moments(self, theta)
        return self.target - self._each(theta, "draws", self.plan.draws)[0][1].mean(axis=-1)

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        if is_tracing():
            return SimulatedProblem.linearize(self, theta)
        found, slopes = self._each(theta, "draws", self.plan.draws)
        return self.target - found[1].mean(axis=-1), -slopes[:, 1].mean(axis=-1)

    def _sampled(self, theta: Array, count: int) -> Any:
        if is_tracing():
            return SimulatedProblem._sampled(self, theta, count)
        incomplete = self.observed if self.plan.copies_missing else None
        return self._each(theta, "covariance", count, incomplete)[0]
