"""Whether a function of whole columns may relate a row to its neighbours, as a lag does."""

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from jgmm.execution.tracing.analyses import dependents
from jgmm.execution.tracing.equations import known_as, name_of

# These treat every entry alike, wherever it stands.
_ORDER_FREE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil
    cholesky clamp concatenate convert_element_type copy cos cosh custom_linear_solve digamma div eq
    erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac integer_pow is_finite le lgamma log
    log1p logistic lt lu max min mul ne neg not one_minus_square or polynomial pow reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem round rsqrt select_n sign sin sinh
    sqrt square squeeze stack stop_gradient sub tan tanh transpose triangular_solve xor""".split()
)
_CALLS = frozenset({"custom_jvp_call", "jit", "remat2"})


def _shape(variable: core.Var | core.Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def may_lag(jaxpr: core.Jaxpr, columns: Sequence[Any]) -> bool:
    """It may, unless all that it does with the `columns` is known to ignore their order."""
    return _may_lag(jaxpr, list(columns), {_shape(x)[0] for x in columns if _shape(x)})


def _may_lag(jaxpr: core.Jaxpr, sources: list[Any], lengths: set[int]) -> bool:
    reached = dependents(jaxpr, sources)

    def moves_rows(equation: core.JaxprEqn) -> bool:
        name = name_of(equation.primitive)
        are_data = [isinstance(x, core.Var) and x in reached for x in equation.invars]
        if not any(are_data) or name in _ORDER_FREE:
            return False
        if name in _CALLS:
            inner = next(core.jaxprs_in_params(equation.params))
            given = [x for x, is_data in zip(inner.invars, are_data, strict=True) if is_data]
            return _may_lag(inner, given, lengths)
        if name in ("gather", "dynamic_slice"):  # a column may well choose among parameters
            return are_data[0]
        if name == "dot_general":  # a matrix that is not data can shift the rows that it sums over
            summed = equation.params["dimension_numbers"][0][0]
            sizes = {_shape(equation.invars[0])[axis] for axis in summed}
            return not all(are_data) and not sizes.isdisjoint(lengths)
        if known_as(equation, {"reshape": ("new_sizes",)}):
            before, after = (_shape(x) for x in (*equation.invars, *equation.outvars))
            return [x for x in before if x != 1] != [x for x in after if x != 1]
        return True

    return any(map(moves_rows, jaxpr.eqns))
