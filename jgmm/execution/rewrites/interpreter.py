"""Run a jaxpr equation by equation, with each one in the hands of a rewrite."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from jgmm.execution.tracing.analyses import name_of

Known = dict[Any, Any]

_CALLS = frozenset({"cond", "custom_jvp_call", "jit", "scan", "while"})


def bind(equation: core.JaxprEqn, values: Sequence[Any]) -> list[Any]:
    """What the equation gives as it stands."""
    primitive = equation.primitive
    found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return found if primitive.multiple_results else [found]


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

    def read(variable: Any) -> Any:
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


def edited(item: Any, edit: Callable[[core.JaxprEqn], core.JaxprEqn]) -> Any:
    """A program with `edit` of each equation, in loops and calls too. The rest is not copied."""

    def of_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
        if name_of(equation.primitive) in _CALLS:
            options = {key: edited(value, edit) for key, value in equation.params.items()}
            if not _are_same(options.values(), equation.params.values()):
                equation = equation.replace(params=options)
        return edit(equation)

    if type(item) is tuple:
        parts = tuple(edited(each, edit) for each in item)
        return item if _are_same(parts, item) else parts
    if isinstance(item, core.Jaxpr):
        found = list(map(of_equation, item.eqns))
        return item if _are_same(found, item.eqns) else item.replace(eqns=found)
    if isinstance(item, core.ClosedJaxpr):
        inner = edited(item.jaxpr, edit)
        return item if inner is item.jaxpr else item.replace(jaxpr=inner)
    return item


def rewritten(function: Callable[[], Any], edit: Callable[[core.JaxprEqn], core.JaxprEqn]) -> Any:
    """`function()` within a trace, with `edit` of each equation."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    outputs = jax.core.eval_jaxpr(edited(closed.jaxpr, edit), closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def as_call(equation: core.JaxprEqn, jitted: Any) -> core.JaxprEqn:
    """With a function of the same inputs and outputs in place of its primitive."""
    (call,) = jax.make_jaxpr(jitted)(*(each.aval for each in equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _are_same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))
