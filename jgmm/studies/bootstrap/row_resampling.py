"""A resample of rows: as counts, as the rows themselves, or as signs."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.covariance.covariance import groupings_of
from jgmm.covariance.hac import Timeline
from jgmm.errors import quoted
from jgmm.evaluators.terms import OFFSET, Columns, LinearResidual, scaled
from jgmm.execution.driver import may, on_host, xp
from jgmm.execution.precision import real, rounding_margin
from jgmm.execution.pytrees import is_traced
from jgmm.fitting.blind_spots import are_group_effects
from jgmm.fitting.posed import Posed
from jgmm.inputs.data.units import Units, is_unmoved, shuffled
from jgmm.inputs.matrices import semidefinite_root
from jgmm.models.linear.effects import are_many
from jgmm.models.rows.stages import FirstFit
from jgmm.numerics.linalg import nonzero
from jgmm.numerics.rank import independent
from jgmm.problems import program
from jgmm.problems.rows import LinearProblem, RowProblem
from jgmm.status import is_converged

_KEPT = "\0kept instruments"
_INVOLVED = 1e-6  # the least part in a vanishing combination that names a regressor; a judgement


class Draw(NamedTuple):
    """One of the first three is given."""

    frequency: Any = None
    rows: Any = None
    signs: Any = None
    numbers: Any = None  # of the clusters of those rows, so that one drawn twice is two
    periods: Any = None  # that give those frequencies, in their order


def stages_of(problem: RowProblem) -> list[RowProblem]:
    first = problem.prelude.problem if isinstance(problem.prelude, FirstFit) else None
    return [problem, *(stages_of(first) if first else ())]


def needs_rows(problem: RowProblem) -> bool:
    """Whether some function must see the resampled data, for which counts will not do."""
    return any(
        each.weigher is not None or (each.is_order_free is not None and may(each.is_order_free))
        for each in stages_of(problem)
    )


def applied(draw: Draw, problem: RowProblem, outcome: Outcome | None) -> RowProblem:
    """Every stage starts from its estimate, which is found anew if there is no `outcome`."""
    is_recentred = problem.settings.se.assumes_true_model and not problem.is_just_identified
    if outcome is None and (is_recentred or draw.signs is not None):
        outcome = program.fit_within(problem)
    if outcome is not None:
        problem = problem.replace(space=problem.space.with_values(outcome.values))
    if draw.signs is not None:
        problem = _with_signs(problem, draw.signs)
    elif is_recentred:  # so that the model is true in the resampled world
        problem = problem.replace(shift=cast(Outcome, outcome).moments)
    if draw.rows is not None:
        problem = _with_rows(problem, draw)
    elif draw.frequency is not None:
        contexts = {
            name: dataclasses.replace(each, drawn=draw.periods)
            for name in ("context", "se_context")
            if isinstance(each := getattr(problem.sample, name), Timeline)
        }
        problem = problem.with_sample(frequency=draw.frequency, **contexts)
    prelude = problem.prelude and problem.prelude.mapped(lambda first: applied(draw, first, None))
    return problem.replace(prelude=prelude, is_resample=True, pinned=None)


def _with_signs(problem: RowProblem, signs: Array) -> RowProblem:
    """Each row's residuals or moments at the estimate change sign, and their slopes stay."""
    prepared = problem.replace(basis=None).prepared()
    offsets = prepared.terms.offsets(prepared.rows, prepared.point(prepared.space.start), signs)
    return problem.replace(data={**problem.data, OFFSET: offsets}, is_likelihood=False)


def _with_rows(problem: RowProblem, draw: Draw) -> RowProblem:
    problem, sample = problem.with_rows(draw.rows), problem.sample
    if draw.numbers is not None:
        named = {x for each in problem.settings.covariances for x in groupings_of(each)} & set(
            problem.data
        )
        if named and problem.spans_rows and problem.is_order_free is not None:
            new = {x: xp.where(problem.is_order_free, draw.numbers, problem.data[x]) for x in named}
            problem = problem.with_data({**problem.data, **new})
        for name, (codes, first) in (problem.units or {}).items():
            labels = _unit_labels(xp.asarray(codes), first, draw.rows, draw.numbers)
            problem = problem.with_data({**problem.data, name: labels})
        problem = problem.with_sample(
            clusters=(draw.numbers,) * bool(sample.clusters),
            se_clusters=(draw.numbers,) * bool(sample.se_clusters),
        )
    if problem.weigher is None or not all(
        len(x) == sample.rows for x in problem.weigher.columns.values()
    ):
        return problem
    return problem.replace(
        root=xp.asarray(semidefinite_root(problem.weigher.at_rows(draw.rows)(real()(0))))
    )


def _series_on(problem: RowProblem, rows: Any) -> Array:
    """What a vectorized function returns for these rows of its data."""
    problem = problem.with_data(
        jax.tree.map(lambda x: xp.asarray(x)[rows] if len(x) == len(rows) else x, problem.data)
    )
    return problem.with_blocks().series(problem.space.start)


