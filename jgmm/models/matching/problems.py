"""g as the data's statistics less the model's, whether those are a formula or simulated."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jgmm.covariance.long_run import LongRun
from jgmm.estimation.problem import Problem
from jgmm.execution.blocks import Cost
from jgmm.execution.derivatives import Point, linearized
from jgmm.execution.draws import Draws
from jgmm.execution.driver import cross, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_tracing, pytree, static
from jgmm.execution.staging import Staged
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.keys import stream_code
from jgmm.models.matching.shocks import Shocks
from jgmm.models.matching.simulators import Simulator
from jgmm.models.solving import Solving, solved

# B samples give a standard error to about 1 / sqrt(2 B), here an eighth: enough to size a step.
_ROUGH_SAMPLES, _ROUGH_SAMPLES_PER_PARAMETER = 32, 4


@pytree
class MatchingProblem(Problem):
    observed: Any
    arguments: Arguments
    key: Any = None
    omega: LongRun | None = None

    def prepared(self) -> Self:
        omega = self.observed.omega(self.settings.covariance, self.key)
        return self.replace(target=self.observed.statistics(), omega=omega)


@pytree
class DistanceProblem(MatchingProblem):
    function: Any  # staged, with any solve_model inside

    def moments(self, theta: Array) -> Array:
        if self.settings.is_derivative_free or is_tracing():
            values = self.space.full(theta).astype(real())
            return self.target - self.function(values, self.arguments).values
        return self.linearize(theta)[0]  # so that one program serves

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        free, program = self.space.layout.free, self.function.program
        cost = Cost(1, sum(program.operations(0)) * len(self.space.values))
        point = Point.of(self.space.full(theta), free, cost.is_cheap(1))
        values, slopes = linearized(self.function, point, self.arguments)
        return self.target - values, -point.among(slopes, free)

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        return self.omega or LongRun.of(xp.full(moments.shape * 2, np.nan))


@dataclasses.dataclass(frozen=True)
class Plan:
    """Counts are of independent draws, so of pairs if they are antithetic."""

    draws: int
    covariance_draws: int  # zero if the data give all of S
    lanes: int = dataclasses.field(repr=False)  # draws in a block, which changes no number
    cost: Cost
    stores: bool
    length_ratio: float  # of a simulated sample to the data
    scales_omega: bool  # whether the data's Omega also measures the simulation's noise
    copies_missing: bool  # whether a simulated Omega leaves out the windows that the data lack


@pytree
class _Stream:
    """The shocks of some draws, by their numbers."""

    shocks: Shocks
    key: Any
    code: Any

    @property
    def given(self) -> Any:
        return self.shocks.given

    def __call__(self, numbers: Array) -> Any:
        return self.shocks.block(self.key, self.code, numbers)


@pytree
class _Statistics:
    """Of a block of draws. An antithetic pair counts as one draw."""

    simulator: Simulator
    mirror: Staged | None
    arguments: Arguments

    def twins(self, values: Array, block: Any) -> list[Array]:
        blocks = [block] if self.mirror is None else [block, jax.vmap(self.mirror, -1, -1)(block)]
        return [self.simulator(values, each, self.arguments) for each in blocks]

    def __call__(self, values: Array, block: Any) -> Any:
        twins = self.twins(values, block)
        return sum(twins) / len(twins)


@pytree
class Samples(_Statistics):
    """The statistics of samples like the data, and then of draws like those in g."""

    with_missing: Any  # the observed data, if the samples are to have their missing values

    def __call__(self, values: Array, block: Any) -> Array:
        def like_data(shocks: Any) -> Array:
            columns = self.simulator.whole(values, shocks, self.arguments)[1]
            return self.with_missing.with_columns(columns).statistics()

        twins = self.twins(values, block)
        single = twins[0] if self.with_missing is None else jax.vmap(like_data, -1, -1)(block)
        return xp.stack([single, sum(twins) / len(twins)])


@pytree
class SimulatedProblem(MatchingProblem):
    simulator: Simulator
    shocks: Shocks
    plan: Plan = static()
    solving: Solving | None = None
    draws: Any = None  # in blocks, once prepared
    samples: Any = None  # the draws that give a simulated Omega

    def prepared(self) -> Self:
        def drawn(name: str, count: int, devices: Any) -> Draws:
            return Draws.of(self._stream(name), count, plan.lanes, plan.cost, plan.stores, devices)

        problem, plan = MatchingProblem.prepared(self), self.plan
        if self.draws is not None:
            return problem
        samples = drawn("covariance", plan.covariance_draws, ()) if plan.covariance_draws else None
        draws, solving = drawn("draws", plan.draws, self.devices), self.solving
        return problem.replace(draws=draws, samples=samples, solving=solving and solving.renewed())

    def _stream(self, name: str) -> _Stream:
        return _Stream(shocks=self.shocks, key=self.key, code=stream_code(name))

    def thinned(self) -> Self | None:
        return (draws := self.draws.thinned()) and self.replace(draws=draws)

    def for_errors(self) -> Self:
        problem = Problem.for_errors(self)
        return problem.replace(observed=self.observed.for_errors()).prepared()

    @property
    def _parts(self) -> dict[str, Any]:
        return {
            "simulator": self.simulator,
            "mirror": self.shocks.mirror,
            "arguments": self.arguments,
        }

    def at_each(self, function: Callable[[Any], Any], thetas: Sequence[Any]) -> list[Any]:
        return self.draws.at_each(function, thetas, self.solving is not None)

    def _still(self, values: Array) -> Point:
        return solved(self.solving, Point.of(values, (), is_cheap=False))

    def moments(self, theta: Array) -> Array:
        point = self._still(self.space.full(theta))
        return self.target - self.draws.mean(_Statistics(**self._parts), point)

    def _moving(self, theta: Array) -> Point:
        is_cheap = self.draws.is_cheap and self.solving is None
        point = Point.of(self.space.full(theta), self.space.layout.free, is_cheap)
        return solved(self.solving, point)

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        point = self._moving(theta)
        mean, slopes = self.draws.mean(_Statistics(**self._parts), point, has_slopes=True)
        return self.target - mean, -point.among(slopes, self.space.layout.free)

    def spread(self, theta: Array, moments: Array) -> Array:
        if self.solving and not (is_tracing() or self.settings.is_derivative_free):
            self._moving(theta)  # the solver begins here, and one solution then serves both
        return Problem.spread(self, theta, moments)

    def new_sample(self, values: Any, key: Any, index: Any) -> tuple[Any, dict[str, Any]]:
        """The statistics and the columns of a sample that no fit has used."""
        shocks = self.shocks.draw(key, "data", index)
        named, columns = self.simulator.whole(self._still(values).inputs, shocks, self.arguments)
        return named.values, columns

    def _sampled(self, theta: Array, count: int) -> Any:
        incomplete = self.observed if self.plan.copies_missing else None
        inputs = self._still(self.space.full(theta)).inputs
        return self.samples.map(Samples(**self._parts, with_missing=incomplete), inputs, count)

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        return self._covariance(theta, self.plan.covariance_draws)

    def rough_covariance(self, theta: Array, moments: Array) -> Array:
        count = max(_ROUGH_SAMPLES, _ROUGH_SAMPLES_PER_PARAMETER * self.space.count)
        return self._covariance(theta, min(count, self.plan.covariance_draws)).matrix

    def _covariance(self, theta: Array, count: int) -> LongRun:
        """Var(g) = Omega + V / H, for H draws whose statistics each have the covariance V.

        A draw that is r times as long as the data has V = Omega / r, so Var(g) is
        (1 + 1 / (H r)) Omega (Lee and Ingram 1991). Where that fails, as with antithetic pairs,
        V comes from `count` simulated samples. So does Omega, unless the data give it.
        """
        plan = self.plan
        if self.omega is not None and plan.scales_omega:
            factor = 1 + 1 / (plan.draws * plan.length_ratio)
            return self.omega._replace(matrix=factor * self.omega.matrix)
        samples = self._sampled(theta, count)
        samples = samples - samples[..., :1]  # so that a constant has a variance of exactly zero
        samples = samples - samples.mean(axis=-1, keepdims=True)
        single, noise = (cross(each, each) / (count - 1) for each in samples)
        if self.omega is not None:
            return self.omega._replace(matrix=self.omega.matrix + noise / plan.draws)
        if self.shocks.mirror is None and not plan.copies_missing:
            noise = single
        return LongRun.of(plan.length_ratio * single + noise / plan.draws)
