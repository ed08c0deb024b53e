"""Difference and system GMM."""

import collections
import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.core.settings import Settings
from jgmm.covariance.hac import HAC
from jgmm.covariance.robust import Robust
from jgmm.errors import (
    InputError,
    NotApplicableError,
    SingularError,
    UsageError,
    quoted,
    suggests_options,
)
from jgmm.evaluators.evaluator import Evaluator
from jgmm.evaluators.terms import Columns
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import on_host
from jgmm.execution.precision import integer
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing.blocks import Cost
from jgmm.fitting.posed import Call, Posed, pose
from jgmm.inference import panel as panel_tests
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.rows import Gathered, gather_rows
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.notes import collecting_notes
from jgmm.inputs.space import ParameterSpace
from jgmm.models.model import DataModel
from jgmm.models.options import RowOptions
from jgmm.models.panels.assumptions import Assumptions
from jgmm.models.panels.reading import Panel, by_unit, read
from jgmm.models.panels.selection import Selection, groups_of, select
from jgmm.models.panels.specification import Specification, checked_equations, checked_lags
from jgmm.models.panels.terms import PanelTerms
from jgmm.models.panels.wide_tables import is_labelled_table
from jgmm.models.rows.row_model import row_options, sample_details
from jgmm.models.samples import sample_of
from jgmm.numerics.arrays import EitherArray
from jgmm.problems.linear import LinearProblem
from jgmm.problems.rows import RowProblem
from jgmm.results.extras import Extras
from jgmm.solvers.gauss_newton import GaussNewton

# Instruments for each unit. Roodman (2009) finds the Hansen test weak well before they are equal.
_MANY_INSTRUMENTS = 2 / 3
_UNIT = "unit"


