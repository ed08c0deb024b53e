"""What a solver minimises, what it returns, and the first-order conditions that all share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jgmm.execution.driver import dot, xp
from jgmm.execution.journal import AtEach
from jgmm.execution.precision import epsilon, rank_tolerance
from jgmm.numerics.linalg import Orthogonal, orthogonalize
from jgmm.status import Status

ROUNDING_EPSILONS = 8  # the relative error of a short computation; a judgement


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
        return xp.isfinite(self.value + self.slopes.sum())

    def rounding(self, theta: Array) -> Array:
        """The error to expect in each residual."""
        return ROUNDING_EPSILONS * epsilon() * dot(abs(theta), self.sizes)


def sum_of_squares(moments: Array, slopes: Array, whitener: Array) -> Local:
    residual = dot(whitener, moments)
    sizes = dot(abs(slopes), abs(whitener).T)
    return Local(dot(residual, residual) / 2, residual, dot(slopes, whitener.T), sizes)


Localize = Callable[[Any], Local]


class Sampling(NamedTuple):
    """A criterion as a solver without derivatives sees it: a vector to model, and a value."""

    sample: Callable[[Array], tuple[Array, Array]]  # the value and the vector at a point
    # From those and the vector's slopes, the criterion nearby and the whitener of the vector.
    model: Callable[[Any, Array, Array], tuple[Local, Array]]
    noise: Callable[[Array, Array], Array]  # the rough covariance of the vector at a point
    measured: Callable[[Array, Array, Array], Any]  # what `measure` gives, from all three
    at_each: AtEach


class Criterion(NamedTuple):
    """Each part is a `Partial` of a module's function, so that a program can take it as input."""

    value: Callable[[Array], Array]
    measure: Callable[[Array], Any]  # the costly part of an evaluation with derivatives
    localize: Localize  # the cheap rest
    sampling: Sampling | None = None  # only for a solver without derivatives


class Box(NamedTuple):
    lower: Array
    upper: Array


class Start(NamedTuple):
    theta: Array
    measured: Any  # at theta if it is known; otherwise only its shapes matter
    is_known: Any
    is_rough: bool = False  # whether the minimum will serve only as another start
    roughness: Any = np.inf  # of the moments, if a solver without derivatives has found it
    patience: Any = None  # a lower limit on that solver's trial points
    keeps_old_steps: bool = (
        False  # whether it must take the path that an older checkpoint has stored
    )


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
    roughness: Any = None


class Conditions(NamedTuple):
    hold: Array
    held: Array
    orthogonal: Orthogonal
    is_deficient: Array


def first_order(
    theta: Array, local: Local, box: Box | None, tolerance: Any, blocked: Any = False
) -> Conditions:
    """Whether G'Wg = 0, apart from parameters that the gradient presses against a bound.

    With r the whitened moments and q_j an orthonormal basis of their slopes, the test is

        |q_j'r| <= |q_j|'(tolerance |r| + rounding)  for every j.

    Each direction is tested by itself, so that one large moment cannot hide the others.
    """
    held, slopes = xp.zeros(theta.shape, bool), local.slopes
    if box is not None:
        gradient = local.gradient
        held = (theta <= box.lower) & (gradient >= 0) | (theta >= box.upper) & (gradient <= 0)
        held |= blocked
        slopes = xp.where(held[:, None], 0, slopes)
    orthogonal = orthogonalize(slopes, local.residual, local.sizes, rank_tolerance())
    allowed = tolerance * abs(local.residual) + local.rounding(theta)
    hold = (abs(orthogonal.coordinates) <= dot(abs(orthogonal.basis), allowed)).all()
    return Conditions(hold, held, orthogonal, (orthogonal.dependent & ~held).any())


def non_finite_status(local: Local) -> Array:
    return xp.where(xp.isfinite(local.value), Status.NON_FINITE_DERIVATIVE, Status.NON_FINITE)


def minimum_at(
    criterion: Criterion,
    theta: Array,
    measured: Any,
    box: Box | None,
    status: Any,
    iterations: Any,
    moved: Any,
) -> Minimum:
    """The report of a solver that keeps no Gauss-Newton model of its own."""
    local = criterion.localize(measured)
    conditions = first_order(theta, local, box, 0.0)
    return Minimum(
        theta=theta,
        measured=measured,
        value=local.value,
        status=xp.where(
            local.is_finite | (status == Status.NON_FINITE), status, non_finite_status(local)
        ).astype(xp.int32),
        iterations=xp.asarray(iterations, np.int32),
        moved=xp.asarray(moved),
        held=conditions.held,
        basis=conditions.orthogonal.basis,
        remaining=conditions.orthogonal.coordinates,
        is_deficient=conditions.is_deficient,
        was_regular=~conditions.is_deficient,
    )


def clip(theta: Array, box: Box | None) -> Array:
    return theta if box is None else xp.clip(theta, box.lower, box.upper)


def inward_step(theta: Array, box: Box | None, size: Array) -> Array:
    """A step of at most `size` in each parameter, toward the side that has more room."""
    if box is None:
        return size
    above, below = box.upper - theta, theta - box.lower
    return xp.where(above >= below, xp.minimum(size, above / 2), -xp.minimum(size, below / 2))


def typical_size(theta: Array) -> Array:
    return xp.where(theta == 0, 1, abs(theta))
