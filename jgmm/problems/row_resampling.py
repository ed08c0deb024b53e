"""The bootstrap of a mean over rows. It keeps the dependence that the fit's covariance allows.

A resample is usually a count for each row, so that no data move. Where a function must see the
resampled data, it is the rows themselves. The wild bootstrap gives each row a sign.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.core.variances.variance import Variance
from jgmm.covariance.covariance import groupings_of
from jgmm.covariance.hac import Timeline
from jgmm.covariance.sample import moving_blocks
from jgmm.errors import InputError, NotApplicableError, check_count, quoted
from jgmm.evaluators.computed_args import cannot_resample
from jgmm.evaluators.terms import OFFSET
from jgmm.execution.compilation import evaluation
from jgmm.execution.driver import counted, may, on_host, under_either, xp
from jgmm.execution.journal import recording
from jgmm.execution.precision import real, rounding_margin
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.columns import library_of
from jgmm.inputs.data.units import Units, is_unmoved, shuffled
from jgmm.inputs.keys import stream
from jgmm.inputs.matrices import semidefinite_root
from jgmm.numerics.arrays import EitherArray
from jgmm.problems import program
from jgmm.problems.doubts.cautions import are_many
from jgmm.problems.first_stage import FirstFit
from jgmm.problems.resampling import Scheme
from jgmm.status import is_converged

if TYPE_CHECKING:
    from jgmm.problems.rows import RowProblem

_WORDS = {
    "units": "whole units",
    "clusters": "whole clusters",
    "blocks": "moving blocks of {length} rows",
    "periods": "moving blocks of {length} periods",
    "wild rows": "a random sign for each row",
    "wild clusters": "a random sign for each cluster",
}


class Draw(NamedTuple):
    """One of the first three is given."""

    frequency: Any = None
    rows: Any = None
    signs: Array | None = None
    numbers: Any = None  # of the clusters of those rows, so that one drawn twice is two
    periods: Any = None  # that give those frequencies, in their order


def scheme_of(
    problem: "RowProblem", outcome: Outcome, resample: str, block_length: int | None
) -> Scheme:
    scheme = _of_data(problem, outcome, block_length)
    if resample == "wild":
        scheme = Scheme(unit="wild clusters" if scheme.unit == "clusters" else "wild rows")
    return dataclasses.replace(scheme, words=_WORDS.get(scheme.unit, ""))


def _can_pick_rows(scheme: Scheme) -> bool:
    """Whether a resample has as many rows as the data."""
    return scheme.unit in ("rows", "blocks") or scheme.members is not None


def _draws_clusters(scheme: Scheme) -> bool:
    return scheme.unit in ("clusters", "wild clusters")


def timeline_of(problem: "RowProblem") -> Timeline | None:
    """The periods of the rows, if a covariance adds up the rows of each period."""
    found = (
        x for x in (problem.sample.se_context, problem.sample.context) if isinstance(x, Timeline)
    )
    return next((each for each in found if each.unit_reach is None), None)


def _of_data(problem: "RowProblem", outcome: Outcome, block_length: int | None) -> Scheme:
    clusters, settings, rows = _clusters(problem), problem.settings, problem.sample.rows
    kinds = {each for each in settings.covariances if groupings_of(each)}
    if (
        len(clusters) > 1
        or (clusters and settings.is_serial)
        or (len(kinds) > 1 and not _is_nested(*problem.sample.clusters, *clusters))
    ):
        raise NotApplicableError(
            "The bootstrap cannot preserve two kinds of dependence at once, such as two-way "
            "clusters. Fit with one Cluster column, or with HAC alone."
        )
    unit, timeline = "blocks", timeline_of(problem)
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
        return Scheme(unit="units" if problem.terms.row_is_unit else "rows")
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


def _clusters(problem: "RowProblem") -> tuple[np.ndarray, ...]:
    return problem.sample.se_clusters or problem.sample.clusters


def _is_nested(*codes: np.ndarray) -> bool:
    return not is_traced(codes) and len(np.unique(np.stack(codes), axis=1).T) == codes[0].max() + 1


def for_resampling(
    problem: "RowProblem", scheme: Scheme, outcome: Outcome
) -> tuple["RowProblem", list[str]]:
    notes: list[str] = []
    if (computed := problem.computed_args) and not scheme.unit.startswith("wild"):
        if computed.reads_text:
            raise cannot_resample("it reads a column of text")
        if not _can_pick_rows(scheme):
            raise cannot_resample("resamples of unequal clusters or of periods differ in length")
        if any(x.shape[:1] != (_length_of(problem),) for x in computed.columns.values()):
            raise cannot_resample(
                "it reads different rows than the fit does, as when some were dropped"
            )
    with under_either(), recording(None):
        problem = _examined(problem, outcome, notes, _can_pick_rows(scheme))
    return problem, notes + _split_group_notes(problem, scheme) + _blind_notes(problem, outcome)


def _length_of(problem: "RowProblem") -> int:
    """The rows of the data, which a vectorized function need not all return."""
    if not problem.spans_rows:
        return problem.sample.rows
    return len(problem.data[problem.terms.function.columns[0][0]])


def _with_args_at(problem: "RowProblem", rows: EitherArray) -> "RowProblem":
    """Compute any args again, from these rows of the data."""
    columns = problem.computed_args.columns if problem.computed_args else {}
    return problem.with_args_for(
        {name: xp.asarray(x)[rows] for name, x in columns.items() if len(x) == len(rows)}
    )


def resampled(problem: "RowProblem", scheme: Scheme, outcome: Outcome, key: Array) -> "RowProblem":
    return _applied(_draw(scheme, problem, stream(key, "data", 0)), problem, outcome)


def _draw(scheme: Scheme, problem: "RowProblem", key: Array) -> Draw:
    rows, codes = problem.sample.rows, _clusters(problem)[0] if _draws_clusters(scheme) else None
    if scheme.unit == "blocks":
        return Draw(rows=_blocks(key, scheme.length, rows=rows))
    if (timeline := timeline_of(problem)) is not None:
        periods = _blocks(key, scheme.length, rows=timeline.periods)
        return Draw(frequency=counted(periods, timeline.periods)[timeline.places], periods=periods)
    if scheme.unit.startswith("wild"):
        signs = _signs(key, count=rows)
        return Draw(signs=signs if codes is None else signs[codes])
    if _can_pick_rows(scheme) and _needs_rows(problem):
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
def _blocks(key: Array, length: Array, rows: int) -> Array:
    return moving_blocks(key, rows, length)


@evaluation
def _frequencies(key: Array, count: Array | int, most: int) -> Array:
    """How often `count` draws from as many choose each. A longer draw begins with a shorter one."""
    return (
        jnp.zeros(most)
        .at[jax.random.randint(key, (most,), 0, count)]
        .add(1.0 * (np.arange(most) < count))
    )


def _stages_of(problem: "RowProblem") -> list["RowProblem"]:
    first = problem.prelude.problem if isinstance(problem.prelude, FirstFit) else None
    return [problem, *(_stages_of(first) if first else ())]


def _needs_rows(problem: "RowProblem") -> bool:
    """Whether some function must see the resampled data, for which counts will not do."""
    return any(
        each.weigher is not None
        or each.computed_args is not None
        or (each.is_order_free is not None and may(each.is_order_free))
        for each in _stages_of(problem)
    )


def _applied(draw: Draw, problem: "RowProblem", outcome: Outcome | None) -> "RowProblem":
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
    prelude = problem.prelude and problem.prelude.mapped(lambda first: _applied(draw, first, None))
    return problem.replace(prelude=prelude, is_resample=True, pinned=None)


def _with_signs(problem: "RowProblem", signs: Array) -> "RowProblem":
    """Each row's residuals or moments at the estimate change sign, and their slopes stay."""
    prepared = problem.replace(basis=None).prepared()
    offsets = prepared.terms.offsets(prepared.rows, prepared.point(prepared.space.start), signs)
    return problem.replace(data={**problem.data, OFFSET: offsets}, is_likelihood=False)


