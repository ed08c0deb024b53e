"""Judge the end of one minimisation in the units that matter: standard errors."""

import jax.numpy as jnp
from jax import Array

from jgmm.estimation.criteria import Stage
from jgmm.estimation.settings import Settings
from jgmm.numerics.floats import epsilon
from jgmm.numerics.linalg import diagonal, dot
from jgmm.solvers.criterion import Local, Minimum
from jgmm.solvers.specs import GaussNewton, Optax
from jgmm.status import Status


def is_one_of(status: Array, *choices: Status) -> Array:
    found = status == choices[0]
    for choice in choices[1:]:
        found |= status == choice
    return found


def is_perfect(stage: Stage) -> Array:
    """Whether no moment varies by more than rounding."""
    size = dot(jnp.abs(stage.theta), jnp.abs(stage.slopes))
    return jnp.all(jnp.abs(diagonal(stage.long_run.matrix)) <= (epsilon(0.8) * size) ** 2)


def verdict(settings: Settings, n: int, minimum: Minimum, local: Local, stage: Stage) -> Array:
    status, remaining = minimum.status, jnp.abs(minimum.remaining)
    mapping = dot(minimum.basis, stage.whitener)
    errors = jnp.sqrt(jnp.abs(jnp.sum(dot(mapping, stage.long_run.matrix) * mapping, axis=1)) / n)
    residual = dot(jnp.abs(minimum.basis), jnp.abs(local.residual))
    if settings.is_derivative_free:  # the simplex can collapse short of a minimum
        is_far = jnp.any(remaining > errors + 0.25 * residual)
        status = jnp.where((status == Status.CONVERGED) & is_far, Status.STALLED, status)
    else:  # a kink or noise in the user's function can stop the solver just short of its tolerance
        slack = max(epsilon(1 / 3), 1e-3 if isinstance(settings.solver, Optax) else 0)
        crawls = (minimum.iterations >= 100) & isinstance(settings.solver, GaussNewton)
        slack = jnp.where((status == Status.STALLED) | crawls, 0.01, slack)  # type: ignore[assignment]
        rounding = dot(jnp.abs(minimum.basis), local.rounding(stage.theta))
        allowed = slack * jnp.fmax(errors, 0) + epsilon(0.5) * residual + 16 * rounding
        stopped = is_one_of(status, Status.STALLED, Status.MAX_ITERATIONS)
        status = jnp.where(stopped & jnp.all(remaining <= allowed), Status.CONVERGED, status)
    if stage.slopes.shape[0] == stage.slopes.shape[1]:
        noise = jnp.nan_to_num(jnp.sqrt(jnp.abs(diagonal(stage.long_run.matrix)) / n))
        size = dot(jnp.abs(stage.theta), jnp.abs(stage.slopes))
        misses = jnp.any(jnp.abs(stage.moments) > 0.01 * noise + epsilon(0.5) * size)
        is_flat = (status == Status.CONVERGED) & minimum.is_deficient & minimum.was_regular
        is_stuck = (status == Status.STALLED) | is_flat
        status = jnp.where(misses & is_stuck & ~minimum.held.any(), Status.NO_ROOT, status)
    return status.astype(jnp.int32)
