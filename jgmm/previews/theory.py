"""The large-sample covariance of an estimate, from a population whose G and S may lack rank.

A fit may refuse redundant moments and parameters that are not identified. A preview must describe
them. It sets aside each moment that repeats earlier ones, and each direction of the parameters in
which G is no larger than its own noise, and forms the sandwich from the rest. Those choices have no
derivative. The errors do not depend on them, so the derivatives of the errors are right.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.core.weightings.custom import root_of_weight
from jgmm.execution.driver import diagonal, entry, repeat, xp
from jgmm.execution.precision import epsilon, rank_tolerance, real
from jgmm.execution.state import is_tracing
from jgmm.numerics.linalg import lengths, nonzero, orthogonalize, whiten
from jgmm.previews.population import Population

_REDUNDANT_POWER = 0.6  # of epsilon: the least share of a moment's variance that is its own
_FALSE_RANK = 1e-4  # about the most chance that noise alone passes for a slope


class Theory(NamedTuple):
    """Directions are rows in the solver's coordinates."""

    cov: Array  # of the free parameters, which is valid only for those that are identified
    is_unidentified: Array  # for each free parameter
    is_redundant: Array  # for each moment, whether earlier ones determine it
    whitener: Array  # of the last weighting matrix
    bread: Array  # (G'WG)^-1 G'W, with a row for each coordinate
    axes: Array  # the identified directions, scaled so that G'WG is the identity, and zeros
    bias: Array  # of each free parameter, by any penalty


def constant(array: Array) -> Array:
    return jax.lax.stop_gradient(array) if is_tracing() else array


def whitener_of(matrix: Array) -> tuple[Array, Array]:
    """The whitener of all rows that are no combination of earlier ones, and which rows are."""
    least = epsilon(_REDUNDANT_POWER)
    if not is_tracing() and (whitening := whiten(matrix)).conditioning > least:
        return whitening.matrix, xp.zeros(len(matrix), bool)
    scale, order = xp.rsqrt(nonzero(diagonal(constant(matrix)))), np.arange(len(matrix))

    def eliminate(index: Array, table: Array) -> Array:
        row = entry(table, index)
        pivot = entry(row, index)
        shares = xp.where((order > index) & (pivot > least), row / nonzero(pivot), 0)
        return table - shares[:, None] * row

    is_redundant = diagonal(
        repeat(len(order), eliminate, constant(matrix) * scale * scale[:, None])
    )
    is_redundant = is_redundant <= least
    rest = xp.where(is_redundant | is_redundant[:, None], np.eye(len(order), dtype=real()), matrix)
    return xp.where(is_redundant[:, None], 0, whiten(rest).matrix), is_redundant


def _own_whitener(population: Population, scaler: Array) -> tuple[Array, Array]:
    """The whitener of the model's last weighting matrix, and whether that matrix is regular."""
    settings = population.facts.settings
    if population.gram is not None:
        return whitener_of(population.gram)[0], xp.asarray(True)
    if population.weight is not None:
        root = root_of_weight(population.weight)
        is_regular = whiten(constant(population.weight)).is_regular
        return xp.where(root.is_regular, root.matrix, np.nan), is_regular
    if settings.is_efficient:
        return scaler, xp.asarray(True)
    share = settings.weighting.diagonal_share if population.share is None else population.share
    matrix = population.covariance
    shrunk = matrix + share * (xp.diag(diagonal(matrix)) - matrix)
    return whitener_of(shrunk)[0], xp.asarray(True)


