"""What resamples say of a fit."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from jgmm.covariance.drift import drift_of
from jgmm.errors import NotApplicableError, check_choice, check_confidence, quoted, warn
from jgmm.execution.debugging import own_settings
from jgmm.execution.driver import on_host
from jgmm.inputs.data.columns import library_of
from jgmm.inputs.parameters import Layout
from jgmm.results.tables.numbers import decimals, number, percent
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Table
from jgmm.status import is_converged
from jgmm.studies.part import Part
from jgmm.studies.records import Records, RowSchema
from jgmm.studies.reporting import reports
from jgmm.studies.reporting.study import Study

_ENOUGH = 20  # resamples, to tell where they lie; a judgement


class Resamples:
    """The figures of a bootstrap, from NumPy or JAX arrays. Subclasses give the attributes."""

    _layout: Layout
    _records: Records
    _truth: Any  # the fit's estimates
    _original: dict[str, Any]  # its errors and J, and what was resampled

    def _over_resamples(self, name: str, values: Any, *args: object, **options: object) -> Any:
        """A function such as nanstd. A failed resample is NaN, as is a figure that has too few."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return getattr(library_of(values), name)(values, *args, axis=0, **options)

    @property
    def _spread(self) -> Any:
        return self._over_resamples("nanstd", self._records.values, ddof=1)

    def _require_new_data(self) -> None:
        if self._original["unit"] == "shocks":
            raise NotApplicableError(
                'With resample="shocks" the bootstrap measures only simulation noise, which '
                'summary() shows. For standard errors, intervals and J, use resample="data".'
            )

    @property
    def bootstrap_std_errors(self) -> Any:
        """The standard deviation of the estimates over the converged resamples."""
        self._require_new_data()
        return self._layout.unflatten(self._spread)

    @property
    @own_settings()
    def bootstrap_j_p_value(self) -> Any:
        """(1 + the resamples whose J is at least the fit's) / (1 + the resamples with a J)."""
        self._require_new_data()
        found, original = self._records.j_statistic, self._original["j_statistic"]
        count, library = (found == found).sum(), library_of(found)
        share = (1.0 + (found >= original).sum()) / (1 + count)
        return library.where((count > 0) & library.isfinite(original), share, np.nan)[()]

    def conf_int(self, level: float = 0.95, method: str = "percentile") -> Any:
        """Quantiles of the estimates or, for "percentile-t", estimate - s.e. * quantiles of t*."""
        return self._layout.pairs(*self._ends(level, method))

    @own_settings()
    def _ends(self, level: float, method: str) -> Any:
        check_confidence(level)
        check_choice("method", method, ("percentile", "percentile-t"))
        self._require_new_data()
        values = self._records.values
        errors = self._records.errors
        library = library_of(self._records.values)
        if method == "percentile-t":
            ratios = (values - self._truth) / library.where(errors > 0, errors, np.nan)
            values = self._truth - library.asarray(self._original["errors"]) * ratios
        ends = self._over_resamples("nanquantile", values, np.array([1 - level, 1 + level]) / 2)
        is_free = np.isin(range(len(self._layout.names)), self._layout.free)
        return library.where(is_free, ends, self._truth)


class InnerBootstrap(Resamples):
    """The bootstrap of an estimate under a trace or within `collect`: its arrays and figures."""

    def __init__(
        self, layout: Layout, records: Records, values: Array, original: dict[str, Any]
    ) -> None:
        self._layout, self._records, self._truth, self._original = layout, records, values, original
        self.params, self.std_errors = map(layout.unflatten, (records.values, records.errors))
        self.status, self.converged = records.status, is_converged(records.status)
        self.j_statistic, self.replications = records.j_statistic, len(records.status)


class BootstrapStudy(Resamples, Study):
    """A `Study` of resamples, whose `truth` is the original estimate.

    Example: `study.bootstrap_std_errors`, `study.conf_int(method="percentile-t")`.
    """

    def __init__(
        self,
        schema: RowSchema,
        records: Records,
        values: np.ndarray,
        original: dict[str, Any],
        part: Part | None = None,
    ) -> None:
        """`original` holds the fit's errors and J, and what was resampled."""
        super().__init__("Bootstrap", schema, records, values, None, part)
        self._original = original

    def conf_int(self, level: float = 0.95, method: str = "percentile") -> Any:
        """Quantiles of the estimates or, for "percentile-t", estimate - s.e. * quantiles of t*."""
        if method == "percentile-t" and self._schema.description.omits_errors:
            warn(
                "The percentile-t intervals are NaN, since they need standard errors, which "
                'se="none" leaves out. Use method="percentile", or fit with se="sandwich".'
            )
        return super().conf_int(level, method)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Failures and notes on the model, which also head every table."""
        values = self._records.values[np.isfinite(self._records.values).all(axis=1)]
        if self._original["unit"] == "shocks" or len(values) < _ENOUGH:
            return super().warnings
        if not (drift := on_host(drift_of)(values, self._truth)).any():
            return super().warnings
        far = (
            f"The bootstrap estimates of {quoted(np.array(self._layout.names)[drift > 0])} lie up "
            f"to {drift.max():,.0f} standard deviations from the original estimate. Either the "
            "estimator is badly biased, or the resamples are unlike the data, as when blocks cut a "
            "trend. The bootstrap's standard errors and intervals cannot be trusted."
        )
        return (*super().warnings, far)

    def summary(self, level: float = 0.95) -> Table:
        """The fit's errors beside the bootstrap's, both kinds of interval, and J's p-value."""
        errors = np.array(self._original["errors"])
        notes = reports.coverage_notes(self._schema, self._records)
        columns = {"estimate": self._truth, "std_error": errors}
        if self._original["unit"] == "shocks":
            columns["simulation_noise"] = self._spread
            header = ["", "estimate", "std. error", "simulation noise"]
        else:
            columns["bootstrap_std_error"] = self._spread
            columns["lower"], columns["upper"] = self._ends(level, "percentile")
            columns["t_lower"], columns["t_upper"] = self._ends(level, "percentile-t")
            header = ["", "estimate", "std. error", "bootstrap s.e."]
            header += ["lower", "upper", "t lower", "t upper"]
            notes.insert(
                0,
                f"The first {percent(level)} interval is percentile, and the second is "
                "percentile-t.",
            )
            if self._schema.description.j_df:
                notes.insert(
                    0,
                    f"J = {decimals(self._original['j_statistic'], 4)}, "
                    f"bootstrap p = {decimals(self.bootstrap_j_p_value, 4)}.",
                )
        free = list(self._layout.free)
        columns = {name: each[free] for name, each in columns.items()}
        rows = [
            [name, *(number(cell, row[1]) for cell in row)]
            for name, *row in zip(self._layout.free_names, *columns.values(), strict=True)
        ]
        facts = [
            *reports.facts(self._schema, self._records),
            ("Resampled", self._original["meaning"]),
        ]
        grids = [Grid(header, rows), *reports.failure_grids(self._records)]
        content = Content(self._title, grids, self.warnings, facts, notes)
        return Table(content, Frame({"parameter": self._layout.free_names}, columns))

    def _header(self) -> dict[str, Any]:
        return {**super()._header(), "original": self._original}
