"""Omega from resamples of the data."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jgmm.covariance.covariance import (
    STATISTICS,
    Covariance,
    LongRun,
    Statistics,
    Traits,
    groupings_of,
    without_labels,
)
from jgmm.covariance.drift import drift_of
from jgmm.covariance.sample import Sample
from jgmm.errors import InputError, check_count, suggests_options
from jgmm.execution.driver import xp


class _Default(int):
    """A number of resamples that the user did not choose."""


# The inverse of an Omega from B resamples is too large by (B - 1) / (B - m - 2) on average.
_PER_STATISTIC, _MOST_EXCESS = 50, 0.1  # the first keeps that to 2%; both are judgements


@suggests_options
@dataclasses.dataclass(frozen=True)
class Bootstrap(Covariance):
    """For `SMM`: Omega is the covariance of the statistics over resamples of the data's rows.

    It serves statistics that are not averages, such as quantiles. For a time series, resample
    moving blocks, which wrap round the end (Politis and Romano 1992). `cluster` resamples whole
    groups of rows, and `strata` does so within each stratum; both are columns or labels. By default
    there are at least 50 resamples for each statistic.
    Example: `covariance=jgmm.Bootstrap(cluster="household", strata="region")`.
    """

    _label_fields = ("cluster", "strata")

    replications: int = _Default(1000)
    _: dataclasses.KW_ONLY
    block_length: int = 1
    cluster: Any = None
    strata: Any = None

    def __post_init__(self) -> None:
        check_count("replications", self.replications, least=2)
        if check_count("block_length", self.block_length) > 1 and groupings_of(self):
            raise InputError(
                "Bootstrap cannot combine block_length with cluster or strata. Leave one of them "
                "out."
            )

    def __str__(self) -> str:
        named = without_labels(self)
        unit = "rows" if self.block_length == 1 else f"blocks of {self.block_length}"
        unit = unit if self.cluster is None else f"clusters by {named.cluster}"
        within = "" if self.strata is None else f", within strata by {named.strata}"
        return f"bootstrap of {unit}{within}, {self.replications} resamples"

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        return Traits(STATISTICS, is_serial=self.block_length > 1, may_be_indefinite=False)

    def _sample_parts(self, labels: Sequence[Any], codes: tuple[Any, ...]) -> tuple[Any, Any]:
        """The context is the strata. A cluster's label may come again in another stratum."""
        if not codes:
            return (), None
        clusters = np.arange(len(codes[0])) if self.cluster is None else codes[-1]
        return (clusters,), None if self.strata is None else codes[len(codes) > 1]

    def _for_moment_count(self, count: int) -> Self:
        enough = _PER_STATISTIC * (count + 1)
        grows = isinstance(self.replications, _Default) and enough > self.replications
        return dataclasses.replace(self, replications=enough) if grows else self

    def _notes(self, n: int, moments: int) -> list[str]:
        count = self.replications
        if (
            count <= moments + 2
            or (excess := (count - 1) / (count - moments - 2) - 1) <= _MOST_EXCESS
        ):
            return []
        return [
            f"With {count:,} resamples for {moments} statistics, J is about {excess:.0%} too "
            f"large. Use at least {_PER_STATISTIC * (moments + 1):,} resamples."
        ]

    def _facts(self) -> dict[str, Any] | str:
        return {"kind": type(self).__name__} | {
            k: x for k, x in vars(self).items() if x is not None
        }

    def _of_statistics(self, statistics: Statistics, key: Any) -> LongRun:
        found = statistics.resampled(key, self.replications, self.block_length)
        drift = drift_of(found, statistics.statistics())
        return LongRun.of(xp.atleast_2d(xp.cov(found.T)))._replace(drift=drift)

    def _independent_terms(self, sample: Sample) -> tuple[Any, str]:
        own = sample.n // self.block_length, "blocks of rows"
        own = sample.independent_terms() if groupings_of(self) else own
        return min(own, (self.replications, "resamples"))
