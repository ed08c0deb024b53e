"""The delta method: functions of the parameters, and Wald tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.errors import UsageError, require_callable
from jgmm.execution.derivatives import Point, linearized
from jgmm.execution.driver import diagonal, xp
from jgmm.execution.precision import epsilon, real, require_precision
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.staging import Staged, stage
from jgmm.inference.expressions import restriction_from
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import named_vector
from jgmm.numerics.linalg import whiten

_LOST_POWER = 0.87  # of epsilon, left after cancellation: 2e-14 in float64. It is a judgement


class OfParameters(NamedTuple):
    """A user's function of the parameters, on and to flat vectors."""

    staged: Staged
    layout: Layout


def stage_on_parameters(
    function: Callable[[Any], Any], layout: Layout, is_null: bool
) -> OfParameters:
    require_precision()
    require_callable(function, role := "The restriction" if is_null else "The function")

    def flat(values: Array) -> Any:
        output = function(layout.params(values))
        if is_null and any(x.dtype == bool for x in map(jnp.asarray, jax.tree.leaves(output))):
            raise UsageError(
                "The restriction returns true or false. Return what is zero under the null: "
                'p["a"] - 1 in place of p["a"] == 1.'
            )
        return named_vector(output, "value").values, Layout.of(output, "value")

    with explained(role, "It receives the parameters, shaped like start, and returns numbers."):
        staged = stage(flat, np.zeros(len(layout.names), real()))
    return OfParameters(staged, staged.output[1])


def stage_restriction(restriction: Any, layout: Layout) -> OfParameters:
    if not isinstance(restriction, str):
        return stage_on_parameters(restriction, layout, is_null=True)
    require_precision()
    zeros = restriction_from(restriction, layout)

    def flat(values: Array) -> Any:
        return (found := zeros(values)), Layout.of(found, "value")

    staged = stage(flat, np.zeros(len(layout.names), real()))
    return OfParameters(staged, staged.output[1])


def linearize(function: Staged, values: Array) -> tuple[Array, Array]:
    return linearized(function, Point(values=values, moving=tuple(range(len(values)))))


def _variance(slopes: Array, cov: Array) -> Array:
    # A variance or covariance that is not known spoils only what depends on it.
    reads = (slopes != 0).astype(real())
    spoiled = reads.T @ xp.isnan(cov).astype(real()) @ reads > 0
    matrix = slopes.T @ xp.where(xp.isnan(cov), 0, cov) @ slopes
    return xp.where(spoiled, np.nan, matrix)


def _rounding(slopes: Array, values: Array, cov: Array) -> Array:
    """The variance of each function that may be no more than rounding."""
    errors = xp.sqrt(abs(xp.nan_to_num(diagonal(cov)))) @ abs(slopes)
    return (
        epsilon(_LOST_POWER) * errors**2 + (epsilon(_LOST_POWER) * abs(values) @ abs(slopes)) ** 2
    )


def delta(function: Staged, values: Array, cov: Array) -> tuple[Array, Array]:
    value, slopes = linearize(function, values)
    matrix = _variance(slopes, cov)
    is_lost = diagonal(matrix) < _rounding(slopes, values, cov)
    return value, xp.where(is_lost | is_lost[:, None], np.nan, matrix)


def wald(null: Staged | dict[int, Any], values: Array, cov: Array) -> tuple[Array, Array]:
    """The statistic, and whether the restrictions' covariance is finite yet singular.

    `null` is a function that must be zero, or the value of the parameter at each of some places.
    """
    if isinstance(null, Staged):
        value, slopes = linearize(null, values)
    else:
        value = xp.stack([values[place] - held for place, held in null.items()])
        slopes = xp.eye(len(values), dtype=real())[:, np.array(list(null))]
    matrix = _variance(slopes, cov)
    whitening = whiten(matrix)
    is_regular = (
        whitening.is_regular & (whitening.matrix**2 @ _rounding(slopes, values, cov) < 1).all()
    )
    statistic = xp.where(is_regular, ((whitening.matrix @ value) ** 2).sum(), np.nan)
    return statistic, xp.isfinite(matrix.sum()) & ~is_regular
