"""The wide table of a journal: some statistics, with the studies along its rows and columns."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jgmm.errors import (
    InputError,
    NotApplicableError,
    UsageError,
    check_level,
    quoted,
    require_known,
)
from jgmm.inference.description import ERRORS_OMITTED
from jgmm.results.comparison import named_among
from jgmm.results.tables.labels import as_label, joined, separated
from jgmm.results.tables.numbers import ABSENT, decimals, number, percent
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Table
from jgmm.studies.reporting import measures, reports
from jgmm.studies.reporting.axes import MODEL_AXIS, Axes, Key
from jgmm.studies.reporting.measures import Measure
from jgmm.studies.reporting.study import Study

PARAMETER = "parameter"
# Each statistic of a parameter, with its name among the measures and its heading.
OF_PARAMETER = {
    "mean": ("mean", "mean"),
    "bias": ("bias", "bias"),
    "median_bias": ("median_bias", "median bias"),
    "sd": ("std_dev", "SD"),
    "iqr": ("iqr", "IQR"),
    "rmse": ("rmse", "RMSE"),
    "median_absolute_error": ("median_absolute_error", "MAE"),
    "mean_se": ("mean_std_error", "mean s.e."),
    "coverage": ("coverage", "coverage"),
}
_NEEDS_TRUTH = ("bias", "median_bias", "rmse", "median_absolute_error", "coverage")
_NEEDS_ERRORS = ("mean_se", "coverage")
_OF_MOMENTS = ("mean", "bias", "sd", "rmse")  # which a few wild estimates can decide
_FAILURES, _SHARE_DECIMALS, _MOST_DECIMALS = "failures", 3, 12
_MOST_NAMED = 12  # studies in a note


class Figures:
    """The statistics of some studies. A test rejects at `size`, and an interval has the `level`."""

    def __init__(self, axes: Axes, studies: Mapping[Key, Study], level: float, size: float) -> None:
        check_level(size)
        self.axes, self.studies, self._level, self._size = axes, studies, level, size
        self._tests = {key: reports.p_values(x._schema, x._records) for key, x in studies.items()}
        self._measures = functools.cache(self._of_parameter)

    def _of_parameter(self, key: Key, name: str) -> dict[str, Measure]:
        study = self.studies[key]
        records, place = study._records, study.names.index(name)
        return measures.of_parameter(
            records.values[:, place], records.errors[:, place], study._truth[place], self._level
        )

    def is_test(self, statistic: str) -> bool:
        is_taken = statistic in (*OF_PARAMETER, _FAILURES)
        return not is_taken and (
            statistic == "J" or any(statistic in x for x in self._tests.values())
        )

    def statistics(self, given: str | Sequence[str]) -> list[str]:
        collected = [name for x in self.studies.values() for name in x._schema.collected_names]
        known = list(dict.fromkeys([*OF_PARAMETER, _FAILURES, "J", *collected]))
        if not (chosen := list(dict.fromkeys(as_list(given)))):
            raise InputError(f"No statistic is named. Choose from {quoted(known)}.")
        require_known(chosen, known, "There is no statistic {}.")
        for name in chosen:
            if name in collected and name in (*OF_PARAMETER, _FAILURES):
                raise InputError(
                    f"{name!r} is both a statistic and collected. Collect it by another name."
                )
        return chosen

    def parameters(self, given: str | Sequence[str] | None, statistics: Sequence[str]) -> list[Any]:
        layouts = [each._layout for each in self.studies.values()]
        known = list(dict.fromkeys(name for each in layouts for name in each.names))
        if given is None and OF_PARAMETER.keys().isdisjoint(statistics):
            return [None]
        if given is None:
            chosen = list(dict.fromkeys(name for each in layouts for name in each.free_names))
        else:
            given = [
                known[x] if isinstance(x, int) and x in range(len(known)) else x
                for x in as_list(given)
            ]
            chosen = named_among(given, known, "parameter")
        lacking = [name for name in statistics if name in _NEEDS_TRUTH]
        truths = (
            x._truth[x.names.index(n)]
            for x in self.studies.values()
            for n in chosen
            if n in x.names
        )
        if lacking and all(map(np.isnan, truths)):
            raise NotApplicableError(
                f"{quoted(lacking)} needs the true value of {quoted(chosen)}. "
                "Run the study with truth."
            )
        return chosen

    def of(self, key: Key, parameter: Any, statistic: str) -> Measure:
        """NaN where it does not apply."""
        study = self.studies[key]
        if statistic in OF_PARAMETER:
            is_known = parameter in study.names
            return (
                self._measures(key, parameter)[OF_PARAMETER[statistic][0]]
                if is_known
                else Measure()
            )
        if statistic == _FAILURES:
            return Measure(*(study.replications * x for x in measures.share(~study.converged)))
        if statistic in self._tests[key]:
            return measures.rejections(self._tests[key][statistic], self._size)
        values = reports.collected_numbers(study._schema, study._records).get(statistic)
        return (
            Measure() if values is None else measures.mean(measures.known(values[study.converged]))
        )

    def _sources(self, key: Key, statistic: str, parameters: Sequence[Any]) -> dict[str, Any]:
        """The numbers behind a statistic that a converged replication may lack, by their name."""
        study = self.studies[key]
        if statistic in _NEEDS_ERRORS:
            known = [name for name in parameters if name in study.names]
            errors = study._records.errors.T
            found = {f"the standard error of {x}": errors[study.names.index(x)] for x in known}
        else:
            every = reports.collected_numbers(study._schema, study._records) | self._tests[key]
            found = {statistic: every[statistic]} if statistic in every else {}
        return {name: x for name, x in found.items() if not np.isnan(x).all()}  # which shows n/a

    def _counts(
        self, is_counted: Callable[[Any], Any], statistics: Sequence[str], parameters: Sequence[Any]
    ) -> list[tuple[str, int]]:
        return [
            (joined(self.axes.label(key), f", {name}"), is_counted(values[study.converged]).sum())
            for key, study in self.studies.items()
            for name, values in {
                name: values
                for statistic in statistics
                for name, values in self._sources(key, statistic, parameters).items()
            }.items()
        ]

    def _on_gaps(self, statistics: Sequence[str]) -> list[str]:
        """Say why entries are n/a, where a model has no errors or a test does not apply to it."""
        schemas = [each._schema for each in self.studies.values()]
        has_tests = any(map(self.is_test, statistics))
        needs_errors = has_tests or any(x in _NEEDS_ERRORS for x in statistics)
        lacks_errors = needs_errors and any(x.description.omits_errors for x in schemas)
        skipped = [note for each in schemas for note in each.skipped_tests] * has_tests
        return [*[ERRORS_OMITTED] * lacks_errors, *dict.fromkeys(skipped)]

    def notes(self, statistics: Sequence[str], parameters: Sequence[Any]) -> list[str]:
        def listed(counts: Iterable[tuple[str, int]]) -> str:
            found = [joined(label, f" ({count:,})") for label, count in counts if count]
            rest = [f"{len(found) - _MOST_NAMED} more"] * (len(found) > _MOST_NAMED)
            return separated("; ", [*found[:_MOST_NAMED], *rest])

        studies, label = self.studies.items(), self.axes.label
        notes = [f"Coverage is of {percent(self._level)} intervals."] * ("coverage" in statistics)
        notes += ["MAE is the median absolute error."] * ("median_absolute_error" in statistics)
        if tests := list(filter(self.is_test, statistics)):
            notes.append(
                f"Shown for {quoted(tests, marks=False)}: "
                f"the rate of rejection at {percent(self._size)}."
            )
        notes += self._on_gaps(statistics)
        failures = [(label(key), int((~each.converged).sum())) for key, each in studies]
        if count := sum(count for _, count in failures):
            start = f"{count:,} replication(s) failed, and the figures leave them out: "
            notes.append(joined(start, listed(failures), "."))
        else:
            notes.append("No replication failed.")
        if lacking := listed(self._counts(np.isnan, statistics, parameters)):
            start = "Converged replications in which a value is NaN are left out of its figures: "
            notes.append(joined(start, lacking, "."))
        if endless := listed(self._counts(np.isinf, statistics, parameters)):
            notes.append(joined("Some values are infinite, and so is their mean: ", endless, "."))
        far = listed(
            (
                joined(label(key), f", {name}"),
                measures.outliers(measures.finite(x._records.values[:, x.names.index(name)])),
            )
            for key, x in studies
            for name in parameters
            if name in x.names and not set(statistics).isdisjoint(_OF_MOMENTS)
        )
        if far:
            start = (
                "A few outliers make most of the variance, and so decide the mean and the RMSE: "
            )
            notes.append(joined(start, far, ". The median bias and the IQR are robust to them."))
        return notes


def as_list(given: str | Sequence[str]) -> list[Any]:
    return [given] if isinstance(given, str | int) else list(given)


def heading(statistic: str) -> str:
    return OF_PARAMETER[statistic][1] if statistic in OF_PARAMETER else statistic


def _sides(
    names: Sequence[str],
    varied: Sequence[str],
    rows: str | Sequence[str] | None,
    columns: str | Sequence[str] | None,
    default: list[str],
) -> tuple[list[str], list[str]]:
    """The axes of the rows and of the columns. One that varies and is not placed joins the rows."""
    rows = [] if rows is None else as_list(rows)
    columns = [x for x in default if x not in rows] if columns is None else as_list(columns)
    require_known((*rows, *columns), names, "The studies have no axis {}.")
    if len({*rows, *columns}) < len(rows) + len(columns):
        raise InputError("An axis is named twice. Put each among the rows or among the columns.")
    return [*rows, *(x for x in varied if x not in (*rows, *columns))], columns


def _decimals(statistic: str, found: Sequence[Measure], is_share: bool) -> int:
    """One number for a whole statistic, so that its points line up: two digits of the errors."""
    if statistic == _FAILURES or is_share:
        return _SHARE_DECIMALS * is_share
    sizes = [
        x.error or abs(x.value) / 100
        for x in found
        if np.isfinite(x.error) and (x.error or x.value)
    ]
    wanted = 1 - math.floor(math.log10(np.median(sizes))) if sizes else _SHARE_DECIMALS
    return min(max(wanted, 0), _MOST_DECIMALS)


def table(
    figures: Figures,
    statistics: str | Sequence[str],
    parameter: str | Sequence[str] | None,
    rows: str | Sequence[str] | None,
    columns: str | Sequence[str] | None,
    errors: bool,
    rename: Mapping[Any, str] | None,
    warnings: Sequence[str],
) -> Table:
    statistics = figures.statistics(statistics)
    parameters, axes = figures.parameters(parameter, statistics), figures.axes
    names = [*axes.names, PARAMETER + "_" * (PARAMETER in axes.names)]
    keys = [(*key, each) for key in figures.studies for each in parameters]
    values = {name: list(dict.fromkeys(key[at] for key in keys)) for at, name in enumerate(names)}
    varied = [x for x in names if len(values[x]) > 1 or (rows is None and x != names[-1])]
    rows, columns = _sides(names, varied, rows, columns, [MODEL_AXIS] * axes.has_models)

    def along(side: Sequence[str], key: Key) -> Key:
        return tuple(key[names.index(name)] for name in side)

    def in_order(side: Sequence[str]) -> list[Key]:
        found = {along(side, key) for key in keys}
        return sorted(
            found, key=lambda each: [values[n].index(x) for n, x in zip(side, each, strict=True)]
        )

    by_place = {(along(rows, key), along(columns, key)): key for key in keys}
    row_keys, column_keys = in_order(rows), in_order(columns)
    found = {
        (column, statistic): [
            figures.of(key[:-1], key[-1], statistic)
            if (key := by_place.get((row, column)))
            else Measure()
            for row in row_keys
        ]
        for column in column_keys
        for statistic in statistics
    }
    label = _labeller(rename, [*names, *statistics, *(x for some in values.values() for x in some)])
    places = {
        name: _decimals(
            name,
            [x for column in column_keys for x in found[column, name]],
            name == "coverage" or figures.is_test(name),
        )
        for name in statistics
    }
    lines = []
    for at, row in enumerate(row_keys):
        before = row_keys[at - 1] if at else ()
        stubs = [label(x) if row[: i + 1] != before[: i + 1] else "" for i, x in enumerate(row)]
        cells = [_cells(each[at], places[name]) for (_, name), each in found.items()]
        lines.append([*(stubs or [""]), *(value for value, _ in cells)])
        lines += [[*[""] * max(len(rows), 1), *(error for _, error in cells)]] * errors

    def title(name: str, value: object) -> str:
        return label(value) if isinstance(value, str) else joined(label(name), " = ", label(value))

    spans = [
        [
            (title(name, part[-1]), len(statistics) * len(list(alike)))
            for part, alike in itertools.groupby(x[: at + 1] for x in column_keys)
        ]
        for at, name in enumerate(columns)
    ]
    header = [*(list(map(label, rows)) or [""]), *(label(name, heading(name)) for _, name in found)]
    facts = [
        ("Replications", f"{next(iter(figures.studies.values())).replications:,} of each study")
    ]
    fixed = [x for x in names if x not in (*rows, *columns) and values[x] != [None]]
    facts += [
        (joined(label(x, x.capitalize() if x == names[-1] else x)), label(values[x][0]))
        for x in fixed
    ]
    notes = ["Monte Carlo errors are in parentheses."] * errors + figures.notes(
        statistics, parameters
    )
    grid = Grid(header, lines, labels=max(len(rows), 1), spans=spans)
    numbers = {
        (*column, name + suffix) if columns else name + suffix: [each[part] for each in some]
        for (column, name), some in found.items()
        for part, suffix in enumerate(["", "_mc_error"][: 1 + errors])
    }
    index = {name: [row[at] for row in row_keys] for at, name in enumerate(rows)} or {"": [0]}
    content = Content(next(iter(figures.studies.values()))._heading, [grid], warnings, facts, notes)
    return Table(content, Frame(index, numbers, (*columns, "statistic")))


def _cells(measure: Measure, places: int) -> tuple[str, str]:
    if np.isnan(measure.value):
        return ABSENT, ""
    if np.isinf(measure.value):
        return number(measure.value), ""
    return decimals(measure.value, places), f"({decimals(measure.error, places or 1)})"


def _labeller(rename: Mapping[Any, str] | None, known: list[Any]) -> Callable[..., str]:
    if not isinstance(rename, Mapping | None):
        raise UsageError('rename must be a dict such as {"b": jgmm.Math(r"\\beta")}.')
    require_known(rename or (), known, "rename names {}, which the table lacks.")

    def label(name: object, default: object = None) -> str:
        return as_label((rename or {}).get(name, name if default is None else default))

    return label
