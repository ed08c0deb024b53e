"""Write a trace's small matrix products and linear systems in terms of single numbers.

Under `vmap`, XLA would call its library once for each draw, at a cost far above the arithmetic.
Written out, the same work is elementwise across the draws. The new trace is still plain JAX.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jgmm.execution.checking.traces import checked
from jgmm.execution.machine import on_cpu
from jgmm.execution.pytrees import is_traced
from jgmm.execution.rewrites import elimination
from jgmm.execution.rewrites.interpreter import interpret
from jgmm.execution.rewrites.joint_sums import sums
from jgmm.execution.rewrites.options import Tuning
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.equations import bind, known_as
from jgmm.execution.tracing.freshness import fresh_trace, specimen_of
from jgmm.execution.tracing.program import Program
from jgmm.execution.tracing.staging import Staged

# All are judgements of how much longer a program may grow, and so take to compile.
_LARGEST_SYSTEM = 4  # unknowns; with six, the slopes take seconds to compile
_MOST_SUMS = 36  # entries of one product
_SHORTEST_SUM = 16  # terms; XLA is quick enough with fewer
_MOST_REWRITTEN = 6  # products and systems in a trace

_UNDERSTOOD = {
    "concatenate": ("dimension",),
    "dot_general": ("dimension_numbers",),
    "jit": ("jaxpr", "name", "inline"),
    "reshape": ("new_sizes",),
    "stack": ("axis",),
    "transpose": ("permutation",),
}


def has_small_algebra(staged: Staged, *args: object) -> bool:
    """Whether `with_small_algebra` changes the function, and keeps its results at `args`."""
    if not (on_cpu() and is_on("small-algebra")) or is_traced(staged):
        return False
    rewritten = with_small_algebra(staged)
    return rewritten is not staged and checked(rewritten, staged, *args) is rewritten


def with_small_algebra(staged: Staged) -> Staged:
    """The same function with its small algebra written out, or itself if it has none."""
    program = staged.program.ask(_rewritten)
    return staged if program is staged.program else dataclasses.replace(staged, program=program)


def _rewritten(program: Program) -> Program:
    if not (program.fingerprint.is_complete and 0 < _count(program.jaxpr) <= _MOST_REWRITTEN):
        return program

    def function(*inputs: Array) -> list[Array]:
        return [each.value for each in _run(program.jaxpr, list(map(_Node, inputs)))]

    inputs = [specimen_of(each.aval) for each in program.jaxpr.invars]
    closed = fresh_trace(function, inputs, Tuning.NONE)[0]
    if closed.consts:
        return program
    mark = program.fingerprint._replace(digest=f"{program.fingerprint.digest}/small-algebra")
    return Program(closed.jaxpr, program.reads, program.first, program.tree, mark)


class _Node(NamedTuple):
    """A value, with the equation that made it and that equation's inputs."""

    value: Array
    equation: core.JaxprEqn | None = None
    inputs: Sequence["_Node"] = ()


def _run(jaxpr: core.Jaxpr, inputs: list[_Node]) -> list[_Node]:
    return interpret(jaxpr, inputs, _apply, _Node)


def _apply(equation: core.JaxprEqn, inputs: list[_Node]) -> list[_Node]:
    values = [each.value for each in inputs]
    if _is_small_product(equation):
        return [_Node(_product(equation, *inputs))]
    if _is_small_system(equation):
        return [_Node(elimination.solve(*values))]
    if (body := _body(equation)) is not None and _count(body):
        return _run(body, inputs)
    return [_Node(each, equation, inputs) for each in bind(equation, values)]


def _body(equation: core.JaxprEqn) -> core.Jaxpr | None:
    """What a jitted call runs, if that holds no arrays of its own."""
    if known_as(equation, _UNDERSTOOD) != "jit" or equation.params["jaxpr"].consts:
        return None
    return equation.params["jaxpr"].jaxpr


def _count(jaxpr: core.Jaxpr) -> int:
    """The small products and systems, apart from any in a loop or a branch."""

    def within(equation: core.JaxprEqn) -> int:
        if _is_small_product(equation) or _is_small_system(equation):
            return 1
        return 0 if (body := _body(equation)) is None else _count(body)

    return sum(map(within, jaxpr.eqns))


