"""Conditional means and variances by regression on a basis. Rows are on the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jgmm.numerics.floats import epsilon
from jgmm.numerics.linalg import lengths, orthogonalize

_SCORING_STEPS = 40


class Span(NamedTuple):
    functions: Array  # orthonormal under the shares, or zero
    shares: Array

    def coordinates(self, targets: Array) -> Array:
        return (targets * self.shares) @ self.functions.T

    def fitted(self, targets: Array) -> Array:
        return self.coordinates(targets) @ self.functions


def span(basis: Array, shares: Array) -> Span:
    weighted = basis * jnp.sqrt(shares)
    orthogonal = orthogonalize(weighted, weighted[0], jnp.abs(weighted), epsilon(0.6))
    return Span(orthogonal.combinations @ basis, shares)


def conditional_whitener(residuals: Array, space: Span) -> Array:
    """For each row, a triangular C with C'C = Sigma(x)^-1, which is thus positive definite.

    Each residual is regressed on the earlier ones, with coefficients that vary with x. What is left
    has a variance whose logarithm is linear in the basis.
    """
    count, n = residuals.shape
    rows = []
    for index, residual in enumerate(residuals):
        row = jnp.zeros_like(residuals).at[index].set(1)
        if index:
            regressors = (residuals[:index, None] * space.functions).reshape(-1, n)
            weighted = regressors * jnp.sqrt(space.shares)
            found = orthogonalize(
                weighted, residual * jnp.sqrt(space.shares), jnp.abs(weighted), epsilon(0.6)
            )
            coefficients = (found.coordinates @ found.combinations).reshape(index, -1)
            row = row.at[:index].set(-coefficients @ space.functions)
        rows.append(row * lax.rsqrt(_variance(jnp.sum(row * residuals, axis=0) ** 2, space)))
    return jnp.stack(rows).reshape(count, count, n)


def _variance(squares: Array, space: Span) -> Array:
    """A gamma regression with the log link, by Fisher scoring in steps of bounded length."""

    def improve(logarithm: Array, _: None) -> tuple[Array, None]:
        step = space.coordinates(squares * jnp.exp(-logarithm) - 1)
        return logarithm + 0.7 * (step / jnp.maximum(lengths(step), 1)) @ space.functions, None

    first = jnp.full_like(squares, jnp.log(squares @ space.shares))
    return jnp.exp(lax.scan(improve, first, None, _SCORING_STEPS)[0])
