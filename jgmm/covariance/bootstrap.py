"""Omega from resamples of the data."""

import dataclasses
from typing import Any

from jgmm.covariance.covariance import STATISTICS, Covariance, LongRun, Statistics
from jgmm.covariance.sample import Sample
from jgmm.errors import check_count, suggests_options
from jgmm.execution.driver import xp


@suggests_options
@dataclasses.dataclass(frozen=True)
class Bootstrap(Covariance):
    """For `SMM`: Omega is the covariance of the statistics over resamples of the data's rows.

    It serves statistics that are not averages, such as quantiles. For a time series, resample
    moving blocks, which wrap round the end (Politis and Romano 1992).
    Example: `covariance=jgmm.Bootstrap(1000, block_length=20)`.
    """

    _needs = STATISTICS

    replications: int = 1000
    _: dataclasses.KW_ONLY
    block_length: int = 1

    def __post_init__(self) -> None:
        check_count("replications", self.replications, least=2)
        check_count("block_length", self.block_length)

    def __str__(self) -> str:
        unit = "rows" if self.block_length == 1 else f"blocks of {self.block_length}"
        return f"bootstrap of {unit}, {self.replications} resamples"

    @property
    def _is_serial(self) -> bool:
        return self.block_length > 1

    def _of_statistics(self, statistics: Statistics, key: Any) -> LongRun:
        found = statistics.resampled(key, self.replications, self.block_length)
        return LongRun.of(xp.atleast_2d(xp.cov(found.T)))

    def _independent_terms(self, sample: Sample) -> tuple[Any, str]:
        blocks = sample.n // self.block_length
        return min((blocks, "blocks of rows"), (self.replications, "resamples"))
