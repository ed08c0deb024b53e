"""Minimum distance: the model gives its statistics by a formula, and S is given."""

from typing import Self

import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.covariance.covariance import LongRun
from jgmm.errors import NotApplicableError
from jgmm.evaluators.staged import ParameterFunction
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import pytree
from jgmm.execution.sharing.blocks import Cost
from jgmm.problems.matching import MatchingProblem
from jgmm.problems.resampling import Scheme


@pytree
class DistanceProblem(MatchingProblem):
    function: ParameterFunction

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.function.names

    @property
    def knows_covariance(self) -> bool:
        return self.has_covariance

    @property
    def has_constant_covariance(self) -> bool:
        return True

    @property
    def inputs(self) -> object:
        return self.observed, self.evaluator.arguments

    @property
    def load(self) -> Cost:
        operations = sum(sum(each.program.operations(0)) for each in self.function.traces)
        return Cost(1, operations * len(self.space.layout.names))

    def moments(self, theta: Array) -> Array:
        return self.target - self.targeted(
            self.function.at(self.evaluator.arguments, self.point(theta))[0]
        )

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        point = self.point(theta, has_slopes=True)
        values, slopes = self.function.at(self.evaluator.arguments, point)
        return self.target - self.targeted(values), -self.targeted(
            self.slopes_in(point, theta, slopes)
        )

    def own_covariance(self, theta: Array, moments: Array) -> LongRun:
        return self.omega or LongRun.of(xp.full(moments.shape * 2, np.nan))

    def scheme(self, outcome: Outcome, resample: str, block_length: int | None) -> Scheme:
        if self.observed.cov is None:
            raise NotApplicableError(
                "This bootstrap draws the moments from a normal distribution, so it needs their "
                "covariance. Fit with cov."
            )
        words = "values from a normal distribution around the fitted moments"
        return Scheme(unit="normal", words=words)

    def resampled(self, scheme: Scheme, outcome: Outcome, key: Array) -> Self:
        return self.with_normal_targets(self.targeted(self.observed.cov, 2), outcome, key)
