"""Studies of several models, or at several true values, on common random numbers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jgmm.errors import NotApplicableError, UnknownNameError, suggestion, warn
from jgmm.results import archive
from jgmm.results.rendering import Content
from jgmm.results.table import Frame, Summarized, Table, to_pandas
from jgmm.studies import plots, reports
from jgmm.studies.study import Study, error_note


def _rounded(key: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(round(each, 12) if isinstance(each, float) else each for each in key)


class Studies(Summarized, Mapping[Any, Study]):
    """A `Study` for each model and each point of the grid.

    A key is the model's name, the true value, or a tuple of them in that order.
    Example: `studies["cue"]`, `studies[0.3]`, `studies["cue", 0.3]`.
    """

    def __init__(self, axes: tuple[str, ...], studies: dict[tuple[Any, ...], Study]) -> None:
        self._axes, self._studies = axes, studies

    def __getitem__(self, key: Any) -> Study:
        wanted = key if isinstance(key, tuple) else (key,)
        found = wanted if wanted in self._studies else None
        # np.linspace gives 0.30000000000000004 where a reader would write 0.3.
        found = found or next(
            (each for each in self._studies if _rounded(each) == _rounded(wanted)), None
        )
        if found is None:
            raise UnknownNameError(f"There is no study {key!r}. {suggestion(key, self)}")
        return self._studies[found]

    def __iter__(self) -> Iterator[Any]:
        return (key if len(key) > 1 else key[0] for key in self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def _label(self, key: tuple[Any, ...], without: int | None = None) -> str:
        pairs = [
            pair for place, pair in enumerate(zip(self._axes, key, strict=True)) if place != without
        ]
        return ", ".join(
            value if isinstance(value, str) else f"{axis}={value:.6g}" for axis, value in pairs
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of every study."""
        return tuple(
            f"{self._label(key)}: {each}"
            for key, study in self._studies.items()
            for each in study.warnings
        )

    def _warn(self) -> None:
        if self.warnings:
            warn(" ".join(self.warnings))

    def _index(self, counts: list[int]) -> dict[str, Any]:
        return {
            axis: np.repeat(values, counts)
            for axis, values in zip(self._axes, zip(*self._studies, strict=True), strict=True)
        }

    def summary(self, level: float = 0.95) -> Table:
        """The figures of every study in one table."""
        labels: list[str] = []
        columns: dict[str, list[float]] = {}
        tests: dict[str, np.ndarray]
        tests, numbers, converged, notes = {}, {}, {}, [error_note(level)]
        for key, study in self._studies.items():
            form, records, label = study._form, study._records, self._label(key)
            labels += [f"{label}: {name}" for name in study._layout.free_names]
            for name, values in reports.parameter_columns(
                form, records, study._truth, level
            ).items():
                columns.setdefault(name, []).extend(values)
            tests |= {
                f"{label}: {name}": each for name, each in reports.p_values(form, records).items()
            }
            for name, each in reports.collected_numbers(form, records).items():
                numbers[f"{label}: {name}"], converged[f"{label}: {name}"] = each, study.converged
            if study.status.any():
                notes += [f"{label}: {note}" for note in reports.coverage_notes(form, records)]
        grids = [
            reports.parameter_grid(labels, columns),
            *reports.rejection_grids(tests),
            *reports.collected_grids(numbers, converged),
        ]
        facts = [("Replications", f"{study.replications:,} of each, on common random numbers")]
        names = [each._layout.free_names for each in self._studies.values()]
        index = {
            **self._index(list(map(len, names))),
            "parameter": [name for some in names for name in some],
        }
        return Table(
            Content(study._kind, grids, self.warnings, facts, notes), Frame(index, columns)
        )

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each study and replication."""
        parts, counts = zip(
            *((each._columns(), each.replications) for each in self._studies.values()), strict=True
        )
        names = dict.fromkeys(name for part in parts for name in part)
        columns = {
            name: np.concatenate([part.get(name, np.full(counts[0], np.nan)) for part in parts])
            for name in names
        }
        index = {
            **self._index(list(counts)),
            "replication": np.tile(np.arange(counts[0]), len(parts)),
        }
        return to_pandas(Frame(index, columns))

    def plot_power(self, test: str | None = None, size: float = 0.05, ax: Any = None) -> Any:
        """Draw a test's rejection rate along the grid's first axis, and return the axes.

        The default is the first collected test, or else J.
        """
        (key, first), *_ = self._studies.items()
        along = int(isinstance(key[0], str))
        if along == len(key):
            raise NotApplicableError(
                "A power curve needs several true values. Run the study with grid."
            )
        test = test or next((place for place, _, _ in first._form.tests), "J")
        curves: dict[str, list[tuple[float, ...]]] = {}
        for key, study in self._studies.items():
            curves.setdefault(self._label(key, along), []).append(
                (key[along], *study._rejections(test, size))
            )
        return plots.power(curves, self._axes[along], test, size, ax)

    def save(self, path: archive.PathLike) -> None:
        """Write every study to one file, for `jgmm.load`."""
        studies = list(self._studies.values())
        header = {
            "axes": self._axes,
            "keys": list(self._studies),
            "studies": [each._header() for each in studies],
        }
        arrays = {
            f"{index}.{name}": array
            for index, each in enumerate(studies)
            for name, array in each._arrays().items()
        }
        archive.write(path, "studies", header, arrays)
