"""The delta method: functions of the parameters, and Wald tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jgmm.errors import NeedsValuesError, UsageError, require_callable
from jgmm.evaluators.plain import own
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import diagonal, xp
from jgmm.execution.precision import epsilon, rank_tolerance, real, require_precision
from jgmm.execution.pytrees import is_traced, pytree, static
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.staging import Staged, linearized, stage
from jgmm.inputs.expressions import restriction_from
from jgmm.inputs.matrices import semidefinite_root
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import in_order, named_vector
from jgmm.numerics.linalg import lengths, nonzero, orthogonalize, whiten
from jgmm.numerics.slopes import slopes_by_steps
from jgmm.solvers.criterion import typical_size

_LOST_POWER = 0.87  # of epsilon, left after cancellation: 2e-14 in float64. It is a judgement
_ALIKE = 0.01  # the share by which two variances may differ, for the derivative to stand; likewise
_SPARE_STEP = 1e-3  # of a parameter that has no error, to see what depends on it


class OfParameters(NamedTuple):
    """A user's function of the parameters, on and to flat vectors."""

    staged: Staged | Callable[[Array], Array]  # or plain Python
    layout: Layout


@pytree
class Uncertainty:
    cov: Array  # of all parameters
    places: tuple[int, ...] = static()  # of those that may have an error
    loadings: Array | None = None  # of the moments' errors, if their correlations are unknown


def stage_on_parameters(
    function: Callable[[Any], Any], layout: Layout, is_null: bool
) -> OfParameters:
    require_precision()
    require_callable(function, role := "The restriction" if is_null else "The function")

    def flat(values: Array) -> Any:
        output = function(layout.params(values))
        _refuse_truths(output, is_null)
        return named_vector(output, "value").values, Layout.of(output, "value")

    with explained(role, "It receives the parameters, shaped like start, and returns numbers."):
        staged = stage(flat, np.zeros(len(layout.names), real()))
    return OfParameters(staged, staged.output[1])


def stage_restriction(restriction: str | Callable[..., Any], layout: Layout) -> OfParameters:
    if not isinstance(restriction, str):
        return stage_on_parameters(restriction, layout, is_null=True)
    require_precision()
    zeros = restriction_from(restriction, layout)

    def flat(values: Array) -> Any:
        return (found := zeros(values)), Layout.of(found, "value")

    staged = stage(flat, np.zeros(len(layout.names), real()))
    return OfParameters(staged, staged.output[1])


def on_parameters(function: Any, layout: Layout, is_null: bool, values: ArrayLike) -> OfParameters:
    """Traced if it can be, and otherwise called as plain Python, first at `values`."""
    try:
        if is_null:
            return stage_restriction(function, layout)
        return stage_on_parameters(function, layout, False)
    except UsageError as error:
        if not callable(function) or error.__cause__ is None:  # JAX was not the cause
            raise
        if is_traced(values):
            raise NeedsValuesError(str(error)) from error
    values = np.asarray(values)
    first = function(layout.params(values, own))
    _refuse_truths(first, is_null)
    names = named_vector(first, "value").names

    def flat(values: Any) -> Any:
        return in_order(
            named_vector(function(layout.params(values, own)), "value"), names, "The values"
        )

    return OfParameters(flat, Layout.of(first, "value"))


def _refuse_truths(output: object, is_null: bool) -> None:
    if is_null and any(xp.asarray(each).dtype == bool for each in jax.tree.leaves(output)):
        raise UsageError(
            "The restriction returns true or false. Return what is zero under the null: "
            'p["a"] - 1 in place of p["a"] == 1.'
        )


def linearize(function: Staged, values: Array) -> tuple[Array, Array]:
    return linearized(function, Point(values=values, moving=tuple(range(len(values)))))


