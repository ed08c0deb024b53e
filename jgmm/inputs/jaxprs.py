"""Questions about a traced program: what it contains, and whether two are the same."""

import os
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jgmm.inputs.snapshot import array_digest
from jgmm.numerics.equations import equations

_OWN_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARY_FOLDERS = (os.path.dirname(jax.__file__) + os.sep, _OWN_FOLDER)
_JUMPS = frozenset(
    """lt le gt ge eq ne sign floor ceil round rem argmax argmin sort top_k""".split()
)


def primitives(jaxpr: core.Jaxpr) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The number of entries in the largest intermediate value."""
    outputs = (output for equation in equations(jaxpr) for output in equation.outvars)
    return max((getattr(output.aval, "size", 0) for output in outputs), default=1)


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)


def dependents(jaxpr: core.Jaxpr, sources: list[Any]) -> set[Any]:
    """The top-level variables that may depend on `sources`."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        if any(isinstance(each, core.Var) and each in reached for each in equation.invars):
            reached.update(equation.outvars)
    return reached


def may_jump(jaxpr: core.Jaxpr, sources: list[Any]) -> bool:
    """Whether the output may be discontinuous in `sources`, as after a comparison or rounding."""
    reached = dependents(jaxpr, sources)

    def jumps(equation: core.JaxprEqn) -> bool:
        name = equation.primitive.name
        truncates = name == "convert_element_type" and not _is_real(equation.outvars[0])
        return (name in _JUMPS or truncates) and any(map(_is_real, equation.invars))

    def holds_jump(equation: core.JaxprEqn) -> bool:
        inner = list(core.jaxprs_in_params(equation.params))
        if (
            equation.primitive.name == "custom_jvp_call"
            and _OWN_FOLDER in inner[0].debug_info.func_src_info
        ):
            return False  # an auxiliary fit, whose solver compares but whose estimate is smooth
        return jumps(equation) or any(holds_jump(each) for some in inner for each in some.eqns)

    return any(holds_jump(each) for each in jaxpr.eqns if reached.intersection(each.outvars))


def averages_one_number(jaxpr: core.Jaxpr) -> bool:
    """Whether the program takes the mean of a scalar, as one written for whole columns does."""
    sums: set[Any] = set()
    for equation in equations(jaxpr):
        first = next(iter(equation.invars), None)
        if equation.primitive.name == "reduce_sum" and not equation.params["axes"]:
            sums.update(equation.outvars)
        elif equation.primitive.name == "div" and isinstance(first, core.Var) and first in sums:
            divisor = equation.invars[1]
            if isinstance(divisor, core.Literal) and divisor.val == 1:
                return True
    return False


def real_literals(jaxpr: core.Jaxpr) -> set[str]:
    """The real numbers written in the program, to the digits that float32 keeps."""
    inputs = (each for equation in equations(jaxpr) for each in equation.invars)
    literals = (each.val for each in inputs if isinstance(each, core.Literal) and _is_real(each))
    return {str(float(f"{float(value):.7g}")) for value in literals if not np.ndim(value)}


def uses_float32(jaxpr: core.Jaxpr) -> bool:
    """Whether single-precision values enter the program, other than booleans cast to them."""
    exact: set[Any] = set()
    for equation in equations(jaxpr):
        if equation.primitive.name == "convert_element_type" and not _is_real(equation.invars[0]):
            exact.update(equation.outvars)
        for each in equation.invars:
            narrow = _is_real(each) and each.aval.dtype.itemsize < 8  # type: ignore[attr-defined]
            if narrow and not (isinstance(each, core.Var) and each in exact):
                return True
    return False


def hides_python(jaxpr: core.Jaxpr) -> bool:
    """Whether the program calls the user's Python later, as a custom derivative does."""
    for equation in equations(jaxpr):
        name = equation.primitive.name
        if "callback" in name or name.startswith("custom_vmap"):
            return True
        if name.startswith(("custom_jvp", "custom_vjp")):
            inner = next(iter(core.jaxprs_in_params(equation.params)))
            if not any(folder in inner.debug_info.func_src_info for folder in _LIBRARY_FOLDERS):
                return True
    return False


def signature(jaxpr: core.Jaxpr) -> Hashable:
    """Equal for two programs that compute the same thing in the same way."""
    numbers: dict[Any, int] = {}

    def describe(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return _parameter(np.asarray(variable.val)), variable.aval
        return numbers.setdefault(variable, len(numbers))

    inputs = tuple((describe(each), each.aval) for each in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (
            equation.primitive.name,
            tuple(map(describe, (*equation.invars, *equation.outvars))),
            tuple((name, _parameter(value)) for name, value in equation.params.items()),
        )
        for equation in jaxpr.eqns
    )
    return inputs, steps, tuple(map(describe, jaxpr.outvars))


def closed_signature(closed: core.ClosedJaxpr) -> Hashable:
    """The same, with the values of the constants."""
    return signature(closed.jaxpr), tuple(map(_constant, closed.consts))


def _parameter(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return closed_signature(value)
    if isinstance(value, core.Jaxpr):
        return signature(value)
    if isinstance(value, np.ndarray):
        return array_digest(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if callable(value) or type(value).__name__ == "WrappedFun":
        return None  # see hides_python
    return value if isinstance(value, Hashable) else repr(value)


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return jax.typeof(value)
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return array_digest(np.asarray(value))
