"""The true values of a study, at each point of its grid."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jgmm.errors import InputError, UsageError
from jgmm.execution.precision import real
from jgmm.inputs.parameters import Layout
from jgmm.models.studied import StudiedModel
from jgmm.studies.defining.design import require_few_points

TO_DESIGN = 'Put anything else in a design, as in design={"n": [50, 100]} for dgp(key, n).'


@dataclasses.dataclass(frozen=True)
class Truths:
    """The true values at each point of the grid; NaN where none is given."""

    layout: Layout | None
    values: np.ndarray
    grid: dict[str, list[float]]

    @classmethod
    def of(
        cls, truth: Any, grid: Mapping[str, Any] | None, simulator: StudiedModel | None
    ) -> "Truths":
        if grid is not None and (not isinstance(grid, Mapping) or not grid):
            raise UsageError(
                'grid must be a dict of true values to try, such as {"b": [0.0, 0.1]}.'
            )
        try:
            axes = {str(k): np.ravel(x).astype(float).tolist() for k, x in (grid or {}).items()}
        except (TypeError, ValueError):
            raise InputError(f"grid holds true values, which are numbers. {TO_DESIGN}") from None
        if not all(each and len(set(each)) == len(each) for each in axes.values()):
            raise InputError("Each entry of grid needs one or more distinct values.")
        require_few_points("grid", *map(len, axes.values()))
        if simulator is None and truth is None and not axes:
            return cls(None, np.zeros((1, 0), real()), axes)
        truth = {} if truth is None else truth
        if isinstance(truth, Mapping):
            known = Layout.of(truth, is_start=True).names if truth else ()
            truth = {**truth, **{name: each[0] for name, each in axes.items() if name not in known}}
        if simulator is None:
            layout = Layout.of(truth, is_start=True)
        else:
            layout = simulator.space.layout
            if isinstance(truth, Mapping):  # which need not repeat the values that the model fixes
                given = zip(layout.names, simulator.space.values, strict=True)
                truth = {**{x: value for x, value in given if x not in layout.free_names}, **truth}
        base = layout.vector(truth, "truth")
        points = [
            dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())
        ]
        return cls(
            layout, np.array([layout.vector(point, "grid", base) for point in points], real()), axes
        )

    @property
    def points(self) -> list[tuple[float, ...]]:
        return list(itertools.product(*self.grid.values()))

    def shaped(self, values: Any) -> object:
        """Give flat true values the structure in which the user passed them."""
        return self.layout and self.layout.params(values)

    def for_layout(self, layout: Layout, point: int, is_strict: bool) -> np.ndarray:
        """Order one point's values by `layout`. With `is_strict`, an unknown name is an error."""
        if self.layout is None:
            return np.full(len(layout.names), np.nan)
        given = dict(zip(self.layout.names, self.values[point], strict=True))
        if not isinstance(self.layout.structure.node, str):  # matched by position
            return layout.vector(self.values[point], "truth")
        known = {name: value for name, value in given.items() if is_strict or name in layout.names}
        return layout.vector(known, "truth", np.full(len(layout.names), np.nan), strict=False)
