"""From the user's Python to functions that a problem can hold. Only here does `jit` matter."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jgmm.evaluators.evaluator import (
    Evaluator,
    Function,
    Inputs,
    first_argument,
    opened,
    stage_solution,
)
from jgmm.evaluators.kinds import Kinds
from jgmm.evaluators.matching.frames import FrameStatistics, is_frame
from jgmm.evaluators.matching.markov import Averages, terms_of
from jgmm.evaluators.matching.observed import Finish
from jgmm.evaluators.matching.plain_simulators import (
    PlainFinish,
    PlainSimulator,
    PlainStatistics,
    simulated,
)
from jgmm.evaluators.matching.shocks import Stream
from jgmm.evaluators.matching.simulators import (
    Simulator,
    SimulatorLike,
    named_statistics,
    stage_finish,
    stage_simulator,
)
from jgmm.evaluators.plain import (
    Calls,
    PlainEvaluator,
    PlainParameterFunction,
    Rejected,
    copied,
    detached,
)
from jgmm.evaluators.plain_data import PlainFunction, PlainInstruments, RowByRow
from jgmm.evaluators.staged import (
    DataFunction,
    ParameterFunction,
    ParameterFunctionLike,
    RowFunction,
    Statistics,
    stage_on_data,
)
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing.executors import Pool
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.recipes import note, noting_recipes
from jgmm.execution.tracing.staging import Staged, stage
from jgmm.inputs.arguments import Arguments, required
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.space import ParameterSpace
from jgmm.inputs.structure import Named
from jgmm.numerics.arrays import EitherArray

T = TypeVar("T")
Convert = Callable[[Any], Any]  # from one row's output to a `Named` or an array


class Binder:
    """Traces the user's functions for one fit, and returns them in the form that problems hold.

    A study passes a dict for `traces`, in which each trace is kept for its later fits.
    """

    def __init__(
        self,
        space: ParameterSpace,
        arguments: Arguments,
        solve_model: Function | None,
        traces: dict[Any, Any] | None,
        reject: Rejected = (),
    ) -> None:
        self.layout, self.arguments, self._traces = space.layout, arguments, traces
        self.space, self._reject = space, reject
        # An estimate may be differentiated in a fixed value that is being traced.
        has_constants = space.count < len(space.layout.names) and not is_traced(space.values)
        self._free = space.layout.free if has_constants else None
        solver = None
        if solve_model:
            trace = functools.partial(stage_solution, solve_model, space.layout, arguments)
            solver = self.once("solution", trace).holding(self._free)
        self.evaluator = Evaluator(arguments=arguments, solver=solver)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the traces, which a worker makes anew by functions that hold this binder."""
        return vars(self) | {"_traces": None}

    def once(self, part: Hashable, trace: Callable[[], T]) -> T:
        """Trace one part of the model, or recall its trace, and mark the exceptions it rejects."""

        def rejecting(x: object) -> object:
            return dataclasses.replace(x, reject=self._reject) if isinstance(x, Staged) else x

        found = trace_once(self._traces, part, trace)
        if not self._reject:
            return found
        return jax.tree.map(rejecting, found, is_leaf=lambda x: isinstance(x, Staged))

    def give_to_statistics(self, auxiliary: Arguments | None) -> None:
        """Add an auxiliary estimate to the arguments, before the statistics are bound."""
        self.arguments = dataclasses.replace(self.arguments, auxiliary=auxiliary)
        self.evaluator = dataclasses.replace(self.evaluator, arguments=self.arguments)

    @property
    def _auxiliary_form(self) -> Hashable:
        """What a trace of the statistics depends on, since plain Python may vary its shapes."""
        own = self.arguments.for_statistics
        return own.form, *((each.shape, each.dtype) for each in own.arrays)

    @property
    def _first(self) -> object:
        return first_argument(self.layout, self.evaluator.solver)

    def of_parameters(self, function: Callable[..., Named], role: str, advice: str) -> Any:
        """Bind `function(params, *args)`. The result is a `ParameterFunctionLike`."""

        def flat(inputs: Inputs, arguments: Arguments) -> Named:
            params, args = opened(self.layout, inputs, arguments)
            with explained(role, advice):
                return function(params, *args)

        staged = self.once(role, lambda: stage(flat, self._first, self.arguments))
        return ParameterFunction(staged=staged.holding(self._free))

    def on_data(
        self,
        flat: Function,
        table: DataTable,
        first: object,
        role: str,
        per_row: bool,
        **options: Any,
    ) -> DataFunction:
        """Trace `flat(inputs, data, arguments)` on one row of the table, or on all of it."""
        trace = functools.partial(
            stage_on_data, flat, table, first, self.arguments, role=role, per_row=per_row, **options
        )
        function = self.once((role, table.form(per_row)), trace)
        return dataclasses.replace(function, staged=function.staged.holding(self._free))

    def _flat(self, function: Function, convert: Convert) -> Function:
        def flat(inputs: Inputs, data: object, arguments: Arguments) -> object:
            params, args = opened(self.layout, inputs, arguments)
            return convert(function(params, data, *args))

        return flat

    def of_row(
        self, function: Function, convert: Convert, table: DataTable, role: str
    ) -> RowFunction:
        """Bind `function(params, row, *args)`."""
        return self.on_data(self._flat(function, convert), table, self._first, role, True)

    def of_instruments(
        self, function: Callable[[Any], Any], convert: Convert, table: DataTable, role: str
    ) -> RowFunction:
        """Bind `function(row)` or, after a first stage, `function(row, its parameters)`."""
        count = self._leading(function)

        def flat(_: object, row: object, arguments: Arguments) -> object:
            return convert(function(row, *arguments.unpack()[:count]))

        return self.on_data(flat, table, self._first, role, True)

    def _leading(self, function: Function) -> int:
        """How many of the arguments the instruments take: one if they use a first stage."""
        return int(self.arguments.first is not None and len(required(function)) > 1)

    def of_sample(
        self, function: Function, convert: Convert, table: DataTable, role: str
    ) -> RowFunction:
        """Bind `function(params, data, *args)`, where `convert` puts the rows last."""
        return self.on_data(self._flat(function, convert), table, self._first, role, False)

    def simulator(self, simulate: Function, statistics: Function, stream: Stream) -> Simulator:
        specimens = self._first, stream.shocks.one, self.arguments
        trace = functools.partial(stage_simulator, simulate, statistics, self.layout, *specimens)
        return self.once(("simulator", self._auxiliary_form), trace).holding(self._free)

    def statistics(self, statistics: Function, table: DataTable, kinds: Kinds) -> tuple[Any, Any]:
        """Bind the statistics of the data and, for `Averages`, the function of their means."""

        def flat(_: object, data: object, auxiliary: Arguments) -> object:
            if isinstance(statistics, Averages):
                return terms_of(statistics, data, *auxiliary.unpack())
            return named_statistics(statistics(data, *auxiliary.unpack()))

        role, given = "The statistics function", self.arguments.for_statistics
        trace = functools.partial(
            stage_on_data, flat, table, real()(0), given, role=role, per_row=False, wanted=kinds
        )
        function = self.once((role, table.form(False), self._auxiliary_form), trace)
        if not isinstance(statistics, Averages):
            return function, None
        finish = self.once("finish", lambda: stage_finish(statistics, function.output[1]))
        return function, Finish(staged=finish)

    def simulates_frames(self, simulate: Function, stream: Stream) -> bool:
        """Whether the simulator returns pandas DataFrames, as only plain Python can."""
        return False

    def simulated(self, simulate: Function, stream: Stream, values: EitherArray) -> Any:
        """The data set of the stream's first draw."""
        arguments = jax.tree.map(jnp.asarray, self.arguments)  # which a traced value may index
        params, args = opened(self.layout, self.evaluator.point(values).inputs, arguments)
        return simulate(params, stream.draw(0), *args)


