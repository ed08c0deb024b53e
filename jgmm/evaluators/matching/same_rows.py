"""A simulator whose samples lose the rows that the data lose, and have the data's weights."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jgmm.evaluators.matching.observed import ObservedData
from jgmm.evaluators.matching.shocks import Stream
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import pytree, specimen, static
from jgmm.inputs.arguments import Arguments
from jgmm.numerics.arrays import EitherArray


@pytree
class DataRows:
    """Which of the user's rows count, for treating a simulated sample of their length alike."""

    observed: ObservedData
    positions: EitherArray | None  # of the rows that are used, if some are not
    gaps: dict[str, Any]  # where a column that is used pairwise is missing
    count: int = static()  # of the user's rows
    complete: int = static()
    is_weighted: bool = static()

    def columns_of(self, simulated: dict[str, Any]) -> dict[str, Any]:
        """Give simulated columns the data's rows and gaps. Those not simulated stay the data's."""
        found = dict(self.observed.columns)
        for name in found.keys() & simulated.keys():
            column = xp.asarray(simulated[name])
            column = column if self.positions is None else column[self.positions]
            found[name] = xp.where(self.gaps[name], np.nan, column) if name in self.gaps else column
        return found

    def for_data(self, observed: ObservedData) -> Self:
        """The same rows, with the auxiliary estimate of other data."""
        own = dataclasses.replace(self.observed, auxiliary=observed.auxiliary)
        return dataclasses.replace(self, observed=own)

    def statistics(self, simulated: dict[str, Any]) -> Array:
        return self.observed.with_columns(self.columns_of(simulated)).statistics()

    @property
    def shapes(self) -> dict[str, Any]:
        return {name: specimen(x.shape, x.dtype) for name, x in self.observed.columns.items()}


@pytree
class SimulatorOnRows(Simulator):
    """A `Simulator` whose statistics are taken on the rows that the data use."""

    rows: DataRows

    @classmethod
    def of(cls, simulator: Simulator, rows: DataRows) -> "SimulatorOnRows":
        """A streamed simulator stores its paths again, since their rows must be picked."""
        parts = {x.name: getattr(simulator, x.name) for x in dataclasses.fields(Simulator)}  # type: ignore[arg-type]
        return cls(**parts, rows=rows)

    @property
    def columns(self) -> dict[str, Any]:
        return self.rows.shapes

    def for_data(self, observed: ObservedData) -> Self:
        return dataclasses.replace(self, rows=self.rows.for_data(observed))

    def new_sample(
        self, stream: Stream, index: EitherArray | int, point: Point, arguments: Arguments
    ) -> tuple[Array, dict[str, Any]]:
        columns = Simulator.new_sample(self, stream, index, point, arguments)[1]
        return self.rows.statistics(columns), self.rows.columns_of(columns)

    def __call__(self, values: Array, shocks: object, arguments: Arguments) -> Array:
        def of_draw(one: object) -> Array:
            return self.rows.statistics(self.whole(values, one, arguments)[1])

        return jax.vmap(of_draw, -1, -1)(shocks)
