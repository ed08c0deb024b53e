"""The weight that inverts S after its correlations have been shrunk towards zero."""

import dataclasses
from numbers import Real

from jax import Array

from jgmm.core.problem import Problem
from jgmm.core.weightings.weighting import Weighting
from jgmm.errors import InputError, NotApplicableError, suggests_options
from jgmm.execution import journal
from jgmm.execution.driver import xp
from jgmm.numerics.linalg import Whitening, nonzero, whiten


@suggests_options
@dataclasses.dataclass(frozen=True)
class Shrunk:
    """A `weighting` for many moments: W is the inverse of (1 - share) S + share diag(S).

    A `share` of 0 gives the optimal weight, and 1 the diagonal one. None estimates it from the
    rows, clusters or simulated samples (Schafer and Strimmer 2005). There may be more moments than
    rows. The standard errors are the sandwich with S itself.
    Example: `jgmm.GMM(moment, start, weighting=jgmm.Shrunk())`.
    """

    share: float | None = None

    def __post_init__(self) -> None:
        share: object = self.share
        if share is not None and not (isinstance(share, Real) and 0 <= float(share) <= 1):
            raise InputError(f"share must be None or a number from 0 to 1, not {share!r}.")


@dataclasses.dataclass(frozen=True)
class Shrinkage(Weighting):
    """What `Shrunk` stands for."""

    share: float | None

    regularizes = True

    @property
    def name(self) -> str:
        return "shrunk by " + ("an estimated share" if self.share is None else repr(self.share))

    @property
    def diagonal_share(self) -> float | None:
        return self.share

    @property
    def estimates_share(self) -> bool:
        return self.share is None

    def check_problem(self, problem: Problem) -> None:
        if self.share is None and not (problem.has_terms or problem.is_root):
            raise NotApplicableError(
                "Shrunk() estimates how far to shrink from observations or simulated samples, and "
                "this covariance comes from neither. Give the share, as in jgmm.Shrunk(0.5)."
            )

    def whitening(self, problem: Problem, matrix: Array, theta: Array) -> Whitening:
        share: Array | float | None = self.share
        if share is None:  # without terms the estimate is a root, which any weight gives
            share = _share_at(problem, theta) if problem.has_terms else 1.0
        return whiten((1 - share) * matrix + share * xp.diag(xp.diagonal(matrix)))


def _share_at(problem: Problem, theta: Array) -> Array:
    def shrinkage_share(theta: Array) -> Array:
        return estimated_share(*problem.independent_terms(theta))

    return journal.watched(shrinkage_share, 0)(theta)


def estimated_share(terms: Array, counts: Array) -> Array:
    """sum Var(r_ij) / sum r_ij^2 over the correlations r_ij of distinct moments, and at most 1.

    `terms` has a column for each independent term, which is in the sample `counts` times. With x
    the standardised terms, r_ij is the mean of x_i x_j, whose scatter gives Var(r_ij).
    """
    size = counts.sum()
    shares, terms = counts / size, xp.where(counts > 0, terms, 0)
    terms = terms - (terms @ shares)[:, None]
    terms = terms * xp.rsqrt(nonzero(terms**2 @ shares))[:, None]
    correlations, squares = (terms * shares) @ terms.T, terms**2
    signal = ((correlations - xp.diag(xp.diagonal(correlations))) ** 2).sum()
    products = (squares.sum(axis=0) ** 2 - (squares**2).sum(axis=0)) @ shares
    return xp.clip((products - signal) / (size - 1) / nonzero(signal), 0, 1)
