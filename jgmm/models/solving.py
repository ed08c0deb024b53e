"""`solve_model`, which runs once for each parameter point, and what it hands on.

A staged function's first argument is the vector of all parameters or, if the model is solved, the
pair of that vector and the solution.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jgmm.execution.advice import explained
from jgmm.execution.cache import Memo
from jgmm.execution.compilation import compiled
from jgmm.execution.derivatives import Point
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_tracing, pytree, specimen
from jgmm.execution.staging import Staged, stage
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.parameters import Layout

_ADVICE = "It receives the parameters and any args, and returns arrays."


def opened(layout: Layout, inputs: Any, arguments: Arguments) -> tuple[Any, tuple[Any, ...]]:
    """The parameters as the user wrote them, and the arguments that follow the data."""
    if not isinstance(inputs, tuple):
        return layout.params(inputs), arguments.unpack()
    return layout.params(inputs[0]), (*inputs[1].unpack(), *arguments.unpack())


def first_argument(layout: Layout, solving: "Solving | None") -> Any:
    values = specimen((len(layout.names),), real())
    return values if solving is None else (values, solving.function.output)


def solved(solving: "Solving | None", point: Point) -> Point:
    return point if solving is None else solving.at(point)


def stage_solution(solve_model: Callable[..., Any], layout: Layout, arguments: Arguments) -> Staged:
    def flat(values: Any, arguments: Arguments) -> Arguments:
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
def _with_slopes(values: Any, leaf: Any, slopes: Any) -> Any:
    return leaf


@_with_slopes.defjvp
def _(primals: Any, tangents: Any) -> Any:
    _, leaf, slopes = primals
    return leaf, jnp.tensordot(tangents[0], slopes, 1).astype(leaf.dtype)


def _recalled(known: Point, values: Any, arguments: Arguments) -> Any:
    moving, slopes = values[np.array(known.moving, int)], iter(known.solution_slopes)
    return jax.tree.map(
        lambda x: (
            _with_slopes(moving, x, next(slopes)) if jnp.issubdtype(x.dtype, np.inexact) else x
        ),
        known.solution,
    )


_compiled_solve = compiled(_solve, is_small=False)


@pytree
class Solving:
    function: Staged
    arguments: Arguments
    pinned: Point | None = None  # whose solution and slopes stand in for the function

    @functools.cached_property
    def _memo(self) -> Memo:
        return Memo()

    def renewed(self) -> "Solving":
        """A copy that holds no solutions."""
        return dataclasses.replace(self)

    def pinned_at(self, values: Any, free: tuple[int, ...]) -> "Solving":
        """A copy for a program that takes first derivatives at `values`, and goes nowhere else."""
        known = self._memo.get(values := np.asarray(values, real()))
        point = known if known and known.moving else self.at(Point(values=values, moving=free))
        return dataclasses.replace(self, pinned=point)

    def at(self, point: Point) -> Point:
        if is_tracing():
            recalled = self.pinned and functools.partial(_recalled, self.pinned)
            return _solve(recalled or self.function, self.arguments, point)
        known = self._memo.get(point.values)
        if known is not None and not point.moving:
            return dataclasses.replace(point, solution=known.solution)
        if known is None or known.moving != point.moving:
            known = _compiled_solve(self.function, self.arguments, point)
            known = self._memo.keep(point.values, dataclasses.replace(known, values=point.values))
        return known