def linearize_by_steps(
    function: Callable[[Any], Any], values: Array, uncertainty: Uncertainty
) -> tuple[Array, Array]:
    """The slopes hold in the directions in which the estimate has any error."""
    places, cov = np.array(uncertainty.places), uncertainty.cov
    spare = xp.where(xp.isnan(diagonal(cov)), (_SPARE_STEP * typical_size(values)) ** 2, 0)
    root = semidefinite_root((xp.nan_to_num(cov) + xp.diag(spare))[places[:, None], places])
    steps = xp.asarray(root) @ np.eye(len(values), dtype=real())[places]
    changes = slopes_by_steps(function, values, steps, may_jump=True)
    scale = nonzero(lengths(steps.T))
    found = orthogonalize(steps / scale, 0 * scale, abs(steps) / scale, rank_tolerance())
    slopes = (found.basis / scale).T @ found.combinations @ changes
    return function(values), slopes


def _linearized(
    function: Staged | Callable[[Array], Array], values: Array, uncertainty: Uncertainty
) -> tuple[Array, Array]:
    if not isinstance(function, Staged):
        return linearize_by_steps(function, values, uncertainty)
    value, slopes = linearize(function, values)
    if not function.program.may_jump:
        return value, slopes
    trend = linearize_by_steps(lambda at: function(at)[0], values, uncertainty)[1]
    exact, rough = (diagonal(variance(each, uncertainty)) for each in (slopes, trend))
    return value, xp.where(abs(rough - exact) <= _ALIKE * exact, slopes, trend)


def variance(slopes: Array, uncertainty: Uncertainty) -> Array:
    # A variance or covariance that is not known spoils only what depends on it.
    reads, cov = (slopes != 0).astype(real()), uncertainty.cov
    if uncertainty.loadings is not None:  # the worst case, which says nothing of covariances
        errors = abs(slopes[np.array(uncertainty.places)].T @ uncertainty.loadings).sum(axis=1)
        is_known = (xp.isnan(diagonal(cov)).astype(real()) @ reads == 0) & np.eye(
            len(errors), dtype=bool
        )
        return xp.where(is_known, errors**2, np.nan)
    spoiled = reads.T @ xp.isnan(cov).astype(real()) @ reads > 0
    matrix = slopes.T @ xp.where(xp.isnan(cov), 0, cov) @ slopes
    return xp.where(spoiled, np.nan, matrix)


def _rounding(slopes: Array, values: Array, cov: Array) -> Array:
    """The variance of each function that may be no more than rounding."""
    errors = xp.sqrt(abs(xp.nan_to_num(diagonal(cov)))) @ abs(slopes)
    return (
        epsilon(_LOST_POWER) * errors**2 + (epsilon(_LOST_POWER) * abs(values) @ abs(slopes)) ** 2
    )


def delta(
    function: Staged | Callable[[Array], Array], values: Array, uncertainty: Uncertainty
) -> tuple[Array, Array]:
    value, slopes = _linearized(function, values, uncertainty)
    matrix, cov = variance(slopes, uncertainty), uncertainty.cov
    is_lost = diagonal(matrix) < _rounding(slopes, values, cov)
    return value, xp.where(is_lost | is_lost[:, None], np.nan, matrix)


def wald(
    null: Staged | Callable[[Array], Array] | dict[int, Array],
    values: Array,
    uncertainty: Uncertainty,
) -> tuple[Array, Array]:
    """The statistic, and whether the restrictions' covariance is finite yet singular.

    `null` is a function that must be zero, or the value of the parameter at each of some places.
    """
    if not isinstance(null, dict):
        value, slopes = _linearized(null, values, uncertainty)
    else:
        value = xp.stack([values[place] - held for place, held in null.items()])
        slopes = xp.eye(len(values), dtype=real())[:, np.array(list(null))]
    matrix, cov = variance(slopes, uncertainty), uncertainty.cov
    whitening = whiten(matrix)
    is_regular = (
        whitening.is_regular & (whitening.matrix**2 @ _rounding(slopes, values, cov) < 1).all()
    )
    statistic = xp.where(is_regular, ((whitening.matrix @ value) ** 2).sum(), np.nan)
    return statistic, xp.isfinite(matrix.sum()) & ~is_regular
