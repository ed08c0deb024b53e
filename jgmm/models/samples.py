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
from jgmm.inputs.rows import cluster_codes
from jgmm.inputs.table import DataTable


@pytree
class _UsersSum:
    """The context of the user's own covariance. Terms come with a row for each moment."""

    function: OfTable
    moments: int = static()

    @property
    def is_traceable(self) -> bool:
        return self.function.is_traceable

    def __call__(self, terms: Any) -> Any:
        """Fewer series than moments are filled up with zeros. For more there is no answer."""
        if (count := len(terms)) > self.moments:
            return xp.full((count, count), np.nan, real())
        spare = xp.zeros((self.moments - count, terms.shape[1]), real())
        found = self.function(xp.concatenate([terms.astype(real()), spare]).T)[:count, :count]
        return (found + found.T) / 2


def _users_sum(covariance: Custom, table: DataTable, rows: int, moments: int) -> _UsersSum:
    function = OfTable.of(covariance.function, table, (rows, moments), "The covariance function")
    if (shape := function.function.output.shape) != (moments, moments):
        raise UsageError(
            f"The covariance function returned the shape {shape}. It gets {rows:,} rows of "
            f"{moments} terms, and returns their {moments} x {moments} covariance S."
        )
    return _UsersSum(function=function, moments=moments)


def sample_of(
    covariances: Sequence[Covariance],
    labels: Sequence[Sequence[Any]],
    table: DataTable,
    moments: int,
    **fields: Any,
) -> Sample:
    """The covariances are that of the weights and then any of the errors, each with its labels."""
    for prefix, covariance, own in zip(("", "se_"), covariances, labels, strict=False):
        clusters, context = covariance._sample_parts(own, cluster_codes(own))
        if isinstance(covariance, Custom):
            context = _users_sum(covariance, table, fields["rows"], moments)
        fields |= {f"{prefix}clusters": clusters, f"{prefix}context": context}
    return Sample(**fields)
