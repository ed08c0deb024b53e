"""Whether jgmm 0.1.0 may have compiled a function wrongly, so that what it stored is suspect."""

import jax
from jax.extend import core

from jgmm.execution.tracing.equations import equations, name_of
from jgmm.execution.tracing.staging import Staged


def may_have_been_miscompiled(tree: object) -> bool:
    """For all the traces in a pytree. One that cannot be read in full may hold anything."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda each: isinstance(each, Staged))
    return any(
        not program.fingerprint.is_complete or any(map(_was_at_risk, equations(program.jaxpr)))
        for program in (each.program for each in leaves if isinstance(each, Staged))
    )


def _was_at_risk(equation: core.JaxprEqn) -> bool:
    """That release broke nested loops, scoped settings and a broadcast that also transposes."""
    name = name_of(equation.primitive)
    if name == "scan":
        return any(name_of(x.primitive) == "scan" for x in equations(equation.params["jaxpr"]))
    axes = list(equation.params["broadcast_dimensions"]) if name == "broadcast_in_dim" else []
    usual = jax.threefry_partitionable.value
    with equation.ctx.manager:
        is_scoped = jax.threefry_partitionable.value != usual
    return name == "while" or axes != sorted(axes) or is_scoped
