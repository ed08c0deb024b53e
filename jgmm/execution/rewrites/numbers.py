"""Lift the numbers out of a trace, so that traces which differ only in them share a program."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jgmm.execution.checking.traces import checked
from jgmm.execution.precision import real
from jgmm.execution.rewrites.interpreter import interpret
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.equations import bind, counts_of_scan, equations, name_of
from jgmm.execution.tracing.staging import Staged, stage


def with_numbers_lifted(staged: Staged, *args: object) -> Staged:
    """The same function of `args`, with its real literals among its constants."""
    if not is_on("lifted-numbers") or not staged.program.fingerprint.is_complete:
        return staged
    closed = jax.make_jaxpr(lambda *args: jax.tree.leaves(staged(*args)))(*args)
    literals = [each for each in _literals(closed.jaxpr) if each.aval.dtype == real()]
    places = {id(each): place for place, each in enumerate(literals)}
    numbers = np.array([each.val for each in literals] + [0], real())  # never a scalar

    def run(jaxpr: core.Jaxpr, inputs: Sequence[Any], lifted: Sequence[Array]) -> list[Any]:
        def apply(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
            pairs = zip(equation.invars, values, strict=True)
            values = [lifted[places[id(x)]] if id(x) in places else value for x, value in pairs]
            if _draws(equation):  # or XLA makes the numbers anew for each column that reads them
                return lax.optimization_barrier(bind(equation, values))
            if (counts := counts_of_scan(equation)) is None:
                return bind(equation, values)
            body, (fixed, carried) = equation.params["jaxpr"], counts

            def step(
                carry: Sequence[Array], entries: Sequence[Array]
            ) -> tuple[list[Array], list[Array]]:
                inputs = [*getattr(body, "consts", ()), *values[:fixed], *carry, *entries]
                found = run(getattr(body, "jaxpr", body), inputs, lifted)
                return found[:carried], found[carried:]

            options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
            first = [jnp.asarray(each) for each in values[fixed : fixed + carried]]
            with equation.ctx.manager:
                last, paths = lax.scan(step, first, values[fixed + carried :], **options)
            return [*last, *paths]

        return interpret(jaxpr, inputs, apply)

    def function(*args: object) -> object:
        inputs, lifted = [*closed.consts, *jax.tree.leaves(args)], lax.unstack(jnp.asarray(numbers))
        return staged.program.tree.unflatten(run(closed.jaxpr, inputs, lifted))

    return checked(stage(function, *args, is_own=True), staged, *args)


def _draws(equation: core.JaxprEqn) -> bool:
    """Whether it calls one of JAX's samplers, or a jitted function that does."""
    return name_of(equation.primitive) == "jit" and any(
        name_of(each.primitive) == "random_bits"
        for each in equations(equation.params["jaxpr"].jaxpr)
    )


def _literals(jaxpr: core.Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from (each for each in equation.invars if isinstance(each, core.Literal))
        if counts_of_scan(equation) is not None:
            body = equation.params["jaxpr"]
            yield from _literals(getattr(body, "jaxpr", body))
