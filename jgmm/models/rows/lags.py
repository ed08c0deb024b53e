"""Whether a function of all rows takes lags in data that are not in time order."""

import numpy as np

from jgmm.core.problem import rows_of
from jgmm.core.steps import origin
from jgmm.execution.driver import on_host
from jgmm.execution.journal import recording
from jgmm.execution.precision import epsilon
from jgmm.execution.pytrees import is_traced
from jgmm.fitting.posed import Posed
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.notes import note
from jgmm.problems.rows import RowProblem

_ROUNDING_POWER = 0.5  # of a term's size, by which a sum in another order may differ; a judgement


@on_host
def _sorted_terms(problem: RowProblem) -> np.ndarray:
    with recording(None):
        return np.sort(problem.prepared().series(origin(problem.space)), axis=1)


def note_time_order(posed: Posed, table: DataTable) -> None:
    """Warn if the terms at the start would be others with the rows in the order of time."""
    problem = rows_of(posed.problem)
    if (disorder := table.disorder()) is None or is_traced(problem):
        return
    order = disorder.order(None if posed.incomplete is None else np.flatnonzero(~posed.incomplete))
    data = {
        name: each[order] if each.shape[:1] == order.shape else each
        for name, each in problem.data.items()
    }
    given, ordered = _sorted_terms(problem), _sorted_terms(problem.with_data(data))
    slack = epsilon(_ROUNDING_POWER) * abs(given).max(axis=1, keepdims=True)
    if (abs(given - ordered) > slack).any():
        note(disorder.on_lags("the moment function"))
