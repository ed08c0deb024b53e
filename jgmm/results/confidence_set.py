"""The grid points that a test does not reject."""

import numpy as np

from jgmm.results.figures import plots
from jgmm.results.tables.numbers import number, percent
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Summarized, Table


class ConfidenceSet(Summarized):
    """The points of `grid` whose p-value exceeds 1 - `level`.

    `p_values` and `accepted` have one axis for each parameter in `grid`. Where the fit under the
    null failed, the p-value is NaN and the point stays in the set, since nothing rejects it.
    Example: `result.confidence_set({"gamma": np.linspace(-2, 8, 201)}).intervals`.
    """

    def __init__(
        self, test: str, level: float, grid: dict[str, np.ndarray], p_values: np.ndarray
    ) -> None:
        from scipy import ndimage

        self.test, self.level, self.grid, self.p_values = test, level, grid, p_values
        self.accepted = ~(p_values < 1 - level)
        labels, _ = ndimage.label(self.accepted, np.ones([3] * len(grid)))
        self._pieces = ndimage.find_objects(labels)

    @property
    def is_empty(self) -> bool:
        """Whether every point is rejected."""
        return not self._pieces

    @property
    def pieces(self) -> int:
        """The number of separate parts."""
        return len(self._pieces)

    @property
    def reaches_edge(self) -> bool:
        """Whether the set touches the edge of the grid, and so may go on beyond it."""
        return bool(self.accepted.sum() > self.accepted[(slice(1, -1),) * len(self.grid)].sum())

    @property
    def intervals(self) -> dict[str, list[tuple[float, float]]]:
        """For each parameter, the lowest and highest accepted grid value in each piece."""
        return {
            name: [
                (float(values[piece[axis]][0]), float(values[piece[axis]][-1]))
                for piece in self._pieces
            ]
            for axis, (name, values) in enumerate(self.grid.items())
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        """What makes this set other than one bounded region."""
        failed = int(np.isnan(self.p_values).sum())
        found = []
        if self.is_empty:
            found.append(
                "The set is empty: every grid point is rejected. The model may be wrong, or the "
                "grid too coarse or too narrow."
            )
        if self.pieces > 1:
            found.append(f"The set is in {self.pieces} separate pieces.")
        if self.reaches_edge:
            found.append("The set reaches the edge of the grid, and may be unbounded. Widen it.")
        if failed:
            found.append(
                f"The fit under the null failed at {failed} point(s), which stay in the set."
            )
        return tuple(found)

    def summary(self) -> Table:
        """The extent of each piece. Its `to_frame()` has every grid point."""
        rows = [
            [name if self.pieces == 1 else f"{name}, piece {index + 1}", *map(number, ends)]
            for name, pieces in self.intervals.items()
            for index, ends in enumerate(pieces)
        ]
        spans = [
            f"{name} from {number(x[0])} to {number(x[-1])} in {len(x)} points"
            for name, x in self.grid.items()
        ]
        title = f"{percent(self.level)} confidence set from the {self.test.upper()} test"
        grids = [Grid(["", "lower", "upper"], rows)] if rows else []
        points = np.meshgrid(*self.grid.values(), indexing="ij")
        index = {name: each.ravel().tolist() for name, each in zip(self.grid, points, strict=True)}
        frame = Frame(
            index,
            {"p_value": self.p_values.ravel().tolist(), "accepted": self.accepted.ravel().tolist()},
        )
        return Table(Content(title, grids, self.warnings, [("Grid", "; ".join(spans))]), frame)

    def plot(self, ax: "plots.Axes | None" = None) -> "plots.Axes":
        """Draw the p-value along one parameter, or the set over two, and return the axes."""
        return plots.confidence_set(self.grid, self.p_values, self.level, self.test.upper(), ax)
