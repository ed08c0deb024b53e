"""What models with one moment vector for each row share."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from typing import Any, NamedTuple, Self

import numpy as np

from jgmm.core.presets import settings_of
from jgmm.core.settings import Settings
from jgmm.covariance.covariance import (
    TERMS,
    Covariance,
    Custom,
    checked_covariance,
    shortcuts_of,
    traits_of,
    without_labels,
)
from jgmm.covariance.homoskedastic import Homoskedastic
from jgmm.covariance.sample import Absorbed, Sample
from jgmm.errors import InputError, NotApplicableError, UsageError, quoted
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.evaluator import Evaluator
from jgmm.evaluators.of_tables import OfTable
from jgmm.evaluators.staged import RowFunction
from jgmm.evaluators.terms import Terms
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing.blocks import Cost, with_slopes
from jgmm.fitting.posed import Call, Posed, pose
from jgmm.inputs.data.columns import as_array
from jgmm.inputs.data.labels import checked_labels
from jgmm.inputs.data.rows import Gathered, check_weights, gather_rows
from jgmm.inputs.data.table import DataTable, find_incomplete
from jgmm.inputs.space import ParameterSpace
from jgmm.inputs.structure import array_in
from jgmm.models.model import DataModel, Model
from jgmm.models.options import RowOptions, of_functions, of_settings
from jgmm.models.rows.extras import RowExtras
from jgmm.models.rows.lags import note_time_order
from jgmm.models.rows.pairwise import with_gaps
from jgmm.models.rows.stages import after_first
from jgmm.models.samples import sample_of
from jgmm.problems.rows import RowProblem

_SERIES_COPIES = 4  # of all rows' moments, which a covariance of the whole series holds at once
_MOST_NAMED = 30  # instruments in a summary, which is about three lines


def row_options(options: RowOptions, *offered: str, jit: bool = True) -> dict[str, Any]:
    """The settings of a model of rows, and its first weight and cluster labels, which they lack."""
    covariance = checked_covariance("covariance", options["covariance"], TERMS, *offered)
    if (se_covariance := options["se_covariance"]) is not None:
        se_covariance = checked_covariance("se_covariance", se_covariance, TERMS, *offered)
    settings = settings_of(
        covariance=without_labels(covariance),
        se_covariance=se_covariance and without_labels(se_covariance),
        jit=jit,
        **of_settings(options),
    )
    return {
        "settings": settings,
        "initial_weight": options["initial_weight"],
        **of_functions(options),
        "covariances": (covariance, *filter(None, [se_covariance])),
        "jit": jit,
    }


def sample_details(sample: Sample, is_weighted: bool, call: Call) -> list[tuple[str, str]]:
    """Counts are given only where the values are checked, since a study's differ by data set."""
    is_known = call.is_strict and not is_traced(sample)
    details, clusters = [], sample.se_clusters or sample.clusters
    if is_known and clusters:
        counts = sample.cluster_counts(clusters[:2])
        timeline = sample.se_context if sample.se_clusters else sample.context
        label = "Periods" if timeline and timeline.length == timeline.periods else "Clusters"
        details.append((label, " by ".join(f"{int(count):,}" for count in counts)))
    if is_weighted:
        zeros = sample.n - np.count_nonzero(sample.weights) if is_known else 0
        details.append(
            ("Rows", "with sampling weights" + f", {zeros:,} of them zero" * bool(zeros))
        )
    return details


def instrument_details(names: Sequence[str]) -> list[tuple[str, str]]:
    return [("Instruments", quoted(names, most=_MOST_NAMED, marks=False))]


def k_test_obstacle(covariance: Covariance, equations: int) -> str | None:
    if traits_of(covariance).is_homoskedastic:
        return "a homoskedastic system of equations" if equations > 1 else None
    return None if shortcuts_of(covariance).is_quadratic else f"this covariance ({covariance})"


class Bound(NamedTuple):
    """A model's functions, made for a table."""

    names: tuple[str, ...]  # of the moments
    terms: Terms
    functions: Sequence[RowFunction]  # all that read the data. The first gives g
    width: int  # the values in a row that have slopes
    title: str | None = None
    details: Sequence[tuple[str, str]] = ()
    extras: Callable[[Any], RowExtras] = RowExtras
    fields: Mapping[str, Any] = {}  # of the problem
    whole: Collection[str] = ()  # columns in which a gap loses the row, even if pairwise
    absorbed: Absorbed | None = None
    is_weighted: bool | None = None  # by the user, if the call's weights do not say


