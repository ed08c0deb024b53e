"""Questions about a traced program. Each takes the safe answer on a primitive it does not know."""

import itertools
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jgmm.execution.tracing.equations import equations, name_of

_OWN_FOLDER = str(Path(__file__).parents[2]) + os.sep
_JAX_FOLDER = str(Path(jax.__file__).parent) + os.sep
_NARROW = (np.dtype(np.float32), np.dtype(np.float16), np.dtype(jax.dtypes.bfloat16))
_ASSUMED_PASSES = 100  # of a while loop, whose trace cannot tell; a judgement
# The numbers, and the length of the axis, from which XLA's library is the faster at maxima.
_LARGE_GRID, _LONG_AXIS = 2**16, 32
_OF_COLUMNS = frozenset("cumprod cumsum median percentile quantile roll std var".split())
# Continuous in their real inputs, given that their other inputs are not moved by those.
_CONTINUOUS = frozenset(
    """abs acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt
    cholesky clamp closed_call complex concatenate cond conj conv_general_dilated
    convert_element_type copy cos cosh cumlogsumexp cummax cummin cumprod cumsum custom_jvp_call
    custom_linear_solve custom_vjp_call digamma div dot_general dynamic_slice dynamic_update_slice
    erf erf_inv erfc exp exp2 expm1 fft gather igamma igammac imag integer_pow is_finite jit lgamma
    log log1p logistic lu max min mul neg optimization_barrier pad polygamma pow real reduce_max
    reduce_min reduce_prod reduce_sum reduce_window_sum regularized_incomplete_beta remat2 reshape
    rev rsqrt scan scatter scatter-add select_n sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose triangular_solve unstack while""".split()
)
_KINKED = frozenset("abs clamp cummax cummin max min reduce_max reduce_min".split())
# JAX differentiates these in every input, though the derivative of some is zero.
_DIFFERENTIABLE = (_CONTINUOUS - {"custom_vjp_call", "regularized_incomplete_beta"}) | frozenset(
    """and argmax argmin ceil eq floor ge gt iota le le_to lt lt_to ne not or reduce_and reduce_or
    rem round sign sort""".split()
)


def _size(equation: core.JaxprEqn) -> int:
    return max((getattr(each.aval, "size", 1) for each in equation.outvars), default=1)


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The number of entries in the largest intermediate value."""
    return max(map(_size, equations(jaxpr)), default=1)


def operations(equation: core.JaxprEqn) -> int:
    """Roughly how many numbers an equation computes."""
    inner = [each for some in core.jaxprs_in_params(equation.params) for each in some.eqns]
    passes = _ASSUMED_PASSES if name_of(equation.primitive) == "while" else 1
    return _size(equation) + equation.params.get("length", passes) * sum(map(operations, inner))


def searches_a_grid(jaxpr: core.Jaxpr) -> bool:
    """Whether the program takes many maxima over long axes, as value-function iteration does."""
    return any(
        math.prod(shape) >= _LARGE_GRID
        and math.prod(shape[axis] for axis in each.params["axes"]) >= _LONG_AXIS
        for each in equations(jaxpr)
        if name_of(each.primitive) in ("reduce_max", "reduce_min")
        and (shape := getattr(each.invars[0].aval, "shape", ()))
    )


def is_real(variable: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), np.inexact)


def dependents(jaxpr: core.Jaxpr, sources: list[Any]) -> set[Any]:
    """The top-level variables that may depend on `sources`."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        if equation.effects or any(
            isinstance(each, core.Var) and each in reached for each in equation.invars
        ):
            reached.update(equation.outvars)
    return reached


def may_kink(jaxpr: core.Jaxpr, sources: list[Any]) -> bool:
    """Whether the output or its derivative may be discontinuous in `sources`."""
    return may_jump(jaxpr, sources, harmless=_CONTINUOUS - _KINKED)


def may_jump(
    jaxpr: core.Jaxpr,
    sources: list[Any],
    counts_stopping: bool = True,
    harmless: frozenset[str] = _CONTINUOUS,
) -> bool:
    """Whether the output may be discontinuous in `sources`, as after a comparison or rounding.

    A loop's stopping rule is such a comparison, though one that seldom makes a jump of any size.
    """

    def jumps(equation: core.JaxprEqn, moved: list[bool]) -> bool:
        name, inner = name_of(equation.primitive), list(core.jaxprs_in_params(equation.params))
        if _is_a_fit(equation):
            return False  # its solver compares, but its estimate is smooth
        if name == "while" and not counts_stopping:
            inner = [equation.params["body_jaxpr"].jaxpr]
        truncates = name == "convert_element_type" and not is_real(equation.outvars[0])
        if (name not in harmless or truncates) and any(map(is_real, equation.invars)):
            return True
        if name == "jit" and len(inner[0].invars) == len(moved):
            return within(inner[0], list(itertools.compress(inner[0].invars, moved)))
        return any(within(each, [*each.constvars, *each.invars]) for each in inner)

    def within(jaxpr: core.Jaxpr, sources: list[Any]) -> bool:
        reached = dependents(jaxpr, sources)
        return any(
            jumps(each, [isinstance(x, core.Var) and x in reached for x in each.invars])
            for each in jaxpr.eqns
            if reached.intersection(each.outvars)
        )

    return within(jaxpr, sources)


