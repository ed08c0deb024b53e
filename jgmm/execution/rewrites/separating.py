"""Split a function of one row into a part in the data plus a part in the parameters.

That is the form of the classical method of moments. The mean of the first part takes one pass over
the rows, where the mean of the whole function takes one in every iteration.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import partial_eval

from jgmm.execution.precision import real
from jgmm.execution.rewrites.interpreter import interpret
from jgmm.execution.tracing.equations import bind, known_as
from jgmm.execution.tracing.freshness import specimen_of
from jgmm.execution.tracing.program import Program
from jgmm.execution.tracing.staging import Staged

# Linear in all their inputs together, so that they may be applied to each part in turn.
_LINEAR = {
    **dict.fromkeys(("add", "neg", "sub"), ()),
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "concatenate": ("dimension",),
    "reshape": ("new_sizes",),
    "slice": ("start_indices", "limit_indices", "strides"),
    "squeeze": ("dimensions",),
    "stack": ("axis",),
    "transpose": ("permutation",),
}
_UNDERSTOOD = {
    **_LINEAR,
    **dict.fromkeys(("div", "mul"), ()),
    "convert_element_type": ("new_dtype",),
    "jit": ("jaxpr", "name", "inline"),
}


class _Sum(NamedTuple):
    """A value that depends on the row or on the parameters. None stands for an absent part."""

    of_data: Any
    of_parameters: Any


class _Entangled(Exception):
    """Some step combines the row and the parameters otherwise than by adding them."""


def separated(staged: Staged, columns: int) -> list[Staged]:
    """The two parts of a function of the parameters, so many `columns`, and other arguments.

    Both take the same arguments as the whole. The list is empty unless the trace proves the split.
    """
    return [dataclasses.replace(staged, program=x) for x in staged.program.ask(_parts, columns)]


def _parts(program: Program, columns: int) -> list[Program]:
    jaxpr, first = program.jaxpr, len(program.jaxpr.invars) - sum(program.reads)
    middle = first + sum(program.reads[: program.first])
    last = first + sum(program.reads[: program.first + columns])
    if not program.fingerprint.is_complete or len(jaxpr.outvars) != 1:
        return []

    def split(*inputs: Any) -> list[Any]:
        moving = [_Sum(None, each) for each in inputs[first:middle]]
        moving += [_Sum(each, None) for each in inputs[middle:last]]
        (found,) = interpret(jaxpr, [*inputs[:first], *moving, *inputs[last:]], _apply)
        if not isinstance(found, _Sum) or any(each is None for each in found):
            raise _Entangled
        return list(found)

    try:
        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(split)(*(specimen_of(each.aval) for each in jaxpr.invars))
    except _Entangled:
        return []
    marks = (f"{program.fingerprint.digest}/part {index}" for index in range(2))
    return (
        []
        if closed.consts
        else [
            Program(
                partial_eval.dce_jaxpr(closed.jaxpr.replace(outvars=[output]), [True], True)[0],
                program.reads,
                program.first,
                program.tree,
                program.fingerprint._replace(digest=mark),
            )
            for output, mark in zip(closed.jaxpr.outvars, marks, strict=True)
        ]
    )


def _apply(equation: core.JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    sums = [each for each in inputs if isinstance(each, _Sum)]
    if not sums:
        return bind(equation, inputs)
    for side in range(2):
        if all(each[1 - side] is None for each in sums):
            found = bind(equation, [x[side] if isinstance(x, _Sum) else x for x in inputs])
            return [_Sum(None, each) if side else _Sum(each, None) for each in found]
    name = known_as(equation, _UNDERSTOOD)
    if name == "jit":
        inner = equation.params["jaxpr"]
        return interpret(inner.jaxpr, [*inner.consts, *inputs], _apply)
    kinds = {getattr(each.aval, "dtype", None) for each in (*equation.invars, *equation.outvars)}
    is_scaled = len(sums) == 1 and (name != "div" or sums[0] is inputs[0])
    if kinds != {jnp.dtype(real())} or not (name in _LINEAR or (name and is_scaled)):
        raise _Entangled

    def part(side: int, value: Any) -> Any:
        """A constant is a factor of both parts or else, as a term, belongs to the data's."""
        if not isinstance(value, _Sum):
            return jnp.zeros_like(value) if side and name in _LINEAR else value
        return jnp.zeros_like(value[1 - side]) if value[side] is None else value[side]

    return [_Sum(*(bind(equation, [part(side, x) for x in inputs])[0] for side in range(2)))]
