"""g as the data's statistics less the model's, whether those are a formula or simulated."""

import dataclasses
from typing import Any, Self, cast

import jax
import numpy as np
from jax import Array

from jgmm.covariance.covariance import LongRun, traits_of
from jgmm.evaluators.matching.shocks import Shocks, Stream
from jgmm.evaluators.matching.simulators import DrawPlan, Samples, Simulator
from jgmm.evaluators.staged import ParameterFunction
from jgmm.execution.driver import cross, entry, xp
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.sharing.blocks import Cost
from jgmm.inputs.keys import other_key
from jgmm.problems.base import ModelProblem

# B samples give a standard error to about 1 / sqrt(2 B), here an eighth: enough to size a step.
_ROUGH_SAMPLES, _ROUGH_SAMPLES_PER_PARAMETER = 32, 4


@pytree
class MatchingProblem(ModelProblem):
    observed: Any
    key: Any = None
    omega: LongRun | None = None
    drift: Any = None  # of the resamples that gave Omega, from the data's own statistics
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

    def prepared(self) -> Self:
        omega = self.observed.omega(self.settings.covariance, self.key)
        drift = None if omega is None or omega.drift is None else self.targeted(omega.drift)
        omega = omega and omega._replace(matrix=self.targeted(omega.matrix, 2), drift=None)
        target = self.targeted(self.observed.statistics())
        target = target if self.shift is None else target + self.shift
        return self.replace(
            target=target, omega=omega, drift=drift, evaluator=self.evaluator.renewed()
        )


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
    def inputs(self) -> Any:
        return self.observed, self.evaluator.arguments

    @property
    def load(self) -> Cost:
        operations = sum(sum(each.program.operations(0)) for each in self.function.traces)
        return Cost(1, operations * len(self.space.values))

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


