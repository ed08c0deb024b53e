"""Trace the derivative of a program that JAX's forward mode may not be able to differentiate."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jgmm.execution.tracing.equations import equations, name_of

Function = Callable[..., list[Any]]
Mode = Callable[[Function, Sequence[Any], Sequence[Any]], tuple[Any, Any]]  # as `jax.jvp`
NO_RULE = (NotImplementedError, TypeError, ValueError)  # what JAX raises where it has no rule
# What stands for the forward mode of a custom_vjp, in its present form and in the announced one.
_PLACEHOLDERS = {"custom_lin", "call_hi_primitive_linearized"}


def _by_reverse_mode(
    function: Function, values: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Any, Any]:
    outputs = function(*values)
    are_real = [jnp.issubdtype(each.dtype, jnp.inexact) for each in outputs]

    def reals(*values: Array) -> list[Any]:
        return [x for x, is_real in zip(function(*values), are_real, strict=True) if is_real]

    jacobians = iter(jax.jacrev(reals, range(len(values)))(*values))
    return outputs, [
        sum(jnp.tensordot(a, b, b.ndim) for a, b in zip(next(jacobians), tangents, strict=True))
        if is_real
        else jnp.zeros(output.shape, jax.dtypes.float0)
        for output, is_real in zip(outputs, are_real, strict=True)
    ]


def _names_in(jaxpr: core.Jaxpr) -> set[str]:
    return {name_of(each.primitive) for each in equations(jaxpr)}


def traced_derivative(
    jaxpr: core.Jaxpr, moving: tuple[int, ...], trace: Callable[..., Any]
) -> core.ClosedJaxpr:
    """The outputs of `jaxpr` and then their changes, from its inputs and those that are `moving`.

    `trace` turns a function of those two lists into a closed jaxpr. A `custom_vjp` has only a
    reverse mode, and a `while` loop only a forward one, so both are tried. If neither works, the
    first one's error is raised.
    """

    def changed(mode: Mode, primals: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
        def of_moving(*values: Array) -> list[Any]:
            replaced = dict(zip(moving, values, strict=True))
            inputs = (replaced.get(index, each) for index, each in enumerate(primals))
            return jax.core.eval_jaxpr(jaxpr, (), *inputs)

        return mode(of_moving, [primals[index] for index in moving], tangents)

    def by(mode: Mode) -> core.ClosedJaxpr:
        closed = trace(functools.partial(changed, mode))
        if _names_in(closed.jaxpr) & _PLACEHOLDERS:  # JAX would raise only when it compiles this
            raise TypeError("a custom_vjp has no forward mode")
        return closed

    modes: list[Mode] = [jax.jvp, _by_reverse_mode]
    first, second = modes[:: -1 if "custom_vjp_call" in _names_in(jaxpr) else 1]
    try:
        return by(first)
    except NO_RULE as error:
        try:
            return by(second)
        except NO_RULE:
            raise error from None