def _with_rows(problem: "RowProblem", draw: Draw) -> "RowProblem":
    if not problem.spans_rows:
        problem = _with_args_at(problem, draw.rows)
    elif problem.computed_args and problem.is_order_free is not None:
        # Otherwise the function keeps its data and its args, and what it returns is resampled.
        unmoved = np.arange(len(draw.rows))
        problem = _with_args_at(problem, xp.where(problem.is_order_free, draw.rows, unmoved))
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


def _series_on(problem: "RowProblem", rows: np.ndarray) -> Array:
    """What a vectorized function returns for these rows of its data."""
    problem = _with_args_at(problem, rows).with_data(
        jax.tree.map(lambda x: xp.asarray(x)[rows] if len(x) == len(rows) else x, problem.data)
    )
    return problem.with_blocks().series(problem.space.start)


def _examined(
    problem: "RowProblem", outcome: Outcome | None, notes: list[str], can_pick: bool
) -> "RowProblem":
    """Set `is_order_free` in each vectorized stage, and note a stage that no resample reruns."""
    if isinstance(problem.prelude, FirstFit):
        first = _examined(problem.prelude.problem, problem.prelude.found, notes, can_pick)
        problem = problem.replace(prelude=dataclasses.replace(problem.prelude, problem=first))
    if not problem.spans_rows:
        return problem
    values = (outcome or program.fit_within(problem)).values
    there = problem.replace(space=problem.space.with_values(values), basis=None).prepared()
    count = _length_of(problem)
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
                "Your function estimates something from the whole sample, such as a mean or a "
                "first regression, and the bootstrap does not repeat that stage in each resample. "
                "So these standard errors leave out its sampling error. Fit that stage with "
                "after=, or stack its moments with the others."
            )
    if not is_traced((series, is_order_free, problem.sample)) and is_order_free:
        problem = problem.replace(units=dict(_nested_units(there, series)) or None)
    return problem.replace(is_order_free=is_order_free)


