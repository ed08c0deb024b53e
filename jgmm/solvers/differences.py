"""Slopes from differences whose widths are measured in standard errors.

Moments that jump look smooth from afar, so their differences must be wide. Smooth ones are better
served by narrow differences. A probe tells which is the case.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jgmm.execution.driver import diagonal, dot, select, when, while_loop, xp
from jgmm.execution.precision import rank_tolerance, real, rounding_margin
from jgmm.numerics.linalg import Orthogonal, inverse, lengths, nonzero, whiten
from jgmm.numerics.slopes import uneven_shares
from jgmm.solvers.criterion import Box, clip

# How widths are adjusted. All are judgements.
_MOST_TRIES = 6  # each costs a whole set of differences
_LEEWAY = 4  # the factor by which a move may be too small or too large
_SPAN = 8  # a move is large beyond the vector's distance from zero, plus so many wanted moves
_STEADY_PARTS = 4  # a move may be out of proportion to the last by one such part
_WIDENING, _MOST_WIDENING = 4, 16.0  # for a small move, and for none
_MOST_NARROWING = 256.0  # at once, for a large move
_MOST_BEND, _BEND_NARROWING = 2, 1 / 3  # the second difference, in moves, that calls for narrowing
_RETREAT = 0.25  # from a NaN; raised to the number of tries
_FLAT = 1e-5  # a move below this share of the wanted one is taken as none
_LEAST_ROOM = 0.25  # of a step, on both sides together

_TREND_SLACK = 0.1  # the share of its linear term by which a smooth function may miss; a judgement
# In standard errors, and uneven so that whole numbers of jumps cannot lie on a polynomial.
_PLACES = np.array([0.2193, 0.4871, 0.7649, 1.0])
_POWERS = np.arange(1, 5)
_TO_POLYNOMIAL = np.linalg.inv(_PLACES[:, None] ** _POWERS)
_TO_FOURTH_DIFFERENCE = 24 / 4**4  # from the last coefficient: 4! h^4, at a spacing of 1 / 4


class Site(NamedTuple):
    """A point at which differences are taken."""

    theta: Array
    vector: Array
    noise: Array  # the covariance of the vector
    size: Array  # of each parameter: a change in it that is large

    @property
    def spread(self) -> Array:
        return xp.sqrt(diagonal(self.noise))


Vectors = Callable[..., Array]  # the vector at each of several points, as `journal.side_by_side`


class Ellipse(NamedTuple):
    """The sampling error of the estimate, as the present slopes imply it."""

    gauge: Array  # takes a change in the residual to the estimate's, in standard errors
    axes: Array  # each row moves the estimate by one standard error; NaN if none is defined
    leftover: Array  # the mean variance of the residual in the directions that no step reaches


def ellipse(orthogonal: Orthogonal, whitener: Array, noise: Array) -> Ellipse:
    """The axes a_j satisfy sum(a_j a_j') = B noise B', the sandwich, with B = (G'WG)^-1 G'W."""
    covariance, basis = dot(whitener, noise, whitener.T), orthogonal.basis
    explained = dot(basis, covariance, basis.T)
    padded = explained + xp.diag(xp.where(orthogonal.dependent, 1, 0))
    whitening = whiten(padded)
    by_itself = xp.diag(xp.rsqrt(nonzero(diagonal(padded))))
    root = xp.where(whitening.is_regular, whitening.matrix, by_itself)
    # Rounding gives a zero a random sign, which would decide whether a bound blocks that axis.
    factor = dot(root, padded)
    factor = xp.where(abs(factor) < rounding_margin() * lengths(factor.T), 0, factor)
    axes = dot(factor, orthogonal.combinations)
    total, spare = diagonal(covariance).sum(), len(noise) - (~orthogonal.dependent).sum()
    leftover = xp.maximum(total - diagonal(explained).sum(), rank_tolerance() * total)
    is_defined = whitening.is_regular & ~orthogonal.dependent.any()
    return Ellipse(
        dot(root, basis), xp.where(is_defined, axes, np.nan), leftover / xp.maximum(spare, 1)
    )


def _room(theta: Array, steps: Array, box: Box | None) -> Array:
    """The share of each step that stays within the bounds."""
    if box is None:
        return xp.ones(len(steps), steps.dtype)
    edge = xp.where(steps > 0, box.upper, box.lower)
    # Slightly too much, so that a clipped step ends on its bound, where the moments may jump.
    shares = (1 + rank_tolerance()) * (edge - theta) / nonzero(steps)
    return xp.minimum(xp.where(steps == 0, 1, shares).min(axis=1), 1)


def is_cornered(theta: Array, steps: Array, box: Box | None) -> Array:
    """Whether bounds leave some step little room on either side."""
    return (_room(theta, steps, box) + _room(theta, -steps, box) < _LEAST_ROOM).any()


class Stencil(NamedTuple):
    """Two ends for each direction, and the slopes that they gave."""

    upper: Array
    lower: Array
    slopes: Array

    def slopes_of(self, changes: Array) -> Array:
        """Of any function, from its change between the ends, with the directions first."""
        spans = self.upper - self.lower
        scale = nonzero(abs(spans).max(axis=0))  # so that pivots do not depend on units
        return xp.tensordot(inverse(spans / scale) / scale[:, None], changes, 1)


def differences(
    vectors: Vectors, site: Site, steps: Array, box: Box | None, wanted: Any, is_central: Any
) -> Stencil:
    """Along each row of `steps`, which should move the vector by about `wanted` of its errors.

    The slopes solve G (upper_j - lower_j) = g(upper_j) - g(lower_j) for every direction j.
    A step is widened if it moves nothing, and narrowed if it overshoots, meets a NaN or turns back.
    """
    theta, count = site.theta, len(steps)
    enough = lengths(site.vector / site.spread) + _SPAN * wanted

    def attempt(carry: Any) -> Any:
        tries, _, steps, factor, before = carry
        ahead, behind = _room(theta, steps, box), _room(theta, -steps, box)
        # A forward difference has its one end twice, so that one program serves both kinds.
        roomier = xp.where(ahead >= behind, ahead, -behind)
        shares = xp.where(is_central, xp.stack([ahead, -behind]), roomier)
        ends = clip(theta + shares[..., None] * steps, box)
        changes = vectors(ends.reshape(-1, count), xp.where(is_central, 2 * count, count))
        changes = changes.reshape(2, count, -1) - site.vector
        is_finite = xp.isfinite(changes.sum(axis=-1))
        ends = xp.where(is_finite[..., None], ends, theta)
        changes, shares = xp.where(is_finite[..., None], changes, 0), shares * is_finite
        upper, lower, change = ends[0], xp.broadcast_to(theta, steps.shape), changes[0]
        move = lengths(change / site.spread)
        # A small move is good enough if it is in proportion to that of the last width.
        surprise = lengths((change - factor[:, None] * before[2]) / site.spread)
        is_steady = surprise < move / _STEADY_PARTS
        is_small = (move < wanted / _LEEWAY) & ~is_steady
        factor = xp.where(is_small, xp.where(move > 0, _WIDENING, _MOST_WIDENING), 1)
        is_large = move > _LEEWAY * enough
        factor = xp.where(is_large, xp.maximum(enough / move, 1 / _MOST_NARROWING), factor)

        def both_sides() -> Any:
            change = changes[0] - changes[1]
            move = lengths(change / site.spread) / 2
            bend = lengths((changes[0].T * shares[1] - changes[1].T * shares[0]).T / site.spread)
            factor = xp.where((move == 0) & (bend == 0), _MOST_WIDENING, 1)
            turns_back = (bend > _MOST_BEND * move) & (bend > _MOST_BEND * wanted)
            factor = xp.where(turns_back, _BEND_NARROWING, factor)
            return ends[1], change, move, factor, abs(shares).max(axis=0)

        one_side = lower, change, move, factor, abs(shares[0])
        lower, change, move, factor, share = when(is_central, both_sides, one_side)
        is_lost = (upper == lower).all(axis=1)
        factor = xp.where(is_lost, -(_RETREAT ** (1 + tries)), factor)
        change = xp.where((move < _FLAT * wanted)[:, None], 0, change)
        found = (upper, lower, xp.where(is_lost[:, None], np.nan, change))
        # Where a bound has cut a step short on both sides, a wider one gives nothing new.
        is_done = ((factor == 1) | (factor > 1) & (share < 1)).all()
        return tries + 1, is_done, steps * factor[:, None], factor.astype(real()), found

    blank = (steps, steps, xp.zeros((count, len(site.vector)), real()))
    upper, lower, change = while_loop(
        lambda carry: (carry[0] < _MOST_TRIES) & ~carry[1],
        attempt,
        (np.int32(0), np.False_, steps, xp.ones(count, real()), blank),
    )[4]
    stencil = Stencil(upper, lower, change)
    return stencil._replace(slopes=stencil.slopes_of(change))


def roughness(
    vectors: Vectors, site: Site, axes: Array, box: Box | None, gauge: Array, far: Any
) -> Array:
    """The fourth difference over one standard error, as a share of the change over it.

    For a smooth function it is tiny, and for a jagged one it is about the size of the jags (More
    and Wild 2011). It is infinite if the function misses its own trend `far` errors away, as one
    with rare jumps does. `gauge` takes a change in the vector to standard errors of the estimate.
    """
    direction = dot(uneven_shares(len(axes)), axes)
    if box is not None:
        reach = site.theta + xp.maximum(far, 1) * direction
        direction = xp.where((reach < box.lower) | (reach > box.upper), -direction, direction)
    points = site.theta + xp.append(_PLACES.astype(real()), far)[:, None] * direction
    changes = vectors(clip(points, box)) - site.vector
    coefficients = dot(_TO_POLYNOMIAL.astype(real()), changes[:-1])
    terms = (far ** _POWERS[:3, None]).astype(real()) * coefficients[:3]
    miss, slack = (lengths(each / site.spread) for each in (changes[-1] - terms.sum(axis=0), terms))
    fourth = _TO_FOURTH_DIFFERENCE * coefficients[3]
    is_inside = (clip(points[-1], box) == points[-1]).all()
    is_off_trend = is_inside & (miss > _TREND_SLACK * slack[0] + slack[1] + slack[2])
    shares = (
        lengths(fourth / site.spread) / lengths(changes[-2] / site.spread),
        lengths(dot(gauge, fourth)) / lengths(dot(gauge, changes[-2])),
    )
    found = xp.fmax(*shares)
    return select(is_off_trend | xp.isnan(found), real()(np.inf), found)
