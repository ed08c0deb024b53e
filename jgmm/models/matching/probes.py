"""Trials on altered data, which show whether the statistics misread their order, gaps or labels.

Each runs only where the data give cause, so a healthy fit pays nothing.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jgmm.errors import on_trial, quoted, shown
from jgmm.evaluators.matching.frames import Spelling
from jgmm.evaluators.matching.observed import ObservedData
from jgmm.evaluators.plain import is_repeated
from jgmm.execution.driver import hosting
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.gaps import counts_gaps, fillings, has_gaps, hides_gaps
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.notes import note
from jgmm.inputs.structure import Named, in_order


@hosting()
def _statistics(observed: ObservedData, columns: dict[str, Any]) -> np.ndarray:
    return np.asarray(dataclasses.replace(observed, columns=columns).statistics())


@hosting()
def _terms(observed: ObservedData, columns: dict[str, Any]) -> np.ndarray:
    return np.asarray(observed.function(real()(0), columns, observed.arguments)[0])


def note_time_order(observed: ObservedData, table: DataTable, lags: int) -> None:
    """Warn if the rows are not in time order, and the statistics would be others if they were."""
    if (disorder := table.disorder()) is None:
        return
    if not lags:
        columns, order = observed.columns, disorder.order()
        if is_traced(columns) or any(len(each) != len(order) for each in columns.values()):
            return
        ordered = {name: each[order] for name, each in columns.items()}
        if is_repeated(_statistics(observed, columns), _statistics(observed, ordered)):
            return
    note(disorder.on_lags("the statistics"))


def note_counted_gaps(observed: ObservedData) -> None:
    """Warn if statistics that get NaN for a missing value take it for a known one."""
    if not any(map(has_gaps, (columns := observed.columns).values())):
        return
    evaluate, judge = (_terms, hides_gaps) if observed.finish else (_statistics, counts_gaps)
    filled = [evaluate(observed, each) for each in fillings(columns)]
    if not (is_counted := judge(evaluate(observed, columns), filled)).any():
        return
    names = observed.function.output[1].names if observed.finish else observed.names
    counted = np.array(names)[is_counted.reshape(len(names), -1).any(axis=1)]
    note(
        f"{quoted(counted, most=4)} depends on a missing value but is not NaN, as happens in a "
        "comparison such as x > 0. That row then counts as if the value were known. Add 0 * x to "
        "the result, so that it is NaN wherever x is missing."
    )


def note_other_spellings(
    table: DataTable, simulated: Mapping[str, Spelling], output_of: Callable[[DataTable], Any]
) -> None:
    """Warn if a column is labelled otherwise than the simulated one, and that changes a statistic.

    `output_of` gives the statistics of a table.
    """
    for name, theirs in simulated.items():
        if name not in table.arrays or (respelled := _respelled(table, name, theirs)) is None:
            continue
        found, is_harmless = output_of(table), False
        with on_trial("the statistics with the simulated labels"):
            is_harmless = _are_alike(found, output_of(respelled))
        if not is_harmless:
            ours = Spelling.of(table.arrays[name], table.categories.get(name)).levels
            note(
                f"Column {name!r} holds {_some(ours)} in the data and {_some(theirs.levels)} in a "
                "simulated sample, and that difference changes the statistics. Use the same labels "
                "or codes in both, in the same order."
            )


def _some(levels: list[Any]) -> str:
    return ", ".join(shown(each, 24) for each in levels[:3]) + ", ..." * (len(levels) > 3)


def _are_alike(first: Any, second: Any) -> bool:
    if isinstance(first, Named):
        return is_repeated(first.values, in_order(second, first.names, "The statistics"))
    return is_repeated(first[0], second[0])


def _respelled(table: DataTable, name: str, theirs: Spelling) -> DataTable | None:
    """The table with the simulation's labels in a column, unless it has those already."""
    array, categories = table.arrays[name], table.categories.get(name)
    if theirs.is_plain and name in table.numeric and categories is None:
        return None
    ours = Spelling.of(array, categories)
    if not (ours.levels and theirs.levels) or (ours.is_dates and theirs.is_dates):
        return None
    other = copy.copy(table)
    other.categories = {key: each for key, each in table.categories.items() if key != name}
    shared = set(ours.levels) & set(theirs.levels)
    if ours.is_text == theirs.is_text and (shared or not ours.is_text):
        if [x for x in ours.levels if x in shared] == [x for x in theirs.levels if x in shared]:
            return None
        if theirs.categories and set(ours.levels) <= set(theirs.categories.levels):
            other.categories[name] = theirs.categories
        return other
    levels = dict(zip(ours.levels, theirs.extended_to(len(ours.levels)), strict=False))
    values = [levels.get(each) for each in ours.labels]
    return other.with_columns({name: np.array(values, dtype=object).reshape(array.shape)})
