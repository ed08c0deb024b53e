"""The statistics of a resample of clusters, in which every copy of a unit has its own label."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jgmm.errors import import_extra, quoted
from jgmm.evaluators.matching.frames import ROW
from jgmm.evaluators.matching.observed import ObservedData
from jgmm.inputs.data.columns import kind_of
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.data.units import Units, is_unmoved, shuffled
from jgmm.inputs.notes import note
from jgmm.inputs.structure import in_order

Key = str | int  # a column's name, or a level of the index


class SurveySamples:
    """`bind` makes the statistics' function for a table. `cluster` is the covariance's own."""

    def __init__(
        self,
        observed: ObservedData,
        table: DataTable,
        bind: Callable[[DataTable], Any],
        cluster: Any,
    ) -> None:
        self._observed, self._table, self._bind = observed, table, bind
        self._cluster = cluster if isinstance(cluster, str) else None
        self._by_length = {observed.sample.rows: observed.function}
        self._units = {} if cluster is None else dict(self._nested())

    def __call__(self, rows: np.ndarray, numbers: np.ndarray) -> Any:
        """`numbers` has a new number for each row's cluster."""
        labels = {key: each.labels(rows, numbers) for key, each in self._units.items()}
        if self._cluster is not None:
            is_text = kind_of(self._table.arrays[self._cluster]) == "text"
            labels[self._cluster] = numbers.astype(str).astype(object) if is_text else numbers
        return self._statistics(rows, labels)

    def _candidates(self) -> dict[Key, Any]:
        arrays, index = self._table.arrays, self._table.index
        if self._observed.function.traces:
            return {name: arrays[name] for name in self._observed.columns}
        levels = range(index.nlevels if index is not None and ROW in arrays else 0)
        named = [(x, index.get_level_values(x)) for x in levels if index.names[x]]
        return dict([*arrays.items(), *named])

    def _nested(self) -> Iterator[tuple[Key, Units]]:
        clusters, own = self._observed.sample.clusters[0], np.asarray(self._observed.statistics())
        rows, numbers = np.arange(len(clusters)), shuffled(clusters)

        def stands(key: Key, labels: np.ndarray) -> bool:
            return is_unmoved(own, functools.partial(self._statistics, rows, {key: labels}))

        for key, values in self._candidates().items():
            units = None if key in (ROW, self._cluster) else Units.of(np.asarray(values), clusters)
            if units is None or not stands(key, units.labels(rows, numbers)):
                continue
            yield key, units
            is_bounded = self._observed.function.traces and np.ptp(units.counts)
            if is_bounded and not stands(key, units.labels(rows, numbers, units.counts.sum())):
                note(
                    f"The statistics expect a fixed number of units in {quoted([key])}, but a "
                    "resample of clusters has more or fewer, so their covariance (Omega) cannot be "
                    "trusted. Give the data one row for each unit, or write the statistics with "
                    "pandas."
                )

    def _statistics(self, rows: np.ndarray, labels: Mapping[Key, np.ndarray]) -> Any:
        observed, drawn = self._observed, self._table.at_rows(rows)
        drawn.arrays |= {key: x for key, x in labels.items() if isinstance(key, str)}
        drawn.categories = {key: x for key, x in drawn.categories.items() if key not in labels}
        if any(isinstance(key, int) for key in labels):
            drawn.index = _with_levels(drawn.index, labels)
        if not observed.function.traces:  # which is called as it is bound
            return in_order(self._bind(drawn).output, observed.names, "The statistics")
        if len(rows) not in self._by_length:
            self._by_length[len(rows)] = self._bind(drawn)
        columns = {
            name: np.asarray(drawn.arrays[name], x.dtype) for name, x in observed.columns.items()
        }
        function = self._by_length[len(rows)]
        return dataclasses.replace(observed, function=function, columns=columns).statistics()


def _with_levels(index: Any, labels: Mapping[Key, np.ndarray]) -> Any:
    pandas = import_extra("pandas", "pandas")
    levels = [labels.get(at, index.get_level_values(at)) for at in range(index.nlevels)]
    found = pandas.MultiIndex.from_arrays(levels, names=index.names)
    return found if index.nlevels > 1 else found.get_level_values(0)
