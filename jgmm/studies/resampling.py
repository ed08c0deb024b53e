"""One bootstrap replication of a fitted problem."""

import dataclasses
import functools
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.covariance.covariance import Covariance
from jgmm.covariance.sample import moving_blocks
from jgmm.errors import InputError, NotApplicableError, check_count
from jgmm.estimation.matching_problems import DistanceProblem, SimulatedProblem
from jgmm.estimation.outcome import Outcome
from jgmm.estimation.problem import Problem
from jgmm.estimation.row_problems import RowProblem
from jgmm.evaluators.matching.observed import ObservedData
from jgmm.evaluators.matching.shocks import require_renewable
from jgmm.execution.compilation import evaluation
from jgmm.execution.driver import each, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced, pytree, static
from jgmm.inputs.columns import library_of
from jgmm.inputs.keys import stream
from jgmm.inputs.matrices import root_of
from jgmm.models.panels.terms import PanelTerms

_MEANINGS = {
    "rows": "rows",
    "units": "whole units",
    "clusters": "whole clusters",
    "blocks": "moving blocks of {length} rows",
    "normal": "values from a normal distribution around the fitted moments",
    "simulated": "new data and new shocks from the fitted model, which measures all sampling error",
    "shocks": "new shocks on the same data, which measures simulation noise only",
}
_WHOLE = 1e-9  # so that the rounding in 1 / ratio adds no sample


@pytree
class Scheme:
    unit: str = static()
    length: Any = 1  # of a block, or the number of clusters

    def __str__(self) -> str:
        return _MEANINGS[self.unit].format(length=self.length)


def choose_scheme(
    problem: Problem, outcome: Outcome, resample: str, block_length: int | None
) -> Scheme:
    is_serial = isinstance(problem, RowProblem) and problem.settings.is_serial
    if block_length is not None and not is_serial:
        raise InputError(
            "block_length goes with the HAC covariance of GMM, IV or LinearIV. Leave it out."
        )
    if isinstance(problem, SimulatedProblem):
        require_renewable(problem.shocks.make is None)
        return Scheme(unit="shocks" if resample == "shocks" else "simulated")
    if resample == "shocks":
        raise NotApplicableError('Only an SMM fit has shocks. Use resample="data".')
    if isinstance(problem, DistanceProblem):
        if problem.observed.cov is None:
            raise NotApplicableError(
                "This bootstrap draws values from their covariance. Fit with cov."
            )
        return Scheme(unit="normal")
    return _of_rows(cast(RowProblem, problem), outcome, block_length)


def _of_rows(problem: RowProblem, outcome: Outcome, block_length: int | None) -> Scheme:
    clusters, settings, rows = _clusters(problem), problem.settings, problem.sample.rows
    kinds = {each for each in settings.covariances if each._groupings}
    if (
        len(clusters) > 1
        or (clusters and settings.is_serial)
        or (len(kinds) > 1 and not _is_nested(*problem.sample.clusters, *clusters))
    ):
        raise NotApplicableError(
            "No resample keeps two kinds of dependence, such as two-way clusters. Fit with one "
            "Cluster column, or with HAC alone."
        )
    if clusters:
        count = clusters[0].max() + 1
        return Scheme(unit="clusters", length=count if is_traced(count) else int(count))
    if not settings.is_serial:
        return Scheme(unit="units" if isinstance(problem.terms, PanelTerms) else "rows")
    if block_length is None:
        # Blocks this long keep as much dependence as the kernel counts.
        library = library_of(bandwidth := outcome.bandwidths[1])
        reach = library.minimum(library.nan_to_num(bandwidth), rows / 4)
        length = library.ceil(library.maximum(rows ** (1 / 3), reach)).astype(np.int32)
        if is_traced(length):
            return Scheme(unit="blocks", length=length)
        block_length = int(length)
    if check_count("block_length", block_length) > rows // 2:
        raise InputError(
            f"block_length={block_length} is over half of the {rows} rows. Shorten it."
        )
    return Scheme(unit="blocks", length=block_length)


def _clusters(problem: RowProblem) -> tuple[Any, ...]:
    return problem.sample.se_clusters or problem.sample.clusters


def _is_nested(*codes: np.ndarray) -> bool:
    return not is_traced(codes) and len(np.unique(np.stack(codes), axis=1).T) == codes[0].max() + 1


def resampled(scheme: Scheme, problem: Problem, outcome: Outcome, key: Array) -> Problem:
    """`key` is the replication's own. The fit starts from the estimate."""
    problem = problem.replace(space=problem.space.with_values(outcome.values))
    if isinstance(problem, SimulatedProblem):
        if scheme.unit == "shocks":
            return problem.replace(key=key)
        return problem.replace(key=key, observed=_simulated(problem, outcome.values, key))
    random = stream(key, "data", 0)
    if isinstance(problem, DistanceProblem):
        root = root_of(problem.observed.cov, "cov")
        values = (
            outcome.target
            - outcome.moments
            + jax.random.normal(random, (len(root),), real()) @ root
        )
        return problem.replace(observed=dataclasses.replace(problem.observed, values=values))
    rows = cast(RowProblem, problem)
    if not rows.is_just_identified:  # so that the model is true in the resampled world
        rows = rows.replace(shift=outcome.moments)
    if scheme.unit == "blocks":
        return rows.with_rows(_blocks(random, scheme.length, rows=rows.sample.rows))
    count = scheme.length if scheme.unit == "clusters" else rows.sample.rows
    frequency = _frequencies(random, count, most=rows.sample.rows if is_traced(count) else count)
    return rows.with_sample(
        frequency=frequency[_clusters(rows)[0]] if scheme.unit == "clusters" else frequency
    )


@evaluation
def _blocks(key: Array, length: Any, rows: int) -> Array:
    return moving_blocks(key, rows, length)


@evaluation
def _frequencies(key: Array, count: Any, most: int) -> Array:
    """How often `count` draws from as many choose each. A longer draw begins with a shorter one."""
    return (
        jnp.zeros(most)
        .at[jax.random.randint(key, (most,), 0, count)]
        .add(1.0 * (np.arange(most) < count))
    )


@pytree
class _Retargeted:
    """New statistics, with the Omega of the original data."""

    values: Array
    original: Any

    def statistics(self) -> Array:
        return self.values

    def omega(self, covariance: Covariance, key: Any) -> Any:
        return self.original.omega(covariance, key)

    def for_errors(self) -> "_Retargeted":
        return _Retargeted(values=self.values, original=self.original.for_errors())


def _simulated(problem: SimulatedProblem, values: Array, key: Array) -> Any:
    sample = functools.partial(problem.new_sample, values, key)
    observed = problem.observed
    if isinstance(observed, ObservedData) and observed.matches(problem.simulator.columns):
        return observed.with_columns(sample(0)[1])
    # Samples of another length are combined into statistics with the data's variance.
    ratio = problem.plan.length_ratio
    count = math.ceil(1 / ratio - _WHOLE)
    found = each(lambda index: sample(index)[0], xp.arange(count + 2))
    spread = math.sqrt(max(ratio - 1 / count, 0) / 2) * (found[-1] - found[-2])
    return _Retargeted(values=found[:count].mean(axis=0) + spread, original=observed)
