"""Studies of several models, designs or true values, on common random numbers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jgmm.errors import (
    InputError,
    NotApplicableError,
    UnknownNameError,
    check_choice,
    check_flag,
    quoted,
    suggestion,
    suggests_options,
    warn,
)
from jgmm.results.tables import summaries
from jgmm.results.tables.labels import joined
from jgmm.results.tables.numbers import percent
from jgmm.results.tables.rendering import Content
from jgmm.results.tables.table import Frame, Summarized, Table, to_pandas
from jgmm.storage import archive
from jgmm.studies.reporting import plots, reports, wide
from jgmm.studies.reporting.axes import Axes, Key, encoded_key
from jgmm.studies.reporting.measures import Measure
from jgmm.studies.reporting.study import Study, error_note
from jgmm.studies.reporting.wide import Figures


def _rounded(key: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(round(each, 12) if isinstance(each, float) else each for each in key)


_MOST_WARNED = 6  # of the studies' warnings, in the one message that a run gives


class Studies(Summarized, Mapping[Any, Study]):
    """A `Study` for each model, each cell of the design and each point of the grid.

    A key is the model's name, the design's values and then the grid's, of those that there are.
    Example: `studies["cue"]`, `studies[0.3]`, `studies["cue", 250, 0.3]`.
    """

    def __init__(self, axes: Axes, studies: dict[Key, Study], notes: Sequence[str]) -> None:
        self._axes, self._studies, self._notes = axes, studies, tuple(notes)

    def __getitem__(self, key: Any) -> Study:
        wanted = key if isinstance(key, tuple) and (key,) not in self._studies else (key,)
        # np.linspace gives 0.30000000000000004 where a reader would write 0.3.
        near = (each for each in self._studies if _rounded(each) == _rounded(wanted))
        found = wanted if wanted in self._studies else next(near, None)
        if found is None:
            raise UnknownNameError(f"There is no study {key!r}. {suggestion(key, self)}")
        return self._studies[found]

    def __iter__(self) -> Iterator[Any]:
        return (key if len(key) > 1 else key[0] for key in self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of all the studies."""
        return self._warnings(lambda study: study.warnings)

    def _warnings(self, of_study: Callable[[Study], Iterable[str]]) -> tuple[str, ...]:
        found = (
            joined(self._axes.label(key), f": {each}")
            for key, study in self._studies.items()
            for each in of_study(study)
        )
        return (*self._notes, *found)

    def _warn(self) -> None:
        if found := self.warnings:
            others = len(found) - _MOST_WARNED
            rest = [f"`.warnings` has {others:,} more."] * (others > 0)
            warn(" ".join([*found[:_MOST_WARNED], *rest]))

    def _index(self, counts: list[int]) -> dict[str, Any]:
        keys = [key for key, count in zip(self._studies, counts, strict=True) for _ in range(count)]
        return {axis: [key[at] for key in keys] for at, axis in enumerate(self._axes.names)}

    @suggests_options
    def table(
        self,
        statistics: Sequence[str] | str = ("bias", "rmse", "coverage"),
        parameter: str | Sequence[str] | None = None,
        rows: Sequence[str] | str | None = None,
        columns: Sequence[str] | str | None = None,
        errors: bool = False,
        *,
        level: float = 0.95,
        size: float = 0.05,
        rename: Mapping[Any, str] | None = None,
    ) -> Table:
        """A journal's wide table, with the `statistics` side by side under each of the `columns`.

        Statistics are "mean", "bias", "median_bias", "sd", "iqr", "rmse", "median_absolute_error",
        "mean_se", "coverage" at `level`, "failures", "J" or anything collected: a test gives its
        rejection rate at `size`, and a number its mean. `rows` and `columns` name axes: "model",
        those of the design and the grid, and "parameter". By default the models are the columns.
        `errors` adds Monte Carlo errors, and `rename` gives labels to any of these names or values.
        Example: `studies.table(["bias", "rmse"], parameter="b", rows="n", columns="model")`.
        """
        check_flag("errors", errors)

        def besides_failures(study: Study) -> list[str]:  # which the table's notes count
            return [x for x in study.warnings if x != reports.failure_warning(study._records)]

        figures = Figures(self._axes, self._studies, level, size)
        warnings = self._warnings(besides_failures)
        return wide.table(figures, statistics, parameter, rows, columns, errors, rename, warnings)

    def summary(self, level: float = 0.95) -> Table:
        """The figures of every study in one table."""
        labels: list[str] = []
        columns: dict[str, list[float]] = {}
        tests: dict[str, np.ndarray]
        tests, numbers, converged, notes = {}, {}, {}, [error_note(level)]
        for key, study in self._studies.items():
            schema, records, label = study._schema, study._records, self._axes.label(key)
            labels += [joined(label, f": {name}") for name in study._layout.free_names]
            own = reports.parameter_columns(schema, records, study._truth, level)
            for name, values in own.items():
                columns.setdefault(name, []).extend(values)
            for name, each in reports.p_values(schema, records).items():
                tests[joined(label, f": {name}")] = each
            for name, each in reports.collected_numbers(schema, records).items():
                both = joined(label, f": {name}")
                numbers[both], converged[both] = each, study.converged
            if study.status.any() or schema.skipped_tests or records.remarks.any():
                notes += [
                    joined(label, f": {note}") for note in reports.coverage_notes(schema, records)
                ]
        grids = [
            reports.parameter_grid(labels, columns),
            *reports.rejection_grids(tests),
            *reports.collected_grids(numbers, converged),
        ]
        facts = [("Replications", f"{study.replications:,} of each, on common random numbers")]
        facts += summaries.release_facts(study._schema.description)
        names = [each._layout.free_names for each in self._studies.values()]
        index = self._index(list(map(len, names)))
        index["parameter"] = [name for some in names for name in some]
        content = Content(study._heading, grids, self.warnings, facts, notes)
        return Table(content, Frame(index, columns))

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each study and replication."""
        parts = [each._columns() for each in self._studies.values()]
        counts = [each.replications for each in self._studies.values()]
        names = dict.fromkeys(name for part in parts for name in part)
        columns = {
            name: np.concatenate([part.get(name, np.full(counts[0], np.nan)) for part in parts])
            for name in names
        }
        index = self._index(counts) | {"replication": np.tile(np.arange(counts[0]), len(parts))}
        return to_pandas(Frame(index, columns))

    def _curves(self, along: int, measure: Callable[[Key], Measure]) -> dict[str, list[Any]]:
        curves: dict[str, list[Any]] = {}
        for key in self._studies:
            curves.setdefault(self._axes.label(key, along), []).append((key[along], *measure(key)))
        return curves

    @suggests_options
    def plot(
        self,
        statistic: str = "rmse",
        parameter: str | None = None,
        along: str | None = None,
        ax: "plots.Axes | None" = None,
        *,
        level: float = 0.95,
        size: float = 0.05,
    ) -> "plots.Axes":
        """Draw a statistic of `table` along an axis, with a line for each model; return the axes.

        The axis is by default the design's first. Other axes add lines. The band is a 95% interval
        from the Monte Carlo error. Example: `studies.plot("rmse", parameter="b", along="n")`.
        """
        figures = Figures(self._axes, self._studies, level, size)
        others = self._axes.design + self._axes.grid
        if not others:
            raise NotApplicableError(
                "This plot needs a variable for its horizontal axis. Run the study with design or "
                "grid."
            )
        check_choice("along", along := along or others[0], others)
        name, *more = figures.parameters(parameter, figures.statistics([statistic]))
        if more:
            raise InputError(
                f"The plot shows one parameter. Choose one of {quoted([name, *more])}."
            )
        curves = self._curves(
            self._axes.names.index(along), lambda key: figures.of(key, name, statistic)
        )
        is_test, title = figures.is_test(statistic), wide.heading(statistic)
        title = f"rejection rate of {title} at {percent(size)}" if is_test else title
        title += f" of {name}" * (statistic in wide.OF_PARAMETER)
        aim = size if is_test else {"coverage": level, "bias": 0, "median_bias": 0}.get(statistic)
        return plots.curves(curves, along, title, aim, ax)

    def plot_power(
        self,
        test: str | None = None,
        size: float = 0.05,
        ax: "plots.Axes | None" = None,
        *,
        null: Any = None,
    ) -> "plots.Axes":
        """Draw a test's rejection rate along the grid's first axis, and return the axes.

        The default is the first collected test, or else J. With `null` the rates are size-adjusted.
        It is the value on that axis at which the null holds, or one `Study` for all the curves.
        """
        if not (others := self._axes.grid or self._axes.design):
            raise NotApplicableError(
                "A power curve needs several true values. Run the study with grid."
            )
        along, studies = self._axes.names.index(others[0]), self._studies.values()
        test = test or next((place for x in studies for place, _, _ in x._schema.tests), "J")
        has_test = {
            key: test in reports.p_values(x._schema, x._records) for key, x in self._studies.items()
        }

        def rate(key: Key) -> Measure:
            if not has_test[key] and any(has_test.values()):
                return Measure()
            is_value = not isinstance(null, Study | None)
            under_null = self[(*key[:along], null, *key[along + 1 :])] if is_value else null
            return self._studies[key]._rejections(test, size, under_null)

        title = (
            f"{'size-adjusted ' * (null is not None)}rejection rate of {test} at {percent(size)}"
        )
        axis = "true " * bool(self._axes.grid) + others[0]
        ax = plots.curves(self._curves(along, rate), axis, title, size, ax)
        ax.set_ylim(0, 1.02)
        return ax

    def save(self, path: archive.PathLike) -> None:
        """Write every study to one file, for `jgmm.load`."""
        studies = list(self._studies.values())
        header = {
            "axes": self._axes,
            "keys": list(map(encoded_key, self._studies)),
            "notes": self._notes,
            "studies": [each._header() for each in studies],
        }
        arrays = {
            f"{index}.{name}": array
            for index, each in enumerate(studies)
            for name, array in each._arrays().items()
        }
        archive.write(path, "studies", header, arrays)
