"""Compute a small value once, however many kernels read it.

XLA's CPU compiler copies a cheap operation into every kernel that reads its result, and then the
operations behind that one. A solver's chains of tests and choices so grow to several times their
length, and each copy is compiled. A barrier at the end of a long chain makes XLA store the result.
"""

import collections
import itertools

import jax
from jax import lax
from jax.extend import core

from jgmm.execution.rewrites.interpreter import edited
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.equations import equations, name_of

# All are judgements of speed.
_LARGEST = 64  # numbers in a value that is stored
_KERNEL = 24  # copied operations, which take as long to compile as one more kernel
_SHORT_CALL = 12  # equations, up to which a call counts as one link of a chain, as `where` does

_APART = frozenset({"cond", "optimization_barrier", "scan", "while"})  # XLA fuses none of these
_COSTLY = frozenset({"div", "dot_general", "exp", "log", "rsqrt", "sqrt"})  # nor copies these
_GAINS = jax.__version_info__ >= (0, 11)  # earlier releases drop the barriers before they fuse


def with_reuse(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same program, with a barrier behind each small value that is costly to copy."""
    return edited(jaxpr, finish=_with_barriers) if _GAINS and is_on("reuse") else jaxpr


def _with_barriers(jaxpr: core.Jaxpr) -> core.Jaxpr:
    reads = [*(each.invars for each in jaxpr.eqns), jaxpr.outvars]
    readers = collections.Counter(itertools.chain(*map(_variables, reads)))
    behind: dict[core.Var, dict[int, int]] = {}  # the operations of each equation in its chain
    found = []
    for place, equation in enumerate(jaxpr.eqns):
        found.append(equation)
        if len(equation.outvars) != 1 or not (operations := _operations(equation)):
            continue
        (result,), chain = equation.outvars, {place: operations}
        if (copies := readers[result] - 1) > 0 and _is_costly(equation):
            continue
        for each in _variables(equation.invars):
            chain |= behind.get(each, {})
        if copies * sum(chain.values()) >= _KERNEL and _size(result) <= _LARGEST:
            found[-1:] = _stored(equation)
        else:
            behind[result] = chain if len(chain) < _KERNEL else {place: _KERNEL}
    return jaxpr if len(found) == len(jaxpr.eqns) else jaxpr.replace(eqns=found)


def _variables(atoms: list[core.Var | core.Literal]) -> set[core.Var]:
    return {each for each in atoms if isinstance(each, core.Var)}


def _size(atom: core.Var | core.Literal) -> float:
    return getattr(atom.aval, "size", float("inf"))


def _operations(equation: core.JaxprEqn) -> int:
    """How many operations it adds to a chain, or zero if it ends every chain."""
    inner = (x for each in core.jaxprs_in_params(equation.params) for x in equations(each))
    parts = [equation, *itertools.islice(inner, _SHORT_CALL + 1)]
    is_apart = len(parts) > _SHORT_CALL + 1 or any(name_of(x.primitive) in _APART for x in parts)
    return 0 if is_apart else max(len(parts) - 1, 1)


def _is_costly(equation: core.JaxprEqn) -> bool:
    name = name_of(equation.primitive)
    return name in _COSTLY or (name.startswith("reduce") and _size(equation.invars[0]) > 1)


def _stored(equation: core.JaxprEqn) -> list[core.JaxprEqn]:
    made = core.Var(equation.outvars[0].aval)
    barrier = equation.replace(
        invars=[made], primitive=lax.optimization_barrier_p, params={}, effects=core.no_effects
    )
    return [equation.replace(outvars=[made]), barrier]
