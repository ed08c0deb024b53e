"""Maximum likelihood as moments."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.errors import UsageError, require_callable
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.evaluator import Inputs, first_argument, opened
from jgmm.evaluators.terms import Terms
from jgmm.execution.derivatives import Point
from jgmm.execution.tracing.staging import stage
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.structure import Named
from jgmm.models.rows.row_model import Bound


@dataclasses.dataclass(frozen=True)
class Score:
    log_density: Callable[..., Any]

    def value(self, params: object, row: object, *args: object) -> Any:
        value = jnp.asarray(self.log_density(params, row, *args))
        if value.size != 1:
            raise UsageError(
                f"The log-density returned {value.size} numbers for one row. Return one."
            )
        return value.reshape(())

    def __call__(self, params: object, row: object, *args: object) -> Any:
        return _gradient(lambda params: self.value(params, row, *args), params)


def _gradient(function: Callable[[Any], Any], at: Any) -> Any:
    try:
        return jax.grad(function)(at)
    except ValueError:  # a while loop has no reverse mode
        return jax.jacfwd(function)(at)


def bind_score(score: Score, binder: Binder, table: DataTable) -> Bound:
    """The score needs the slopes of any solution, so the solver here gives those too."""
    layout, evaluator, space = binder.layout, binder.evaluator, binder.space

    def with_slopes(values: Array, arguments: Arguments) -> Any:
        own = dataclasses.replace(evaluator, arguments=arguments)
        point = own.point(values, layout.free, has_slopes=True)
        return point.solution, point.solution_slopes

    def at(inputs: Inputs, row: object, arguments: Arguments) -> Any:
        params, args = opened(layout, inputs, arguments)
        return score.value(params, row, *args)

    def point_of(inputs: Any) -> Point:
        values, (solution, slopes) = (inputs, (None, None)) if evaluator.solver is None else inputs
        return Point(values=values, moving=layout.free, solution=solution, solution_slopes=slopes)

    def value(inputs: Inputs, row: object, arguments: Arguments) -> Any:
        return at(point_of(inputs).inputs, row, arguments)

    def slopes(inputs: Inputs, row: object, arguments: Arguments) -> Named:
        density = functools.partial(at, row=row, arguments=arguments)
        if evaluator.solver is None:
            found = _gradient(density, inputs)[np.array(layout.free)]
        else:
            found = point_of(inputs).linearized(density)[1]
        if space.chart is not None:  # the score in the solver's coordinates
            values = point_of(inputs).values
            found = space.with_values(values).chained(space.free_in(values), found)
        return Named(values=found, names=space.names)

    specimens = first_argument(layout, None), binder.arguments
    solver = evaluator.solver and binder.once("slopes", lambda: stage(with_slopes, *specimens))
    density, moment = (
        binder.on_data(each, table, first_argument(layout, solver), role, per_row=True)
        for each, role in ((value, "The log-density"), (slopes, "The log-density's derivative"))
    )
    return Bound(
        space.names,
        Terms(function=moment, log_density=density, arguments=binder.arguments),
        [density, moment],
        len(layout.free),
        "Maximum likelihood",
        fields={"is_likelihood": True, "evaluator": dataclasses.replace(evaluator, solver=solver)},
    )


def score(log_density: Callable[..., Any]) -> Callable[..., Any]:
    """The moment function d log_density(params, row) / d params, for maximum likelihood.

    `GMM(score(f), start)` climbs the likelihood, says so if it ends anywhere but at a maximum, and
    gives the sandwich H^-1 J H^-1.
    """
    require_callable(log_density, "log_density")
    return Score(log_density)
