"""How the rows count: their weights, their clusters, and how often a resample holds each."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.execution.driver import group_sums, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced, pytree, static


class Absorbed(NamedTuple):
    """The degrees of freedom that fixed effects take."""

    total: Any  # from the residuals
    counted: Any  # in the errors, where an effect within clusters costs none


@pytree
class Sample:
    rows: int = static()
    counted: int = static()  # fewer than the rows when missing values stay in place
    weights: Any = None  # zero in such rows
    frequency: Any = None
    clusters: tuple[Any, ...] = ()  # integer codes: one array, or two and their crossing
    se_clusters: tuple[Any, ...] = ()
    filled: Any = None  # how many rows are real, if the others only bring it to a shared length
    observations: Any = None  # in each row, if a row is a panel's unit
    context: Any = None  # whatever else the covariance needs of the rows
    se_context: Any = None
    absorbed: Absorbed | None = None

    def for_errors(self) -> "Sample":
        return dataclasses.replace(self, clusters=self.se_clusters, context=self.se_context)

    @property
    def n(self) -> Any:
        return self.counted if self.filled is None else self.filled

    @property
    def last_row(self) -> Any:
        """Where a sum may stop, if before the end. Not with frequencies, since reverse mode takes
        slopes in those, and needs loops of a known length.
        """
        return self.filled if self.frequency is None else None

    def within(self, series: Array, lost: int = 0) -> Array:
        """With zeros beyond the real rows, of which the series lacks `lost` at its end."""
        if self.filled is None:
            return series
        return xp.where(np.arange(series.shape[-1]) < self.filled - lost, series, 0)

    def normalized(self) -> "Sample":
        """The same sample, with weights scaled so that the multipliers add up to n."""
        if self.weights is None and self.frequency is None:
            return self
        weights = xp.ones(self.rows) if self.weights is None else self.weights
        return dataclasses.replace(self, weights=weights * (self.n / xp.sum(self.multipliers)))

    @property
    def repeats(self) -> Any:
        """How often each row is in the sample; None if all are in it once."""
        if self.filled is None:
            return self.frequency
        return self.within(xp.ones(self.rows, real()) if self.frequency is None else self.frequency)

    def _total(self, by_row: Any) -> Any:
        """Over the rows whose weight is not zero."""
        counts = by_row if self.weights is None else by_row * (self.weights > 0)
        return (counts * (1.0 if self.repeats is None else self.repeats)).sum()

    @property
    def size(self) -> Any:
        """n, less the rows whose weight is zero."""
        return self.n if self.weights is None else self._total(1)

    def cluster_counts(self, clusters: tuple[Any, ...]) -> list[Any]:
        """How many of each kind have any weight."""
        if self.weights is None:
            return [codes.max() + 1 for codes in clusters]
        return [(group_sums(self.weights[None], codes) != 0).sum() for codes in clusters]

    @property
    def groups(self) -> Array:
        """The number of clusters with any weight, the smaller if there are two kinds."""
        return xp.min(xp.stack(self.cluster_counts(self.clusters))).astype(real())

    def independent_terms(self) -> tuple[Any, str]:
        if not (clusters := self.clusters or self.se_clusters):
            return self.size, "rows"
        return xp.min(xp.stack(self.cluster_counts(clusters))), "clusters"

    @property
    def lost(self) -> Absorbed:
        return self.absorbed or Absorbed(0, 0)

    def correction(self, count: int) -> Any:
        """The small-sample factor for `count` parameters, as in Stata's regress."""
        size, groups = self.size, self.groups if self.clusters else None
        if self.observations is not None:  # the units are clusters, unless coarser ones are given
            size = self._total(self.observations)
            groups = self._total(self.observations > 0) if groups is None else groups
        count = count + self.lost.counted
        if groups is None:
            return size / (size - count)
        return groups / (groups - 1) * (size - 1) / (size - count)

    @property
    def multipliers(self) -> Array | None:
        """Each row's part in a mean."""
        if (repeats := self.repeats) is None or self.weights is None:
            return self.weights if repeats is None else repeats
        return self.weights * repeats

    @property
    def amplitudes(self) -> Array | None:
        """Each row's part in a sum of squares, before squaring."""
        if self.frequency is None:
            return self.multipliers
        drawn = (repeats := self.repeats) > 0
        root = xp.where(drawn, xp.sqrt(xp.where(drawn, repeats, 1)), 0)
        return root if self.weights is None else root * self.weights


def moving_blocks(key: Array, rows: int, length: Any) -> Array:
    """The row numbers of one circular block resample (Politis and Romano 1992).

    Blocks wrap round, so that every row is equally likely.
    """
    # A longer draw begins with a shorter one, so a length that is not yet known changes nothing.
    starts = jax.random.randint(key, (rows if is_traced(length) else -(-rows // length),), 0, rows)
    blocks, offsets = jnp.divmod(jnp.arange(rows), length)
    return (starts[blocks] + offsets) % rows
