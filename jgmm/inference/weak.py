"""Tests that keep their size when the tested parameters are weakly identified.

S is the continuously updated criterion under the null (Stock and Wright 2000). K is the part of it
that lies along the slopes, once those are made independent of g (Kleibergen 2005). The other
parameters are concentrated out, and must themselves be well identified.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.core.methods.cue import CUE
from jgmm.core.sampling import linearize
from jgmm.core.search import search
from jgmm.core.variances.variance import Variance
from jgmm.core.weightings.weighting import Weighting
from jgmm.execution.driver import each, xp
from jgmm.execution.precision import rank_tolerance
from jgmm.inputs.space import ParameterSpace
from jgmm.numerics.linalg import orthogonalize, whiten
from jgmm.problems.base import ModelProblem
from jgmm.solvers.criterion import sum_of_squares
from jgmm.status import Status


class UnderNull(NamedTuple):
    statistic: Array
    values: Array
    status: Array


def _under_null(problem: ModelProblem, null: ParameterSpace, test: str) -> UnderNull:
    values, status = null.full(null.start), xp.int32(Status.CONVERGED)
    if null.count:
        updating = problem.with_settings(method=CUE(), weighting=Weighting(), se=Variance())
        found = search(updating.under(null).replace(is_likelihood=False))
        values, status = null.full(found.last.theta), found.status
    theta = problem.space.free_in(values)
    moments, slopes = linearize(problem, theta) if test == "k" else (problem.moments(theta), None)
    long_run = problem.covariance(theta, moments)
    whitening = whiten(long_run.matrix)
    residual = whitening.matrix @ moments
    if slopes is not None:
        shared = problem.shared_slopes(theta, residual @ whitening.matrix, long_run.bandwidth)
        local = sum_of_squares(moments, slopes - shared, whitening.matrix)
        residual = orthogonalize(local.slopes, residual, local.sizes, rank_tolerance()).coordinates
    status = xp.where(whitening.is_regular, status, Status.SINGULAR_COVARIANCE)
    status = xp.where(xp.isfinite(moments.sum()), status, Status.NON_FINITE)
    statistic = xp.where(status == Status.CONVERGED, problem.n * residual @ residual, np.nan)
    return UnderNull(statistic, values, status)


def at_points(problem: ModelProblem, null: ParameterSpace, points: Any, test: str) -> UnderNull:
    """`points` has one row of all parameters' values for each null hypothesis."""
    prepared = problem.prepared()

    def one(values: Array) -> UnderNull:
        return _under_null(prepared, null.with_values(values), test)

    if len(points) == 1:
        return jax.tree.map(lambda each: each[None], one(points[0]))
    return each(one, points)
