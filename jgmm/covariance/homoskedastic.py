"""S for errors whose variance does not depend on the instruments."""

import dataclasses

from jax import Array

from jgmm.covariance.covariance import (
    INSTRUMENTS,
    Covariance,
    LongRun,
    RowMoments,
    Shortcuts,
    Traits,
)
from jgmm.covariance.sample import Sample
from jgmm.errors import suggests_options
from jgmm.execution.driver import xp


@suggests_options
@dataclasses.dataclass(frozen=True)
class Homoskedastic(Covariance):
    """For `IV` and `LinearIV`: S = Sigma (x) Z'Z / n, where Sigma = sum(u u') / n of the residuals.

    J is then Sargan's statistic.
    """

    _traits = Traits(INSTRUMENTS, may_be_indefinite=False, is_homoskedastic=True)
    _shortcuts = Shortcuts(ignores_zero_rows=True, pools_residuals=True)

    def __str__(self) -> str:
        return "homoskedastic"

    def _of_rows(self, rows: RowMoments, theta: Array, moments: Array) -> LongRun:
        return LongRun.of(rows.homoskedastic(theta))

    def _of_regression(
        self, x: Array, residuals: Array, sample: Sample, unmix: Array | None
    ) -> Array:
        squares = residuals**2 * (1 if sample.multipliers is None else sample.multipliers)
        return xp.eye(len(x)) * squares.sum() / sample.size
