"""Which moments drive each estimate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jgmm.core.bread import bread_of
from jgmm.core.outcome import Outcome
from jgmm.errors import NotApplicableError, quoted
from jgmm.execution.driver import hosting
from jgmm.inference import influence
from jgmm.inference.description import ERRORS_OMITTED, Description
from jgmm.problems.base import ModelProblem
from jgmm.results.figures import plots
from jgmm.results.tables.numbers import decimals, number
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Summarized, Table
from jgmm.solvers.criterion import typical_size

_FIXED_STEP = 0.02  # of a fixed parameter, over which jumps are averaged; a judgement
_LEAST_LOADING = 0.1  # in the weakest direction, for a parameter to be named; a judgement


Names = tuple[str, ...]


def _grid(
    rows: Names, columns: Names, matrix: np.ndarray, caption: str, text: Callable[..., str]
) -> Grid:
    cells = [[name, *map(text, row)] for name, row in zip(rows, matrix, strict=True)]
    return Grid(["", *columns], cells, caption)


def _frame(names: Names, axis: str, others: Names, matrices: dict[str, np.ndarray]) -> Frame:
    index = {"parameter": np.repeat(names, len(others)).tolist(), axis: others * len(names)}
    return Frame(index, {name: each.ravel().tolist() for name, each in matrices.items()})


class Sensitivity(Summarized):
    """The sensitivity of Andrews, Gentzkow and Shapiro (2017), and local identification.

    Each matrix has a row for each of `names` and a column for each of `moment_names`.

    - `matrix`: -(G'WG)^-1 G'W, the change in the estimate for a unit rise in a moment. In SMM and
      minimum distance, that is a rise in the data's statistic.
    - `standardized`: the same in standard errors of the estimate per standard error of the moment.
    - `error_ratios`: the standard error without that moment over that with all; infinite if the
      other moments do not identify the model.
    - `singular_values` of G, with rows whitened and columns of length one. One near zero means that
      the combination of parameters in `weakest_direction` is barely identified.
    """

    def __init__(
        self, description: Description, outcome: Outcome, warnings: tuple[str, ...]
    ) -> None:
        if not np.isfinite(outcome.slopes).all() or not np.isfinite(outcome.whitener).all():
            raise NotApplicableError(
                "This fit ended without a finite Jacobian and weighting matrix. See its warnings."
            )
        self.names, self.moment_names = description.layout.free_names, description.moment_names
        self._warnings, self._omits_errors = warnings, description.omits_errors
        self.singular_values, weakest = influence.identification(outcome)
        weakest = weakest if outcome.turns is None else weakest @ outcome.turns
        self.weakest_direction = weakest / np.linalg.norm(weakest)
        self.matrix = -influence.bread(outcome.slopes.T, outcome.whitener, outcome.penalty_slopes)
        if outcome.turns is not None:
            self.matrix = outcome.turns.T @ self.matrix
        self.standardized = self.error_ratios = np.full_like(self.matrix, np.nan)
        if not np.isfinite(self.matrix).all():
            self.matrix = self.standardized
        elif np.isfinite(outcome.cov.diagonal()).all():
            errors = np.sqrt(np.sum(self.matrix @ outcome.errors_cov * self.matrix, axis=1))
            errors = errors if outcome.loadings is None else np.sqrt(outcome.cov.diagonal())
            spread = np.sqrt(np.diagonal(outcome.errors_cov))
            self.standardized = self.matrix * spread / np.where(errors > 0, errors, np.nan)[:, None]
            is_efficient = (
                description.is_efficient and outcome.conditioning > influence.LEAST_CONDITIONING
            )
            self.error_ratios = influence.error_ratios(outcome, bool(is_efficient))

    def summary(self) -> Table:
        """Both tables, with a row for each moment, and the report on identification."""
        captions = (
            "Change in the estimate when a moment rises, each in standard errors",
            "Standard error without the moment, divided by that with all moments",
        )
        grids = [
            _grid(self.moment_names, self.names, each.T, caption, lambda x: decimals(x, 3))
            for caption, each in zip(captions, (self.standardized, self.error_ratios), strict=True)
        ]
        loadings = zip(self.weakest_direction, self.names, strict=True)
        terms = [f"{name} {share:+.2f}" for share, name in loadings if abs(share) >= _LEAST_LOADING]
        direction = quoted(terms, marks=False)
        largest, smallest = self.singular_values[[0, -1]]
        notes = [
            f"Identification: the scaled Jacobian has singular values from {number(largest)} down "
            f"to {number(smallest)}. The weakest direction is {direction}."
        ]
        notes += [ERRORS_OMITTED] * (self._omits_errors and bool(np.isnan(self.standardized).all()))
        matrices = {
            "sensitivity": self.matrix,
            "standardized": self.standardized,
            "error_ratio": self.error_ratios,
        }
        content = Content("Sensitivity to the moments", grids, self._warnings, notes=notes)
        return Table(content, _frame(self.names, "moment", self.moment_names, matrices))

    def plot(self, ax: "plots.Axes | None" = None) -> "plots.Axes":
        """Draw `standardized` as a heat map, and return the axes."""
        return plots.sensitivity(self.standardized, self.names, self.moment_names, ax)


class FixedSensitivity(Summarized):
    """The sensitivity to calibrated parameters of Jorgensen (2023).

    `matrix` is -(G'WG)^-1 G'W G_f: the change in each of `names` for a unit rise in each of
    `fixed_names`, at the fit's weight. `elasticities` has the same in percentages of both.
    """

    def __init__(self, problem: ModelProblem, outcome: Outcome, warnings: tuple[str, ...]) -> None:
        layout, values, self._warnings = problem.space.layout, outcome.values, warnings
        if problem.penalty is not None:
            raise NotApplicableError(
                "The sensitivity to fixed parameters is not available under a penalty, since it "
                "would leave out their effect on the penalty. Differentiate model.estimate with "
                "respect to them instead."
            )
        if not (fixed := [place for place in range(len(values)) if place not in layout.free]):
            raise NotApplicableError("The model fixes no parameter. Calibrate some with fixed.")
        self.names, self.fixed_names = layout.free_names, tuple(layout.names[i] for i in fixed)
        sizes = _FIXED_STEP * typical_size(values[fixed])
        steps: Any = (np.eye(len(values))[fixed] * sizes[:, None]).astype(values.dtype)
        with hosting():
            space = problem.space.with_values(values)
            prepared = problem.replace(basis=None).prepared()
            changes = prepared.replace(space=space).changes_by(space.start, steps)
            moves = space.ties(space.start, steps).T - bread_of(outcome) @ changes.T
            self.matrix = np.asarray(moves / sizes)
            self.elasticities = self.matrix * values[fixed] / values[list(layout.free), None]

    def summary(self) -> Table:
        """Both tables, with a row for each estimate."""
        matrices = {"sensitivity": self.matrix, "elasticity": np.asarray(self.elasticities)}
        captions = "Change in the estimate when a fixed parameter rises by one", "Elasticity"
        grids = [
            _grid(self.names, self.fixed_names, each, caption, number)
            for each, caption in zip(matrices.values(), captions, strict=True)
        ]
        frame = _frame(self.names, "fixed", self.fixed_names, matrices)
        return Table(Content("Sensitivity to the fixed parameters", grids, self._warnings), frame)
