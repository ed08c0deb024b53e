"""The user's own data sets, as stacks of those that have one shape."""

import collections
import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jgmm.errors import InputError, first_few, quoted
from jgmm.execution.sharing.batches import runs_in_turn
from jgmm.execution.tracing.copies import own_copy
from jgmm.inputs.data.columns import (
    dtype_for,
    for_device,
    group_codes,
    incomplete_in,
    kind_of,
    merges,
)
from jgmm.inputs.data.indexes import Index, index_of, note_other_columns
from jgmm.inputs.data.labels import checked_labels
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.notes import collecting_notes
from jgmm.models.studied import StudiedModel
from jgmm.studies.defining.cells import Inputs, Source
from jgmm.studies.defining.truths import Truths

_FEWEST_STACKED = 32  # data sets of a shape that most do not have; fewer are fitted on the host


class Stack(Source):
    """The source of a cell. `tasks` are the places of its data sets among all."""

    def __init__(
        self,
        first: DataTable,
        arrays: dict[str, Any],
        tasks: np.ndarray,
        labels: set[str],
        truths: Truths,
    ) -> None:
        self.tasks, self._structure, self._truths = tasks, first.schema.structure, truths
        self._arrays, self.originals = {}, list[Any]()
        self.is_traceable, self.is_bare, self.numeric = True, True, {}
        for name, array in arrays.items():
            numbers = _as_numbers(checked_labels(array, name)) if name in labels else array
            if array.ndim and kind_of(numbers) != "text":
                self.is_traceable &= not merges(numbers)  # so that each fit can say so
                self.numeric[name] = np.asarray(own_copy(numbers, for_device(numbers)).values)
            is_kept = (
                numbers is array
                and name in self.numeric
                and self.numeric[name].dtype == array.dtype
            )
            self._arrays[name] = self.numeric[name] if is_kept else np.array(array)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [each.shape[1:] for each in self._arrays.values()]

    @property
    def form(self) -> object:
        """All that a compiled fit of one of these data sets takes for granted."""
        return self._structure, self.shapes, [(name, x.dtype) for name, x in self.numeric.items()]

    def inputs(self, tasks: np.ndarray, capacity: int) -> Inputs:
        places: Any = np.searchsorted(self.tasks, np.resize(tasks, capacity))
        is_run = runs_in_turn() and (np.diff(places[: len(tasks)]) == 1).all()
        if is_run and places[0] + capacity <= len(self.tasks):  # a view spares a copy
            places = slice(places[0], places[0] + capacity)
        return self.tasks[places].astype(np.int32), [each[places] for each in self.numeric.values()]

    def traced(self, number: ArrayLike, item: list[Any]) -> object:
        columns = dict(zip(self.numeric, item, strict=True))
        # Text cannot be traced. One entry stands for it, for the error if a function reads it.
        return self._structure.build(
            columns[name]
            if name in columns
            else np.array(str(np.ravel(each)[0])).reshape((1,) * min(each.ndim, 1))
            for name, each in self._arrays.items()
        )

    def arrays(self, task: int) -> object:
        if not self.is_bare:
            return copy.deepcopy(self.originals[task])
        place = np.searchsorted(self.tasks, task)
        return self._structure.build(
            np.array(x[place] if x.ndim else x) for x in self._arrays.values()
        )

    def data(self, task: int) -> object:
        return copy.deepcopy(self.originals[task]) if self.originals else self.arrays(task)

    def truth(self, item: list[Any]) -> object:
        return self._truths.shaped(self._truths.values[0].copy())


def stacks_of(
    given: object, models: Sequence[StudiedModel], truths: Truths, indexed: Sequence[object]
) -> list[Stack]:
    """Stack the data sets by shape, the largest stack first. `indexed` goes with their rows."""
    groupings = (each for model in models for some in model.groupings for each in some)
    indexes = [found for each in (*indexed, *groupings) if (found := index_of(each)) is not None]
    labels = {name for model in models for name in model.label_columns}
    if not (isinstance(given, list) and given):
        table = DataTable(given)
        counts = {name: len(table.arrays[name]) for name in table.numeric}
        if len(set(counts.values())) != 1 or not all(counts.values()):
            lengths = first_few(f"{name!r}: {count}" for name, count in counts.items())
            raise InputError(
                "Each array needs the data sets on its first axis, but those have the lengths "
                f"{lengths}. Stack them with np.stack, or pass a list of data sets."
            )
        return [Stack(table, table.arrays, np.arange(max(counts.values())), labels, truths)]
    tables, groups = [DataTable(each, False) for each in given], collections.defaultdict(list)
    names = tables[0].schema.names
    for place, table in enumerate(tables):
        if set(table.arrays) != set(names):
            raise InputError(
                f"Data set {place} has the columns {quoted(table.arrays)}, and the first has "
                f"{quoted(names)}. Give all the same."
            )
        # Arrays keep neither labels nor an index, so a model that reads those needs the host.
        is_bare = not any(model.reads_labels(given[place], table) for model in models)
        is_bare &= not table.has_gaps_in_whole_numbers and _go_by_position(table, indexes)
        form = tuple((table.arrays[x].shape, kind_of(table.arrays[x])) for x in names)
        groups[form, is_bare].append(place)
    stacks = []
    for (_, is_bare), places in sorted(groups.items(), key=lambda pair: -len(pair[1])):
        arrays = {
            name: np.stack([tables[place].arrays[name] for place in places]) for name in names
        }
        stacks.append(stack := Stack(tables[0], arrays, np.array(places), labels, truths))
        stack.is_bare = is_bare
        stack.is_traceable &= is_bare and (len(stacks) == 1 or len(places) >= _FEWEST_STACKED)
    if any(x.categories or x.indexed is not None for x in tables) or not all(
        x.is_bare for x in stacks
    ):
        originals = copy.deepcopy(given)
        for stack in stacks:
            stack.originals = originals
    return stacks


def _go_by_position(table: DataTable, indexes: Sequence[Index]) -> bool:
    """Whether no labels on an axis, in the data or beside them, say otherwise."""
    own = [found for each in table.given.values() if (found := index_of(each)) is not None]
    with collecting_notes() as notes:
        note_other_columns(table.given.values())
    others = (each for each in (*own[1:], *indexes) if own and len(each) == len(own[0]))
    return not notes and all(each is own[0] or each.equals(own[0]) for each in others)


def _as_numbers(labels: np.ndarray) -> np.ndarray:
    """Cluster labels that the device can hold. Numbers stay, since the model may read them too."""
    flat, kind = np.ravel(labels), kind_of(labels)
    if kind != "text" and np.array_equal(flat.astype(dtype_for(kind)), flat, equal_nan=True):
        return labels
    incomplete, codes = incomplete_in(flat), group_codes(flat)
    return (codes if incomplete is None else np.where(incomplete, np.nan, codes)).reshape(
        labels.shape
    )
