"""Units within clusters, such as the households of a village.

A cluster that is drawn twice must give two of each unit, so a resample numbers them anew. A column
holds such labels if each of its values lies in one cluster, and other numbers in their place leave
the statistics as they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jgmm.execution.precision import epsilon, rounding_margin
from jgmm.inputs.data.columns import group_codes, kind_of


class Units(NamedTuple):
    codes: np.ndarray  # of each row's unit, counted within its cluster
    counts: np.ndarray  # of the units in each cluster
    first: int | None  # the least label; None for text

    @classmethod
    def of(cls, labels: np.ndarray, clusters: np.ndarray) -> "Units | None":
        """None unless they are text or whole numbers, and none comes in two clusters."""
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
        """Those of a resample's rows, without gaps, given a new number for each row's cluster."""
        found = group_codes(numbers.astype(np.int64) * self.counts.max() + self.codes[rows])
        if self.first is None:
            return np.asarray(found.astype(str), object)
        return np.asarray(found.astype(np.int64) + self.first + offset)


def shuffled(clusters: np.ndarray) -> np.ndarray:
    """Another number for each row's cluster."""
    return np.asarray(np.random.default_rng(0).permutation(clusters.max() + 1)[clusters])


def is_unmoved(own: Any, recomputed: Callable[[], Any]) -> bool:
    try:
        found = recomputed()
    except Exception:  # the user's function looked a label up, so it is more than a label
        return False
    own = np.reshape(own, (len(own), -1))  # each statistic, or each moment in all the rows
    slack = rounding_margin() * abs(own).max(axis=1, keepdims=True) + epsilon() * abs(own).max()
    return found.size == own.size and bool((abs(found.reshape(own.shape) - own) <= slack).all())