def _is_float64(equation: Any) -> bool:
    """Whether its inputs and its result are all float64."""
    return all(each.aval.dtype == np.float64 for each in (*equation.invars, *equation.outvars))


def _is_small_system(equation: Any) -> bool:
    """Whether it calls `jnp.linalg.solve`, as `inv` does, and no other function of that name."""
    if _body(equation) is None or equation.params["name"] != "solve":
        return False
    kinds = [each.aval for each in equation.invars]
    if len(kinds) != 2 or kinds[0].ndim != 2 or kinds[1].ndim not in (1, 2):
        return False
    size = kinds[1].shape[0]
    if not (kinds[0].shape == (size, size) and size <= _LARGEST_SYSTEM and kinds[1].size):
        return False
    return _is_float64(equation) and str(equation.params["jaxpr"]) == _text_of_solve(*kinds)


@functools.lru_cache(maxsize=64)
def _text_of_solve(*kinds: object) -> str:
    return str(jax.make_jaxpr(jnp.linalg.solve)(*kinds).eqns[-1].params.get("jaxpr"))


def _is_small_product(equation: Any) -> bool:
    """Whether it has a few entries, each a long sum, as the X'X of a regression has."""
    if known_as(equation, _UNDERSTOOD) != "dot_general" or not _is_float64(equation):
        return False
    summed, shared = equation.params["dimension_numbers"]
    shapes = [each.aval.shape for each in equation.invars]
    if shared[0] or len(summed[0]) != 1 or max(map(len, shapes)) > 2:
        return False
    entries = equation.outvars[0].aval.size
    return (
        max(map(len, shapes)) == 2
        and 0 < entries <= _MOST_SUMS
        and (shapes[0][summed[0][0]] >= _SHORTEST_SUM)
    )


def _product(equation: Any, left: _Node, right: _Node) -> Array:
    """Each distinct pair of columns is summed once, which halves the work of X'X."""
    known: dict[tuple[int, int], list[Array]] = {}

    def columns(node: _Node, summed: int) -> list[Array]:
        if node.value.ndim == 1:
            return [node.value]
        return _cut(node, 1 - summed, known)

    summed = equation.params["dimension_numbers"][0]
    pairs = list(itertools.product(columns(left, summed[0][0]), columns(right, summed[1][0])))
    distinct = {frozenset(map(id, pair)): pair for pair in pairs}
    # Stored columns are made on whole vector registers, and within a sum one number at a time.
    factors = {id(each): each for pair in pairs for each in pair}
    stored = {key: lax.optimization_barrier(each) for key, each in factors.items()}
    terms = [stored[id(a)] * stored[id(b)] for a, b in distinct.values()]
    totals = dict(zip(distinct, sums(terms), strict=True))
    entries = [totals[frozenset(map(id, pair))] for pair in pairs]
    return jnp.stack(entries).reshape(equation.outvars[0].aval.shape)


def _cut(node: _Node, axis: int, known: dict[tuple[int, int], list[Array]]) -> list[Array]:
    """The entries along an axis. Those of a stacked array are the parts from which it was made."""
    if (key := (id(node), axis)) not in known:
        known[key] = _parts(node, axis, known)
    return known[key]


def _parts(node: _Node, axis: int, known: dict[tuple[int, int], list[Array]]) -> list[Array]:
    name = "" if node.equation is None else known_as(node.equation, _UNDERSTOOD)
    options, shape = node.equation.params if node.equation else {}, node.value.shape
    if name == "stack" and options["axis"] == axis:
        return [each.value for each in node.inputs]
    if name == "concatenate" and options["dimension"] == axis:
        return [part for each in node.inputs for part in _cut(each, axis, known)]
    if name == "transpose" and options["permutation"] == (1, 0):
        return _cut(node.inputs[0], 1 - axis, known)
    if name == "reshape" and axis == 0 and node.inputs[0].value.shape[:1] == shape[:1]:
        return [each.reshape(shape[1:]) for each in _cut(node.inputs[0], 0, known)]
    return [lax.index_in_dim(node.value, at, axis, keepdims=False) for at in range(shape[axis])]
