"""S for independent groups of rows."""

import dataclasses
from typing import Any

from jax import Array

from jgmm.covariance.covariance import (
    Covariance,
    LongRun,
    Shortcuts,
    Traits,
    centring,
    groupings_of,
    without_labels,
)
from jgmm.covariance.sample import Sample
from jgmm.errors import UsageError, check_flag, suggests_options
from jgmm.execution.driver import group_sums


@suggests_options
@dataclasses.dataclass(frozen=True)
class Cluster(Covariance):
    """Independent groups: S = sum(U U') / n, where U adds up the moments within a group.

    `column` names the column of group labels, or is the labels themselves. With `second`, S is
    S_column + S_second - S_both (Cameron, Gelbach and Miller 2011), which can be indefinite.
    """

    _label_fields = ("column", "second")
    _shortcuts = Shortcuts(ignores_zero_rows=True, is_quadratic=True, takes_mixed_terms=True)

    column: Any
    second: Any = None
    center: bool = False

    def __post_init__(self) -> None:
        if self.column is None:
            raise UsageError(
                "Cluster needs a column name or an array of labels. For no clustering, use "
                "jgmm.Robust()."
            )
        is_pair = isinstance(self.column, list | tuple) and len(self.column) <= 2
        if is_pair and all(isinstance(each, str) for each in self.column):
            raise UsageError(
                'For two-way clustering, pass the names as two arguments: Cluster("firm", "year").'
            )
        if isinstance(self.second, bool):
            raise UsageError(
                "The second argument of Cluster is a second column to cluster by. To centre the "
                "moments, write center=True."
            )
        check_flag("center", self.center)

    # Labels may be arrays, which have no hash.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cluster) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __str__(self) -> str:
        names = " and ".join(groupings_of(without_labels(self)))
        return f"clustered by {names}, {centring(self.center)}"

    @property
    def _identity(self) -> tuple[object, ...]:
        return tuple(x if isinstance(x, str) else id(x) for x in groupings_of(self)), self.center

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        return Traits(may_be_indefinite=self.second is not None)

    def _of_terms(
        self, terms: Array, sample: Sample, bandwidth: Array | None, unmix: Array | None
    ) -> LongRun:
        return LongRun.of(clustered(terms, sample.clusters) / sample.n)


def clustered(terms: Array, clusters: tuple[Array, ...]) -> Array:
    """sum(U U') over the clusters' sums U. Two ways, it is S_1 + S_2 - S_both.

    The two-way form is that of Cameron, Gelbach and Miller (2011).
    """
    sums = [group_sums(terms, codes) for codes in clusters]
    first, *others = [each.T @ each for each in sums]
    return first + others[0] - others[1] if others else first
