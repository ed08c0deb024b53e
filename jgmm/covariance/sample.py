"""How the rows count: their weights, their clusters, and how often a resample holds each."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jgmm.numerics.pytrees import pytree, static


@pytree
class Sample:
    rows: int = static()
    n: int = static()  # fewer than the rows when gaps stay in place for a HAC covariance
    weights: Any = None  # zero in such gaps
    frequency: Any = None
    clusters: tuple[Any, ...] = ()  # integer codes: one array, or two and their crossing
    se_clusters: tuple[Any, ...] = ()

    def normalized(self) -> "Sample":
        """The same sample, with weights scaled so that the multipliers add up to n."""
        if self.multipliers is None:
            return self
        weights = jnp.ones(self.rows) if self.weights is None else self.weights
        return dataclasses.replace(self, weights=weights * (self.n / jnp.sum(self.multipliers)))

    @property
    def multipliers(self) -> Array | None:
        """Each row's part in a mean."""
        if self.frequency is None or self.weights is None:
            return self.weights if self.frequency is None else self.frequency
        return self.weights * self.frequency

    @property
    def amplitudes(self) -> Array | None:
        """Each row's part in a sum of squares, before squaring."""
        if self.frequency is None:
            return self.weights
        drawn = self.frequency > 0
        root = jnp.where(drawn, jnp.sqrt(jnp.where(drawn, self.frequency, 1)), 0)
        return root if self.weights is None else root * self.weights


def moving_blocks(key: Array, rows: int, length: int) -> Array:
    """The row numbers of one resample. Blocks wrap round, so that every row is equally likely."""
    starts = jax.random.randint(key, (-(-rows // length), 1), 0, rows)
    return (starts + jnp.arange(length)).ravel()[:rows] % rows