def examined(
    problem: RowProblem, outcome: Outcome | None, notes: list[str], can_pick: bool
) -> RowProblem:
    """With `is_order_free` for each vectorized stage. `notes` gains any that no resample reruns."""
    if isinstance(problem.prelude, FirstFit):
        first = examined(problem.prelude.problem, problem.prelude.found, notes, can_pick)
        problem = problem.replace(prelude=dataclasses.replace(problem.prelude, problem=first))
    if not problem.spans_rows:
        return problem
    values = (outcome or program.fit_within(problem)).values
    there = problem.replace(space=problem.space.with_values(values), basis=None).prepared()
    count = len(problem.data[problem.terms.function.columns[0][0]])
    series, order = _series_on(there, np.arange(count)), np.random.default_rng(0).permutation(count)
    slack = rounding_margin() * abs(series).max(axis=1, keepdims=True)
    is_order_free: Any = None
    if (
        can_pick
        and count == problem.sample.rows
        and all(len(x) == count for x in problem.data.values())
    ):
        is_order_free = (abs(_series_on(there, order) - series[:, order]) <= slack).all()
    if not is_traced((series, is_order_free)) and not is_order_free:
        changes = abs(_series_on(there, np.r_[: count - 1, count // 2]) - series) > slack
        if changes.any(axis=0).mean() > 1 / 2:
            notes.append(
                "The function's rows share a stage, such as a mean or a first regression, and "
                "resamples of what it returns do not rerun that. So these errors leave its error "
                "out. Fit that stage with after=, or stack its moments with the others."
            )
    if not is_traced((series, is_order_free, problem.sample)) and is_order_free:
        problem = problem.replace(units=dict(_nested_units(there, series)) or None)
    return problem.replace(is_order_free=is_order_free)


def _unit_labels(codes: Any, first: Any, rows: Any, numbers: Any) -> Any:
    return (first + numbers * (codes.max() + 1) + codes[rows]).astype(first.dtype)


def _nested_units(problem: RowProblem, series: Any) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """The columns that only label units within the clusters, which a resample must number anew."""
    named = {x for each in problem.settings.covariances for x in groupings_of(each)}
    clusters, rows = problem.sample.se_clusters or problem.sample.clusters, np.arange(len(series.T))
    for name, values in problem.data.items() if clusters else ():
        units = None if name in named else Units.of(values := np.asarray(values), clusters[0])
        if units is None or units.first is None:
            continue
        labels = _unit_labels(units.codes, values.min(), rows, shuffled(clusters[0]))
        other = problem.with_data({**problem.data, name: labels})
        if is_unmoved(series, functools.partial(_series_on, other, rows)):
            yield name, (units.codes, values.min())


def blind_notes(problem: RowProblem, outcome: Outcome) -> list[str]:
    """Resamples of the groups see no more of an estimate's noise than the covariance did."""
    if is_traced((problem, outcome)) or not is_converged(outcome.status):
        return []
    lacks = np.isnan(outcome.cov.diagonal()) & ~np.asarray(outcome.on_bound)
    if not lacks.any() or on_host(are_group_effects)(problem, lacks):
        return []
    names = quoted(np.array(problem.space.layout.free_names)[lacks])
    return [
        f"The fit's covariance gives no standard error for {names}, and resamples miss the same "
        "noise. Do not use their spread or their intervals there."
    ]


def split_group_notes(problem: RowProblem, draws_clusters: bool) -> list[str]:
    """A resample that splits the small groups of a fixed effect has another variance."""
    sample = problem.sample
    draws_units = draws_clusters and isinstance(sample.se_context or sample.context, Timeline)
    if is_traced(sample) or draws_units or not are_many(sample.lost.counted, sample.size):
        return []
    return [
        "These resamples split the small groups of a fixed effect, so their spread misstates the "
        'error by a tenth or more. Fit with Cluster by the unit, or use method="percentile-t".'
    ]


def without_lost_columns(posed: Posed) -> Posed:
    """On the host: a linear resample without the dummies that none of its rows has."""
    problem = posed.problem
    if not (
        isinstance(problem, LinearProblem) and isinstance(problem.terms.function, LinearResidual)
    ):
        return posed
    prepared = problem.replace(basis=None).prepared()
    x = problem.terms.function.x.stacked(prepared.data)[np.array(problem.space.layout.free)]
    gram: Any = scaled(x, prepared.sample.multipliers) @ x.T
    has_x, has_z = independent(gram.astype(float)), independent(prepared.gram.astype(float))
    if (has_x.all() and has_z.all()) or problem.space.chart or not 0 < has_x.sum() <= has_z.sum():
        return posed
    sizes = nonzero(np.sqrt(gram.diagonal()))
    gram = gram / sizes / sizes[:, None]
    is_unknown = ~has_x
    shares = np.linalg.solve(gram[np.ix_(has_x, has_x)], gram[np.ix_(has_x, ~has_x)])
    is_unknown[has_x] = (abs(shares) > _INVOLVED).any(axis=1)
    free, z = np.array(problem.space.layout.free), cast(Columns, problem.terms.instruments)
    problem = problem.replace(
        space=problem.space.holding({x: problem.space.values[x] for x in free[~has_x].tolist()}),
        names=tuple(itertools.compress(problem.names, has_z)),
        data={**problem.data, _KEPT: z.stacked(problem.data)[has_z].T},
        root=None if problem.root is None else problem.root[:, has_z],
        shift=None if problem.shift is None else problem.shift[has_z],
        basis=None,
    ).with_terms(instruments=Columns(names=(_KEPT,)))
    outline = dataclasses.replace(
        posed.outline, layout=problem.space.layout, moment_names=problem.names
    )
    return posed._replace(
        problem=problem, outline=outline, unknown=tuple(free[is_unknown].tolist())
    )
