"""Make a simulation that uses the data's covariates describe the same rows as the data.

A simulation without covariates describes the population, and so do the weighted or complete rows.
It is left as it is.
"""

import functools
import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

import jax
import numpy as np

from jgmm.evaluators.binding import Binder
from jgmm.evaluators.matching.plain_simulators import PlainSimulator
from jgmm.evaluators.matching.same_rows import DataRows, SimulatorOnRows
from jgmm.evaluators.matching.shocks import Shocks
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.execution.tracing.trends import trend_shapes
from jgmm.inputs.notes import note

Shape = tuple[int, ...]

_DEPTH = 4  # of the functions and containers through which plain Python is followed; a judgement
_UNMATCHED = (
    "The data have weights or missing values, and the simulation seems to use their covariates, "
    "since it reads an array of shape {}. But a simulated sample does not have the data's {:,} "
    "rows, so jgmm cannot weight or drop the same rows in it, and the real and simulated "
    "statistics describe different samples. Simulate one row for each row of the data, and use "
    "more draws in place of longer samples."
)


def _enclosed(thing: object, depth: int = _DEPTH) -> Iterator[Shape]:
    """The shapes of the arrays that plain Python names. It has no trace to show what it reads."""
    parts: Any = ()
    if isinstance(shape := getattr(thing, "shape", None), tuple):
        yield shape
    elif isinstance(thing, list | tuple):
        yield (len(thing),)
        parts = thing[:_DEPTH]
    elif isinstance(thing, Mapping):
        parts = thing.values()
    elif isinstance(thing, functools.partial):
        parts = thing.func, *thing.args, *thing.keywords.values()
    elif inspect.ismethod(thing):
        parts = thing.__func__, thing.__self__
    elif inspect.isfunction(thing):
        named = inspect.getclosurevars(thing)
        parts = *named.nonlocals.values(), *named.globals.values(), *(thing.__defaults__ or ())
    elif not (inspect.ismodule(thing) or inspect.isclass(thing)):
        parts = getattr(thing, "__dict__", {}).values()
    for part in parts if depth else ():
        yield from _enclosed(part, depth - 1)


def _arrays_read(
    simulate: object, simulator: Simulator, shocks: Shocks, binder: Binder
) -> list[Shape]:
    traces = filter(None, [*simulator.traces, shocks.make, binder.evaluator.solver])
    arrays = [*binder.arguments.arrays, *(x for each in traces for x in each.constants)]
    return [*map(np.shape, arrays), *([] if simulator.traces else _enclosed(simulate))]


def on_the_datas_rows(
    simulate: object, simulator: Simulator, shocks: Shocks, binder: Binder, rows: DataRows
) -> Simulator | None:
    """None if the simulator uses nothing of the data's rows, or its samples have other rows."""
    shapes, simulated = _arrays_read(simulate, simulator, shocks, binder), simulator.columns
    count, read = rows.count, {name: x for name, x in rows.shapes.items() if name in simulated}
    if not read or any(simulated[name].shape != (count, *x.shape[1:]) for name, x in read.items()):
        _note_unmatched(shapes, simulated, rows)
        return None
    # Shocks by unit and period, or with a burn-in, show the lengths that a covariate can have.
    lengths = {size for each in jax.tree.leaves(shocks.one) for size in each.shape if size > 2}
    lengths = {count} if count in lengths else {count, *lengths}
    shapes += [shape for each in simulator.traces for shape in trend_shapes(each)]
    if any(lengths.intersection(shape) or math.prod(shape) == count for shape in shapes):
        return with_rows(simulator, rows)
    return None


def _note_unmatched(shapes: list[Shape], simulated: dict[str, Any], rows: DataRows) -> None:
    """Covariates that the user has cut to the complete rows lack only any weights."""
    sizes = {size for each in simulated.values() for size in each.shape}
    lengths = {rows.count, *(size for size in sizes if not size % rows.count)}
    if rows.is_weighted:
        lengths.add(rows.complete)
    if found := next((shape for shape in shapes if lengths.intersection(shape)), None):
        note(_UNMATCHED.format(found, rows.count))


def with_rows(simulator: Simulator, rows: DataRows) -> Simulator:
    if simulator.traces:
        return SimulatorOnRows.of(simulator, rows)
    return cast(Simulator, cast(PlainSimulator, simulator).on_rows(rows))
