"""How the estimates depend on each moment, from G, W and S alone."""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.core.views.penalized import widened

_RANK_TOLERANCE = 1e-10  # the least singular value of a balanced G; a judgement
LEAST_CONDITIONING = 1e-14  # of an S that is inverted: some fifty times float64's rounding


class Identification(NamedTuple):
    singular_values: np.ndarray | Array
    weakest_direction: np.ndarray | Array


def bread(
    jacobian: np.ndarray | Array,
    whitener: np.ndarray | Array,
    penalty_slopes: np.ndarray | None = None,
) -> np.ndarray:
    """(G'WG + R'R / n)^-1 G'W, with R that of any penalty, or infinities if it does not exist."""
    if penalty_slopes is not None:
        wide = widened(cast(Array, whitener), penalty_slopes.shape[1])
        return bread(np.vstack([jacobian, penalty_slopes.T]), wide)[:, : len(jacobian)]
    whitened = whitener @ jacobian
    order = np.argsort(-np.abs(whitened).max(axis=1))  # Householder QR wants large rows first
    rows = np.abs(whitener) @ np.abs(jacobian / _lengths(jacobian)).max(axis=1)
    balanced = whitened / np.where(rows > 0, rows, 1)[:, None]
    values = np.linalg.svd(balanced / _lengths(balanced), compute_uv=False)
    if len(values) < jacobian.shape[1] or values[-1] <= _RANK_TOLERANCE:
        return np.full(jacobian.shape[::-1], np.inf)
    basis, triangle = np.linalg.qr(whitened[order])
    return np.linalg.solve(triangle, basis.T @ whitener[order])


def _lengths(matrix: np.ndarray | Array) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1)


def _whitener_of(covariance: np.ndarray | Array) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(covariance))


def error_ratios(outcome: Outcome, is_efficient: bool) -> np.ndarray:
    """Each standard error without each moment, over that with all.

    An optimal weight is made optimal again; any other loses that moment's row and column.
    """
    jacobian, count = outcome.slopes.T, len(outcome.moments)

    def errors(kept: np.ndarray | Array) -> np.ndarray:
        block = np.ix_(kept, kept)
        whitener = (
            _whitener_of(outcome.moment_cov[block]) if is_efficient else outcome.whitener[:, kept]
        )
        is_enough = len(kept) >= jacobian.shape[1] or outcome.penalty_slopes is not None
        mapping = bread(jacobian[kept], whitener, outcome.penalty_slopes) if is_enough else np.inf
        if not np.isfinite(mapping).all():
            return np.full(len(outcome.cov), np.inf)
        mapping = mapping if outcome.turns is None else outcome.turns.T @ mapping
        if outcome.loadings is not None:
            return abs(mapping) @ np.sqrt(outcome.errors_cov[block].diagonal())
        return np.sqrt(np.sum(mapping @ outcome.errors_cov[block] * mapping, axis=1))

    everything = np.arange(count)
    without = np.column_stack([errors(np.delete(everything, index)) for index in everything])
    with np.errstate(all="ignore"):
        return without / errors(everything)[:, None]


def identification(outcome: Outcome) -> Identification:
    """Judge identification from G, whitened by S (or scaled, if singular), with unit columns."""
    jacobian = outcome.slopes.T
    if outcome.conditioning > LEAST_CONDITIONING:
        scaled = _whitener_of(outcome.moment_cov) @ jacobian
    else:
        scaled = jacobian / _lengths((jacobian / _lengths(jacobian)).T)[:, None]
    if outcome.penalty_slopes is not None:
        scaled = np.vstack([scaled, outcome.penalty_slopes.T])
    _, values, directions = np.linalg.svd(scaled / _lengths(scaled), full_matrices=False)
    weakest = directions[-1]
    return Identification(values, weakest * np.sign(weakest[np.abs(weakest).argmax()]))