@pytree
class SimulatedProblem(MatchingProblem):
    simulator: Simulator
    shocks: Shocks
    plan: DrawPlan = static()
    draws: Any = None  # in blocks, once prepared
    samples: Any = None  # the draws that give a simulated Omega
    like_data: Any = None  # the statistics of the part of a sample that is shaped like the data
    shared_sizes: Any = None  # in place of the plan's draws and length_ratio, in a shared program
    checks_draws: bool = static(True)  # unless a study knows the truth, and so the coverage

    @property
    def _sizes(self) -> tuple[Any, Any]:
        return self.shared_sizes or (self.plan.draws, self.plan.length_ratio)

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.simulator.names

    @property
    def knows_covariance(self) -> bool:
        return self.plan.starts_at_omega and not traits_of(self.settings.covariance).is_simulated

    @property
    def has_constant_covariance(self) -> bool:
        return self.plan.scales_omega

    @property
    def known_covariance(self) -> Array:
        draws, ratio = self._sizes
        return (1 + 1 / (draws * ratio)) * cast(LongRun, self.omega).matrix

    @property
    def inputs(self) -> Any:
        arguments, solver = self.evaluator.arguments, self.evaluator.solver
        return self.observed, arguments, self.key, self.shocks, solver and arguments

    @property
    def pieces(self) -> Any:
        return self.draws

    @property
    def load(self) -> Cost:
        (numbers, operations, shared), draws = self.plan.cost, self.plan.draws
        return Cost(draws * numbers, draws * operations, shared)

    @property
    def is_cheap(self) -> bool:
        return self.draws.is_cheap

    @property
    def draw_counts(self) -> list[int]:
        return [self.plan.draws, self.plan.covariance_draws]

    def prepared(self) -> Self:
        def drawn(name: str, count: int, devices: Any) -> Any:
            stream = Stream.of(self.shocks, self.key, name)
            return self.simulator.drawn(stream, count, plan, devices) if count else None

        problem, plan = MatchingProblem.prepared(self), self.plan
        if self.draws is not None:
            return problem.replace(evaluator=self.evaluator)
        samples = drawn("covariance", plan.covariance_draws, ())
        return problem.replace(draws=drawn("draws", plan.draws, self.devices), samples=samples)

    def thinned(self) -> Self | None:
        return (draws := self.draws.thinned()) and self.replace(draws=draws)

    @property
    def has_fixed_shocks(self) -> bool:
        return self.shocks.make is None

    @property
    def _half(self) -> np.ndarray:
        """The places of half the draws, repeated to make up their number."""
        return np.arange(self.plan.draws) % (self.plan.draws // 2)

    def redrawn(self, index: Any, count: int) -> Self:
        """The prepared problem on one of `count` other sets of draws, by the same programs.

        Fixed shocks have no others, so they give a random half of themselves.
        """
        shocks, draws = self.shocks, self.plan.draws
        if self.has_fixed_shocks:
            orders = np.random.default_rng(0).random((count, draws)).argsort(axis=1)
            picked = entry(orders[:, self._half].astype(np.int32), index)
            given = jax.tree.map(lambda each: xp.asarray(each)[picked], shocks.given)
            shocks = dataclasses.replace(shocks, given=given)
        stream = Stream.of(shocks, other_key(xp.asarray(self.key), index), "draws")
        return self.replace(draws=self.simulator.drawn(stream, draws, self.plan, self.devices))

    @property
    def redrawn_variance(self) -> float:
        """That of a redrawn mean, given the shocks, over that of the noise in the own draws."""
        if not self.has_fixed_shocks:
            return 1.0
        return float((np.bincount(self._half) ** 2).sum() / self.plan.draws - 1)

    def for_errors(self) -> Self:
        problem = ModelProblem.for_errors(self)
        return problem.replace(observed=self.observed.for_errors()).prepared()

    def _statistics(self, with_missing: Any = None) -> Samples:
        return Samples(
            simulator=self.simulator,
            mirror=self.shocks.mirror,
            arguments=self.evaluator.arguments,
            with_missing=with_missing,
        )

    def moments(self, theta: Array) -> Array:
        is_shared = self.draws.has_one_program
        point = self.point(theta) if is_shared else self.evaluator.point(self.space.full(theta))
        return self.target - self.targeted(self.draws.mean(self._statistics(), point))

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        point = self.point(theta, has_slopes=True)
        mean, slopes = self.draws.mean(self._statistics(), point, has_slopes=True)
        return self.target - self.targeted(mean), -self.targeted(
            self.slopes_in(point, theta, slopes)
        )

    def new_sample(self, values: Any, key: Any, index: Any) -> tuple[Any, dict[str, Any]]:
        """The statistics and the columns of a sample that no fit has used."""
        stream, evaluator = Stream.of(self.shocks, key, "data"), self.evaluator
        return self.simulator.new_sample(
            stream, index, evaluator.point(values), evaluator.arguments
        )

    def own_covariance(self, theta: Array, moments: Array) -> LongRun:
        return self.from_draws(theta, self.plan.covariance_draws)

    def rough_covariance(self, theta: Array, moments: Array) -> Array:
        count = max(_ROUGH_SAMPLES, _ROUGH_SAMPLES_PER_PARAMETER * self.space.count)
        return self.from_draws(theta, min(count, self.plan.covariance_draws)).matrix

    def by_draw(self, theta: Array, count: int) -> Array:
        """The statistics of samples like the data and then of whole draws, with the draws last."""
        like = (self.like_data or self.observed) if self.plan.copies_missing else None
        found = self.samples.map(self._statistics(like), self.point(theta), count)
        return found if self.kept is None else found[:, np.array(self.kept)]

    def from_draws(self, theta: Array, count: int) -> LongRun:
        """Var(g) = Omega + V / H, for H draws whose statistics each have the covariance V.

        A draw that is r times as long as the data has V = Omega / r, so Var(g) is
        (1 + 1 / (H r)) Omega (Lee and Ingram 1991). Where that fails, as with antithetic pairs,
        V comes from `count` simulated samples. So does Omega, unless the data give it.
        """
        plan, (draws, ratio) = self.plan, self._sizes
        if self.omega is not None and plan.scales_omega:
            return self.omega._replace(matrix=self.known_covariance)
        samples = self.by_draw(theta, count)
        samples = samples - samples[..., :1]  # so that a constant has a variance of exactly zero
        samples = samples - samples.mean(axis=-1, keepdims=True)
        single, noise = (cross(each, each) / (count - 1) for each in samples)
        if self.omega is not None:
            return self.omega._replace(matrix=self.omega.matrix + noise / draws)
        if self.shocks.mirror is None and not plan.copies_missing:
            noise = single
        return LongRun.of(ratio * single + noise / draws)
