"""A cell's problems, traced once with a slot for each array that varies between replications.

A study reads names and settings from this template before it has fitted anything. A compiled study
runs the template's trace to make the data, and fills the slots with them.
"""

import contextlib
import copy
import dataclasses
import functools
import weakref
from collections.abc import Mapping
from typing import Any

import jax

from jgmm.errors import NeedsValuesError
from jgmm.execution.pytrees import is_key, is_traced
from jgmm.execution.sharing.batches import Each, run_staged
from jgmm.execution.sharing.blocks import padded
from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.execution.tracing.staging import own_code, stage
from jgmm.fitting.posed import Posed
from jgmm.inputs.structure import flatten
from jgmm.problems.base import ModelProblem
from jgmm.studies.defining.cells import Cell


@dataclasses.dataclass(frozen=True)
class _Slot:
    """A place among the leaves of a program's inputs and then its outputs."""

    place: int
    shape: tuple[int, ...]


class Template:
    """`posed` has each traceable model's problem. `rows` maps a number of rows to its padding."""

    def __init__(self, cell: Cell, rows: Mapping[int, int]) -> None:
        self.posed: dict[int, Posed] = {}
        self.sizes: dict[int, int] = {}  # of those problems that can be padded
        self.inputs = cell.inputs(cell.first)
        self._data: list[Any] | None = None  # the leaves of the data, if the user's code gets them
        function = functools.partial(self._traced, cell, rows)
        self.staged = stage(function, (), jax.tree.leaves(self.inputs), is_own=True)

    def _traced(
        self, cell: Cell, rows: Mapping[int, int], _: object, inputs: list[Any]
    ) -> list[Any]:
        values, known = list(inputs), dict[Any, Any]()

        def pad(
            array: jax.Array, length: int
        ) -> jax.Array:  # once for all the models that read a column
            if id(array) not in known:
                known[id(array)] = array, padded(array, length)
            return known[id(array)][1]

        def slot(leaf: Any) -> Any:
            if not is_traced(leaf):
                return leaf
            if not any(leaf is each for each in values):
                values.append(leaf)
            return _Slot(next(at for at, each in enumerate(values) if each is leaf), leaf.shape)

        with own_code():
            data = cell.source.traced(inputs[0], inputs[1:])
            for index, entry in enumerate(cell.entries):
                if entry.pose is None or not entry.is_traceable:
                    continue
                problem = (posed := entry.pose(data, inputs[0], False)).problem
                if cell.collect is None:  # only a bootstrap there would call the function again
                    problem = problem.replace(computed_args=None)
                if problem.can_be_padded:
                    self.sizes[index] = problem.n
                if length := rows.get(self.sizes.get(index, 0)):
                    problem = problem.padded(length, pad)
                self.posed[index] = posed._replace(problem=jax.tree.map(slot, problem))
            if cell.collect or any(each.own and each.is_traceable for each in cell.entries):
                leaves, self._structure = flatten(data)
                if not any(map(is_key, leaves)):
                    self._data = list(map(slot, leaves))
        return values[len(inputs) :]

    def values(self, count: int, inputs: list[Each]) -> list[Each]:
        """Run the trace on a chunk, and give the array for each slot."""
        made = self.staged.output and run_staged(self.staged, count, inputs[0], inputs)
        return [*inputs, *made]

    def data(self, cell: Cell, values: list[Any]) -> object:
        """One replication's data for the user's code, whose program then need not hold the dgp."""
        if self._data is None:
            return cell.source.traced(values[0], values[1 : 1 + len(self.inputs[1])])
        return self._structure.build(
            values[x.place] if isinstance(x, _Slot) else copy.copy(x) for x in self._data
        )

    def problems(self, values: list[Each]) -> dict[int, ModelProblem]:
        return {
            index: jax.tree.map(
                lambda x: values[x.place] if isinstance(x, _Slot) else x, each.problem
            )
            for index, each in self.posed.items()
        }

    def fingerprint(self) -> Fingerprint:
        leaves, tree = jax.tree.flatten([each.problem for each in self.posed.values()])
        arrays = [each.place if isinstance(each, _Slot) else each for each in leaves]
        return Fingerprint.of_text(
            f"{self.staged.fingerprint()}{tree}{fingerprints.of_arrays(arrays)}"
        )


_templates = weakref.WeakKeyDictionary[Cell, Template | None]()


def template_of(cell: Cell) -> Template | None:
    """Trace the cell without padding. It gives None if the host must do all, as with dummies."""
    if cell not in _templates:
        _templates[cell] = None
        with contextlib.suppress(NeedsValuesError):
            if cell.source.is_traceable and any(each.is_traceable for each in cell.entries):
                _templates[cell] = Template(cell, {})
    return _templates[cell]
