"""How many draws a simulation takes, in what blocks, and whether their shocks are kept."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from jgmm.errors import InputError, TooLargeError, UsageError, check_count
from jgmm.evaluators.matching.shocks import SPLIT_THE_SAMPLE, Shocks, as_shape, own_arrays
from jgmm.evaluators.matching.simulators import DrawPlan, Simulator
from jgmm.execution.machine import require_memory
from jgmm.execution.sharing.blocks import Cost, with_slopes
from jgmm.execution.sharing.draws import can_store, most_lanes, runs_singly
from jgmm.inputs.space import ParameterSpace
from jgmm.models.matching.reading import Reading

_MOST_DRAWS = 10**9  # a round number within the int32 that numbers them
_WORKING_COPIES = 4  # of a simulation's arrays that are alive at once; an estimate
# The inverse of an Omega from B samples is too large by (B - 1) / (B - m - 2) on average. The
# default, B = max(400, 20 m^1.5), keeps that to about 2% or less.
_FEWEST_SAMPLES, _SAMPLES_FACTOR, _SAMPLES_POWER = 400, 20, 1.5


@dataclasses.dataclass(frozen=True, eq=False)
class Drawing:
    """The user's options on shocks."""

    source: Any
    count: int  # of independent draws
    covariance_draws: int | None
    antithetic: bool | Callable[..., Any]
    stores: bool | None
    is_given: bool

    @classmethod
    def of(
        cls,
        source: Any,
        draws: Any,
        covariance_draws: Any,
        antithetic: bool | Callable[..., Any],
        stores: Any,
    ) -> "Drawing":
        shape = as_shape(source)
        is_given, copies = shape is None and not callable(source), 2 if antithetic else 1
        if antithetic is True and shape is None:
            raise UsageError(
                "antithetic=True negates standard normals. For other shocks, pass the function "
                "that mirrors one draw, as in antithetic=lambda u: 1 - u."
            )
        if is_given:
            source = own_arrays(source)
            held = len(jax.tree.leaves(source)[0])
            if draws not in (None, copies * held) or covariance_draws is not None:
                raise InputError(
                    f"shocks holds {held} draw(s) on its first axis, which are used for both the "
                    "fit and the simulated covariance. Leave out draws and covariance_draws."
                )
            draws, covariance_draws = copies * held, held
        elif covariance_draws is not None:
            check_count("covariance_draws", covariance_draws, least=2)
        if draws is None:
            raise InputError("SMM needs the number of simulated data sets. Pass draws=10 or so.")
        if check_count("draws", draws) % copies:
            raise InputError(f"Antithetic draws come in pairs. Make draws even, not {draws}.")
        if (most := max(draws, covariance_draws or 0)) > _MOST_DRAWS:
            size = f"{8 * most * math.prod(shape or ()) / 2**30:,.1f} GiB"
            raise TooLargeError(
                f"{most:,} draws, with at least {size} of shocks, are over the limit of "
                f"{_MOST_DRAWS:,}. Use fewer."
            )
        return cls(
            source if shape is None else shape,
            draws // copies,
            covariance_draws,
            antithetic,
            stores,
            is_given,
        )

    def plan(
        self,
        shocks: Shocks,
        simulator: Simulator,
        space: ParameterSpace,
        reading: Reading,
        simulates_omega: bool,
        is_weighted: bool,
    ) -> DrawPlan:
        moments, scales_omega = (
            len(simulator.names),
            not (self.antithetic or is_weighted or reading.has_missing or reading.is_measured),
        )
        enough = max(_FEWEST_SAMPLES, math.ceil(_SAMPLES_FACTOR * moments**_SAMPLES_POWER))
        if reading.is_measured and not simulates_omega:  # they give only the smaller part of S
            enough = _FEWEST_SAMPLES
        samples = self.covariance_draws or enough
        samples = samples if simulates_omega or not scales_omega else 0
        if samples == 1:
            raise InputError(
                "The covariance of the statistics (Omega) cannot be simulated from one draw. Give "
                "shocks for more draws, or estimate Omega from the data, as with "
                "covariance=jgmm.Bootstrap()."
            )
        size = shocks.bytes_per_draw
        copies = with_slopes(space.count, len(space.values))
        numbers = simulator.numbers_per_draw * copies
        own, shared = simulator.operations(shocks.one)
        working = size + 8 * _WORKING_COPIES * numbers
        require_memory(working, "One simulated sample", SPLIT_THE_SAMPLE)
        require_memory(
            8 * _WORKING_COPIES * samples * moments,
            f"{samples:,} covariance draws",
            "Use fewer.",
        )
        total = size * (self.count + samples)
        if self.stores:
            require_memory(
                total,
                "The shocks",
                "Leave store_shocks at None to regenerate them.",
            )
        is_single = simulator.traces and runs_singly(simulator.running, self.count, own, shared)
        return DrawPlan(
            draws=self.count,
            covariance_draws=samples,
            lanes=1 if is_single else most_lanes(numbers, working),
            cost=Cost(numbers, own * copies, shared * copies),
            stores=can_store(total) if self.stores is None else bool(self.stores),
            length_ratio=reading.length_ratio,
            scales_omega=scales_omega,
            copies_missing=(reading.has_missing or reading.like_data is not None)
            and simulates_omega,
            starts_at_omega=scales_omega or reading.is_measured,
            is_measured=reading.is_measured,
        )

    def describe(self, plan: DrawPlan) -> str:
        count = f"{plan.draws:,} antithetic pair(s)" if self.antithetic else f"{plan.draws:,}"
        if plan.is_measured:
            return f"{count}, whose noise is measured from {plan.covariance_draws:,} samples"
        times = "" if plan.length_ratio == 1 else f"{plan.length_ratio:.4g} times "
        return f"{count}, each {times}as long as the data"
