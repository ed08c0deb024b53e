"""The evaluator: it makes the points at which functions run, and solves the model once at each.

It has three forms. While JAX traces, all is inline. On the host, `solve_model` is compiled and its
solutions are kept. `plain.py` has the third. A staged function's first argument is the vector of
all parameters or, if the model is solved, the pair of that vector and the solution.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.execution.cache import Memo
from jgmm.execution.compilation import for_large_arrays
from jgmm.execution.derivatives import Point, are_few_fixed
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, specimen
from jgmm.execution.state import is_tracing
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.staging import Staged, stage
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.parameters import Layout
from jgmm.numerics.arrays import EitherArray

T = TypeVar("T")
Function = Callable[..., Any]  # one of the user's, or a wrapper of it
Inputs = Array | tuple[Array, Arguments]  # all parameters, with the solution if there is one
_ADVICE = "It receives the parameters and any args, and returns arrays."


def opened(layout: Layout, inputs: Inputs, arguments: Arguments) -> tuple[Any, tuple[Any, ...]]:
    """The parameters as the user wrote them, and the arguments that follow the data."""
    if not isinstance(inputs, tuple):
        return layout.params(inputs), arguments.unpack()
    return layout.params(inputs[0]), (*inputs[1].unpack(), *arguments.unpack())


def first_argument(layout: Layout, solver: Staged | None) -> object:
    """The shapes of a staged function's `Inputs`, on which it is traced."""
    values = specimen((len(layout.names),), real())
    return values if solver is None else (values, solver.output)


def stage_solution(solve_model: Callable[..., Any], layout: Layout, arguments: Arguments) -> Staged:
    """Trace `solve_model` as a function of the vector of all parameters."""

    def flat(values: Array, arguments: Arguments) -> Arguments:
        with explained("The solve_model function", _ADVICE):
            found = solve_model(layout.params(values), *arguments.unpack())
            return Arguments.of_arrays((found,), jnp.asarray)

    return stage(flat, first_argument(layout, None), arguments)


def _solve(function: Callable[..., Any], arguments: Arguments, point: Point) -> Point:
    if not point.moving:
        return dataclasses.replace(point, solution=function(point.values, arguments))
    solution, slopes = point.linearized(lambda values: function(values, arguments))
    real_slopes = [each for each in jax.tree.leaves(slopes) if each.dtype != jax.dtypes.float0]
    return dataclasses.replace(point, solution=solution, solution_slopes=real_slopes)


@jax.custom_jvp
def _with_slopes(values: Array, leaf: Array, slopes: Array) -> Array:
    """`leaf`, with `slopes` as its derivatives in `values`."""
    return leaf


@_with_slopes.defjvp
def _(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    _, leaf, slopes = primals
    return leaf, jnp.tensordot(tangents[0], slopes, 1).astype(leaf.dtype)


def _recalled(known: Point, values: Array, arguments: Arguments) -> Arguments:
    """The solution at a known point, with its stored derivatives, in place of solving again."""
    moving, slopes = values[np.array(known.moving, int)], iter(known.solution_slopes)
    return jax.tree.map(
        lambda x: (
            _with_slopes(moving, x, next(slopes)) if jnp.issubdtype(x.dtype, np.inexact) else x
        ),
        known.solution,
    )


_compiled_solve = for_large_arrays(_solve)


@pytree
class Evaluator:
    """Makes the `Point` for a parameter vector: its values, and the model's solution there."""

    arguments: Arguments
    solver: Staged | None = None  # the trace of `solve_model`, if the model has one
    pinned: Point | None = None  # whose solution and slopes stand in for the solver

    is_traceable: ClassVar[bool] = True

    @functools.cached_property
    def _memo(self) -> Memo:
        return Memo()

    def renewed(self) -> Self:
        """A copy that holds no solutions."""
        return dataclasses.replace(self)

    def forget(self) -> None:
        """Drop whatever plain Python has computed, so that it runs afresh."""

    def point(
        self,
        values: EitherArray,
        free: tuple[int, ...] = (),
        has_slopes: bool = False,
        is_cheap: bool = False,
    ) -> Point:
        """Make the point at `values`, with slopes in the `free` parameters if it `has_slopes`.

        The host takes slopes in any case, so that one program and one solution serve every use.
        """
        if is_tracing():
            return self._traced(Point(values=values, moving=free * has_slopes))
        takes_all = (is_cheap and self.solver is None) or are_few_fixed(len(free), len(values))
        moving = tuple(range(len(values))) if free and takes_all else free
        return self._on_host(Point(values=np.asarray(values, real()), moving=moving))

    def _traced(self, point: Point) -> Point:
        if self.solver is None:
            return point
        recalled = self.pinned and functools.partial(_recalled, self.pinned)
        return _solve(recalled or self.solver, self.arguments, point)

    def _on_host(self, point: Point) -> Point:
        if self.solver is None:
            return point
        known = self._memo.get(point.values)
        if known is not None and not point.moving:
            return known.still
        if known is None or known.moving != point.moving:
            known = _compiled_solve(self.solver, self.arguments, point)
            known = self._memo.keep(point.values, dataclasses.replace(known, values=point.values))
        return known

    def pinned_at(self, values: EitherArray, free: tuple[int, ...]) -> Self:
        """A copy with the solution at `values` built in, for first derivatives there alone."""
        if self.solver is None or is_tracing():
            return self
        return dataclasses.replace(self, pinned=self.point(values, free, has_slopes=True))

    def at_each(self, function: Callable[[Any], T], thetas: Sequence[Any], pieces: Any) -> list[T]:
        """On the host, evaluate `function` at several points. `pieces` are any rows or draws."""
        if pieces is None:
            return list(map(function, thetas))
        return pieces.at_each(function, thetas, is_solved=self.solver is not None)
