"""Jacobians of functions of a flat parameter vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jgmm.execution.pytrees import pytree, static

_SPARE_SLOPES = 1.5  # the factor on a costly evaluation that is worth one program less; a judgement


def are_few_fixed(free: int, count: int) -> bool:
    """Whether to differentiate in the fixed parameters too, which spares compiling anew."""
    return 1 + count <= _SPARE_SLOPES * (1 + free)


@pytree
class Point:
    """The values of all parameters, and the places of those in which slopes are taken."""

    values: Any
    moving: tuple[int, ...] = static()
    solution: Any = None  # of the model at these values, if it is solved apart
    solution_slopes: Any = None  # of each of its real arrays

    @property
    def inputs(self) -> Any:
        """The first argument of a staged function."""
        return self.values if self.solution is None else (self.values, self.solution)

    @property
    def still(self) -> "Point":
        """The same point, at which no derivative is taken."""
        return dataclasses.replace(self, moving=(), solution_slopes=None)

    def linearized(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`jax.jacfwd` that keeps the value, and puts the parameters on the first axis."""

        tree: Any
        leaves, tree = jax.tree.flatten(self.inputs)
        reals = [i for i, each in enumerate(leaves) if jnp.issubdtype(each.dtype, np.inexact)]

        def of_reals(*values: Array) -> Any:
            replaced = dict(zip(reals, values, strict=True))
            return function(tree.unflatten([replaced.get(i, x) for i, x in enumerate(leaves)]))

        def along(directions: list[Any]) -> tuple[Any, Any]:
            return jax.jvp(of_reals, [jnp.asarray(leaves[i]) for i in reals], directions)

        directions = np.eye(len(self.values), dtype=self.values.dtype)[list(self.moving)]
        return jax.vmap(along, out_axes=(None, 0))([directions, *(self.solution_slopes or ())])

    def among(self, slopes: Array, free: tuple[int, ...]) -> Array:
        """Keep only those rows of a Jacobian that belong to the free parameters."""
        return slopes if free == self.moving else slopes[np.array(free, int)]


def value_and_slopes(function: Callable[[Array], Any], theta: Array) -> tuple[Any, Any]:
    return Point(values=theta, moving=tuple(range(len(theta)))).linearized(function)


def slopes_in_turn(function: Callable[[Array], Array], theta: Array) -> Array:
    """The Jacobian, one parameter at a time, which saves memory if the arrays are large."""
    directions = jnp.eye(theta.size, dtype=theta.dtype)
    return jax.lax.map(lambda direction: jax.jvp(function, (theta,), (direction,))[1], directions)


def moves(tangent: Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def sparse_jvp(
    function: Callable[..., Any], primals: Sequence[object], tangents: Sequence[object]
) -> tuple[Any, Any]:
    """`jax.jvp` over only those leaves that move, so that 0 times infinity cannot arise."""
    tree: Any
    leaves, tree = jax.tree.flatten(tuple(primals))
    changes = tree.flatten_up_to(tuple(tangents))
    moving = [index for index, change in enumerate(changes) if moves(change)]

    def of_moving(*values: Array) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(*tree.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])