class PlainBinder(Binder):
    """Binds plain Python. It calls each function at the start to learn what it reads and gives."""

    def __init__(
        self,
        space: ParameterSpace,
        arguments: Arguments,
        solve_model: Function | None,
        pool: Pool,
        values: EitherArray,
        reject: Rejected,
    ) -> None:
        self.layout, self.arguments, self._traces, self.space = space.layout, arguments, None, space
        self._reject = ()  # the calls see to it
        self._values = arguments.appended_to(values)
        self._calls = Calls(solve_model, space.layout, arguments, pool, reject)
        self.evaluator = PlainEvaluator(arguments=arguments, calls=self._calls)

    def of_parameters(self, function: Callable[..., Named], role: str, advice: str) -> Any:
        bound: ParameterFunctionLike = PlainParameterFunction(self._calls, function, self._values)
        return bound

    def of_row(
        self, function: Function, convert: Convert, table: DataTable, role: str
    ) -> RowFunction:
        by_row = RowByRow(function, convert, role)
        return PlainFunction(self._calls, by_row, table, self._values, role)

    def of_instruments(
        self, function: Callable[[Any], Any], convert: Convert, table: DataTable, role: str
    ) -> RowFunction:
        count = self._leading(function)
        by_row = RowByRow(lambda _, row, *args: function(row, *args[:count]), convert, role)
        return PlainInstruments(by_row, table, self.arguments)

    def of_sample(
        self, function: Function, convert: Convert, table: DataTable, role: str
    ) -> RowFunction:
        converted = functools.partial(_converted, function, convert)
        return PlainFunction(self._calls, converted, table, self._values, role)

    def simulator(self, simulate: Function, statistics: Function, stream: Stream) -> Any:
        draw = stream.twins(0)[0]
        bound: SimulatorLike = PlainSimulator(
            self._calls, simulate, statistics, self._values, draw, self.arguments.for_statistics
        )
        return bound

    def statistics(self, statistics: Function, table: DataTable, kinds: Kinds) -> tuple[Any, Any]:
        kind = FrameStatistics if kinds.is_frame else PlainStatistics
        function: Statistics = kind(statistics, table, kinds, self.arguments.for_statistics)
        if not isinstance(statistics, Averages):
            return function, None
        return function, PlainFinish(statistics, *function.output)

    def simulates_frames(self, simulate: Function, stream: Stream) -> bool:
        return is_frame(self.simulated(simulate, stream, self._values))

    def simulated(self, simulate: Function, stream: Stream, values: EitherArray) -> Any:
        draw = stream.twins(0)[0]
        work = self._calls.shipment(lambda p, args: simulated(simulate, p(), copied(draw), args()))
        return self._calls.run(work, values)


def _converted(function: Function, convert: Convert, *inputs: object) -> object:
    return detached(convert(function(*inputs)))


def trace_once(traces: dict[Any, Any] | None, part: Hashable, trace: Callable[[], T]) -> T:
    """Call `trace`, or recall what it gave for this part of the model if `traces` keeps that."""
    if traces is None:
        return trace()
    if part not in traces:
        with noting_recipes() as recipes:
            traces[part] = trace(), recipes
    note(traces[part][1])
    return traces[part][0]
