"""Run a jaxpr equation by equation, with each one in the hands of a rewrite."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend import core

from jgmm.execution.tracing.equations import name_of

Known = dict[Any, Any]
Edit = Callable[[core.JaxprEqn], core.JaxprEqn]  # it returns the same equation to leave it alone
Rewrite = Callable[[core.Jaxpr], core.Jaxpr]

_CALLS = frozenset({"cond", "custom_jvp_call", "jit", "scan", "while"})


def interpret(
    jaxpr: core.Jaxpr,
    inputs: Sequence[Any],
    apply: Callable[[core.JaxprEqn, list[Any]], Sequence[Any] | None],
    literal: Callable[[Any], Any] = lambda value: value,
    together: Callable[[list[tuple[core.JaxprEqn, list[Any]]]], Known] = lambda _: {},
) -> list[Any]:
    """`inputs` are the constants and then the arguments.

    `apply` puts an equation off by returning None. Once nothing else can run, `together` gets all
    such with their inputs, and gives their outputs by variable.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: core.Var | core.Literal) -> object:
        return literal(variable.val) if isinstance(variable, core.Literal) else known[variable]

    waiting = list(jaxpr.eqns)
    while waiting:
        later, put_off = [], []
        for equation in waiting:
            if not all(isinstance(x, core.Literal) or x in known for x in equation.invars):
                later.append(equation)
            elif (outputs := apply(equation, values := list(map(read, equation.invars)))) is None:
                put_off.append((equation, values))
            else:
                known.update(zip(equation.outvars, outputs, strict=True))
        known.update(together(put_off))
        waiting = later
    return list(map(read, jaxpr.outvars))


def edited(closed: Any, edit: Edit) -> Any:
    """A program with `edit` of each equation, from the innermost out. The rest is not copied."""
    done: dict[int, Any] = {}  # so that a function which is called twice is still lowered once

    def of_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
        if name_of(equation.primitive) in _CALLS:
            options = {key: of_item(value) for key, value in equation.params.items()}
            if not _are_same(options.values(), equation.params.values()):
                equation = equation.replace(params=options)
        return edit(equation)

    def of_item(item: object) -> object:
        if type(item) is tuple:
            parts = tuple(map(of_item, item))
            return item if _are_same(parts, item) else parts
        if isinstance(item, core.Jaxpr | core.ClosedJaxpr) and id(item) not in done:
            done[id(item)] = of_jaxpr(item)
        return done.get(id(item), item)

    def of_jaxpr(item: core.Jaxpr | core.ClosedJaxpr) -> object:
        if isinstance(item, core.Jaxpr):
            found = list(map(of_equation, item.eqns))
            return item if _are_same(found, item.eqns) else item.replace(eqns=found)
        inner = of_item(item.jaxpr)
        return item if inner is item.jaxpr else item.replace(jaxpr=inner)

    return of_item(closed)


def rewritten(function: Callable[[], Any], rewrite: Rewrite) -> Any:
    """`function()` within a trace, by way of a `rewrite` of its jaxpr."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    outputs = jax.core.eval_jaxpr(rewrite(closed.jaxpr), closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def as_call(equation: core.JaxprEqn, jitted: jax.stages.Wrapped) -> core.JaxprEqn:
    """Replace an equation with a call of a jitted function of the same inputs and outputs."""
    with equation.ctx.manager:
        (call,) = jax.make_jaxpr(jitted)(*(each.aval for each in equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _are_same(first: Iterable[object], second: Iterable[object]) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))
