"""S for independent rows."""

import dataclasses

from jax import Array

from jgmm.covariance.covariance import Covariance, LongRun, RowMoments, Shortcuts, Traits, centring
from jgmm.covariance.sample import Sample
from jgmm.errors import check_flag, suggests_options


@suggests_options
@dataclasses.dataclass(frozen=True)
class Robust(Covariance):
    """Independent rows: S = sum(u u') / n, with u a row's moments, less their mean if `center`."""

    _traits = Traits(may_be_indefinite=False)
    _shortcuts = Shortcuts(
        ignores_zero_rows=True, is_quadratic=True, adds_row_squares=True, takes_mixed_terms=True
    )

    center: bool = False

    def __post_init__(self) -> None:
        check_flag("center", self.center)

    def __str__(self) -> str:
        return f"robust, {centring(self.center)}"

    def _of_terms(
        self, terms: Array, sample: Sample, bandwidth: Array | None, unmix: Array | None
    ) -> LongRun:
        return LongRun.of(terms @ terms.T / sample.n)

    def _of_rows(self, rows: RowMoments, theta: Array, moments: Array) -> LongRun:
        """Block by block, so that the whole series never exists."""
        return LongRun.of(rows.squares(theta, moments if self.center else None))
