"""What models with one moment vector for each row share."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jgmm.covariance.sample import Sample
from jgmm.covariance.specs import HAC, Cluster, Robust, check_spec, groupings, without_labels
from jgmm.errors import InputError, NotApplicableError, UsageError
from jgmm.estimation.settings import Settings
from jgmm.inputs import jaxprs
from jgmm.inputs.functions import ONE_ROW, Arguments, DataFunction, stage_on_data
from jgmm.inputs.parameters import Layout
from jgmm.inputs.rows import gather_rows
from jgmm.inputs.staging import Program
from jgmm.inputs.structure import named_vector
from jgmm.inputs.table import Table
from jgmm.models.model import Call, DataModel
from jgmm.models.posed import Posed, pose
from jgmm.models.rows.problems import DataProblem, rows_per_block
from jgmm.numerics.floats import real
from jgmm.numerics.machine import device_memory, require_memory
from jgmm.numerics.pytrees import is_traced, specimen

ROW_COVARIANCES = (Robust, HAC, Cluster)
_SERIES_COPIES = 4


def row_options(
    allowed: tuple[Any, ...], covariance: Any, se_covariance: Any, **options: Any
) -> dict[str, Any]:
    """The settings of a model of rows, and its cluster labels, which settings cannot hold."""
    check_spec("covariance", covariance, allowed)
    if se_covariance is not None:
        check_spec("se_covariance", se_covariance, allowed)
    settings = Settings(
        covariance=without_labels(covariance),
        se_covariance=without_labels(se_covariance),
        **options,
    )
    if settings.is_tilted and (not isinstance(covariance, Robust) or se_covariance is not None):
        raise NotApplicableError(
            f"method={settings.method!r} assumes independent rows, so it takes only "
            'covariance=jgmm.Robust(). Use method="cue" with other covariances.'
        )
    if settings.se == "misspecified" and not isinstance(
        se_covariance or covariance, Robust | Cluster
    ):
        raise NotApplicableError(
            'se="misspecified" covers the Robust and Cluster covariances only. Use one of them.'
        )
    return {"settings": settings, "groupings": (groupings(covariance), groupings(se_covariance))}


def stage_on_rows(
    function: Any, table: Table, layout: Layout, arguments: Arguments, role: str
) -> DataFunction:
    """Trace `function(values, row, arguments)`."""
    values = specimen((len(layout.names),), real())
    staged = stage_on_data(function, table, values, arguments, role=role, per_row=True)
    if staged.staged.program.ask(_averages_one_number):
        raise UsageError(f"{role} takes an average over rows. {ONE_ROW}")
    return staged


def _averages_one_number(program: Program) -> bool:
    return jaxprs.averages_one_number(program.jaxpr)


def of_parameters(function: Callable[..., Any], layout: Layout, stem: str) -> Any:
    """The user's `function(params, row, *args)` on flat values, returning a named vector."""

    def flat(values: Any, row: Any, arguments: Arguments) -> Any:
        return named_vector(function(layout.params(values), row, *arguments.unpack()), stem)

    return flat


def _weighting(sample: Sample, is_checked: bool) -> str:
    is_known = is_checked and not is_traced(sample.weights)
    zeros = sample.n - np.count_nonzero(sample.weights) if is_known else 0
    return "with sampling weights" + (f", {zeros:,} of them zero" if zeros else "")


class RowModel(DataModel):
    _groupings: tuple[tuple[Any, ...], ...]

    def _pose_rows(
        self,
        kind: type[DataProblem],
        table: Table,
        call: Call,
        names: tuple[str, ...],
        *,
        functions: Iterable[DataFunction],
        width: int,
        title: str | None = None,
        **fields: Any,
    ) -> Posed:
        """`width` counts the values of a row that are differentiated."""
        settings, functions = self._settings, list(functions)
        keeps_places = any(
            isinstance(each, HAC) for each in (settings.covariance, settings.se_covariance)
        )
        rows = gather_rows(
            table,
            [column for function in functions for column in function.columns],
            groupings=self._groupings,
            weights=call.weights,
            missing=call.missing,
            keep_places=keeps_places,
        )
        n = rows.length - keeps_places * rows.dropped
        clusters, se_clusters = rows.clusters
        sample = Sample(
            rows=rows.length, n=n, weights=rows.weights, clusters=clusters, se_clusters=se_clusters
        )
        common = self._common(names, call)
        count = common["space"].count
        if n <= count:
            raise InputError(
                f"There are {n} row(s) for {count} free parameters and {len(names)} moments. Give "
                "more rows than parameters; each array needs its rows on the first axis."
            )
        if keeps_places or clusters or se_clusters or settings.is_tilted:
            needed = _SERIES_COPIES * 8 * rows.length * len(names)
            what = f"{len(names):,} moments in {rows.length:,} rows"
            require_memory(needed, device_memory(), what, "Use fewer, or the Robust covariance.")
        block = rows_per_block(width * (count + 1) + len(names))
        problem = kind(**common, sample=sample, data=rows.columns, block=block, **fields)
        posed = pose(
            problem,
            model=title or type(self).__name__,
            functions=[function.staged for function in functions],
            covariance=str(settings.covariance),
            terms=sample.independent_terms(call.is_strict),
            n_obs=n,
            n_dropped=rows.dropped,
            first_weight="2SLS" if getattr(problem, "starts_at_2sls", False) else "identity",
            details=[] if call.weights is None else [("Rows", _weighting(sample, call.is_strict))],
        )
        return posed._replace(positions=rows.positions)
