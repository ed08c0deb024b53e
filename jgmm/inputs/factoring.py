"""Recognise moments of the form residual times instruments.

Only the residual then needs differentiating, and g and G come from one matrix product.
"""

from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from jgmm.inputs import jaxprs
from jgmm.inputs.staging import Program, Staged


def factor(moment: Staged) -> tuple[Staged, Staged] | None:
    """A scalar function and a vector function free of the parameters, whose product is `moment`."""
    programs = moment.program.ask(_factor)
    if programs is None:
        return None
    residual, instruments = (Staged(program=each, constants=moment.constants) for each in programs)
    return residual, instruments


def _factor(program: Program) -> tuple[Program, Program] | None:
    jaxpr = program.jaxpr
    last = jaxpr.eqns[-1] if jaxpr.eqns else None
    if last is None or last.primitive.name != "mul" or last.outvars != list(jaxpr.outvars):
        return None
    scalar, vector = sorted(last.invars, key=lambda each: each.aval.ndim)
    if not (isinstance(scalar, core.Var) and isinstance(vector, core.Var)):
        return None
    if np.prod(scalar.aval.shape) != 1 or vector.aval.shape != last.outvars[0].aval.shape:  # type: ignore[attr-defined]
        return None
    if vector in jaxprs.dependents(jaxpr, program.parameters):
        return None
    return _part(program, scalar), _part(program, vector)


def _part(program: Program, output: Any) -> Program:
    cut = program.jaxpr.replace(outvars=[output])
    jaxpr, _ = partial_eval.dce_jaxpr(cut, [True], instantiate=True)
    return Program(jaxpr, program.reads, jax.tree.structure(0), program.hidden)
