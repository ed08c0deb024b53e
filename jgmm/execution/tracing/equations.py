"""Read one equation of a trace. What jgmm does not understand has no name, and is left alone."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend import core
from jax.interpreters import partial_eval

from jgmm.execution.jax_private import is_own_primitive

_KEPT_NAMES = 1024  # more than JAX has primitives
# Hints to the compiler and notes on types, which change no value whatever they say.
_HINTS = frozenset(
    """indices_are_sorted precision preferred_element_type unique_indices unroll
    weak_type""".split()
)


@functools.lru_cache(maxsize=_KEPT_NAMES)
def name_of(primitive: core.Primitive) -> str:
    """The name of one of JAX's own primitives. Any other has none, whatever it calls itself."""
    return primitive.name if is_own_primitive(primitive) else ""


def _is_unset(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_unset, value))
    mesh = getattr(value, "mesh", value)  # a sharding over no devices says nothing
    is_empty = type(mesh).__name__.endswith("Mesh") and getattr(mesh, "empty", False)
    return value is None or value is False or is_empty or type(value).__name__ == "UnspecifiedValue"


def has_only(equation: core.JaxprEqn, *understood: str) -> bool:
    """Whether every parameter that could change the result is one of these, or is not set."""
    return all(
        name in understood or name in _HINTS or _is_unset(value)
        for name, value in equation.params.items()
    )


def known_as(equation: core.JaxprEqn, parameters: dict[str, tuple[str, ...]]) -> str:
    """The primitive's name, if a rewrite that knows these `parameters` of each may touch it."""
    name = name_of(equation.primitive)
    return name if name in parameters and has_only(equation, *parameters[name]) else ""


def bind(equation: core.JaxprEqn, values: Sequence[Any]) -> list[Any]:
    """What the equation gives at these values, under the scoped settings that it was traced in."""
    primitive = equation.primitive
    with equation.ctx.manager:
        found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return found if primitive.multiple_results else [found]


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, those in loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def without_dead_code(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[bool]]:
    """Remove the equations and inputs on which no result depends.

    The new jaxpr takes any constants as its first arguments. The list says, for each constant and
    then each argument of the old one, whether the new one still takes it.
    """
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))


def counts_of_scan(equation: core.JaxprEqn) -> tuple[int, int] | None:
    """How many of a scan's inputs are constant, and how many carried; None for anything else."""
    options, usual = equation.params, ("jaxpr", "length", "reverse")
    if known_as(equation, {"scan": (*usual, "num_consts", "num_carry")}):
        return options["num_consts"], options["num_carry"]
    if not known_as(equation, {"scan": (*usual, "ft_in", "ft_out")}):
        return None
    fixed, carried, _ = options["ft_in"].unpack()
    body = getattr(options["jaxpr"], "jaxpr", options["jaxpr"])
    counts = [(len(each.invars), len(each.outvars)) for each in (body, equation)]
    return (len(fixed), len(carried)) if counts[0] == counts[1] else None
