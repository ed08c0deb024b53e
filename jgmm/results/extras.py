"""What only some models can say of a fit. Each part is computed when it is first asked for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.errors import NotApplicableError
from jgmm.inference.delta import Uncertainty
from jgmm.inputs.parameters import Layout
from jgmm.problems.rows import RowProblem

R_SQUARED, WITHIN_R_SQUARED = "R-squared", "Within R-squared"


class FirstStage(NamedTuple):
    """The first stage of an IV fit. Files store these names, and version 1 has the first four."""

    names: Sequence[str]
    statistics: Sequence[float]
    df: int
    residual_df: int
    partial_r_squared: Sequence[float] = ()
    instruments: Sequence[str] = ()
    coefficients: Sequence[Sequence[float]] = ()  # for each regressor, on each instrument
    errors: Sequence[Sequence[float]] = ()
    endogeneity: tuple[float, int] | None = None  # the statistic and its degrees of freedom
    weak: Sequence[Any] | None = None  # the fields of `WeakInstruments`


class Extras:
    """Models override what they have. `values` are those of all parameters."""

    earlier: Any = None  # the result of the model in `after`

    def first_stage(self, problem: RowProblem) -> FirstStage | None:
        return None

    def statistics(self, problem: RowProblem, outcome: Outcome) -> dict[str, float]:
        """Numbers for the summary that need the data, by names that are stored in files."""
        return {}

    def used(self, series: np.ndarray) -> np.ndarray:
        """Drop the rows that only hold a place."""
        return series

    def residuals(self, problem: RowProblem, values: Any) -> np.ndarray:
        raise NotApplicableError(
            "Only IV, LinearIV and DynamicPanel have residuals. For GMM, see row_moments()."
        )

    def counterfactual(
        self, problem: Any, outcome: Outcome, uncertainty: Uncertainty, *request: Any
    ) -> tuple[Layout, Any, Any]:
        """Return a layout, values and covariance for the arguments of `Result.counterfactual`."""
        raise NotApplicableError("Only an SMM fit can simulate. For another model, use transform.")

    def predict(self, problem: RowProblem, values: Any, data: Any) -> np.ndarray:
        raise NotApplicableError(
            "Only LinearIV predicts. For another model, call your own function at result.params."
        )


class Stored(Extras):
    """What a file or a pickle keeps."""

    def __init__(self, stage: FirstStage | None, statistics: dict[str, float]) -> None:
        self._stage, self._statistics = stage, statistics

    def first_stage(self, problem: RowProblem) -> FirstStage | None:
        return self._stage

    def statistics(self, problem: RowProblem, outcome: Outcome) -> dict[str, float]:
        return self._statistics
