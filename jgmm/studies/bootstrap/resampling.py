"""One bootstrap replication of a fitted problem."""

import functools
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.covariance.covariance import Covariance, Custom, groupings_of, traits_of
from jgmm.covariance.hac import Timeline
from jgmm.covariance.sample import moving_blocks
from jgmm.errors import InputError, NotApplicableError, check_count
from jgmm.evaluators.matching.observed import ObservedData
from jgmm.evaluators.matching.shocks import require_renewable
from jgmm.execution.compilation import evaluation
from jgmm.execution.driver import counted, each, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced, pytree, static
from jgmm.inputs.data.columns import library_of
from jgmm.inputs.keys import stream
from jgmm.inputs.matrices import root_of
from jgmm.models.panels.terms import PanelTerms
from jgmm.problems.base import ModelProblem
from jgmm.problems.matching import DistanceProblem, MatchingProblem, SimulatedProblem
from jgmm.problems.rows import RowProblem
from jgmm.studies.bootstrap.row_resampling import Draw, applied, needs_rows

_MEANINGS = {
    "rows": "rows",
    "units": "whole units",
    "clusters": "whole clusters",
    "blocks": "moving blocks of {length} rows",
    "periods": "moving blocks of {length} periods",
    "wild rows": "a random sign for each row",
    "wild clusters": "a random sign for each cluster",
    "statistics": (
        "statistics from a normal distribution around the fitted ones, with the covariance of g"
    ),
    "normal": "values from a normal distribution around the fitted moments",
    "simulated": "new data and new shocks from the fitted model, which measures all sampling error",
    "shocks": "new shocks on the same data, which measures simulation noise only",
}
_WHOLE = 1e-9  # so that the rounding in 1 / ratio adds no sample


@pytree
class Scheme:
    unit: str = static()
    length: Any = 1  # of a block, or the number of clusters
    members: Any = None  # the rows of each cluster, if all have as many

    @property
    def can_pick_rows(self) -> bool:
        """Whether a resample has as many rows as the data."""
        return self.unit in ("rows", "blocks") or self.members is not None

    @property
    def draws_clusters(self) -> bool:
        return self.unit in ("clusters", "wild clusters")

    def __str__(self) -> str:
        return _MEANINGS[self.unit].format(length=self.length)


def choose_scheme(
    problem: ModelProblem, outcome: Outcome, resample: str, block_length: int | None
) -> Scheme:
    is_serial = isinstance(problem, RowProblem) and (
        problem.settings.is_serial or _timeline(problem)
    )
    if traits_of(problem.settings.covariance).is_worst_case or any(
        isinstance(x, Custom) for x in problem.settings.covariances
    ):
        raise NotApplicableError(
            "jgmm does not know how these data depend on each other, so no resample keeps that. "
            "Use the fit's own errors, or monte_carlo with a dgp."
        )
    if resample == "wild" and (
        is_serial
        or not isinstance(problem, RowProblem)
        or not problem.settings.se.assumes_true_model
    ):
        raise NotApplicableError(
            "The wild bootstrap needs moments that hold, in independent rows or clusters. "
            'Use resample="data".'
        )
    if block_length is not None and not is_serial:
        raise InputError(
            "block_length goes with the HAC covariance of GMM, IV or LinearIV. Leave it out."
        )
    if isinstance(problem, SimulatedProblem):
        is_survey = any(groupings_of(each) for each in problem.settings.covariances)
        if resample == "data" and (
            is_survey or problem.plan.is_measured
        ):  # no sample is like the data
            return Scheme(unit="statistics")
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
    scheme = _of_rows(cast(RowProblem, problem), outcome, block_length)
    if resample == "wild":
        return Scheme(unit="wild clusters" if scheme.unit == "clusters" else "wild rows")
    return scheme


def _timeline(problem: RowProblem) -> Timeline | None:
    """That of a covariance which adds up each period's rows."""
    found = (
        x for x in (problem.sample.se_context, problem.sample.context) if isinstance(x, Timeline)
    )
    return next((each for each in found if each.unit_reach is None), None)


