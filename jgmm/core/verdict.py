"""Judge the end of one minimisation in the units that matter: standard errors."""

from typing import Any

from jax import Array

from jgmm.core.criteria import WeightedPoint
from jgmm.core.settings import Settings
from jgmm.execution.driver import diagonal, dot, xp
from jgmm.execution.precision import rounding_margin, zero_tolerance
from jgmm.solvers.criterion import Local, Minimum
from jgmm.solvers.solver import STALLED_SLACK
from jgmm.status import Status

# All are judgements.
_ROUNDING_FACTOR = 16  # a margin on the estimate of the residual's rounding
# The standard errors by which a root may miss zero. Moments with steps need not pass through it.
_ROOT_SLACK, _STEPPED_ROOT_SLACK = 0.01, 1


def is_one_of(status: Array, *choices: Status) -> Array:
    """NumPy compares with a plain integer a hundred times as fast as with an enum."""
    found = status == int(choices[0])
    for choice in choices[1:]:
        found |= status == int(choice)
    return found


def is_perfect(point: WeightedPoint) -> Array:
    """Whether no moment varies by more than rounding."""
    size = dot(abs(point.theta), abs(point.slopes))
    return (abs(diagonal(point.long_run.matrix)) <= (zero_tolerance() * size) ** 2).all()


def verdict(
    settings: Settings, n: Array, minimum: Minimum, local: Local, point: WeightedPoint
) -> Array:
    """The solver's status, corrected by what S says of the size of the errors.

    With q_j an orthonormal basis of the whitened slopes and r the whitened moments, the step that
    remains is q_j'r. A search that stopped has converged if each is small beside its own error.
    Where m = k, one that ends far from g = 0 has found no root.
    """
    status, remaining = minimum.status, abs(minimum.remaining)
    mapping = dot(minimum.basis, point.whitener)
    errors = xp.sqrt(abs((dot(mapping, point.long_run.matrix) * mapping).sum(axis=1)) / n)
    residual = dot(abs(minimum.basis), abs(local.residual))
    if not settings.is_derivative_free:
        # A kink or noise in the user's function can stop the solver just short of its tolerance.
        slack: Any = settings.solver._slack(minimum.iterations)
        slack = xp.where(is_one_of(status, Status.STALLED), STALLED_SLACK, slack)
        rounding = dot(abs(minimum.basis), local.rounding(point.theta))
        allowed = (
            slack * xp.fmax(errors, 0) + rounding_margin() * residual + _ROUNDING_FACTOR * rounding
        )
        stopped = is_one_of(status, Status.STALLED, Status.MAX_ITERATIONS)
        status = xp.where(stopped & (remaining <= allowed).all(), Status.CONVERGED, status)
    if point.slopes.shape[0] == point.slopes.shape[1]:
        noise = xp.nan_to_num(xp.sqrt(abs(diagonal(point.long_run.matrix)) / n))
        size = dot(abs(point.theta), abs(point.slopes))
        slack = _STEPPED_ROOT_SLACK if settings.is_derivative_free else _ROOT_SLACK
        misses = (abs(point.moments) > slack * noise + rounding_margin() * size).any()
        is_flat = is_one_of(status, Status.CONVERGED) & minimum.is_deficient & minimum.was_regular
        is_stuck = is_one_of(status, Status.STALLED) | is_flat
        status = xp.where(misses & is_stuck & ~minimum.held.any(), Status.NO_ROOT, status)
        # A moment that dies away with its own noise is as far from zero as ever, in its errors.
        fades = (
            misses
            & is_one_of(status, Status.CONVERGED)
            & ~minimum.held.any()
            & ~minimum.is_deficient
        )
        status = xp.where(fades, Status.NO_ROOT, status)
    return status.astype(xp.int32)