class RowModel(DataModel):
    _kind_of_problem: type[RowProblem] = RowProblem
    _spans_rows = False  # whether the function may take lags, and return other rows than it got

    _after: "RowModel | None" = None

    def _bind(self, binder: Binder, table: DataTable) -> Bound:
        raise NotImplementedError

    def _frozen(self) -> Self:
        return super()._frozen()._changed(after=self._after and self._after._frozen())

    def _for_data_like(self, first: Callable[[], Any]) -> Self:
        return self._changed(after=self._after._for_data_like(first)) if self._after else self

    @property
    def _assumed(self) -> tuple[Any, ...]:
        return self._after._assumed if self._after else ()

    def _reads_labels(self, data: object, table: DataTable) -> bool:
        is_read_before = bool(self._after and self._after._reads_labels(data, table))
        return is_read_before or super()._reads_labels(data, table)

    @property
    def _label_columns(self) -> set[str]:
        return super()._label_columns | (self._after._label_columns if self._after else set())

    def _pose(self, data: object, call: Call) -> Posed:
        if self._spans_rows and call.devices is not None:
            raise UsageError("A vectorized function takes all rows at once, so leave devices out.")

        table = DataTable(data)

        def alone(call: Call) -> Posed:
            binder = self._binder(call)
            bind = functools.partial(self._bind, binder)
            posed = self._pose_rows(table, call, binder.evaluator, bind)
            return with_gaps(posed) if call.missing == "pairwise" else posed

        if self._after is None:
            posed = alone(call)
        else:
            call = call._replace(keeps_places=self._keeps_places(call))
            posed = after_first(self._after, alone, data, call)
        if self._spans_rows:
            note_time_order(posed, table)
        return posed

    @property
    def _stages(self) -> list["RowModel"]:
        return [self, *(self._after._stages if self._after else ())]

    def _keeps_places(self, call: Call) -> bool:
        """Whether dropped rows stay with no weight, so that lags count them. All stages agree."""
        if call.keeps_places is not None:
            return call.keeps_places
        is_serial = any(each._settings.is_serial for each in self._stages)
        return is_serial and not any(each._spans_rows for each in self._stages)

    def _pose_rows(
        self, table: DataTable, call: Call, evaluator: Evaluator, bind: Callable[[DataTable], Bound]
    ) -> Posed:
        settings, bound = self._settings, bind(table)
        function, keeps_places = bound.terms.function, self._keeps_places(call)
        read = [column for each in bound.functions for column in each.columns]
        # Labels and weights are gathered with the data only if each row gives one row of moments.
        is_aligned = all(
            len(table.column(x)) == _returned(function, table.column(x)) for x, _ in read
        )
        rows = gather_rows(
            table,
            read,
            groupings=self._groupings if is_aligned else (),
            weights=call.weights if is_aligned else None,
            missing=call.missing,
            keep_places=keeps_places,
            dropped=call.dropped,
            whole=bound.whole,
        )
        used = table
        if rows.dropped and (function.is_whole or self._has_custom):
            used = table.at_rows(rows.positions)
        if rows.dropped and function.is_whole:
            function = (bound := bind(used)).terms.function
        count = _returned(function, range(rows.length))
        sample = _sample(self, rows, count, call, keeps_places, used, len(bound.names))
        weigher = self._weigher(table, rows) if callable(self._weight) else None
        fields = self._common(bound.names, call, evaluator, weigher) | dict(bound.fields)
        sample = dataclasses.replace(sample, absorbed=bound.absorbed)
        _require_size(
            sample, fields["space"].count, len(bound.names), settings, self._penalty is not None
        )
        problem = self._kind_of_problem(
            **fields,
            sample=sample,
            data={**getattr(function, "held", {}), **rows.columns},
            terms=bound.terms,
            cost=_cost(bound, fields["space"]),
            spans_rows=self._spans_rows,
            k_test_obstacle=k_test_obstacle(settings.covariance, bound.terms.equations),
        )
        notes = self._joined_notes(function, sample, rows)
        notes += table.time_order_notes(settings.is_serial)
        notes += table.rounding_notes(name for name, dtype in read if dtype == real())
        is_weighted = call.weights is not None if bound.is_weighted is None else bound.is_weighted
        posed = pose(
            problem,
            call,
            model=bound.title or type(self).__name__,
            traces=[trace for each in bound.functions for trace in each.traces],
            covariance=str(settings.covariance),
            terms=settings.covariance._independent_terms(sample),
            is_unfit=rows.is_unfit,
            n_obs=sample.n,
            n_dropped=rows.dropped,
            first_weight="2SLS" if problem.has_natural_weight else "identity",
            details=(*bound.details, *sample_details(sample, is_weighted, call)),
            notes=notes,
        )._replace(incomplete=rows.incomplete)
        if self._spans_rows:
            return posed
        return posed._replace(positions=rows.positions, extras=bound.extras(rows.incomplete))

    @property
    def _has_custom(self) -> bool:
        return any(isinstance(each, Custom) for each in self._covariances)

    def _weigher(self, table: DataTable, rows: Gathered) -> OfTable:
        """It gets no weights, so it must not see what stands in for a dropped row."""
        weight = self._weight
        table = table.at_rows(np.flatnonzero(~rows.incomplete)) if rows.dropped else table
        return OfTable.of(lambda _, data: weight(data), table, (), "The initial_weight function")

    def _joined_notes(self, function: RowFunction, sample: Sample, rows: Gathered) -> list[str]:
        if not (rows.dropped and np.ptp(rows.positions) >= rows.length):
            return []
        may_lag = self._spans_rows and (not function.traces or function.traces[0].program.may_lag)
        if not (may_lag or sample.rows != rows.length or self._settings.is_serial):
            return []
        return [
            f"{rows.dropped} row(s) with missing values were dropped and the rest treated as "
            "consecutive, which is right only if neither the function nor the covariance takes "
            "lags across the gaps."
        ]


