"""Which cells run together, and how they share the places of a chunk.

On an accelerator, the cells that search with the same programs form a group. Each of its chunks
holds some replications of every cell, so all chunks have one shape and compile once. On a CPU,
each cell is a group by itself.
"""

import collections
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jgmm.execution.precision import real
from jgmm.execution.programs.rejection import Rejected
from jgmm.execution.sharing.compile_ahead import is_dry_run
from jgmm.execution.sharing.joining import can_join
from jgmm.studies.compiling.pipeline import Chunk, Pipeline
from jgmm.studies.compiling.stages import Fits, fitted

_FEWEST_JOINED = 8  # places for each cell; with fewer, its spare ones would cost too much


def groups_of(pipelines: Mapping[int, Pipeline]) -> list[dict[int, Pipeline]]:
    """Sort the pipelines, each under the place of its cell, into those that run together."""
    found = collections.defaultdict[object, dict[int, Pipeline]](dict)
    for place, each in pipelines.items():
        found[(can_join() and each.forms) or place][place] = each
    return list(found.values())


class Group:
    """Cells whose replications run in the same chunks. `sizes` counts each cell's tasks."""

    def __init__(
        self,
        pipelines: Mapping[int, Pipeline],
        sizes: Sequence[int],
        cell_of: Callable[[np.ndarray], np.ndarray],
        shares_methods: bool,
    ) -> None:
        self._places, self._pipelines = list(pipelines), list(pipelines.values())
        self._sizes, self._cell_of, self._shares_methods = sizes, cell_of, shares_methods
        self.first = self._pipelines[0].cell.first

    @property
    def held_bytes(self) -> int:
        return max(each.held_bytes for each in self._pipelines)

    @property
    def largest_array(self) -> int:
        models = max(len(each.template.posed) for each in self._pipelines) if can_join() else 1
        return max(models, 1) * max(each.largest_array for each in self._pipelines)

    def _by_cell(self, tasks: np.ndarray) -> list[np.ndarray]:
        """For each cell, give the positions of its tasks among these."""
        places = self._cell_of(tasks)
        return [np.flatnonzero(places == each) for each in self._places]

    def in_order(self, tasks: np.ndarray) -> np.ndarray:
        """Give the group's own tasks, with those of each cell spread evenly among the rest."""
        own = self._by_cell(tasks)
        ranks = np.concatenate([np.arange(len(each)) / max(len(each), 1) for each in own])
        return tasks[np.concatenate(own)[np.argsort(ranks, kind="stable")]]

    def _joins(self, capacity: int) -> bool:
        """Say whether a chunk of this many replications is large enough to run as one batch."""
        return can_join() and capacity >= _FEWEST_JOINED * len(self._pipelines)

    def _shares(self, capacity: int) -> dict[Pipeline, int]:
        """Give each cell room for its part of any `capacity` consecutive tasks of `in_order`."""
        sizes, total = self._sizes, sum(self._sizes)
        if len(sizes) == 1 or not self._joins(capacity):
            return dict.fromkeys(self._pipelines, capacity)
        places = (min(-(-(capacity + len(sizes)) * each // total) + 1, each) for each in sizes)
        return dict(zip(self._pipelines, places, strict=True))

    def trace(self, _: np.ndarray, capacity: int) -> None:
        """Within a dry run, trace all programs and the user's code."""
        firsts = {each: np.array([each.cell.first]) for each in self._pipelines}
        for each, found in self._fitted(firsts, capacity).items():
            each.trace(*found)

    def _fitted(
        self, tasks: Mapping[Pipeline, np.ndarray], capacity: int
    ) -> dict[Pipeline, tuple[Chunk, dict[int, Fits]]]:
        shares = self._shares(capacity)
        chunks = {each: each.posed(own, shares[each]) for each, own in tasks.items()}
        batches = [each.batch(x, index) for each, x in chunks.items() for index in x.problems]
        fits = iter(fitted(batches, self._shares_methods, self._joins(capacity)))
        return {each: (x, {i: next(fits) for i in x.problems}) for each, x in chunks.items()}

    def rows(self, tasks: np.ndarray, capacity: int) -> np.ndarray:
        """Run the tasks, and give a row for each. Ones fill the end of a cell's shorter rows."""
        width = 0 if is_dry_run() else max(each.cell.flagged_width for each in self._pipelines)
        rows = np.ones((len(tasks), width), real())
        try:
            for at in self._rounds(tasks, capacity):
                # A cell with no task here repeats its first, so that the batch keeps its shape.
                own = {x: tasks[at[x]] if len(at[x]) else np.array([x.cell.first]) for x in at}
                for each, found in self._fitted(own, capacity).items():
                    made = each.rows(*found)
                    rows[at[each], : made.shape[1]] = made[: len(at[each])]
        except Rejected:  # an error ends the whole chunk, and only the host can step back from it
            if len(tasks) > 1:
                return np.vstack([self.rows(task[None], capacity) for task in tasks])
        return rows

    def _rounds(self, tasks: np.ndarray, capacity: int) -> list[dict[Pipeline, np.ndarray]]:
        """Say which tasks run at once. One round is enough, unless some cell has too many."""
        own = dict(zip(self._pipelines, self._by_cell(tasks), strict=True))
        if not self._joins(capacity):
            return [{each: at} for each, at in own.items() if len(at)]
        shares = self._shares(capacity)
        return [
            {x: at[turn * shares[x] : (turn + 1) * shares[x]] for x, at in own.items()}
            for turn in range(max(-(-len(at) // shares[x]) for x, at in own.items()))
        ]
