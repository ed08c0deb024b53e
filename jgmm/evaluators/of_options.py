"""The user's functions that are options of a fit: a weighting function and a penalty."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jgmm.errors import UsageError
from jgmm.execution.compilation import evaluation
from jgmm.execution.derivatives import value_and_slopes
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, specimen, static
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.staging import Staged, stage
from jgmm.inputs.parameters import Layout
from jgmm.inputs.space import ParameterSpace
from jgmm.inputs.structure import named_vector


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Plain:
    """A function of one array, which a model with `jit=False` calls as it is."""

    function: Callable[[Any], Array] = dataclasses.field(repr=False)

    def __call__(self, array: Array) -> Array:
        return self.function(np.array(array))


def _weight(function: Callable[[Any], Any], matrix: Array) -> Array:
    with explained(
        "The weighting function",
        "It receives the covariance of the moments, and returns the weighting matrix.",
    ):
        found = xp.asarray(function(matrix), real())
    if found.shape != matrix.shape:
        raise UsageError(
            f"The weighting function returned the shape {found.shape}. It receives the covariance "
            f"of the moments, and must return a {len(matrix)} x {len(matrix)} weighting matrix."
        )
    return found


def _plain_weight(function: Callable[[Any], Any], matrix: Array) -> Array:
    """A matrix that NumPy refuses gives NaN, as it would in JAX, and so a status."""
    try:
        return _weight(function, matrix) if np.isfinite(matrix).all() else np.nan * matrix
    except UsageError as error:
        if isinstance(error.__cause__, np.linalg.LinAlgError):
            return np.nan * matrix
        raise


def weight_function(function: Callable[[Any], Any], count: int, jit: bool) -> Staged | _Plain:
    """Bind `function(S)` for so many moments."""
    if not jit:
        return _Plain(functools.partial(_plain_weight, function))
    return stage(functools.partial(_weight, function), specimen((count, count), real()))


def _penalty(function: Callable[[Any], Any], layout: Layout, values: Array) -> Array:
    with explained("The penalty function", "It receives the parameters, and returns a vector."):
        return named_vector(function(layout.params(values)), "penalty").values


@pytree
class Penalty:
    """The vector r, whose sum of squares is added to the criterion."""

    function: Staged | _Plain  # of the values of all parameters
    count: int = static()  # the length of r
    shift: Any = None  # taken off r, to recentre a bootstrap

    @classmethod
    def traced(cls, function: Callable[[Any], Any], layout: Layout) -> "Penalty":
        values = specimen((len(layout.names),), real())
        staged = stage(functools.partial(_penalty, function, layout), values)
        return cls(function=staged, count=staged.output.size)

    @classmethod
    def plain(cls, function: Callable[[Any], Any], layout: Layout, start: Array) -> "Penalty":
        bound = _Plain(functools.partial(_penalty, function, layout))
        return cls(function=bound, count=len(bound(start)))

    def at(self, space: ParameterSpace, theta: Array) -> Array:
        found = self.function(space.full(theta))
        return found if self.shift is None else found - self.shift

    def linearized(self, space: ParameterSpace, theta: Array) -> tuple[Array, Array]:
        """r and its slopes in the solver's coordinates."""
        return _linearized(self, space, theta)

    def centred_at(self, values: Array) -> "Penalty":
        """The penalty that has the same slopes, and is zero at these values."""
        return dataclasses.replace(self, shift=self.function(values))


@evaluation
def _linearized(penalty: Penalty, space: ParameterSpace, theta: Array) -> tuple[Array, Array]:
    return value_and_slopes(functools.partial(penalty.at, space), theta)
