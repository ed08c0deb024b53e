"""How strong a linear model's instruments are, in the F forms of ivreg2."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jgmm.evaluators.terms import Columns, LinearResidual, scaled
from jgmm.execution.driver import diagonal, xp
from jgmm.execution.precision import epsilon, real, rounding_margin
from jgmm.execution.pytrees import pytree
from jgmm.numerics.linalg import inverse, orthogonalize, whiten
from jgmm.numerics.spectra import least_direction
from jgmm.problems.rows import RowProblem


@pytree
class WeakInstruments:
    """Each is an F statistic, with the small-sample correction. Small ones mean weak instruments.

    - `cragg_donald` (1993) takes the errors to be homoskedastic, as Stock and Yogo's tables do.
    - `kleibergen_paap` (2006) is its counterpart under the fit's covariance.
    - `effective_f` (Montiel Olea and Pflueger 2013) is NaN unless one regressor is endogenous.
    - `sanderson_windmeijer` (2016) is a dict: each regressor's F, given the other endogenous ones.
    """

    cragg_donald: Any
    kleibergen_paap: Any
    effective_f: Any
    sanderson_windmeijer: dict[str, Any]


def measured(problem: RowProblem) -> WeakInstruments:
    problem = problem.prelude.done(problem) if problem.prelude else problem
    problem = problem if problem.settings.se_covariance is None else problem.for_errors()
    function, sample = cast(LinearResidual, problem.terms.function), problem.sample.normalized()
    x = function.x.stacked(problem.data)[np.array(function.endogenous)]
    z = cast(Columns, problem.terms.instruments).stacked(problem.data)
    n = sample.n
    shares = sample.multipliers
    order = np.argsort(np.isin(range(len(z)), function.excluded), kind="stable")
    spec = problem.settings.covariance._for_moments(order.tolist())
    excluded = len(function.excluded)
    basis, mix = z[order], xp.eye(len(z), dtype=real())
    for _ in range(2):  # Cholesky's factor is as good as QR's once it is applied twice
        root = whiten(scaled(basis, shares) @ basis.T / n).matrix
        mix, basis = root @ mix, root @ basis
    coordinates = scaled(x, shares) @ basis.T / n
    residuals, own = x - coordinates @ basis, coordinates[:, -excluded:]

    def cov_of(mixture: Array) -> Array:
        """Give the covariance of the excluded coefficients, for a mixture of the regressors."""
        matrix = spec._of_regression(basis, mixture @ residuals, sample, inverse(mix))
        return sample.correction(len(z)) * matrix[-excluded:, -excluded:] / n

    def wald(mixture: Array, others: Array | None = None) -> Array:
        """Less the part that those `others` could explain."""
        whitening = whiten(cov_of(mixture))
        white = whitening.matrix @ (mixture @ own)
        if others is not None:
            sizes = xp.ones((len(others), 1), real()) * (
                abs(root) @ abs(own) @ abs(whitening.matrix).T
            ).max(axis=0)
            found = orthogonalize(
                others @ own @ whitening.matrix.T, white, sizes, rounding_margin()
            )
            white = white - found.coordinates @ found.basis
        return xp.where(whitening.is_regular, white @ white, np.nan)

    def given_the_others(place: int) -> Array:
        """The residual of its 2SLS regression on them is the combination that is tested."""
        mixture = inverse(own @ own.T)[place]
        return wald(mixture / mixture[place]) / (excluded - len(x) + 1)

    unexplained = scaled(residuals, shares) @ residuals.T / n
    root = whiten(own @ own.T + unexplained).matrix
    share, least = least_direction(root @ own @ own.T @ root.T)
    others = (xp.eye(len(x), dtype=real()) - least * least[:, None]) @ root
    found = (
        (sample.size - sample.lost.total - len(z)) * share / (1 - share) / excluded,
        wald(least @ root, others) / excluded,
        (own**2).sum() / diagonal(cov_of(xp.ones(1, real()))).sum()
        if len(x) == 1
        else np.nan * share,
        {
            problem.space.layout.names[each]: given_the_others(at)
            for at, each in enumerate(function.endogenous)
        },
    )
    # A regressor that is itself an instrument, under another name, is not known to a trace.
    is_exact = (diagonal(unexplained) <= epsilon() * (coordinates**2).sum(axis=1)).any()
    return weak_instruments_of(jax.tree.map(lambda each: xp.where(is_exact, np.nan, each), found))


def weak_instruments_of(fields: Sequence[Any]) -> WeakInstruments:
    names = (each.name for each in dataclasses.fields(cast(Any, WeakInstruments)))
    return WeakInstruments(**dict(zip(names, fields, strict=True)))
