"""One damped step (More 1978), with a secant model of what Gauss-Newton leaves out of the Hessian
(Dennis, Gay and Welsch 1981)."""

from typing import Any

import numpy as np
from jax import Array

from jgmm.execution.driver import at_least_once, dot, quadratic, shortcut, when, xp
from jgmm.numerics.linalg import Orthogonal, identity, lengths, nonzero, positive_inverse
from jgmm.solvers.criterion import Box, Local

_OVERSHOOT = 1.1  # a step may exceed the radius by a tenth, as in MINPACK's lmpar
# The rest are judgements.
_MOST_TRIES = 30  # at the damping of one step
_LEAST_PIVOT = 0.01  # of the Hessian, in which Gauss-Newton alone has pivots of 1
# Curvature that spoils the Hessian is scaled down by the first, and dropped below the second.
_SHARE_DECAY, _LEAST_SHARE = 0.7, 0.1


def damped_step(
    orthogonal: Orthogonal, curvature: Array, scale: Array, radius: Array
) -> tuple[Array, Array]:
    """The best step with |scale * step| up to about `radius`, and the share of curvature used.

    With r the whitened moments, J their Jacobian, A the curvature and D = diag(scale), it solves

        (J'J + share A + damping D'D) step = -J'r.

    The damping rises from zero by Newton's method on 1 / |D step| = 1 / radius (More 1978).
    """

    def undamped() -> tuple[Array, Array] | None:
        step = dot(-orthogonal.coordinates, orthogonal.combinations)
        is_plain = lengths(scale * step) < _OVERSHOOT * radius and not curvature.any()
        return (step, step.dtype.type(1)) if is_plain else None

    return shortcut(undamped, lambda: _damped(orthogonal, curvature, scale, radius))


def _damped(
    orthogonal: Orthogonal, curvature: Array, scale: Array, radius: Array
) -> tuple[Array, Array]:
    combinations, target = orthogonal.combinations, orthogonal.coordinates
    # In the orthonormal basis the Gauss-Newton Hessian is I, so nothing is ever squared.
    bend, scaled = dot(combinations, curvature, combinations.T), combinations * scale
    metric, unit = dot(scaled, scaled.T), identity(len(target), target.dtype)

    def attempt(carry: Any) -> Any:
        _, tries, damping, share, _ = carry
        hessian = unit + xp.where(share > 0, share * bend, 0) + damping * metric
        inverse = positive_inverse(hessian, _LEAST_PIVOT)
        positive = xp.isfinite(inverse[0, 0])
        move = dot(inverse, target)
        pull = dot(metric, move)
        square = dot(move, pull)
        excess = xp.sqrt(square) / radius
        is_long = excess > _OVERSHOOT

        def again() -> Any:
            more = (excess - 1) * square / quadratic(inverse, pull)  # Hebden's update
            less = xp.where(share > _LEAST_SHARE, _SHARE_DECAY * share, 0)
            return (
                xp.where(positive, damping + more, damping),
                xp.where(positive, share, less),
                xp.where(is_long, move / excess, move),
            )

        done = positive & ~is_long
        return done, tries + 1, *when(~done, again, (damping, share, move))

    zero = target.dtype.type(0)
    *_, share, move = at_least_once(
        lambda carry: ~carry[0] & (carry[1] < _MOST_TRIES),
        attempt,
        (np.False_, 0, zero, zero + 1, target),
    )
    return dot(-move, combinations), share


def updated_curvature(curvature: Array, step: Array, before: Local, after: Local) -> Array:
    """The secant update of A, the model of sum(r_i Hessian(r_i)) (Dennis, Gay and Welsch 1981).

    After a step s that changes the gradient by y, A s should be w = (J_after - J_before)'r_after:

        A <- t A + (v y' + y v') / y's - (v's) y y' / (y's)^2,

    where v = w - t A s and t = min(1, |s'w| / |s'A s|). Unless y's > 0, A is only scaled by t.
    """
    wanted = dot(after.slopes - before.slopes, after.residual)
    change, bent = after.gradient - before.gradient, dot(curvature, step)
    shrink = xp.minimum(1, abs(dot(step, wanted)) / nonzero(abs(dot(step, bent))))
    miss, rise = wanted - shrink * bent, dot(change, step)
    along, missed = change / rise, dot(miss, step)
    lopsided = (miss - missed / 2 * along)[:, None] * along
    is_sound = (rise > 0) & xp.isfinite(missed / rise)
    return shrink * curvature + xp.where(is_sound, lopsided + lopsided.T, 0)


def within(theta: Array, step: Array, box: Box) -> tuple[Array, Array]:
    """Follow the step up to the first bound. Also say which parameters allow no movement at all."""
    edge = xp.where(step > 0, box.upper, box.lower)
    room = xp.where(step == 0, np.inf, (edge - theta) / nonzero(step))
    fraction = xp.minimum(1, room.min())
    reached = xp.where(room <= fraction, edge, theta + fraction * step)
    return xp.clip(reached, box.lower, box.upper), room <= 0
