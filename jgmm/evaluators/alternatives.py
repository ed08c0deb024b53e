"""Several traces of a function in one program, which runs the one that a number chooses.

A simulator or a vectorized function must be compiled for each length of its sample. The solver
around it need not be.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.evaluators.evaluator import Inputs
from jgmm.evaluators.matching.shocks import Shocks, Stream
from jgmm.evaluators.matching.simulators import DrawPlan, DrawSet, Samples, Simulator
from jgmm.evaluators.staged import ColumnBlock, DataFunction
from jgmm.execution.checking.claims import as_written
from jgmm.execution.derivatives import Point
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.sharing.draws import Draws
from jgmm.execution.sharing.rows import over_rows
from jgmm.execution.tracing.staging import Staged
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.keys import stream_code


@pytree
class Simulation:
    """One simulator of a family, with its shocks. Its plan may allow more draws than are used."""

    simulator: Simulator
    shocks: Shocks
    plan: DrawPlan = static()
    lanes: int = static()  # in a block of the draws that give g

    @property
    def size(self) -> int:
        """The bytes of its stored shocks."""
        plan = self.plan
        return plan.stores * self.shocks.bytes_per_draw * (plan.draws + plan.covariance_draws)


@pytree
class Simulations:
    """The simulators of a family, which serve as one `SimulatorLike` while JAX traces."""

    simulations: tuple[Simulation, ...]
    chosen: Array | np.integer  # the place of the simulator that runs
    draws: Array | np.integer  # how many draws give g

    @property
    def names(self) -> tuple[str, ...]:
        return self.simulations[0].simulator.names

    def as_written(self) -> "Simulations":
        """The chosen simulator alone, without rewrites, for checking a tuned program."""
        own = as_written(self.simulations[int(self.chosen)])
        return Simulations(simulations=(own,), chosen=np.int32(0), draws=self.draws)

    def drawn(self, stream: Stream, count: int, plan: DrawPlan, devices: object) -> DrawSet:
        is_for_g = stream.code == stream_code("draws")
        most = max(each.plan.draws for each in self.simulations) if is_for_g else count
        keys = jax.vmap(stream.key_of)(np.arange(most, dtype=np.int32))

        def of(place: int, each: Simulation) -> Draws:
            make = dataclasses.replace(stream, shocks=each.shocks, keys=keys)
            own, filled = each.plan, (self.chosen == place) * (self.draws if is_for_g else count)
            own = dataclasses.replace(own, lanes=each.lanes) if is_for_g else own
            return Draws.of(make, own.draws if is_for_g else count, own, (), filled)

        return _Chosen(among=self, draws=[of(*each) for each in enumerate(self.simulations)])


@pytree
class _Chosen:
    """A `DrawSet` that holds the draws of every simulator, and runs only the chosen one."""

    among: Simulations
    draws: list[Draws]

    has_one_program: ClassVar[bool] = False
    is_cheap: ClassVar[bool] = False

    def thinned(self) -> None:
        return None

    def mean(self, function: Samples, point: Point, has_slopes: bool = False) -> Any:
        return self._of_chosen(Draws.mean, function, point, has_slopes)

    def map(self, function: Samples, point: Point, count: int) -> Array:
        return self._of_chosen(Draws.map, function, point, count)

    def _of_chosen(self, method: Callable[..., Any], function: Samples, *args: object) -> Any:
        def run(draws: Draws, each: Simulation) -> Any:
            own = dataclasses.replace(function, simulator=each.simulator, mirror=each.shocks.mirror)
            return method(draws, own, *args)

        pairs = zip(self.draws, self.among.simulations, strict=True)
        return lax.switch(self.among.chosen, [functools.partial(run, *each) for each in pairs])


@pytree
class Vectorized:
    """A function of whole columns, as traced for one length of the sample."""

    function: DataFunction
    lengths: tuple[int, ...] = static()  # of the columns that it reads

    @property
    def size(self) -> int:
        """The most rows that it takes or gives."""
        return max(*self.lengths, self.function.output.values.shape[-1])


@pytree
class VectorizedFunctions:
    """A `RowFunction` that runs the chosen length, on columns padded to the longest."""

    functions: tuple[Vectorized, ...]
    chosen: Array | np.integer

    is_whole: ClassVar[bool] = True

    @property
    def traces(self) -> tuple[Staged, ...]:
        return tuple(each.function.staged for each in self.functions)

    @property
    def rows(self) -> int:
        return max(each.size for each in self.functions)

    def __call__(self, values: Inputs, data: ColumnBlock, arguments: Arguments) -> Array:
        def run(each: Vectorized) -> Array:
            columns = zip(each.function.columns, each.lengths, strict=True)
            own = {name: data[name][:length] for (name, _), length in columns}
            found = each.function(values, own, arguments).values
            return jnp.pad(found, ((0, 0), (0, self.rows - found.shape[-1])))

        return lax.switch(self.chosen, [functools.partial(run, each) for each in self.functions])

    def of_block(
        self, arguments: Arguments, point: Point, block: ColumnBlock, has_slopes: bool
    ) -> Array:
        return over_rows(self, arguments, point, block, has_slopes)
