"""Jacobians of functions of a flat parameter vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero


def value_and_slopes(function: Callable[[Array], Any], theta: Array) -> tuple[Any, Any]:
    """`jax.jacfwd` that keeps the value, and puts the parameters on the first axis."""

    def along(direction: Any) -> Any:
        return jax.jvp(function, (theta,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(np.eye(theta.size, dtype=theta.dtype))


def slopes_in_turn(function: Callable[[Array], Array], theta: Array) -> Array:
    """The same slopes, one parameter at a time, for functions that hold large arrays."""
    directions = jnp.eye(theta.size, dtype=theta.dtype)
    return jax.lax.map(lambda direction: jax.jvp(function, (theta,), (direction,))[1], directions)


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` over only those leaves that move, so that 0 times infinity cannot arise."""
    tree: Any
    leaves, tree = jax.tree.flatten(tuple(primals))
    changes = tree.flatten_up_to(tuple(tangents))
    moving = [
        index
        for index, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    ]

    def of_moving(*values: Any) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(*tree.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])