def _unit_labels(codes: Any, first: Any, rows: Any, numbers: Any) -> EitherArray:
    return (first + numbers * (codes.max() + 1) + codes[rows]).astype(first.dtype)


def _nested_units(problem: "RowProblem", series: Array) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """The columns that only label units within the clusters, which a resample must number anew."""
    named = {x for each in problem.settings.covariances for x in groupings_of(each)}
    clusters, rows = _clusters(problem), np.arange(len(series.T))
    for name, values in problem.data.items() if clusters else ():
        units = None if name in named else Units.of(values := np.asarray(values), clusters[0])
        if units is None or units.first is None:
            continue
        labels = _unit_labels(units.codes, values.min(), rows, shuffled(clusters[0]))
        other = problem.with_data({**problem.data, name: labels})
        if is_unmoved(series, functools.partial(_series_on, other, rows)):
            yield name, (units.codes, values.min())


def _blind_notes(problem: "RowProblem", outcome: Outcome) -> list[str]:
    """Resamples of the groups see no more of an estimate's noise than the covariance did."""
    if is_traced((problem, outcome)) or not is_converged(outcome.status):
        return []
    if not problem.settings.se.is_computed:  # so only a fit with errors can tell
        usual = problem.with_settings(se=Variance())
        with recording(None):
            return _blind_notes(usual, program.fit(usual.starting_at(outcome.values)))
    lacks = np.isnan(outcome.cov.diagonal()) & ~np.asarray(outcome.on_bound)
    if not lacks.any() or on_host(type(problem).are_group_effects)(problem, lacks):
        return []
    names = quoted(np.array(problem.space.layout.free_names)[lacks])
    return [
        f"The fit has no standard error for {names}, and the resamples miss the same sampling "
        "error. Do not use the bootstrap's standard errors or intervals for those parameters."
    ]


def _split_group_notes(problem: "RowProblem", scheme: Scheme) -> list[str]:
    """A resample that splits the small groups of a fixed effect has another variance."""
    sample, context = problem.sample, problem.sample.se_context or problem.sample.context
    draws_units = _draws_clusters(scheme) and isinstance(context, Timeline)
    if is_traced(sample) or draws_units or not are_many(sample.lost.counted, sample.size):
        return []
    return [
        "These resamples split the small groups of a fixed effect, so the bootstrap's standard "
        "errors are off by 10% or more. Fit with Cluster by the unit, or use intervals with "
        'method="percentile-t".'
    ]
