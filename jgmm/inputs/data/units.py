"""Units within clusters, such as the households of a village.

A cluster that is drawn twice must give two of each unit, so a resample numbers them anew. A column
holds such labels if each of its values lies in one cluster, and other numbers in their place leave
the statistics as they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jgmm.errors import on_trial
from jgmm.execution.precision import epsilon, rounding_margin
from jgmm.inputs.data.columns import group_codes, kind_of
from jgmm.numerics.arrays import EitherArray


class Units(NamedTuple):
    """A column of unit labels, in a form from which a resample can number them anew."""

    codes: np.ndarray  # of each row's unit, counted within its cluster
    counts: np.ndarray  # of the units in each cluster
    first: int | None  # the least label; None for text

    @classmethod
    def of(cls, labels: np.ndarray, clusters: np.ndarray) -> "Units | None":
        """Read labels as units. They must be text or whole numbers, each within one cluster."""
        is_text = kind_of(labels) == "text"
        if labels.shape != clusters.shape or not (is_text or (labels % 1 == 0).all()):
            return None
        codes = group_codes(labels)
        homes = np.zeros(codes.max() + 1, clusters.dtype)
        homes[codes] = clusters
        if (homes[codes] != clusters).any():
            return None
        counts, places = np.bincount(homes), np.argsort(np.argsort(homes, kind="stable"))
        within = places[codes] - (np.cumsum(counts) - counts)[clusters]
        return cls(within, counts, None if is_text else int(labels.min()))

    def labels(self, rows: np.ndarray, numbers: np.ndarray, offset: int = 0) -> np.ndarray:
        """The unit labels of a resample's `rows`, given a new number for each row's cluster."""
        found = group_codes(numbers.astype(np.int64) * self.counts.max() + self.codes[rows])
        if self.first is None:
            return np.asarray(found.astype(str), object)
        return np.asarray(found.astype(np.int64) + self.first + offset)


def shuffled(clusters: np.ndarray) -> np.ndarray:
    """Renumber the clusters at random."""
    return np.asarray(np.random.default_rng(0).permutation(clusters.max() + 1)[clusters])


def is_unmoved(own: EitherArray, recomputed: Callable[[], Any]) -> bool:
    """Whether statistics that are `recomputed` with other labels equal the data's `own`."""
    found = None
    with on_trial("your function with other labels", fatal=(MemoryError,)):
        found = recomputed()
    if found is None:  # the function ran on the data's own labels, so their values matter
        return False
    own = np.reshape(own, (len(own), -1))  # each statistic, or each moment in all the rows
    slack = rounding_margin() * abs(own).max(axis=1, keepdims=True) + epsilon() * abs(own).max()
    return found.size == own.size and bool((abs(found.reshape(own.shape) - own) <= slack).all())
