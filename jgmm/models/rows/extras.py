"""Residuals, predictions and R-squared of the models that have them."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.errors import InputError, NotApplicableError
from jgmm.evaluators.terms import SCALE, LinearResidual, Terms
from jgmm.execution.driver import on_host
from jgmm.inputs.data.table import DataTable, count_rows
from jgmm.models.rows.first_stage import first_stage
from jgmm.numerics.arrays import EitherArray
from jgmm.numerics.rank import independent
from jgmm.problems.rows import RowProblem
from jgmm.results.extras import R_SQUARED, WITHIN_R_SQUARED, Extras, FirstStage


@dataclasses.dataclass(frozen=True)
class RowExtras(Extras):
    dropped: Any  # whether each of the user's rows was; None if none was

    def used(self, series: np.ndarray) -> np.ndarray:
        holds_places = self.dropped is not None and len(series) == len(self.dropped)
        return series[~self.dropped] if holds_places else series

    def placed(self, series: np.ndarray) -> np.ndarray:
        """Among the user's rows."""
        if self.dropped is None:
            return np.array(series)
        whole = np.full((len(self.dropped), *series.shape[1:]), np.nan, series.dtype)
        whole[~self.dropped] = self.used(series)
        return whole


def _residuals(problem: RowProblem, values: EitherArray) -> np.ndarray:
    data = {name: each for name, each in problem.data.items() if name != SCALE}
    problem = problem.replace(data=data)
    problem = (
        problem.with_blocks() if problem.evaluator.arguments.first is None else problem.prepared()
    )
    point = problem.point(problem.space.free_in(values))
    found = problem.rows.map(Terms.own, problem.terms, point)
    return found[0] if len(found) == 1 else found.T


class ResidualExtras(RowExtras):
    def residuals(self, problem: RowProblem, values: EitherArray) -> np.ndarray:
        return self.placed(_residuals(problem, values))


def _linear(problem: RowProblem) -> LinearResidual:
    return cast(LinearResidual, problem.terms.function)


def _regressors(problem: RowProblem) -> Array:
    return _linear(problem).x.stacked(problem.data)


@dataclasses.dataclass(frozen=True)
class LinearExtras(RowExtras):
    terms_of: Callable[[Any], Any]  # from new data to a table with a column for each regressor
    outcome: str | None = None  # the column of y as it was, if fixed effects are swept out
    scales: np.ndarray | float = 1.0  # of the problem's instruments, against the user's

    def first_stage(self, problem: RowProblem) -> FirstStage | None:
        return first_stage(problem, self.scales)

    def statistics(self, problem: RowProblem, outcome: Outcome) -> dict[str, float]:
        name = R_SQUARED if self.outcome is None else WITHIN_R_SQUARED
        return {name: _r_squared(problem, outcome.values)}

    def residuals(self, problem: RowProblem, values: Any) -> np.ndarray:
        y = _linear(problem).y.stacked(problem.data)[0]
        return self.placed(y - values @ _regressors(problem))

    def predict(self, problem: RowProblem, values: Any, data: Any) -> np.ndarray:
        if self.outcome is not None and data is not None:
            raise NotApplicableError(
                "The absorbed effects are not estimated, so new rows have no prediction. Call "
                "predict() for the fitted rows, or fit with dummies."
            )
        if self.outcome is not None:
            return self.placed(np.ravel(problem.data[self.outcome])) - self.residuals(
                problem, values
            )
        if data is None:
            return self.placed(values @ _regressors(problem))
        table, x = DataTable(self.terms_of(data)), _linear(problem).x
        columns = {name: table.column(name) for name in x.names}
        for name, column in columns.items():
            if name not in table.numeric:
                raise table.not_numbers(name)
            if column.shape[1:] != (shape := problem.data[name].shape[1:]):
                raise InputError(
                    f"A row of {name!r} has the shape {column.shape[1:]}, and had {shape} in the "
                    "fit. Give the regressors as you gave them there."
                )
        count_rows(columns)
        return values @ x.stacked({n: np.asarray(c, values.dtype) for n, c in columns.items()})


@on_host
def _r_squared(problem: RowProblem, values: EitherArray) -> float:
    """About the mean if the regressors span a constant, and otherwise about zero."""
    y, x = _linear(problem).y.stacked(problem.data)[0], _regressors(problem)
    weights = np.ones(len(y)) if problem.sample.weights is None else problem.sample.weights
    with_one = np.vstack([x, np.ones(len(y))]) * np.sqrt(weights)
    has_constant = not independent(with_one @ with_one.T)[-1]
    total = weights @ (y - has_constant * np.average(y, weights=weights)) ** 2
    return float(1 - weights @ (y - values @ x) ** 2 / total)
