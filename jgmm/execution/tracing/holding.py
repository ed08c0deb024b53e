"""Make fixed parameters constants of a trace.

They share a vector with the free ones, so JAX would multiply their slopes by zero, and an infinite
slope, as of a root at zero, would make every derivative NaN.
"""

from typing import Any

import jax
import numpy as np
from jax.extend import core

from jgmm.execution.pytrees import specimen
from jgmm.execution.tracing.analyses import dependents
from jgmm.execution.tracing.equations import known_as, name_of

_TAME = frozenset(  # their slopes are finite wherever their values are
    """abs add and broadcast_in_dim concatenate cond convert_element_type cos cumsum dot_general
    dynamic_slice eq exp gather ge gt iota jit le logistic lt max min mul ne neg not or pad
    reduce_sum reshape rev scan select_n sin slice split square squeeze stack sub tanh transpose
    unstack while""".split()
)
_PICKING = {
    "reshape": ("new_sizes",),
    "slice": ("start_indices", "limit_indices", "strides"),
    "split": ("sizes", "axis"),
    "squeeze": ("dimensions",),
    "unstack": ("axis",),
}


def _is_tame(equation: core.JaxprEqn) -> bool:
    name, inner = name_of(equation.primitive), core.jaxprs_in_params(equation.params)
    if name == "div":
        return isinstance(equation.invars[1], core.Literal)
    if name == "integer_pow":
        return equation.params["y"] > 0
    return name in _TAME and all(_is_tame(each) for some in inner for each in some.eqns)


def _moved(equation: core.JaxprEqn, mask: np.ndarray) -> list[np.ndarray]:
    """Where an equation that only picks entries puts those of `mask`; nothing for any other."""
    options, name = equation.params, known_as(equation, _PICKING)
    if name == "slice":
        steps = options["strides"] or [1] * mask.ndim
        return [mask[tuple(map(slice, options["start_indices"], options["limit_indices"], steps))]]
    if name == "split":
        return np.split(mask, np.cumsum(options["sizes"])[:-1], options["axis"])
    if name == "unstack":
        return list(np.moveaxis(mask, options["axis"], 0))
    if name in ("reshape", "squeeze"):
        return [mask.reshape(getattr(equation.outvars[0].aval, "shape", ()))]
    return []


def with_only_free(jaxpr: core.Jaxpr, vector: Any, free: tuple[int, ...]) -> core.Jaxpr:
    """With no derivative in the other entries of `vector`. If none can harm, it is unchanged."""
    masks, held = {vector: np.isin(np.arange(vector.aval.size), free)}, []
    for equation in jaxpr.eqns:
        if len(equation.invars) == 1 and isinstance(source := equation.invars[0], core.Var):
            parts = _moved(equation, masks[source]) if source in masks else []
            masks |= {
                x: mask for x, mask in zip(equation.outvars, parts, strict=False) if mask.any()
            }
            held += [x for x in equation.outvars[: len(parts)] if x not in masks]
    reached = dependents(jaxpr, held)
    if all(_is_tame(x) for x in jaxpr.eqns if reached.intersection(x.outvars)):
        return jaxpr
    equations = []
    for equation in jaxpr.eqns:
        stops = {x: _stop(x.aval) for x in equation.outvars if x in held}
        outputs = [stops[x].invars[0] if x in stops else x for x in equation.outvars]
        equations.append(equation.replace(outvars=outputs))
        for variable, stop in stops.items():
            equations += [*stop.eqns[:-1], stop.eqns[-1].replace(outvars=[variable])]
    return jaxpr.replace(eqns=equations)


def _stop(kind: Any) -> core.Jaxpr:
    # A new function each time, since JAX would give the same variables again.
    trace = jax.make_jaxpr(lambda value: jax.lax.stop_gradient(value))
    return trace(specimen(kind.shape, kind.dtype)).jaxpr