def _returned(function: RowFunction, given: Sized) -> int:
    """How many rows of moments a function gives for these rows of data."""
    return array_in(function.output).shape[-1] if function.is_whole else len(given)


def _sample(
    model: Model,
    rows: Gathered,
    count: int,
    call: Call,
    keeps_places: bool,
    table: DataTable,
    moments: int,
) -> Sample:
    def beside(given: object, what: str) -> Any:
        array = as_array(given)
        if isinstance(given, str) or array.shape != (count,):
            raise InputError(
                f"The moment function returns {count:,} rows for the data's {rows.length:,}, so "
                f"jgmm cannot tell which {what} belong to them. Pass an array with one for each "
                'returned row, as in data["firm"][1:] after one lag.'
            )
        find_incomplete({what: array}, "Fill them.")
        return checked_labels(array, what)

    weights, labels = rows.weights, rows.labels
    if not labels or rows.length != count:
        labels = [[beside(each, "cluster labels") for each in some] for some in model._groupings]
        if (weights := call.weights) is not None:
            weights = check_weights(beside(weights, "weights"), call.is_strict)
    is_gap = rows.incomplete if keeps_places else None
    return sample_of(model._covariances, labels, table, moments, count, weights, is_gap)


def checked_after(after: object, options: RowOptions) -> RowModel | None:
    if after is None:
        return None
    if not isinstance(after, RowModel):
        raise UsageError(
            "after must be the first-stage model: a GMM, IV or LinearIV, which is fitted to the "
            "same data."
        )
    if after._penalty is not None:
        raise NotApplicableError(
            "The model in after has a penalty, whose bias the second stage cannot allow for. "
            "Remove the penalty, or fit that model separately and pass its estimate through args."
        )
    if any(isinstance(options[name], Homoskedastic) for name in ("covariance", "se_covariance")):  # type: ignore[literal-required]
        raise NotApplicableError(
            "Homoskedastic() cannot allow for the sampling error of a first stage. Use Robust()."
        )
    return after


def _require_size(
    sample: Sample, free: int, moments: int, settings: Settings, is_penalized: bool
) -> None:
    if sample.n <= free and (settings.small_sample or not is_penalized):
        raise InputError(
            f"There are {sample.n} row(s) for {free} free parameters and {moments} moments. Give "
            "more rows than parameters; each array needs its rows on the first axis."
        )
    if (
        settings.is_serial
        or sample.clusters
        or sample.se_clusters
        or settings.method.reads_each_row
    ):
        what = f"{moments:,} moments in {sample.rows:,} rows"
        needed = _SERIES_COPIES * 8 * sample.rows * moments
        require_memory(needed, what, "Use fewer moments, or the Robust covariance.")


def _cost(bound: Bound, space: ParameterSpace) -> Cost:
    counts = [
        trace.program.operations(len(each.columns))
        for each in bound.functions
        for trace in each.traces
    ]
    copies = with_slopes(space.count, len(space.values))
    own, shared = (copies * sum(each[side] for each in counts) for side in (0, 1))
    return Cost(bound.width * copies + len(bound.names), max(own, 1), shared)
