"""g as the data's statistics less the model's, whether those are a formula or simulated."""

from typing import Any, Self, cast

import jax
import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.covariance.covariance import LongRun
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.inputs.keys import stream
from jgmm.inputs.matrices import root_of
from jgmm.problems import untargeted
from jgmm.problems.base import ModelProblem


@pytree
class MatchingProblem(ModelProblem):
    """What minimum distance and SMM share. Omega is the covariance of the data's statistics."""

    observed: Any  # the data's side, which gives the statistics and perhaps Omega
    key: Any = None  # of any shocks, and of any resamples that give Omega
    omega: LongRun | None = None  # once prepared, unless it is simulated
    drift: Array | None = None  # of the resamples that gave Omega, from the data's own statistics
    kept: tuple[int, ...] | None = static(None)  # the places of the targets among all statistics
    shift: Any = None  # added to the targets, in a bootstrap

    def targeted(self, array: Array, axes: int = 1) -> Array:
        """Only the targets, on so many of the last axes."""
        if self.kept is None:
            return array
        places = np.array(self.kept)
        return array[..., places] if axes == 1 else array[places[:, None], places]

    @property
    def all_names(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def known_covariance(self) -> Array:
        return cast(LongRun, self.omega).matrix

    def _observed_omega(self) -> LongRun | None:
        """It is NaN if it would serve neither errors, a weight, the solver nor the verdict."""
        settings = self.settings
        is_used = settings.needs_covariance or settings.is_derivative_free or self.may_jump
        if (
            is_used
            or settings.simulates_omega
            or self.scaled_at is not None
            or self.is_just_identified
        ):
            return self.observed.omega(settings.covariance, self.key)
        return LongRun.of(xp.full((len(self.all_names),) * 2, np.nan, real()))

    def prepared(self) -> Self:
        omega = self._observed_omega()
        drift = None if omega is None or omega.drift is None else self.targeted(omega.drift)
        omega = omega and omega._replace(matrix=self.targeted(omega.matrix, 2), drift=None)
        target = self.targeted(self.observed.statistics())
        target = target if self.shift is None else target + self.shift
        return self.replace(
            target=target, omega=omega, drift=drift, evaluator=self.evaluator.renewed()
        )

    def with_untargeted(self, outcome: Outcome) -> Outcome:
        return outcome if self.kept is None else untargeted.measured(self, outcome)

    def with_normal_targets(self, covariance: Array, outcome: Outcome, key: Array) -> Self:
        """A resample whose targets are normal around the fitted statistics."""
        root = root_of(covariance, "cov")
        noise = jax.random.normal(stream(key, "data", 0), (len(root),), real()) @ root
        return self.replace(shift=noise - outcome.moments)