def may_lack_a_derivative(jaxpr: core.Jaxpr) -> bool:
    """A function with a rule of its own may hold anything, but is tried if it does."""
    return any(name_of(each.primitive) not in _DIFFERENTIABLE for each in equations(jaxpr))


def _is_a_fit(equation: core.JaxprEqn) -> bool:
    """Whether this is a call of one of jgmm's own estimators."""
    if name_of(equation.primitive) != "custom_jvp_call":
        return False
    return _OWN_FOLDER in next(core.jaxprs_in_params(equation.params)).debug_info.func_src_info


def nests_a_fit(jaxpr: core.Jaxpr) -> bool:
    return any(map(_is_a_fit, equations(jaxpr)))


def factors(jaxpr: core.Jaxpr, sources: list[Any]) -> tuple[Any, Any] | None:
    """A scalar, and a vector free of `sources`, if the one output is their product."""
    last = jaxpr.eqns[-1] if jaxpr.eqns else None
    if last is None or name_of(last.primitive) != "mul" or last.outvars != list(jaxpr.outvars):
        return None
    scalar, vector = sorted(last.invars, key=lambda each: getattr(each.aval, "ndim", 0))
    if not (isinstance(scalar, core.Var) and isinstance(vector, core.Var)):
        return None
    is_plain = scalar.aval.size == 1 and vector.aval == last.outvars[0].aval  # type: ignore[attr-defined]
    return (scalar, vector) if is_plain and vector not in dependents(jaxpr, sources) else None


def averages_one_number(jaxpr: core.Jaxpr) -> bool:
    """Whether the program takes the mean of a scalar, as one written for whole columns does."""
    sums: set[Any] = set()
    for equation in equations(jaxpr):
        first = next(iter(equation.invars), None)
        if name_of(equation.primitive) == "reduce_sum" and not equation.params["axes"]:
            sums.update(equation.outvars)
        elif name_of(equation.primitive) == "div" and isinstance(first, core.Var) and first in sums:
            divisor = equation.invars[1]
            if isinstance(divisor, core.Literal) and divisor.val == 1:
                return True
    return False


def spans_one_number(jaxpr: core.Jaxpr) -> str | None:
    """The name of a function of a whole column that the program applies to a scalar, if any."""
    ravelled: set[Any] = set()
    for equation in equations(jaxpr):
        first = next(iter(equation.invars), None)
        if not isinstance(first, core.Var):
            continue
        if getattr(first.aval, "shape", None) != () and first not in ravelled:
            continue
        name = _function_of_jax(equation).strip("_").partition("_")[0]
        if name in _OF_COLUMNS:
            return name
        if name == "ravel" or name_of(equation.primitive) == "reshape":
            ravelled.update(equation.outvars)
    return None


def _function_of_jax(equation: core.JaxprEqn) -> str:
    """The name of a jitted function that JAX itself defines. One of the user's has none."""
    if name_of(equation.primitive) != "jit":
        return ""
    source = next(core.jaxprs_in_params(equation.params)).debug_info.func_src_info
    return equation.params["name"] if _JAX_FOLDER in source else ""


def inverts_integers(jaxpr: core.Jaxpr) -> bool:
    kinds = (x.invars[0].aval for x in equations(jaxpr) if name_of(x.primitive) == "not")
    return any(getattr(kind, "dtype", bool) != np.bool_ for kind in kinds)


def uses_float32(jaxpr: core.Jaxpr) -> bool:
    """Whether single-precision values enter the program, other than booleans cast to them."""
    exact: set[Any] = set()
    for equation in equations(jaxpr):
        if name_of(equation.primitive) == "convert_element_type" and not is_real(
            equation.invars[0]
        ):
            exact.update(equation.outvars)
        for each in equation.invars:
            narrow = getattr(each.aval, "dtype", bool) in _NARROW
            if narrow and not (isinstance(each, core.Var) and each in exact):
                return True
    return False
