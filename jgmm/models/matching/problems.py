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
from jgmm.numerics.blocks import Portion, blocked_sum
from jgmm.numerics.derivatives import value_and_slopes
from jgmm.numerics.kernels import single_loop
from jgmm.numerics.linalg import cross
from jgmm.numerics.pytrees import pytree, static

_VECTOR = 4
_WORTH_SHARING = 2**19  # numbers in all simulated samples together


@pytree
class MatchingProblem(Problem):
    observed: Any
    arguments: Arguments
    key: Any = None
    omega: LongRun | None = None

    def constants(self) -> dict[str, Any]:
        omega = self.observed.omega(self.settings.covariance, self.key)
        return {"target": self.observed.statistics(), "omega": omega}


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
    bytes_per_draw: int  # while it is simulated
    stores: bool
    length_ratio: float  # of a simulated sample to the data
    scales_omega: bool  # whether the data's Omega also measures the simulation's noise
    copies_gaps: bool  # whether a simulated Omega leaves out the windows that the data lack


@pytree
class SimulatedProblem(MatchingProblem):
    simulator: Simulator
    shocks: Shocks
    plan: Plan = static()
    threads: int = static(1)  # each holds only the draws of its own portion
    stored_draws: Any = None  # shocks in blocks
    stored_samples: Any = None  # those that give a simulated Omega

    @property
    def may_jump(self) -> bool:
        return self.simulator.whole.program.may_jump

    @property
    def whole_blocks(self) -> int:
        return max(self.plan.draws // self._lanes(self.plan.draws), 1)

    def k_test_obstacle(self) -> str | None:
        return "SMM"

    @property
    def bytes_per_thread(self) -> int | None:
        plan, numbers = self.plan, self.simulator.whole.program.largest_array
        is_large = self.whole_blocks > 1 and plan.draws * numbers >= _WORTH_SHARING
        return plan.lanes * plan.bytes_per_draw if is_large else None

    def on_portion(self, first: Any, stride: Any) -> Self:
        draws = self.plan.draws
        return self.replace(portion=Portion.of(first, stride, draws, self._lanes(draws)))

    def for_thread(self, index: int, count: int) -> Self:
        return self.replace(threads=count).on_portion(index, count)

    def constants(self) -> dict[str, Any]:
        found, count = MatchingProblem.constants(self), self.plan.covariance_draws
        if self.plan.stores and count and self.stored_samples is None:
            found["stored_samples"] = self._drawn("covariance", self._indices(count))
        return found

    def constant_draws(self) -> dict[str, Any]:
        if not self.plan.stores or self.stored_draws is not None:
            return {}
        return {"stored_draws": self._drawn("draws", self._draw_indices)}

    def _drawn(self, name: str, indices: Array) -> Any:
        return lax.map(lambda some: self._block(name, some, None), indices)

    def for_errors(self) -> Self:
        problem = Problem.for_errors(self)
        return problem.replace(observed=self.observed.for_errors()).prepared()

    def _lanes(self, count: int) -> int:
        blocks = -(-count // self.plan.lanes)
        lanes = -(-count // blocks)
        # Whole vector registers run much faster than a ragged end.
        return lanes + -lanes % _VECTOR if lanes > 4 * _VECTOR else lanes

    def _indices(self, count: int) -> Array:
        """Blocks of equal size. The last may end in spare draws, which never count."""
        lanes = self._lanes(count)
        return jnp.arange(-(-count // lanes) * lanes, dtype=np.int32).reshape(-1, lanes)

    @property
    def _draw_indices(self) -> Array:
        indices = self._indices(self.plan.draws)
        if self.portion is None or self.threads == 1:
            return indices
        return indices[:: self.threads] + jnp.int32(self.portion.first * indices.shape[1])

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
        count = self.plan.draws

        def total(theta: Array, indices: Array, block: Any) -> Array:
            found = self._statistics(theta, block)
            return jnp.where(indices < count, sum(found) / len(found), 0).sum(axis=1) / count

        def summand(pieces: Any, mask: Array | None) -> Any:
            indices, stored = jax.tree.map(lambda each: each[0], pieces)
            block = self._block("draws", indices, stored)
            return wrap(
                total, theta, indices if mask is None else jnp.where(mask, indices, count), block
            )

        among_own = self.portion and self.portion._replace(
            first=self.portion.first // self.threads, stride=self.portion.stride // self.threads
        )
        arrays = (self._draw_indices, self.stored_draws)
        return blocked_sum(summand, arrays, 1, self.mesh, among_own)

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
        blocks = lax.map(one, (indices, self.stored_samples))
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
