"""What models with one moment vector for each row share."""

import functools
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from jgmm.covariance.covariance import TERMS, Covariance, checked_covariance
from jgmm.covariance.sample import Sample
from jgmm.errors import InputError, NotApplicableError, UsageError, quoted
from jgmm.estimation.row_problems import RowProblem
from jgmm.estimation.settings import Settings
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.evaluator import Evaluator
from jgmm.evaluators.staged import RowFunction
from jgmm.evaluators.terms import Terms
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing.blocks import Cost, with_slopes
from jgmm.inputs.columns import as_array
from jgmm.inputs.parameters import ParameterSpace
from jgmm.inputs.rows import Gathered, check_weights, cluster_codes, gather_rows
from jgmm.inputs.structure import array_in
from jgmm.inputs.table import DataTable, find_incomplete
from jgmm.models.model import DataModel, Model
from jgmm.models.options import RowOptions, of_settings
from jgmm.models.posed import Call, Posed, pose
from jgmm.models.rows.extras import RowExtras

_SERIES_COPIES = 4  # of all rows' moments, which a covariance of the whole series holds at once
_MOST_NAMED = 30  # instruments in a summary, which is about three lines


def row_options(options: RowOptions, *offered: str, jit: bool = True) -> dict[str, Any]:
    """The settings of a model of rows, and its first weight and cluster labels, which they lack."""
    covariance = checked_covariance("covariance", options["covariance"], TERMS, *offered)
    if (se_covariance := options["se_covariance"]) is not None:
        se_covariance = checked_covariance("se_covariance", se_covariance, TERMS, *offered)
    settings = Settings.of(
        covariance=covariance._without_labels(),
        se_covariance=se_covariance and se_covariance._without_labels(),
        jit=jit,
        **of_settings(options),
    )
    if settings.is_tilted and (not covariance._takes_rows_singly or se_covariance is not None):
        raise NotApplicableError(
            f"method={settings.method!r} assumes independent rows, so it takes only "
            'covariance=jgmm.Robust(). Use method="cue" with other covariances.'
        )
    of_errors = se_covariance or covariance
    if settings.se == "misspecified" and (of_errors._is_serial or of_errors._is_homoskedastic):
        raise NotApplicableError(
            'se="misspecified" covers the Robust and Cluster covariances only. Use one of them.'
        )
    return {
        "settings": settings,
        "initial_weight": options["initial_weight"],
        "groupings": (covariance._groupings, se_covariance._groupings if se_covariance else ()),
        "jit": jit,
    }


def sample_details(sample: Sample, call: Call) -> list[tuple[str, str]]:
    """Counts are given only where the values are checked, since a study's differ by data set."""
    is_known = call.is_strict and not is_traced(sample)
    details, clusters = [], sample.se_clusters or sample.clusters
    if is_known and clusters:
        counts = sample.cluster_counts(clusters[:2])
        details.append(("Clusters", " by ".join(f"{int(count):,}" for count in counts)))
    if call.weights is not None:
        zeros = sample.n - np.count_nonzero(sample.weights) if is_known else 0
        details.append(
            ("Rows", "with sampling weights" + f", {zeros:,} of them zero" * bool(zeros))
        )
    return details


def instrument_details(names: Sequence[str]) -> list[tuple[str, str]]:
    return [("Instruments", quoted(names, most=_MOST_NAMED, marks=False))]


def k_test_obstacle(covariance: Covariance, equations: int) -> str | None:
    if covariance._is_homoskedastic:
        return "a homoskedastic system of equations" if equations > 1 else None
    return None if covariance._is_quadratic(holds_bandwidth=True) else "a prewhitened covariance"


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


