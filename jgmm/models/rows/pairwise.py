"""Moments that are averaged over the rows that have them.

A term that exists is multiplied by n over its moment's count, and any other is zero. The plain mean
of those is the moment, and every covariance of them allows for the gaps.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jgmm.core.problem import rows_of
from jgmm.core.steps import origin
from jgmm.covariance.covariance import traits_of
from jgmm.errors import InputError, NotApplicableError, quoted
from jgmm.evaluators.terms import SCALE, Columns, Terms
from jgmm.execution.driver import hosting
from jgmm.execution.precision import real
from jgmm.fitting.posed import Posed
from jgmm.inputs.data.gaps import fillings, hides_gaps
from jgmm.numerics.arrays import EitherArray
from jgmm.problems.rows import RowProblem

_FILLED = "\0instruments"
_MOST_COUNTS = 20  # in a summary, which is about four lines


def scales_of(exists: np.ndarray, weights: EitherArray | None, names: Sequence[str]) -> np.ndarray:
    """`exists` has a row for each moment."""
    if not (shares := np.average(exists, axis=1, weights=weights)).all():
        raise InputError(
            f"{quoted(np.array(names)[shares == 0])} is missing in every row. Take it out or, if "
            "the function averages a column that has missing values, use nanmean."
        )
    return (exists / shares[:, None]).astype(real())


def count_detail(counts: Sequence[int], names: Sequence[str]) -> tuple[str, str]:
    each = (f"{name}: {count:,}" for name, count in zip(names, counts, strict=True))
    span = f", from {min(counts):,} to {max(counts):,} rows" * (len(names) > _MOST_COUNTS)
    return "Rows by moment", quoted(each, most=_MOST_COUNTS, marks=False) + span


def _parts(problem: RowProblem) -> tuple[Any, Any]:
    problem = problem.with_blocks()
    point, terms = problem.point(origin(problem.space)), problem.terms
    own = problem.rows.map(Terms.own, terms, point)
    return own, terms.instruments and problem.rows.map(Terms.instruments_of, terms, point)


@hosting()
def with_gaps(posed: Posed) -> Posed:
    problem = rows_of(posed.problem)
    if (
        problem.prelude
        or problem.is_likelihood
        or any(traits_of(x).is_homoskedastic for x in problem.settings.covariances)
    ):
        raise NotApplicableError(
            'missing="pairwise" cannot be combined with a score, optimal instruments or '
            'Homoskedastic(), which need complete rows. Use missing="drop".'
        )
    (own, instruments), names = _parts(problem), problem.names
    # What is NaN also with the gaps filled has another cause, and stays to be reported.
    filled = list(zip(*(_parts(problem.with_data(x)) for x in fillings(problem.data)), strict=True))
    lacks = np.isnan(own) & ~np.isnan(filled[0]).all(axis=0)
    pairs = zip((own, instruments), filled, strict=True)
    if any(terms is not None and hides_gaps(terms, tried).any() for terms, tried in pairs):
        posed = posed.noting(
            "Some moment depends on a missing value but is not NaN, as happens in a comparison "
            "such as x > 0. That row then counts as if the value were known. Add 0 * x to the "
            "moment, so that it is NaN wherever x is missing."
        )
    if instruments is None:
        exists = ~lacks
        added = {SCALE: scales_of(exists, problem.sample.weights, names).T}
    else:
        if instruments.ndim == 2:  # each meets every residual
            is_own = np.eye(len(own), dtype=bool)[:, None, :, None]
            instruments = np.where(is_own, instruments[:, None], 0).reshape(len(names), *own.shape)
            exists = ~(
                np.isnan(instruments).any(axis=1) | lacks.repeat(len(names) // len(own), axis=0)
            )
        else:
            exists = ~(np.isnan(instruments) | (instruments != 0) & lacks).any(axis=1)
        matrix = (
            np.nan_to_num(instruments) * scales_of(exists, problem.sample.weights, names)[:, None]
        )
        added = {SCALE: (~lacks).T.astype(real()), _FILLED: np.moveaxis(matrix, -1, 0).copy()}
        problem = problem.with_terms(instruments=Columns(names=(_FILLED,), keeps_shape=True))
    counts = (
        exists & (True if problem.sample.weights is None else problem.sample.weights > 0)
    ).sum(axis=1)
    posed = posed._replace(problem=problem.replace(data={**problem.data, **added}))
    return posed.detailing(count_detail(counts, names))