@suggests_options
class DynamicPanel(DataModel):
    """y_it = x_it'b + a_i + u_it, where x holds lags of y, by difference or system GMM.

    First differences or orthogonal deviations remove a_i, and lagged levels instrument what is left
    (Arellano and Bond 1991). `system` adds the equation in levels, with a constant and lagged
    differences for instruments (Blundell and Bond 1998). `x`, `gmm` and `iv` give each variable one
    lag, or its first and last; in `gmm` a last lag of None means all. The data are a long table
    with the columns `unit` and `time`, or arrays of units by periods, and NaN is a missing value.
    `constant=False` leaves out the constant, and `equations` keeps a variable's instruments to the
    "level" or the "difference" equation. Errors are clustered by unit or by a coarser `Cluster`,
    with Windmeijer's correction after two steps. Sampling weights and cluster labels must be the
    same in all periods of a unit.
    Example: `jgmm.DynamicPanel("n", {"n": 1}, gmm={"n": (2, None)}, unit="firm", time="year")`.
    """

    _specification: Specification
    _limits: tuple[Any, Any, Any, Any]
    _assumptions: Assumptions | None = None  # from one data set of a study

    def __init__(
        self,
        y: str,
        x: Mapping[str, Any],
        *,
        gmm: Mapping[str, Any] | None = None,
        iv: Mapping[str, Any] | None = None,
        unit: str | None = None,
        time: str | None = None,
        system: bool = False,
        transform: str = "difference",
        collapse: bool = False,
        time_effects: bool | str = False,
        method: str = "two-step",
        se: str | None = None,
        small_sample: bool = False,
        covariance: Any = Robust(),
        se_covariance: Any = None,
        initial_weight: Any = None,
        bounds: Mapping[Any, Any] | None = None,
        fixed: Mapping[Any, Any] | None = None,
        constraints: Sequence[Any] | None = None,
        fixed_cov: Any = None,
        constant: bool = True,
        equations: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(y, str | int):
            raise UsageError("y must be the name of a column. Pass the data to fit.")
        specification = Specification(
            y=str(y),
            x=checked_lags(x, "x"),
            gmm=checked_lags({} if gmm is None else gmm, "gmm"),
            iv=checked_lags({} if iv is None else iv, "iv"),
            unit=unit,
            time=time,
            system=system,
            transform=transform,
            collapse=collapse,
            time_effects=time_effects,
            constant=constant,
            equations=checked_equations(equations),
        )
        options: RowOptions = {
            "method": method,
            "weighting": "optimal",
            "covariance": covariance,
            "se": se if se is not None else "windmeijer" if method == "two-step" else "sandwich",
            "se_covariance": se_covariance,
            "initial_weight": initial_weight,
            "small_sample": small_sample,
            "solver": GaussNewton(),
            "starts": 1,
        }
        shared = row_options(options)
        if (chosen := shared["settings"].method).reads_each_row or chosen.needs_regression:
            raise NotApplicableError(f'DynamicPanel has no method={method!r}. Use "cue".')
        if any(isinstance(each, HAC) for each in shared["covariances"]):
            raise NotApplicableError(
                "DynamicPanel takes no HAC covariance, since its standard errors already allow for "
                "any correlation within a unit. Leave the covariance out, or use a Cluster of "
                "groups of units."
            )
        self._configure(
            specification=specification,
            limits=copy.deepcopy((bounds, fixed, constraints, fixed_cov)),
            **shared,
        )

    def _read(self, table: DataTable, missing: str | None) -> Panel:
        spec = self._specification
        return read(table, spec.variables, spec.unit, spec.time, missing)

    def _reads_labels(self, data: object, table: DataTable) -> bool:
        is_long = table.column(self._specification.y).ndim == 1
        return is_long or any(map(is_labelled_table, table.given.values()))

    def _for_data_like(self, first: Callable[[], Any]) -> Self:
        with collecting_notes():  # which each replication gives for itself
            panel = self._read(DataTable(first(), has_rows=False), "drop")
        needs_weight = self._settings.is_efficient
        return self._changed(assumptions=Assumptions.of(self._specification, panel, needs_weight))

    @property
    def _assumed(self) -> tuple[Any, ...]:
        return self._assumptions.dropped if self._assumptions else ()

    def _pose(self, data: object, call: Call) -> Posed:
        if call.args or call.devices is not None:
            raise UsageError("DynamicPanel takes no args or devices. Leave them out.")
        spec, table = self._specification, DataTable(data, has_rows=False)
        call = (
            call._replace(missing="raise") if call.missing == "pairwise" else call
        )  # as it always is
        panel = self._read(table, call.missing)
        is_known = not is_traced(panel.values)
        is_unfit = None if call.is_strict else self._is_unfit(panel)
        is_like_first = self._assumptions is not None and not (is_known and call.is_strict)
        units = _Beside(panel, table, self._groupings, call)
        if (rows := units.gathered(np.arange(panel.sources.shape[1]))).dropped:
            panel = panel.at_units(rows.positions)
        selection = (
            cast(Assumptions, self._assumptions).selection
            if is_like_first
            else select(spec, panel, self._settings.is_efficient)
        )
        plan, counts = selection.plan, selection.observations
        if is_known and not is_like_first and not counts.all():
            panel, rows = (
                panel.at_units(counts > 0),
                units.gathered(rows.columns[_UNIT][counts > 0]),
            )
        notes = [*spec.notes(), *panel.periods.notes(), *_checked_regressors(selection)]
        notes += table.rounding_notes(spec.variables)
        start = dict.fromkeys((each.name for each in plan.regressors), 0.0)
        model, arguments = (
            self._changed(space=ParameterSpace.of(start, *self._limits, clip=True)),
            Arguments.of(()),
        )
        notes += _checked_sizes(selection, self._settings, model._space.count, spec.fewer())
        names = tuple(each.name for each in plan.instruments)
        sample = sample_of(
            self._covariances, rows.labels, table, len(names), rows.length, rows.weights
        )
        problem = LinearProblem(
            **model._common(names, call, Evaluator(arguments=arguments), data),
            sample=sample,
            terms=PanelTerms(function=Columns(names=()), arguments=arguments, plan=plan),
            data=panel.values,
            cost=Cost(plan.numbers, plan.numbers),
            has_natural_weight=True,
            lacking_options=("solver", "starts"),
            against_redundancy=(
                f"Too few units are observed in some of these periods. {spec.fewer()}"
            ),
        )
        details = _details(spec, panel, selection) + sample_details(
            sample, call.weights is not None, call
        )
        if is_like_first or not is_known:
            details.append(("Counts", "those of the first data set"))
        covariance = self._settings.covariance
        return pose(
            problem,
            call,
            model="System GMM" if spec.system else "Difference GMM",
            traces=[],
            covariance="clustered by unit" if isinstance(covariance, Robust) else str(covariance),
            terms=sample.independent_terms() if sample.clusters or sample.se_clusters else None,
            is_unfit=None if call.is_strict else rows.is_unfit | units.varies | is_unfit,
            n_obs=int(counts.sum()) if is_known or is_like_first else None,
            n_dropped=panel.unlabelled,
            first_weight="optimal for white noise",
            details=tuple(details),
            notes=notes,
            is_panel=True,
            groups=tuple(groups_of(plan.instruments).items()),
        )._replace(extras=_PanelExtras(panel.sources, panel.shape))

    def _is_unfit(self, panel: Panel) -> Array | np.bool_:
        """Whether a value is infinite, or might give a column that a study has left out."""
        found = self._assumptions.are_broken(panel) if self._assumptions else np.False_
        for each in panel.values.values():
            found |= (abs(each) == np.inf).any()
        return found


class _Beside:
    """The units' sampling weights and cluster labels, which are gathered as those of rows are."""

    def __init__(
        self, panel: Panel, table: DataTable, groupings: list[tuple[Any, ...]], call: Call
    ) -> None:
        self.varies, self._missing = np.False_, call.missing

        def read_by_unit(given: object, what: str) -> Any:
            found, varies = by_unit(panel, table, given, what)
            self.varies |= varies
            return found

        self._labels = [[read_by_unit(x, "cluster labels") for x in some] for some in groupings]
        self._weights = None if call.weights is None else read_by_unit(call.weights, "weights")

    def gathered(self, units: np.ndarray) -> Gathered:
        return gather_rows(
            DataTable({_UNIT: units}),
            [(_UNIT, integer())],
            groupings=[[each[units] for each in some] for some in self._labels],
            weights=None if self._weights is None else self._weights[units],
            missing=self._missing,
            keep_places=False,
        )


def _checked_regressors(selection: Selection) -> list[str]:
    plan, dropped, notes = selection.plan, selection.dropped_regressors, []
    stated = {each.name for each in plan.required}
    if lost := [name for name in dropped if name in stated]:
        notes.append(
            f"The regressor(s) {quoted(lost)} were dropped as collinear: each is a combination of "
            "the others or of the time effects, or the transformation removes it, as it does "
            "whatever never changes within a unit. Take them out of x."
        )
    if not any(each.name in stated for each in plan.regressors):
        raise InputError(f"No regressor is left. {notes[0]}")
    return notes


def _checked_sizes(selection: Selection, settings: Settings, free: int, remedy: str) -> list[str]:
    plan, notes = selection.plan, []
    count, units = len(plan.instruments), np.count_nonzero(selection.observations)
    if count < free:
        raise InputError(
            f"There are {count} instrument(s) for {free} coefficients, over "
            f"{plan.periods} periods. Either there are too few periods for the lags in gmm, or a "
            "regressor lacks an instrument: list exogenous ones in iv, and the others in gmm."
        )
    counts = f"There are {count} instruments for {units} unit{'s' * int(units > 1)}"
    needs_weight = settings.is_efficient and count > free
    if units < 2 or (count >= units and needs_weight):
        raise SingularError(f"{counts}, too few units to invert the moments' covariance. {remedy}")
    if count > _MANY_INSTRUMENTS * units:
        notes.append(
            f"{counts}. So many instruments bias the estimates, and leave the Hansen test unable "
            f"to reject. {remedy}"
        )
    return notes


def _details(spec: Specification, panel: Panel, selection: Selection) -> list[tuple[str, str]]:
    counts = selection.observations[selection.observations > 0]
    span = " to ".join(map(str, np.unique([counts.min(), counts.max()])))
    unused = len(selection.observations) - len(counts)
    units = f"{len(counts):,}, with {span} observations each"
    units += f"; {unused:,} more have none" * bool(unused)
    groups = collections.Counter(each.group for each in selection.plan.instruments)
    sizes = ", ".join(f"{count} of {name}" for name, count in groups.items())
    dropped = [
        f"{len(names)} {kind}: {quoted(names)}"
        for kind, names in (
            ("collinear regressor(s)", selection.dropped_regressors),
            ("collinear instrument(s)", selection.collinear_instruments),
            ("empty instrument(s)", selection.empty_instruments),
        )
        if names
    ]
    transform = "orthogonal deviations" if spec.transform == "orthogonal" else "first differences"
    return [
        ("Dependent", spec.y),
        ("Units", units),
        ("Periods", str(panel.periods)),
        ("Equations", transform + " and levels" * spec.system),
        ("Instruments", f"{groups.total()}{', collapsed' * spec.collapse}: {sizes}"),
        *[("Dropped", "; ".join(dropped))] * bool(dropped),
    ]


class _PanelExtras(Extras):
    def __init__(self, sources: np.ndarray, shape: tuple[int, ...]) -> None:
        self._sources, self._shape = sources, shape

    def statistics(self, problem: RowProblem, outcome: Outcome) -> dict[str, float]:
        return on_host(panel_tests.summary_statistics)(problem, outcome)

    def residuals(self, problem: RowProblem, values: EitherArray) -> np.ndarray:
        problem = problem.with_blocks()
        terms, point = cast(PanelTerms, problem.terms), Point(values=values, moving=())
        plan, found = terms.plan, problem.rows.map(PanelTerms.reported_residuals, terms, point)
        # A difference belongs to its later period, and a deviation to its own.
        start = plan.first + (not plan.is_system and not plan.is_orthogonal)
        sources = self._sources[start : start + len(found)]
        placed = np.full(self._shape, np.nan, found.dtype)
        placed.flat[sources[sources >= 0]] = found[sources >= 0]
        return placed