def _of_rows(problem: RowProblem, outcome: Outcome, block_length: int | None) -> Scheme:
    clusters, settings, rows = _clusters(problem), problem.settings, problem.sample.rows
    kinds = {each for each in settings.covariances if groupings_of(each)}
    if (
        len(clusters) > 1
        or (clusters and settings.is_serial)
        or (len(kinds) > 1 and not _is_nested(*problem.sample.clusters, *clusters))
    ):
        raise NotApplicableError(
            "No resample keeps two kinds of dependence, such as two-way clusters. Fit with one "
            "Cluster column, or with HAC alone."
        )
    unit, timeline = "blocks", _timeline(problem)
    if timeline is not None:
        unit, rows = "periods", timeline.periods
    elif clusters:
        count = clusters[0].max() + 1
        if is_traced(count):
            return Scheme(unit="clusters", length=count)
        is_even = (
            not np.ptp(np.bincount(clusters[0]))
            and not problem.sample.context
            and not problem.sample.se_context
        )
        members = np.argsort(clusters[0], kind="stable").reshape(count, -1) if is_even else None
        return Scheme(unit="clusters", length=int(count), members=members)
    elif not settings.is_serial:
        return Scheme(unit="units" if isinstance(problem.terms, PanelTerms) else "rows")
    if block_length is None:
        # Blocks this long keep as much dependence as the kernel counts.
        library = library_of(bandwidth := outcome.bandwidths[1])
        reach = library.minimum(library.nan_to_num(bandwidth), rows / 4)
        length = library.ceil(library.maximum(rows ** (1 / 3), reach)).astype(np.int32)
        if is_traced(length):
            return Scheme(unit=unit, length=length)
        block_length = int(length)
    if check_count("block_length", block_length) > rows // 2:
        raise InputError(
            f"block_length={block_length} is over half of the {rows} "
            f"{'periods' if timeline else 'rows'}. Shorten it."
        )
    return Scheme(unit=unit, length=block_length)


def _clusters(problem: RowProblem) -> tuple[Any, ...]:
    return problem.sample.se_clusters or problem.sample.clusters


def _is_nested(*codes: np.ndarray) -> bool:
    return not is_traced(codes) and len(np.unique(np.stack(codes), axis=1).T) == codes[0].max() + 1


def resampled(scheme: Scheme, problem: ModelProblem, outcome: Outcome, key: Array) -> ModelProblem:
    """`key` is the replication's own. The fit starts from the estimate."""
    original, random = problem, stream(key, "data", 0)
    problem = problem.replace(space=problem.space.with_values(outcome.values))
    if isinstance(problem, RowProblem):
        problem = applied(_draw(scheme, problem, random), cast(RowProblem, original), outcome)
    elif scheme.unit == "shocks":
        return problem.replace(key=key)
    elif scheme.unit == "simulated":
        observed = _simulated(cast(SimulatedProblem, problem), outcome.values, key)
        problem = problem.replace(key=key, observed=observed)
    else:
        matching, is_whole = cast(MatchingProblem, problem), scheme.unit == "statistics"
        root = root_of(
            outcome.errors_cov if is_whole else matching.targeted(matching.observed.cov, 2), "cov"
        )
        problem = problem.replace(
            shift=jax.random.normal(random, (len(root),), real()) @ root - outcome.moments
        )
        if is_whole:  # which holds the error of any fixed parameter
            return problem
    if (root := problem.space.fixed_root) is None:
        return problem
    errors = jax.random.normal(stream(key, "data", 1), (len(root),), real()) @ root
    return problem.replace(space=problem.space.with_values(outcome.values + errors))


def _draw(scheme: Scheme, problem: RowProblem, key: Array) -> Draw:
    rows, codes = problem.sample.rows, _clusters(problem)[0] if scheme.draws_clusters else None
    if scheme.unit == "blocks":
        return Draw(rows=_blocks(key, scheme.length, rows=rows))
    if (timeline := _timeline(problem)) is not None:
        periods = _blocks(key, scheme.length, rows=timeline.periods)
        return Draw(frequency=counted(periods, timeline.periods)[timeline.places], periods=periods)
    if scheme.unit.startswith("wild"):
        signs = _signs(key, count=rows)
        return Draw(signs=signs if codes is None else signs[codes])
    if scheme.can_pick_rows and needs_rows(problem):
        if scheme.members is None:
            return Draw(rows=_picks(key, count=rows))
        count, size = scheme.members.shape
        return Draw(
            rows=xp.asarray(scheme.members)[_picks(key, count=count)].ravel(),
            numbers=np.arange(count).repeat(size),
        )
    count = rows if codes is None else scheme.length
    frequency = _frequencies(key, count, most=rows if is_traced(count) else count)
    return Draw(frequency=frequency if codes is None else frequency[codes])


@evaluation
def _signs(key: Array, count: int) -> Array:
    return jax.random.rademacher(key, (count,), real())


@evaluation
def _picks(key: Array, count: int) -> Array:
    return jax.random.randint(key, (count,), 0, count)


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
