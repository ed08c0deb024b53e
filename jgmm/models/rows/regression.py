"""Conditional means and variances by regression on a basis. Rows are on the last axis."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jgmm.execution.driver import repeat, xp
from jgmm.execution.precision import epsilon, real
from jgmm.numerics.linalg import lengths, orthogonalize

# All are judgements.
_SCORING_STEPS = 40  # a fixed number, so that the variance has a derivative
_DAMPING = 0.7  # of each scoring step, since a full one can overshoot
_DEPENDENT_POWER = 0.6  # a function of the basis that adds less than this is left out


class Span(NamedTuple):
    functions: Array  # orthonormal under the shares, or zero
    shares: Array

    def coordinates(self, targets: Array) -> Array:
        return (targets * self.shares) @ self.functions.T

    def fitted(self, targets: Array) -> Array:
        return self.coordinates(targets) @ self.functions


def span(basis: Array, shares: Array) -> Span:
    weighted = basis * xp.sqrt(shares)
    orthogonal = orthogonalize(weighted, weighted[0], abs(weighted), epsilon(_DEPENDENT_POWER))
    return Span(orthogonal.combinations @ basis, shares)


def conditional_whitener(residuals: Array, space: Span) -> Array:
    """For each row, a triangular C with C'C = Sigma(x)^-1, which is thus positive definite.

    Each residual is regressed on the earlier ones, with coefficients that vary with x. What is left
    has a variance whose logarithm is linear in the basis.
    """
    count, n = residuals.shape
    rows = []
    for index, residual in enumerate(residuals):
        row = xp.zeros_like(residuals) + (np.arange(count) == index)[:, None]
        if index:
            regressors = (residuals[:index, None] * space.functions).reshape(-1, n)
            weighted = regressors * xp.sqrt(space.shares)
            found = orthogonalize(
                weighted, residual * xp.sqrt(space.shares), abs(weighted), epsilon(_DEPENDENT_POWER)
            )
            coefficients = (found.coordinates @ found.combinations).reshape(index, -1)
            row = xp.concatenate([-coefficients @ space.functions, row[index:]])
        rows.append(row * xp.rsqrt(_variance((row * residuals).sum(axis=0) ** 2, space)))
    return xp.stack(rows).reshape(count, count, n)


def whiten_rows(sigma: Array) -> Array:
    """The same from each row's own Sigma, by elimination. It is NaN unless that is positive."""
    count = len(sigma)
    rows = xp.zeros_like(sigma) + np.eye(count, dtype=real())[..., None]
    for index in range(count - 1):
        shares = (
            (np.arange(count) > index)[:, None, None] * sigma[:, index, None] / sigma[index, index]
        )
        sigma, rows = sigma - shares * sigma[index], rows - shares * rows[index]
    return rows * xp.rsqrt(xp.diagonal(sigma).T)[:, None]


def _variance(squares: Array, space: Span) -> Array:
    """A gamma regression with the log link, by Fisher scoring in steps of bounded length."""

    def improve(_: Array, logarithm: Array) -> Array:
        step = space.coordinates(squares * xp.exp(-logarithm) - 1)
        return logarithm + _DAMPING * (step / xp.maximum(lengths(step), 1)) @ space.functions

    first = xp.full_like(squares, xp.log(squares @ space.shares))
    return xp.exp(repeat(_SCORING_STEPS, improve, first))
