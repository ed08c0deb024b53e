"""A compiled fit's shortcut for moments that are a part in the data plus one in the parameters."""

import dataclasses
from typing import TYPE_CHECKING

import jax
from jax import Array

from jgmm.covariance.covariance import Covariance, LongRun
from jgmm.evaluators.staged import DataFunction
from jgmm.evaluators.terms import OFFSET, SCALE, Terms
from jgmm.execution.derivatives import Point
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.rewrites.separating import separated
from jgmm.execution.state import is_tracing
from jgmm.execution.switches import is_on

if TYPE_CHECKING:
    from jgmm.problems.rows import RowProblem


def _parts(terms: Terms) -> list[Terms]:
    """Those of the data and of the parameters, if there are such parts."""
    function = terms.function
    if not isinstance(function, DataFunction) or function.is_whole or terms.instruments is not None:
        return []
    parts = (
        dataclasses.replace(function, staged=x)
        for x in separated(function.staged, len(function.columns))
    )
    return [dataclasses.replace(terms, function=each) for each in parts]


@pytree
class DataPart:
    """What one pass over the rows has given. It holds until the rows or their weights change."""

    means: Array
    long_run: LongRun | None  # S, if it is centred, since the parameters' part then cancels
    covariance: Covariance = static()  # which gave that


def data_part(problem: "RowProblem") -> DataPart | None:
    """For a problem in blocks. The host would have to compile the parts, so it goes without."""
    is_altered = SCALE in problem.data or OFFSET in problem.data
    if is_altered or not (is_tracing() and problem.may_separate and is_on("separation")):
        return None
    if not (parts := _parts(problem.terms)):
        return None
    own, theta = problem.replace(terms=parts[0], shift=None), problem.space.start
    means, covariance = own.moments(theta), problem.settings.covariance
    is_constant = getattr(covariance, "center", False) and problem.stage_steps is None
    long_run = own.own_covariance(theta, means) if is_constant else None
    return DataPart(means=means, long_run=long_run, covariance=covariance)


def totals(problem: "RowProblem", point: Point, has_slopes: bool) -> Array:
    """g before any shift, and under it any slopes."""
    if problem.data_part is None or not (is_tracing() and (parts := _parts(problem.terms))):
        return problem.mean(Terms.totals, point, has_slopes=has_slopes)
    any_row = jax.tree.map(lambda column: column[:1], problem.data)
    return parts[1].totals(point, any_row, None, has_slopes).at[0].add(problem.data_part.means)