def _directions(white: Array, noise: Array) -> tuple[Array, Array]:
    """Directions of the parameters, and how many times the slope along each exceeds its doubt.

    `white` holds the whitened slopes, and `noise` their deviations by group. The doubt is the slope
    that noise or rounding alone could give.
    """
    from scipy.special import stdtrit

    count, sizes = len(white), nonzero(lengths(white))[:, None]
    critical = float(stdtrit(len(noise) - 1, 1 - _FALSE_RANK / 2))
    noise = critical * xp.moveaxis(noise, 0, 1).reshape(count, -1) / sizes
    variances, vectors = xp.linalg.eigh(xp.nan_to_num(noise @ noise.T))
    doubts = abs(variances) + epsilon() * (1 + variances.max())
    root = vectors.T * xp.rsqrt(doubts)[:, None]
    padded = xp.concatenate([root @ (white / sizes), xp.zeros((count, count), real())], axis=1)
    rotation, strengths, _ = xp.linalg.svd(xp.nan_to_num(padded), full_matrices=False)
    return rotation.T @ root / sizes.T, strengths


def theory_of(population: Population) -> Theory:
    """The sandwich under the model's own weighting matrix."""
    slopes, turns = population.slopes, population.place.turns
    scaler, is_redundant = whitener_of(population.covariance)
    whitener, is_regular = _own_whitener(population, scaler)
    # Rank is best judged in the moments' own units, unless either matrix would lose a moment.
    is_regular &= ~is_redundant.any() & (population.penalty is None)
    judge = constant(xp.where(is_regular, scaler, whitener))
    pull, extra = population.penalty or (slopes[0, :0], slopes[:, :0])
    directions, strengths = _directions(
        constant(xp.concatenate([slopes @ judge.T, extra], axis=1)),
        constant(population.slope_noise) @ judge.T,
    )
    is_kept = (strengths > 1)[:, None]
    kept = xp.where(is_kept, directions / nonzero(strengths)[:, None], 0)
    flat = xp.where(is_kept, 0, directions)

    white = kept @ xp.concatenate([slopes @ whitener.T, extra], axis=1)
    parts = orthogonalize(white, white[0], abs(white), rank_tolerance())
    axes = parts.combinations @ kept
    bread = axes.T @ parts.basis[:, : len(whitener)] @ whitener
    bias = -axes.T @ (axes @ (extra @ pull))
    own, bias = (x if turns is None else turns.T @ x for x in (bread, bias))
    cov = own @ population.errors_cov @ own.T / population.n

    # A parameter is lost if flat directions would give most of its variance, were they only just
    # steep enough to count. Noise alone tilts them less than that towards any other parameter.
    lost, rest = (((x if turns is None else x @ constant(turns)) ** 2).sum(0) for x in (flat, kept))
    shares = lost / nonzero(lost + rest)
    is_lost = (shares > 1 / 2) | (shares > 0) & (shares == shares.max())
    is_lost |= (parts.dependent & is_kept[:, 0]).any()
    return Theory((cov + cov.T) / 2, is_lost, is_redundant, whitener, bread, axes, bias)


def valid_cov(theory: Theory) -> Array:
    """A parameter that is not identified has an infinite variance, and no covariances."""
    is_lost, unit = theory.is_unidentified, np.eye(theory.cov.shape[-1], dtype=bool)
    absent = np.where(unit, np.inf, np.nan).astype(real())
    return xp.where(is_lost[..., None] | is_lost[..., None, :], absent, theory.cov)


def errors_alone(population: Population) -> Array:
    """Each coordinate's standard error under the optimal weight, if the others were known."""
    white = population.slopes @ whitener_of(population.covariance)[0].T
    return 1 / (population.n**0.5 * lengths(white))


def wald_power(distance: Array, df: int, size: float) -> Array:
    """The tail of a noncentral chi-squared, which is a Poisson mixture of central ones."""
    from scipy.special import chdtr, chdtri, gammaln

    critical = chdtri(df, size)
    terms = np.arange(int(critical) + 60)  # later ones have no mass below the critical value
    half = xp.clip(distance / 2, epsilon(2), 1 / epsilon())[..., None]
    chances = xp.exp(terms * xp.log(half) - half - gammaln(terms + 1))
    return 1 - chances @ chdtr(df + 2 * terms, critical)
