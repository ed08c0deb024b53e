"""Take several sums in one pass over the arrays from which their terms are made.

XLA's CPU compiler writes out all terms before it adds them up, unless the sums are one reduction
with several results. JAX differentiates such a reduction badly. So the trace holds ordinary sums in
a marked call, and they are joined when the whole program is edited, with their slopes.
Terms are added in turn, so this is for float64, which has digits to spare.
"""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jgmm.execution.rewrites.interpreter import as_call, interpret
from jgmm.execution.tracing.equations import bind, known_as

_MARK = "jgmm: joint sums"  # no function of the user's can have this name


def sums(arrays: Sequence[Array]) -> list[Array]:
    """The sum of each array over its first axis."""

    def call(*arrays: Array) -> list[Array]:
        return [lax.reduce_sum(each, (0,)) for each in arrays]

    call.__name__ = _MARK
    return jax.jit(call)(*arrays)


def with_joint_sums(equation: core.JaxprEqn) -> core.JaxprEqn:
    """An `Edit` that joins the sums of a marked call."""
    is_call = known_as(equation, {"jit": ("jaxpr", "name", "inline")})
    if not is_call or equation.params["name"] != _MARK:
        return equation
    closed = equation.params["jaxpr"]

    def joined(*args: Array) -> list[Array]:
        return interpret(closed.jaxpr, [*closed.consts, *args], _apply, together=_together)

    return as_call(equation, jax.jit(joined))


def _apply(equation: core.JaxprEqn, values: list[Array]) -> list[Array] | None:
    return None if known_as(equation, {"reduce_sum": ("axes",)}) else bind(equation, values)


def _together(waiting: list[tuple[core.JaxprEqn, list[Array]]]) -> dict[core.Var, Array]:
    alike = collections.defaultdict[Any, dict[core.Var, Array]](dict)
    for equation, (terms,) in waiting:
        alike[terms.shape, terms.dtype, equation.params["axes"]][equation.outvars[0]] = terms
    found: dict[core.Var, Array] = {}
    for (_, dtype, axes), some in alike.items():
        zeros = [np.zeros((), dtype)] * len(some)
        totals = lax.reduce(list(some.values()), zeros, _added, axes)
        found.update(zip(some, totals, strict=True))
    return found


def _added(first: list[Array], second: list[Array]) -> list[Array]:
    return list(map(lax.add, first, second))
