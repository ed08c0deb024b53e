"""A prepared problem, seen with other moments."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from jax import Array

from jgmm.core.problem import Problem
from jgmm.core.settings import Schedule
from jgmm.covariance.covariance import LongRun
from jgmm.execution.pytrees import pytree

T = TypeVar("T")


@pytree
class View(Problem):
    """A subclass defines `moments`, `linearize` and how its S follows from that of `inner`."""

    inner: Problem

    @classmethod
    def around(cls, inner: Problem, **changes: Any) -> Self:
        shared = {each.name: getattr(inner, each.name) for each in dataclasses.fields(Problem)}
        return cls(inner=inner, **shared | changes)

    def own_matrix(self, matrix: Array) -> Array:
        """Its S, from that of the inner problem."""
        raise NotImplementedError

    def inner_moments(self, theta: Array, moments: Array) -> Array:
        """The inner problem's g, where its own is `moments`."""
        raise NotImplementedError

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        found = self.inner.covariance(theta, self.inner_moments(theta, moments))
        return found._replace(matrix=self.own_matrix(found.matrix))

    def rough_covariance(self, theta: Array, moments: Array) -> Array:
        return self.own_matrix(
            self.inner.rough_covariance(theta, self.inner_moments(theta, moments))
        )

    @property
    def known_covariance(self) -> Array:
        return self.own_matrix(self.inner.known_covariance)

    @property
    def knows_covariance(self) -> bool:
        return self.inner.knows_covariance

    @property
    def schedule(self) -> Schedule:
        return self.inner.schedule

    @property
    def n(self) -> Any:
        return self.inner.n

    @property
    def has_borrowed_error(self) -> bool:
        return self.inner.has_borrowed_error

    def under_jax(self, function: Callable[..., T]) -> Callable[..., T]:
        return self.inner.under_jax(function)

    def at_each(self, function: Callable[[Array], T], thetas: Sequence[Array]) -> list[T]:
        return self.inner.at_each(function, thetas)
