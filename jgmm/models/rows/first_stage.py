"""The F statistics of the excluded instruments."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.models.rows.products import LinearProblem
from jgmm.numerics.compilation import compiled
from jgmm.numerics.linalg import whiten
from jgmm.results.summaries import FirstStage


def first_stage(x: Sequence[str], z: Sequence[str], problem: LinearProblem) -> FirstStage | None:
    def columns(names: Sequence[str]) -> list[np.ndarray]:
        arrays = [np.asarray(problem.data[name]).reshape(problem.sample.rows, -1) for name in names]
        return [column for array in arrays for column in array.T]

    # By value, since a regressor and its own instrument may sit in two matrix columns.
    same = np.array(
        [[a[0] == b[0] and np.array_equal(a, b) for b in columns(z)] for a in columns(x)]
    )
    endogenous, excluded = np.flatnonzero(~same.any(axis=1)), np.flatnonzero(~same.any(axis=0))
    if not len(endogenous) or not len(excluded):
        return None
    if problem.settings.se_covariance is not None:
        problem = problem.for_errors()
    statistics = np.asarray(_statistics(problem, endogenous, excluded)).tolist()
    sample = problem.sample
    residual_df = int(sample.groups - 1 if sample.clusters else sample.size - len(problem.names))
    names = [problem.space.layout.names[index] for index in endogenous]
    return FirstStage(names, statistics, len(excluded), residual_df)


@compiled
def _statistics(problem: Any, endogenous: Any, excluded: Any) -> Array:
    problem = problem.prepared()
    whitener, instruments = problem.natural_whitener(), problem.block_instruments(problem.data)
    count = len(problem.names)
    selection = (jnp.eye(count) if problem.basis is None else problem.basis.mix.T)[excluded]
    mapping = selection @ whitener.T @ whitener

    def statistic(index: Array) -> Array:
        cross = problem.crosses[1 + index]
        residuals = (
            problem.variables(problem.data)[1 + index] - (whitener @ cross) @ whitener @ instruments
        )
        regression = problem.with_column("residual", residuals)
        matrix = regression.covariance(problem.space.start, 0 * cross).matrix
        whitening = whiten(
            mapping @ matrix @ mapping.T * problem.sample.correction(count) / problem.n
        )
        wald = jnp.sum((whitening.matrix @ mapping @ cross) ** 2)
        return jnp.where(whitening.is_regular, wald / len(excluded), jnp.nan)

    return lax.map(statistic, endogenous)
