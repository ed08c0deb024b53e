"""The `Sample` that some covariances need of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jgmm.covariance.covariance import Covariance, Custom
from jgmm.covariance.sample import Sample
from jgmm.errors import UsageError
from jgmm.evaluators.of_tables import OfTable
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.inputs.data.rows import cluster_codes
from jgmm.inputs.data.table import DataTable


@pytree
class _UsersSum:
    """The context of the user's own covariance. Terms come with a row for each moment."""

    function: OfTable
    moments: int = static()
    kept: Any = None  # the rows that it sees, if others only hold a place

    @property
    def is_traceable(self) -> bool:
        return self.function.is_traceable

    def __call__(self, terms: Any) -> Any:
        """Fewer series than moments are filled up with zeros. For more there is no answer."""
        if (count := len(terms)) > self.moments:
            return xp.full((count, count), np.nan, real())
        terms = terms if self.kept is None else terms[:, self.kept]
        spare = xp.zeros((self.moments - count, terms.shape[1]), real())
        found = self.function(xp.concatenate([terms.astype(real()), spare]).T)[:count, :count]
        return (found + found.T) / 2


def _users_sum(
    covariance: Custom, table: DataTable, rows: int, moments: int, kept: np.ndarray | None
) -> _UsersSum:
    if kept is not None:
        table, rows = table.at_rows(kept), len(kept)
    function = OfTable.of(covariance.function, table, (rows, moments), "The covariance function")
    if (shape := function.function.output.shape) != (moments, moments):
        raise UsageError(
            f"The covariance function returned the shape {shape}. It gets {rows:,} rows of "
            f"{moments} terms, and returns their {moments} x {moments} covariance S."
        )
    return _UsersSum(function=function, moments=moments, kept=kept)


def sample_of(
    covariances: Sequence[Covariance],
    labels: Sequence[Sequence[Any]],
    table: DataTable,
    moments: int,
    rows: int,
    weights: Any,
    is_gap: np.ndarray | None = None,
) -> Sample:
    """The covariances are that of the weights and then any of the errors, each with its labels.

    A gap is a dropped row that stays, with no weight, so that lags count it.
    """
    kept, fields = None if is_gap is None else np.flatnonzero(~is_gap), dict[str, Any]()
    for prefix, covariance, own in zip(("", "se_"), covariances, labels, strict=False):
        clusters, context = covariance._sample_parts(own, cluster_codes(own))
        if isinstance(covariance, Custom):
            context = _users_sum(covariance, table, rows, moments, kept)
        fields |= {f"{prefix}clusters": clusters, f"{prefix}context": context}
    return Sample(rows=rows, counted=rows if kept is None else len(kept), weights=weights, **fields)
