"""Read the data of an SMM fit."""

import operator
from typing import Any, NamedTuple

import numpy as np

from jgmm.covariance.sample import Sample
from jgmm.errors import InputError, NotApplicableError, check_count, quoted
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.kinds import Kinds
from jgmm.evaluators.matching.markov import Averages
from jgmm.evaluators.matching.observed import ObservedData
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.execution.precision import real
from jgmm.inputs.columns import group_codes
from jgmm.inputs.rows import Gathered, gather_rows
from jgmm.inputs.table import DataTable
from jgmm.models.model import Model
from jgmm.models.posed import Call

_GUESSED = (
    "jgmm takes a simulated sample to hold {:.4g} times as much as the data, going by {}. That "
    "scales every standard error and J, so state it with SMM(..., length_ratio=...)."
)


class Reading(NamedTuple):
    observed: Any
    length_ratio: float
    n_obs: int | None
    n_dropped: int = 0
    terms: tuple[Any, str] | None = None
    notes: tuple[str, ...] = ()
    has_missing: bool = False  # that stay in place
    is_unfit: Any = None


def read_data(
    data: Any,
    statistics: Any,
    simulator: Simulator,
    binder: Binder,
    model: Model,
    call: Call,
    ratio: float | None,
) -> Reading:
    settings, kinds = model._settings, Kinds(simulator.kinds)
    table, is_mean = (
        DataTable(data).in_order_of(simulator.columns),
        isinstance(statistics, Averages),
    )
    if call.weights is not None and (not is_mean or settings.simulates_omega):
        raise NotApplicableError(
            "Sampling weights need statistics written as jgmm.Averages, and a covariance taken "
            "from the data, such as jgmm.Robust()."
        )

    function, finish = binder.statistics(statistics, table, kinds)
    notes = table.time_order_notes(settings.is_serial)
    read = [name for name, _ in function.columns]
    notes += table.rounding_notes(name for name, dtype in function.columns if dtype == real())
    if (
        isinstance(table.schema.structure.node, str)
        and simulator.has_names
        and set(read) - set(simulator.columns)
    ):
        raise InputError(
            f"The statistics read the data's columns {quoted(read)}, and a simulated sample has "
            f"{quoted(simulator.columns)}. Give both the same names."
        )
    rows = gather_rows(
        table,
        function.columns,
        groupings=model._groupings,
        weights=call.weights,
        missing=call.missing,
        keep_places=is_mean,
    )
    n_obs = rows.length - is_mean * rows.dropped
    if rows.dropped and not is_mean:
        function, _ = binder.statistics(statistics, table.at_rows(rows.positions), kinds)
        if simulator.may_lag:
            notes.append(
                f"{rows.dropped} row(s) with missing values were dropped and the rest joined up, "
                "which is right only if rows are independent. For a time series, write the "
                "statistics as jgmm.Averages, which keeps lags true."
            )
    count = finish.size if finish else len(function.output.names)
    if count != len(simulator.names) or (not finish and function.output.names != simulator.names):
        raise InputError(
            f"The data give {count} statistics and a simulated sample {len(simulator.names)} "
            f"({quoted(simulator.names)}). Simulate data of the same form as the real ones."
        )
    sample = _windows(rows, statistics.lags if is_mean else 0)
    observed = ObservedData(function=function, finish=finish, columns=rows.columns, sample=sample)
    if ratio is None:
        ratio = _length_ratio(rows.columns, simulator.columns)
        pairs = (
            (x.shape, simulator.columns.get(name, x).shape) for name, x in rows.columns.items()
        )
        if any(sum(map(operator.ne, *shapes)) > 1 for shapes in pairs):
            notes.append(_GUESSED.format(ratio, "the sizes of arrays that differ on several axes"))
    has_missing = sample.n < sample.rows
    if has_missing and settings.simulates_omega and not observed.matches(simulator.columns):
        raise NotApplicableError(
            "A simulated Omega must have the data's missing values, so it needs samples with the "
            "data's columns and length. Simulate such samples, or use covariance=jgmm.HAC()."
        )
    terms = settings.covariance._independent_terms(sample)
    return Reading(
        observed, ratio, n_obs, rows.dropped, terms, tuple(notes), has_missing, rows.is_unfit
    )


def read_moments(
    observed: Any, simulator: Simulator, n_obs: int | None, ratio: float | None
) -> Reading:
    """For statistics that come without their data."""
    shapes = [each.shape for each in simulator.columns.values() if each.ndim]
    count = None if n_obs is None else check_count("n_obs", n_obs)
    if ratio is not None or count is None or not shapes:
        return Reading(observed, ratio or 1.0, count)
    first = max(shape[0] for shape in shapes)
    is_doubtful = first != count and any(x >= min(first, count) for s in shapes for x in s[1:])
    notes = [_GUESSED.format(first / count, "its first axis and n_obs")] * is_doubtful
    return Reading(observed, first / count, count, notes=tuple(notes))


def _windows(rows: Gathered, lags: int) -> Sample:
    """A window has the weight and cluster of its latest row, and counts only if it is complete."""
    count = n = rows.length - lags
    weights = None if rows.weights is None else rows.weights[lags:]
    if weights is not None and rows.incomplete is not None:
        is_whole = ~np.lib.stride_tricks.sliding_window_view(rows.incomplete, lags + 1).any(axis=1)
        weights, n = weights * is_whole, int(is_whole.sum())
        if not n:
            raise InputError(f"No {lags + 1} consecutive rows are complete. Use fewer lags.")
    clusters, se_clusters = (
        tuple(group_codes(codes[lags:]) if lags else codes for codes in some)
        for some in rows.clusters
    )
    return Sample(
        rows=count, counted=n, weights=weights, clusters=clusters, se_clusters=se_clusters
    )


def _length_ratio(data: dict[str, Any], simulated: dict[str, Any]) -> float:
    """How many times longer than the data one simulated sample is."""
    ratios = {simulated[name].size / data[name].size for name in data if name in simulated}
    if not ratios:
        ratios = {
            each.shape[0] / len(next(iter(data.values())))
            for each in simulated.values()
            if each.ndim
        }
    if len(ratios) != 1:
        shapes = [{name: each.shape for name, each in side.items()} for side in (data, simulated)]
        raise InputError(
            f"The data have the shapes {shapes[0]} and a simulated sample {shapes[1]}, so the "
            "simulation's share of the variance is unknown. Lengthen every column alike, or "
            "state length_ratio."
        )
    return ratios.pop()
