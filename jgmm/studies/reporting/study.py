"""The results of many fits of one model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jgmm.errors import (
    InputError,
    NotApplicableError,
    UsageError,
    check_count,
    check_level,
    require_known,
    warn,
)
from jgmm.execution.precision import epsilon
from jgmm.results import encoding
from jgmm.results.derived import record_of
from jgmm.results.diagnosis import CAUSES
from jgmm.results.result import Result, with_warning
from jgmm.results.tables.numbers import percent
from jgmm.results.tables.rendering import Content
from jgmm.results.tables.table import Frame, Summarized, Table, to_pandas
from jgmm.status import Status, is_converged
from jgmm.storage import archive
from jgmm.studies.part import Part
from jgmm.studies.records import Records, RowSchema
from jgmm.studies.reporting import measures, plots, reports

if TYPE_CHECKING:
    from jgmm.studies.assembly import Replay

MONTE_CARLO, FITS = "Monte Carlo", "Fits"  # stored in files
# Two fits are the same within so many standard errors, plus a power of epsilon; all are judgements.
_SAME_ERRORS, _SAME_WITHOUT_SLOPES, _SAME_POWER = 0.02, 0.25, 0.3


class Study(Summarized, archive.Saved):
    """Many fits, with the replications on the first axis of every array.

    A failed replication has NaN estimates, and `status` gives its cause.
    Example: `print(study.summary())`, `study.params["b"][study.converged]`.
    """

    _part: Part | None = None  # which a pickle from an earlier release lacks

    def __init__(
        self,
        kind: str,
        schema: RowSchema,
        records: Records,
        truth: np.ndarray,
        replay: "Replay | None",
        part: Part | None = None,
    ) -> None:
        self._kind, self._schema, self._records, self._part = kind, schema, records, part
        self._truth, self._replay, self._layout = truth, replay, schema.description.layout
        for array in records:  # so that no edit to an attribute can change the summary
            array.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_replay": None}

    @property
    def names(self) -> tuple[str, ...]:
        """One name for each number among the parameters."""
        return self._layout.names

    @property
    def replications(self) -> int:
        """The number of fits, failed ones included."""
        return len(self._records.status)

    @property
    def params(self) -> Any:
        """The estimates, shaped like `start` after the first axis."""
        return self._layout.unflatten(self._records.values)

    @property
    def std_errors(self) -> Any:
        """Each replication's own standard errors, shaped like `params`."""
        return self._layout.unflatten(self._records.errors)

    @property
    def truth(self) -> Any:
        """The true values, shaped like `start`; NaN where none was given."""
        return self._layout.unflatten(self._truth.copy())

    @property
    def j_statistic(self) -> np.ndarray:
        """Each replication's J; NaN if it failed or the model is just identified."""
        return self._records.j_statistic

    @property
    def j_p_value(self) -> np.ndarray:
        """The chi-squared probability above each `j_statistic`."""
        return reports.j_p_values(self._records)

    @property
    def status(self) -> np.ndarray:
        """How each fit ended, as the integer of a `Status`."""
        return self._records.status

    @property
    def converged(self) -> np.ndarray:
        """Which replications the figures cover."""
        return is_converged(self.status)

    @property
    def iterations(self) -> np.ndarray:
        """The solver's trial points in each replication."""
        return self._records.iterations

    @property
    def collected(self) -> Any:
        """What `collect` returned, with an array for each number and each test's statistic."""
        return self._schema.unflatten_collected(self._records.collected)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Failures and notes on the model, which also head every table."""
        records = self._records
        found = [
            reports.failure_warning(records),
            reports.own_warnings(records),
            *self._schema.notes,
        ]
        found += reports.caution_warnings(records, is_one_design=self._kind != FITS)
        if self._kind == MONTE_CARLO:
            found.append(reports.sameness_warning(self._records))
            found.append(reports.coverage_warning(self._schema, records, self._truth))
        return tuple(filter(None, found))

    @property
    def _title(self) -> str:
        return f"{self._heading}: {self._schema.description.title}"

    @property
    def _heading(self) -> str:
        return self._kind if self._part is None else f"{self._kind} (part with {self._part})"

    def _warn(self) -> None:
        if self.warnings:
            can_refit = self._replay and self._replay.can_refit
            failed = np.flatnonzero(~self.converged)[:1] if can_refit else ()
            hint = [f"study.refit({each}) explains the first failure." for each in failed]
            warn(" ".join([*self.warnings, *hint]))

    def rejection_rate(
        self, test: str = "J", size: float = 0.05, null: "Study | None" = None
    ) -> float:
        """The share of p-values below `size`, for J or a collected test, where it has one.

        With a study under the `null`, the rate is size-adjusted: the critical value is the one that
        rejects a share `size` there.
        """
        return float(self._rejections(test, size, null).value)

    def _rejections(self, test: str, size: float, null: "Study | None" = None) -> measures.Measure:
        check_level(size)
        tests = reports.p_values(self._schema, self._records)
        if not tests:
            raise NotApplicableError(
                "This study has no test. Return one from collect, such as a wald_test."
            )
        require_known([test], tests, "The study has no test {}.")
        if null is None:
            return measures.rejections(tests[test], size)
        if not isinstance(null, Study):
            raise UsageError(
                "null must be the Study in which the null is true, as in studies[0.0]."
            )
        null._rejections(test, size)
        found, under_null = (reports.statistics(x._schema, x._records, test) for x in (self, null))
        return measures.adjusted_rejections(found, under_null, size)

    def summary(self, level: float = 0.95) -> Table:
        """Bias, spread, coverage at `level` and rejection rates, with Monte Carlo errors."""
        schema, records, names = self._schema, self._records, self._layout.free_names
        columns = reports.parameter_columns(schema, records, self._truth, level)
        numbers = reports.collected_numbers(schema, records)
        grids = [
            reports.parameter_grid(list(names), columns),
            *reports.rejection_grids(reports.p_values(schema, records)),
            *reports.collected_grids(numbers, dict.fromkeys(numbers, self.converged)),
            *reports.failure_grids(records),
        ]
        notes = [error_note(level), *reports.coverage_notes(schema, records)]
        content = Content(self._title, grids, self.warnings, reports.facts(schema, records), notes)
        return Table(content, Frame({"parameter": names}, columns))

    def to_frame(self) -> Any:
        """A DataFrame with a row for each replication; `summary().to_frame()` has the figures."""
        return to_pandas(Frame({"replication": range(self.replications)}, self._columns()))

    def _columns(self) -> dict[str, Any]:
        records, labels = self._records, np.array([status.name for status in Status], object)
        pairs = [
            *zip(self.names, records.values.T, strict=True),
            *zip((f"{name} std_error" for name in self.names), records.errors.T, strict=True),
            ("j_statistic", self.j_statistic),
            ("j_p_value", self.j_p_value),
            ("converged", self.converged),
            ("status", labels[self.status]),
            *zip(self._schema.collected_names, records.collected.T, strict=True),
            *(
                (f"{name} p_value", each)
                for name, each in reports.p_values(self._schema, records).items()
                if name != "J"
            ),
        ]
        columns: dict[str, Any] = {}
        for name, values in pairs:
            while name in columns:  # a parameter or a collected value may share any name
                name += "_"
            columns[name] = values
        return columns

    def data(self, replication: int) -> Any:
        """The data of one replication, counting from 0."""
        return self._replay_of(replication).data(replication)

    def refit(self, replication: int) -> Result:
        """One replication as a `Result`, with its own data and shocks and any failure explained.

        It warns if it ends otherwise than the replication did.
        """
        result = self._replay_of(replication).refit(replication)
        status = Status(self.status[replication])
        values, errors = self._records.values[replication], self._records.errors[replication]
        if result.names != self.names:
            difference = "has different parameters, as when its data lack a category"
        elif result.status != status:
            difference = f"has the status {CAUSES[result.status]!r}"
        else:
            fit = record_of(result)
            is_exact = not (fit.problem and fit.problem.settings.is_derivative_free)
            slack = (_SAME_ERRORS if is_exact else _SAME_WITHOUT_SLOPES) * np.nan_to_num(errors)
            gaps = abs(fit.outcome.values - values)
            if not (gaps > slack + epsilon(_SAME_POWER) * abs(values)).any():
                return result
            difference = (
                "ends at different estimates, which rounding can cause if there are several minima"
            )
        note = (
            f"In the study, replication {replication} has the status {CAUSES[status]!r}. "
            f"This fit {difference}."
        )
        warn(note)
        return with_warning(result, note)

    def _replay_of(self, replication: int) -> "Replay":
        if self._replay is None:
            raise NotApplicableError(
                "A bootstrap or a loaded study holds no data sets, so it cannot show or refit one. "
                "Use its arrays, such as params and std_errors. To examine replication r of a "
                "saved study of R, run the study again with part=(r, R) and call refit(0)."
            )
        if check_count("replication", replication, least=0) >= self.replications:
            raise InputError(
                f"There are {self.replications} replications, counted from 0. Choose one of them."
            )
        return self._replay

    def plot(self, ax: "plots.SomeAxes | None" = None) -> np.ndarray:
        """Draw each estimate's distribution against its normal approximation; return the axes."""
        free, records = list(self._layout.free), self._records
        shown = records.values[:, free], records.errors[:, free], self._truth[free]
        return plots.distributions(self._layout.free_names, *shown, ax)

    def plot_j(self, ax: "plots.Axes | None" = None) -> "plots.Axes":
        """Draw the distribution of J against its chi-squared, and return the axes."""
        if not self._schema.description.j_df:
            raise NotApplicableError(
                "The model is just identified, so it has no J statistic. Use plot() for the "
                "estimates."
            )
        return plots.j_distribution(
            measures.finite(self.j_statistic), self._schema.description.j_df, ax
        )

    def save(self, path: archive.PathLike) -> None:
        """Write the study, without its data or functions, for `jgmm.load`."""
        archive.write(path, "study", self._header(), self._arrays())

    def _header(self) -> dict[str, Any]:
        schema = self._schema
        return {
            "kind": self._kind,
            "description": encoding.encode_description(schema.description),
            "collected": schema.collected and encoding.encode_layout(schema.collected),
            "tests": schema.tests,
            "notes": schema.notes,
            "asides": schema.skipped_tests,
            "part": self._part and self._part._asdict(),
        }

    def _arrays(self) -> dict[str, np.ndarray]:
        return {**self._records._asdict(), "truth": self._truth}


def error_note(level: float) -> str:
    return f"Monte Carlo errors are in parentheses. Coverage is of {percent(level)} intervals."
