"""Read the data of an SMM fit."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jgmm.covariance.bootstrap import Bootstrap
from jgmm.covariance.covariance import Covariance, Custom, groupings_of, traits_of
from jgmm.covariance.drift import drift_notes, drift_of
from jgmm.covariance.sample import Sample
from jgmm.errors import InputError, NotApplicableError, check_count, quoted
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.kinds import Kinds
from jgmm.evaluators.matching.auxiliary import Auxiliary
from jgmm.evaluators.matching.frames import ROW
from jgmm.evaluators.matching.markov import Averages, is_filtered
from jgmm.evaluators.matching.observed import RESAMPLE_COPIES, ObservedData
from jgmm.evaluators.matching.same_rows import DataRows
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.execution.driver import hosting, require_host
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.fitting.posed import Call
from jgmm.inputs.data.gaps import has_gaps
from jgmm.inputs.data.rows import Gathered, gather_rows
from jgmm.inputs.data.table import DataTable, count_rows
from jgmm.inputs.keys import stream
from jgmm.inputs.notes import note
from jgmm.models.matching.lengths import GUESSED, Length, length_of
from jgmm.models.matching.probes import note_counted_gaps, note_other_spellings, note_time_order
from jgmm.models.matching.surveys.resamples import resampled_statistics
from jgmm.models.matching.surveys.samples import SurveySamples
from jgmm.models.samples import sample_of


class Reading(NamedTuple):
    observed: Any
    length_ratio: float
    n_obs: int | None
    n_dropped: int = 0
    terms: tuple[Any, str] | None = None
    notes: tuple[str, ...] = ()
    has_missing: bool = False  # that stay in place
    is_unfit: Array | np.bool_ | None = None
    is_measured: bool = False  # whether draws, and not the ratio, give the simulation's noise
    like_data: object = None
    rows: DataRows | None = None  # unless all count alike
    simulator: Simulator | None = None  # on those rows, if it uses their covariates


def observe(
    table: DataTable,
    statistics: Any,
    kinds: Kinds,
    binder: Binder,
    covariances: Sequence[Covariance],
    call: Call,
    key: Array,
    names: tuple[str, ...] | None = None,
    auxiliary: Auxiliary | None = None,
) -> Reading:
    """`covariances` have their labels. The statistics take the order of any `names`."""
    is_mean, simulates_omega = (
        isinstance(statistics, Averages),
        any(traits_of(x).is_simulated for x in covariances),
    )
    if call.weights is not None and (not is_mean or simulates_omega):
        raise NotApplicableError(
            "Sampling weights need statistics written as jgmm.Averages, and a covariance taken "
            "from the data, such as jgmm.Robust(). Otherwise put the weights in a column, and "
            "apply them in your statistics function."
        )
    if (is_pairwise := call.missing == "pairwise") and simulates_omega:
        raise NotApplicableError(
            'missing="pairwise" needs a covariance from the data, such as jgmm.Bootstrap(), since '
            "simulated samples lack the data's missing values."
        )
    table = _numbered(table, kinds)
    function, finish = binder.statistics(statistics, table, kinds)
    notes = table.time_order_notes(any(traits_of(each).is_serial for each in covariances))
    notes += table.rounding_notes(name for name, dtype in function.columns if dtype == real())
    rows = gather_rows(
        table,
        function.columns,
        groupings=[groupings_of(each) for each in covariances],
        weights=call.weights,
        missing=call.missing,
        keep_places=is_mean,
    )
    table = table if rows.positions is None else table.at_rows(rows.positions)
    if rows.dropped and not is_mean:
        function, _ = binder.statistics(statistics, table, kinds)
    own = finish.names if finish else function.output.names
    if names is not None and sorted(own) != sorted(names):
        raise InputError(
            f"The data give {len(own)} statistics ({quoted(own)}) and a simulated sample "
            f"{len(names)} ({quoted(names)}). Simulate data of the same form as the real ones."
        )
    lags = statistics.lags if is_mean else 0
    if is_filtered(statistics):
        lags = _periods_lost(rows, function.output[0].shape[-1], lags, covariances)
    sample = _windows(rows, lags, covariances, table, is_mean and function)
    observed = ObservedData(
        function=function,
        finish=finish,
        columns=rows.columns,
        sample=sample,
        names=names or own,
        is_pairwise=is_pairwise and is_mean,
        auxiliary=auxiliary,
    )
    if not is_mean or statistics.lags or statistics.filter:
        note_time_order(observed, table, statistics.lags if is_mean else 0)
    if is_pairwise:
        note_counted_gaps(observed)
    for field, covariance in zip(("known", "se_known"), covariances, strict=False):
        if isinstance(covariance, Bootstrap) and groupings_of(covariance):
            source = observed if field == "known" else observed.for_errors()
            omega = _survey_omega(source, statistics, table, kinds, binder, covariance, key)
            observed = dataclasses.replace(observed, **cast(Any, {field: omega.astype(real())}))
    return Reading(
        observed,
        1.0,
        rows.length - is_mean * rows.dropped,
        rows.dropped,
        covariances[0]._independent_terms(sample),
        tuple(notes),
        sample.n < sample.rows,
        rows.is_unfit,
        is_measured=is_pairwise,
        rows=_data_rows(observed, rows, is_mean, call),
    )


def _periods_lost(
    rows: Gathered, windows: int, lags: int, covariances: Sequence[Covariance]
) -> int:
    """How many fewer windows than rows there are after a filter. It must get an unbroken sample."""
    if rows.dropped:
        raise NotApplicableError(
            f"The data have missing values in {rows.dropped:,} row(s), which cannot be dropped "
            "because a filter needs an unbroken series. Fill the gaps, or cut the data to a "
            "complete stretch."
        )
    reads_rows = any(rows.labels) or any(isinstance(each, Custom) for each in covariances)
    if windows + lags != rows.length and (reads_rows or rows.weights is not None):
        raise NotApplicableError(
            f"The filter turns {rows.length:,} rows into {windows + lags:,}, so their weights, "
            "clusters or dates no longer match them. Return one row for each row of the data."
        )
    return rows.length - windows


def _data_rows(
    observed: ObservedData, rows: Gathered, keeps_places: bool, call: Call
) -> DataRows | None:
    is_pairwise, is_weighted = call.missing == "pairwise", call.weights is not None
    gaps = {name: np.isnan(x) for name, x in rows.columns.items() if is_pairwise and has_gaps(x)}
    if not (rows.dropped or is_weighted or gaps):
        return None
    count = rows.length + rows.dropped * (not keeps_places)
    return DataRows(
        observed=observed,
        positions=rows.positions,
        gaps=gaps,
        count=count,
        complete=count - rows.dropped,
        is_weighted=is_weighted,
    )


def _numbered(table: DataTable, kinds: Kinds) -> DataTable:
    return (
        table.with_columns({ROW: np.arange(count_rows(table.arrays))}) if kinds.is_frame else table
    )


def _survey_omega(
    observed: ObservedData,
    statistics: Callable[..., Any],
    table: DataTable,
    kinds: Kinds,
    binder: Binder,
    covariance: Bootstrap,
    key: Array,
) -> np.ndarray:
    require_host(
        "Resamples of clusters differ in length, so they cannot be drawn under jit, vmap or grad. "
        "Call the fit outside them, or write the statistics as jgmm.Averages."
    )
    count = covariance.replications
    needed = 8.0 * RESAMPLE_COPIES * count * len(observed.names)
    require_memory(needed, f"The statistics of {count:,} resamples", "Use fewer.", on_host=True)

    def bind(drawn: DataTable) -> Any:
        return binder.statistics(statistics, drawn, kinds)[0]

    with hosting():
        sample, key = observed.sample, jax.random.key_data(stream(key, "resamples", 0))
        of_windows = observed.of_rows() if observed.finish else None
        one = (
            (lambda rows, _: of_windows(rows))
            if of_windows
            else SurveySamples(observed, table, bind, covariance.cluster)
        )
        found, factor = resampled_statistics(one, sample.clusters[0], sample.context, count, key)
        for each in drift_notes(observed.names, drift_of(found, observed.statistics())):
            note(each)
        return factor * np.atleast_2d(np.cov(found.T))


def read_data(
    data: Any,
    statistics: Callable[..., Any],
    simulator: Simulator,
    binder: Binder,
    covariances: Sequence[Covariance],
    call: Call,
    ratio: float | None,
    key: Array,
    on_rows: Callable[[DataRows], Simulator | None],
    auxiliary: Auxiliary | None,
) -> Reading:
    kinds, simulates_omega = (
        Kinds(simulator.kinds),
        any(traits_of(x).is_simulated for x in covariances),
    )
    kinds.is_frame = simulator.is_frame
    if (
        kinds.is_frame
        and getattr(data, "shape", ())[1:] == (len(kinds),)
        and not hasattr(data, "columns")
    ):
        data = dict(zip(kinds, data.T, strict=True))
    table = DataTable(data).in_order_of(simulator.columns)
    reading = observe(
        table, statistics, kinds, binder, covariances, call, key, simulator.names, auxiliary
    )
    note_other_spellings(
        _numbered(table, kinds),
        getattr(simulator, "spellings", {}),  # a traced one has only numbers
        lambda table: binder.statistics(statistics, table, kinds)[0].output,
    )
    observed, notes = reading.observed, reading.notes
    read = {name: each for name, each in observed.columns.items() if name != ROW}
    if (
        isinstance(table.schema.structure.node, str)
        and simulator.has_names
        and set(read) - set(simulator.columns)
    ):
        raise InputError(
            f"The statistics read the data's columns {quoted(read)}, and a simulated sample has "
            f"{quoted(simulator.columns)}. Give both the same names."
        )
    if reading.n_dropped and not observed.finish and simulator.may_lag:
        notes += (
            f"{reading.n_dropped} row(s) with missing values were dropped and the rest treated as "
            "consecutive, which is right only if rows are independent. For a time series, write "
            "the statistics as jgmm.Averages, which takes no lags across a gap.",
        )
    if reading.rows is not None and (matched := on_rows(reading.rows)):
        return reading._replace(
            length_ratio=ratio or 1.0, notes=notes, has_missing=False, simulator=matched
        )
    if reading.has_missing and simulates_omega and not observed.matches(simulator.columns):
        raise NotApplicableError(
            "The data have missing values. To simulate the covariance of the statistics (Omega) "
            "with the same gaps, jgmm needs samples with the data's columns and length. Simulate "
            "such samples, or use covariance=jgmm.HAC()."
        )
    length = (
        Length(ratio)
        if ratio
        else length_of(read, simulator, statistics, binder, simulates_omega, observed.sample.rows)
    )
    like_data = None
    if length.cut is not None:
        count = next(iter(length.cut.values()))[0]
        columns = {name: np.zeros(shape, read[name].dtype) for name, shape in length.cut.items()}
        function = observed.function
        if length.ratio != 1:
            function = binder.statistics(statistics, table.at_rows(np.arange(count)), kinds)[0]
        windows = function.output[0].shape[-1] if observed.finish else count
        sample = Sample(rows=windows, counted=windows)
        like_data = dataclasses.replace(observed, function=function, columns=columns, sample=sample)
    return reading._replace(
        length_ratio=length.ratio,
        notes=notes + length.notes,
        is_measured=reading.is_measured or length.is_measured,
        like_data=like_data,
    )


def read_moments(
    observed: Any, simulator: Simulator, n_obs: int | None, ratio: float | None, are_apart: bool
) -> Reading:
    """Read statistics without their data. If they `are_apart`, each has its own sample size."""
    shapes = [each.shape for each in simulator.columns.values() if each.ndim]
    count = None if n_obs is None else check_count("n_obs", n_obs)
    if ratio is not None or count is None or not shapes:
        return Reading(observed, ratio or 1.0, count, is_measured=are_apart and ratio is None)
    first = max(shape[0] for shape in shapes)
    is_doubtful = first != count and any(x >= min(first, count) for s in shapes for x in s[1:])
    if (is_doubtful or are_apart) and observed.cov is not None:
        return Reading(observed, 1.0, count, is_measured=True)
    notes = [GUESSED.format(first / count, "its first axis and n_obs")] * is_doubtful
    return Reading(observed, first / count, count, notes=tuple(notes))


def _windows(
    rows: Gathered, lags: int, covariances: Sequence[Covariance], table: DataTable, terms: Any
) -> Sample:
    """A window has the weight and cluster of its latest row, and counts only if it is complete."""
    count, is_gap = rows.length - lags, None
    weights = None if rows.weights is None else rows.weights[lags:]
    if weights is not None and rows.incomplete is not None and terms:
        windows = np.lib.stride_tricks.sliding_window_view(rows.incomplete, lags + 1)
        is_gap = np.asarray(windows.any(axis=1))
        weights = weights * ~is_gap
        if is_gap.all():
            raise InputError(f"No {lags + 1} consecutive rows are complete. Use fewer lags.")
    labels = [[each[lags:] for each in some] for some in rows.labels]
    table = (
        table.at_rows(np.arange(lags, rows.length))
        if lags and any(isinstance(x, Custom) for x in covariances)
        else table
    )
    moments = terms.output[0].shape[0] if terms else 0
    return sample_of(covariances, labels, table, moments, count, weights, is_gap)
