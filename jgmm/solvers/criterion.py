"""What a solver minimises, what it returns, and the first-order conditions that all share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jgmm.numerics.floats import epsilon
from jgmm.numerics.linalg import Orthogonal, dot, orthogonalize
from jgmm.status import Status


class Local(NamedTuple):
    """The criterion near a point, where its Hessian is about `slopes @ slopes.T`."""

    value: Array
    residual: Array
    slopes: Array
    sizes: Array  # of the terms that were summed to make the slopes

    @property
    def gradient(self) -> Array:
        return dot(self.slopes, self.residual)

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value + jnp.sum(self.slopes))

    def rounding(self, theta: Array) -> Array:
        """The error to expect in each residual."""
        return 8 * epsilon() * dot(jnp.abs(theta), self.sizes)


def sum_of_squares(moments: Array, slopes: Array, whitener: Array) -> Local:
    residual = dot(whitener, moments)
    sizes = dot(jnp.abs(slopes), jnp.abs(whitener).T)
    return Local(dot(residual, residual) / 2, residual, dot(slopes, whitener.T), sizes)


Localize = Callable[[Any], Local]


class Criterion(NamedTuple):
    value: Callable[[Array], Array]
    measure: Callable[[Array], Any]  # the costly part of an evaluation with derivatives
    localize: Localize  # the cheap rest


class Box(NamedTuple):
    lower: Array
    upper: Array


class Start(NamedTuple):
    theta: Array
    measured: Any  # at theta if it is known; otherwise only its shapes matter
    is_known: Any
    is_rough: Any = None  # whether the minimum will serve only as another start


class Minimum(NamedTuple):
    theta: Array
    measured: Any
    value: Array
    status: Array
    iterations: Array
    moved: Array
    held: Array  # by a bound
    basis: Array  # orthonormal rows that span the slopes of the other parameters
    remaining: Array  # the residual in that basis, which is zero at a minimum
    is_deficient: Array  # those slopes lack full rank
    was_regular: Array  # they had it somewhere on the way


class Conditions(NamedTuple):
    hold: Array
    held: Array
    orthogonal: Orthogonal
    is_deficient: Array


def first_order(
    theta: Array, local: Local, box: Box | None, tolerance: Any, blocked: Any = False
) -> Conditions:
    """Test each direction by itself, so that one large moment cannot hide the others."""
    held = jnp.zeros(theta.shape, bool)
    if box is not None:
        gradient = local.gradient
        held = (theta <= box.lower) & (gradient >= 0) | (theta >= box.upper) & (gradient <= 0)
        held |= blocked
    slopes = jnp.where(held[:, None], 0, local.slopes)
    orthogonal = orthogonalize(slopes, local.residual, local.sizes, epsilon(0.75))
    allowed = tolerance * jnp.abs(local.residual) + local.rounding(theta)
    hold = jnp.all(jnp.abs(orthogonal.coordinates) <= dot(jnp.abs(orthogonal.basis), allowed))
    return Conditions(hold, held, orthogonal, jnp.any(orthogonal.dependent & ~held))


def non_finite_status(local: Local) -> Array:
    return jnp.where(jnp.isfinite(local.value), Status.NON_FINITE_DERIVATIVE, Status.NON_FINITE)


def minimum_at(
    criterion: Criterion, theta: Array, box: Box | None, status: Any, iterations: Any, moved: Any
) -> Minimum:
    """The report of a solver that keeps no Gauss-Newton model of its own."""
    measured = criterion.measure(theta)
    local = criterion.localize(measured)
    conditions = first_order(theta, local, box, 0.0)
    return Minimum(
        theta=theta,
        measured=measured,
        value=local.value,
        status=jnp.where(local.is_finite, status, non_finite_status(local)).astype(jnp.int32),
        iterations=iterations.astype(jnp.int32),
        moved=jnp.asarray(moved),
        held=conditions.held,
        basis=conditions.orthogonal.basis,
        remaining=conditions.orthogonal.coordinates,
        is_deficient=conditions.is_deficient,
        was_regular=~conditions.is_deficient,
    )


def clip(theta: Array, box: Box | None) -> Array:
    return theta if box is None else jnp.clip(theta, box.lower, box.upper)


def inward_step(theta: Array, box: Box | None, size: Array) -> Array:
    """A step of at most `size` in each parameter, toward the side that has more room."""
    if box is None:
        return size
    above, below = box.upper - theta, theta - box.lower
    return jnp.where(above >= below, jnp.minimum(size, above / 2), -jnp.minimum(size, below / 2))


def typical_size(theta: Array) -> Array:
    return jnp.where(theta == 0, 1, jnp.abs(theta))
