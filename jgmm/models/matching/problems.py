"""g as the data's statistics less the model's, whether those are a formula or simulated."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.covariance.long_run import LongRun
from jgmm.estimation.problem import Problem
from jgmm.inputs.functions import Arguments
from jgmm.inputs.staging import Staged
from jgmm.models.matching.shocks import Shocks
from jgmm.models.matching.simulators import Simulator
from jgmm.numerics.blocks import blocked_sum, thinned_sum
from jgmm.numerics.derivatives import value_and_slopes
from jgmm.numerics.kernels import single_loop
from jgmm.numerics.linalg import cross
from jgmm.numerics.pytrees import pytree, static

_VECTOR = 4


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
    function: Staged

    @property
    def may_jump(self) -> bool:
        return self.function.program.may_jump

    def moments(self, theta: Array) -> Array:
        return self.target - self.function(self.space.full(theta), self.arguments).values

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        return self.omega or LongRun.of(jnp.full(moments.shape * 2, jnp.nan))


@dataclasses.dataclass(frozen=True)
class Plan:
    """Counts are of independent draws, so of pairs if they are antithetic."""

    draws: int
    covariance_draws: int  # zero if the data give all of S
    lanes: int  # draws in a block, at most
    stores: bool
    length_ratio: float  # of a simulated sample to the data
    scales_omega: bool  # whether the data's Omega also measures the simulation's noise
    copies_gaps: bool  # whether a simulated Omega leaves out the windows that the data lack


@pytree
class SimulatedProblem(MatchingProblem):
    simulator: Simulator
    shocks: Shocks
    plan: Plan = static()
    stored: Any = None  # for each stream, its shocks in blocks

    @property
    def may_jump(self) -> bool:
        return self.simulator.whole.program.may_jump

    @property
    def whole_blocks(self) -> int:
        return self.plan.draws // self.plan.lanes

    def k_test_obstacle(self) -> str | None:
        return "SMM"

    def prepared(self) -> Self:
        problem = MatchingProblem.prepared(self)
        if not self.plan.stores or self.stored is not None:
            return problem
        counts = {"draws": self.plan.draws, "covariance": self.plan.covariance_draws}
        return problem.replace(
            stored={name: self._drawn(name, count) for name, count in counts.items() if count}
        )

    def _drawn(self, name: str, count: int) -> Any:
        return lax.map(lambda some: self._block(name, some, None), self._indices(count))

    def for_errors(self) -> Self:
        problem = Problem.for_errors(self)
        return problem.replace(observed=self.observed.for_errors()).prepared()

    def _indices(self, count: int) -> Array:
        """Blocks of equal size. The last may end in spare draws, which never count."""
        blocks = -(-count // self.plan.lanes)
        lanes = -(-count // blocks)
        if lanes > 4 * _VECTOR:  # whole vector registers run much faster than a ragged end
            lanes += -lanes % _VECTOR
        return jnp.arange(-(-count // lanes) * lanes, dtype=np.int32).reshape(-1, lanes)

    def _block(self, name: str, indices: Array, stored: Any) -> Any:
        if stored is not None:
            return stored
        count = self.plan.draws if name == "draws" else self.plan.covariance_draws
        return self.shocks.block(self.key, name, jnp.minimum(indices, count - 1))

    def _statistics(self, theta: Array, block: Any) -> list[Array]:
        values = self.space.full(theta)
        return [
            self.simulator(values, each, self.arguments) for each in self.shocks.with_twins(block)
        ]

    def _simulated_mean(self, theta: Array, wrap: Callable[..., Any]) -> Any:
        count, indices = self.plan.draws, self._indices(self.plan.draws)

        def total(theta: Array, indices: Array, block: Any) -> Array:
            found = self._statistics(theta, block)
            return jnp.where(indices < count, sum(found) / len(found), 0).sum(axis=1) / count

        def summand(pieces: Any, mask: Array | None) -> Any:
            indices, stored = jax.tree.map(lambda each: each[0], pieces)
            block = self._block("draws", indices, stored)
            return wrap(
                total, theta, indices if mask is None else jnp.where(mask, indices, count), block
            )

        arrays = (indices, self.stored and self.stored["draws"])
        if self.is_thin is None:
            return blocked_sum(summand, arrays, 1, self.mesh)
        found, blocks = thinned_sum(summand, arrays, 1, self.whole_blocks, self.is_thin)
        scale = jnp.where(self.is_thin, count / (blocks * indices.shape[1]), 1)
        return jax.tree.map(lambda each: each * scale, found)

    def moments(self, theta: Array) -> Array:
        return self.target - self._simulated_mean(theta, lambda total, *args: total(*args))

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        def with_slopes(total: Any, *args: Any) -> Any:
            def both(theta: Array, *rest: Any) -> Any:
                return value_and_slopes(lambda theta: total(theta, *rest), theta)

            return single_loop(both)(*args)

        mean, slopes = self._simulated_mean(theta, with_slopes)
        return self.target - mean, -slopes

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        plan = self.plan
        if self.omega is not None and plan.scales_omega:
            factor = 1 + 1 / (plan.draws * plan.length_ratio)
            return self.omega._replace(matrix=factor * self.omega.matrix)

        def with_gaps(shocks: Any) -> Array:
            columns = self.simulator.whole(self.space.full(theta), shocks, self.arguments)[1]
            return self.observed.with_columns(columns).statistics()

        def one(pieces: Any) -> Array:
            block = self._block("covariance", *pieces)
            twins = self._statistics(theta, block)
            like_data = jax.vmap(with_gaps, -1, -1)(block) if plan.copies_gaps else twins[0]
            return jnp.stack([like_data, sum(twins) / len(twins)])

        indices = self._indices(plan.covariance_draws)
        blocks = lax.map(one, (indices, self.stored and self.stored["covariance"]))
        samples = jnp.moveaxis(blocks, 0, 2).reshape(*blocks.shape[1:3], -1)[
            ..., : plan.covariance_draws
        ]
        samples -= samples[..., :1]  # so that a constant statistic has a variance of exactly zero
        samples -= samples.mean(axis=-1, keepdims=True)
        single, noise = (cross(each, each) / (plan.covariance_draws - 1) for each in samples)
        if self.omega is not None:
            return self.omega._replace(matrix=self.omega.matrix + noise / plan.draws)
        if self.shocks.mirror is None and not plan.copies_gaps:
            noise = single
        return LongRun.of(plan.length_ratio * single + noise / plan.draws)