class RowModel(DataModel):
    _kind_of_problem: type[RowProblem] = RowProblem
    _spans_rows = False  # whether the function may take lags, and return other rows than it got

    def _bind(self, binder: Binder, table: DataTable) -> Bound:
        raise NotImplementedError

    def _pose(self, data: Any, call: Call) -> Posed:
        if self._spans_rows and call.devices is not None:
            raise UsageError("A vectorized function takes all rows at once, so leave devices out.")
        binder = self._binder(call)
        return self._pose_rows(
            DataTable(data), call, binder.evaluator, functools.partial(self._bind, binder)
        )

    def _pose_rows(
        self, table: DataTable, call: Call, evaluator: Evaluator, bind: Callable[[DataTable], Bound]
    ) -> Posed:
        settings, bound = self._settings, bind(table)
        function, keeps_places = bound.terms.function, settings.is_serial and not self._spans_rows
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
        )
        if rows.dropped and function.is_whole:
            function = (bound := bind(table.at_rows(rows.positions))).terms.function
        sample = _sample(self, rows, _returned(function, range(rows.length)), call, keeps_places)
        fields = self._common(bound.names, call, evaluator) | dict(bound.fields)
        _require_size(sample, fields["space"].count, len(bound.names), settings)
        problem = self._kind_of_problem(
            **fields,
            sample=sample,
            data={**getattr(function, "held", {}), **rows.columns},
            terms=bound.terms,
            cost=_cost(bound, fields["space"]),
            k_test_obstacle=k_test_obstacle(settings.covariance, bound.terms.equations),
        )
        notes = self._joined_notes(function, sample, rows) + table.time_order_notes(
            settings.is_serial
        )
        notes += table.rounding_notes(name for name, dtype in read if dtype == real())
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
            details=(*bound.details, *sample_details(sample, call)),
            notes=notes,
        )
        if self._spans_rows:
            return posed
        return posed._replace(positions=rows.positions, extras=bound.extras(rows.incomplete))

    def _joined_notes(self, function: RowFunction, sample: Sample, rows: Gathered) -> list[str]:
        if not (self._spans_rows and rows.dropped and np.ptp(rows.positions) >= rows.length):
            return []
        may_lag = not function.traces or function.traces[0].program.may_lag
        if not (may_lag or sample.rows != rows.length or self._settings.is_serial):
            return []
        return [
            f"{rows.dropped} row(s) with missing values were dropped and the rest joined up, which "
            "is right only if neither the function nor the covariance takes lags across them."
        ]


def _returned(function: RowFunction, given: Sized) -> int:
    """How many rows of moments a function gives for these rows of data."""
    return array_in(function.output).shape[-1] if function.is_whole else len(given)


def _sample(model: Model, rows: Gathered, count: int, call: Call, keeps_places: bool) -> Sample:
    def beside(given: Any, what: str) -> Any:
        array = as_array(given)
        if isinstance(given, str) or array.shape != (count,):
            raise InputError(
                f"The moment function returns {count:,} rows for the data's {rows.length:,}, so "
                f"jgmm cannot tell which {what} belong to them. Pass an array with one for each "
                'returned row, as in data["firm"][1:] after one lag.'
            )
        find_incomplete({what: array}, "Fill them.")
        return array

    weights, clusters = rows.weights, rows.clusters
    if not clusters or rows.length != count:
        clusters = [
            cluster_codes(beside(each, "cluster labels") for each in some)
            for some in model._groupings
        ]
        if (weights := call.weights) is not None:
            weights = check_weights(beside(weights, "weights"), call.is_strict)
    counted = count - keeps_places * rows.dropped
    return Sample(
        rows=count, counted=counted, weights=weights, clusters=clusters[0], se_clusters=clusters[1]
    )


def _require_size(sample: Sample, free: int, moments: int, settings: Settings) -> None:
    if sample.n <= free:
        raise InputError(
            f"There are {sample.n} row(s) for {free} free parameters and {moments} moments. Give "
            "more rows than parameters; each array needs its rows on the first axis."
        )
    if settings.is_serial or sample.clusters or sample.se_clusters or settings.is_tilted:
        what = f"{moments:,} moments in {sample.rows:,} rows"
        needed = _SERIES_COPIES * 8 * sample.rows * moments
        require_memory(needed, what, "Use fewer, or the Robust covariance.")


def _cost(bound: Bound, space: ParameterSpace) -> Cost:
    counts = [
        trace.program.operations(len(each.columns))
        for each in bound.functions
        for trace in each.traces
    ]
    copies = with_slopes(space.count, len(space.values))
    own, shared = (copies * sum(each[side] for each in counts) for side in (0, 1))
    return Cost(bound.width * copies + len(bound.names), max(own, 1), shared)
