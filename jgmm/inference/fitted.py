"""The numbers of a fit, alike on the host (`Result`) and on the device (`Estimate`)."""

from typing import Any

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.errors import NotApplicableError
from jgmm.execution.driver import xp
from jgmm.inference.delta import Uncertainty
from jgmm.inference.description import Description
from jgmm.inference.estimates import Estimates
from jgmm.inference.hypothesis import chi_squared_tail
from jgmm.inputs.data.columns import library_of
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import Named
from jgmm.problems.base import ModelProblem
from jgmm.status import is_converged


class Fitted(Estimates):
    def __init__(
        self, description: Description, outcome: Outcome, problem: ModelProblem | None
    ) -> None:
        self._description, self._outcome, self._problem = description, outcome, problem

    @property
    def _layout(self) -> Layout:
        return self._description.layout

    @property
    def _values(self) -> Any:
        return self._outcome.values

    @property
    def cov(self) -> Any:
        """The covariance of the estimates, in the order of `names`. A fixed parameter has zeros."""
        cov, free, count = self._outcome.cov, self._layout.free, len(self._layout.names)
        if len(free) == count:
            return cov
        source = np.array([free.index(index) if index in free else -1 for index in range(count)])
        is_free = source >= 0
        return library_of(cov).where(
            is_free & is_free[:, None], cov[..., source[:, None], source], 0
        )

    @property
    def _uncertainty(self) -> Uncertainty:
        outcome, cov = self._outcome, self.cov
        if outcome.joint_cov is None:
            return Uncertainty(cov=cov, places=self._layout.free, loadings=outcome.loadings)
        return Uncertainty(cov=outcome.joint_cov + 0 * cov, places=tuple(range(len(self.names))))

    @property
    def free_names(self) -> tuple[str, ...]:
        """The names of the parameters that are not fixed."""
        return self._layout.free_names

    @property
    def moment_names(self) -> tuple[str, ...]:
        """One name for each entry of `moments`."""
        return self._description.moment_names

    @property
    def first_step_params(self) -> Any:
        """The estimate at the initial weight, shaped like `start`."""
        return self._layout.unflatten(self._outcome.first_values)

    @property
    def moments(self) -> Any:
        """g at the estimate: the mean over rows, or the data's statistics less the model's."""
        return self._outcome.moments

    @property
    def jacobian(self) -> Any:
        """G = dg / dtheta', with a row for each moment and a column for each of `free_names`.

        Under constraints it is the part of G that lies along them.
        """
        slopes, turns = self._outcome.slopes, self._outcome.turns
        slopes = slopes if turns is None else library_of(turns).linalg.pinv(turns) @ slopes
        return slopes.swapaxes(-1, -2)

    @property
    def weight(self) -> Any:
        """W, the weight matrix of the last step."""
        return self._outcome.whitener.swapaxes(-1, -2) @ self._outcome.whitener

    @property
    def moment_cov(self) -> Any:
        """S at the estimate. Var(g) is S / n_obs, but S itself in SMM and minimum distance."""
        return self._outcome.moment_cov

    @property
    def bandwidth(self) -> Any:
        """The HAC bandwidth of S at the estimate; NaN for other covariances."""
        return self._outcome.bandwidths[..., 1]

    @property
    def weight_bandwidth(self) -> Any:
        """The HAC bandwidth of the S that gave `weight`; NaN if none did."""
        return self._outcome.bandwidths[..., 0]

    @property
    def n_obs(self) -> int | None:
        """The number of rows used; None if only moments were given."""
        return self._description.n_obs

    @property
    def status(self) -> Any:
        """How the fit ended, as a `Status`."""
        return self._outcome.status

    @property
    def converged(self) -> Any:
        """Whether the first-order conditions hold and nothing speaks against the estimate."""
        return is_converged(self.status)

    @property
    def iterations(self) -> Any:
        """The solver's trial points, over all weighting steps."""
        return self._outcome.iterations

    @property
    def j_statistic(self) -> Any:
        """The statistic of `j_test()`."""
        return self._outcome.j_statistic

    @property
    def j_p_value(self) -> Any:
        """The p-value of `j_test()`."""
        return chi_squared_tail(self.j_statistic, self._description.j_df)

    @property
    def multipliers(self) -> Any:
        """For EL and ET, the l that makes probabilities go as 1 / (1 - l'g_i) or exp(l'g_i)."""
        self._require_tilted("multipliers")
        return self._outcome.multipliers

    def _as_statistics(self) -> Named:
        """For indirect inference, where a fit that fails must not pass for an estimate."""
        values = self._values[np.array(self._layout.free)]
        found = xp.where(self.converged, values, values * np.nan)
        return Named(values=found, names=self.free_names)

    def _require_tilted(self, what: str) -> None:
        if not self._description.has_probabilities:
            raise NotApplicableError(
                f'Only method="el" and "et" have {what}. Fit with one of them.'
            )

    def _with_data(self, what: str) -> Any:
        if self._problem is None:
            raise NotApplicableError(
                f"{what} needs the model and its data. They are not kept in a loaded result, in "
                "the (params, std_errors) of an Estimator, or in an estimate returned from jit or "
                "vmap. Fit again, or make this call inside the function that jit or vmap runs."
            )
        return self._problem
