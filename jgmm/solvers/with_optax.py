"""Any optax optimiser, projected onto the bounds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgmm.numerics.floats import epsilon
from jgmm.numerics.linalg import nonzero
from jgmm.numerics.pytrees import select
from jgmm.solvers.criterion import Box, Criterion, Minimum, Start, clip, first_order, minimum_at
from jgmm.solvers.specs import Optax
from jgmm.status import Status


def run_optax(solver: Optax, criterion: Criterion, start: Start, box: Box | None) -> Minimum:
    import optax

    optimizer = optax.with_extra_args_support(solver.optimizer)
    tolerance = solver.tolerance or epsilon(0.45)
    localize = jax.jit(lambda theta: criterion.localize(criterion.measure(theta)))
    # Learning rates then mean the same whatever the size of the moments.
    unit = nonzero(jnp.mean(jnp.sum(localize(start.theta).slopes ** 2, axis=1)))

    @jax.custom_jvp  # line searches differentiate this, and reverse mode may be impossible
    def value(theta: Array) -> Array:
        return criterion.value(clip(theta, box)) / unit

    @value.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        local = localize(inside := clip(primals[0], box))
        gradient = jnp.where(inside == primals[0], local.gradient, 0)
        return local.value / unit, gradient / unit @ tangents[0]

    def iterate(carry: Any) -> Any:
        _, iteration, trial, previous, state = carry
        local = localize(trial)
        conditions = first_order(trial, local, box, tolerance)
        gradient = jnp.where(conditions.held, 0, local.gradient / unit)
        updates, updated = optimizer.update(
            gradient, state, trial, value=local.value / unit, grad=gradient, value_fn=value
        )
        following = clip(trial + jnp.where(conditions.held, 0, updates), box)
        is_last = (conditions.hold | jnp.all(following == trial)) & local.is_finite
        status = jnp.where(conditions.hold, Status.CONVERGED, Status.STALLED)
        status = jnp.where(is_last, status, Status.MAX_ITERATIONS).astype(jnp.int32)
        retreat = ((trial + previous) / 2, previous, state)
        return status, iteration + 1, *select(local.is_finite, (following, trial, updated), retreat)

    def continues(carry: Any) -> Array:
        return (carry[0] == Status.MAX_ITERATIONS) & (carry[1] <= solver.max_iterations)

    first = (
        jnp.int32(Status.MAX_ITERATIONS),
        0,
        start.theta,
        start.theta,
        optimizer.init(start.theta),
    )
    status, iterations, _trial, theta, _state = lax.while_loop(continues, iterate, first)
    return minimum_at(criterion, theta, box, status, iterations - 1, iterations > 1)
