"""Simulators and statistics in plain Python."""

import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.errors import UsageError
from jgmm.evaluators.evaluator import Function
from jgmm.evaluators.kinds import Kinds, in_fewest_other_types
from jgmm.evaluators.matching import markov
from jgmm.evaluators.matching.frames import Spelling, is_frame, with_kinds
from jgmm.evaluators.matching.markov import Averages, Markov
from jgmm.evaluators.matching.observed import ObservedData
from jgmm.evaluators.matching.same_rows import DataRows
from jgmm.evaluators.matching.shocks import Stream
from jgmm.evaluators.matching.simulators import (
    UNUSED_SHOCKS,
    DrawPlan,
    DrawSet,
    Samples,
    by_column,
    has_names,
    named_statistics,
)
from jgmm.evaluators.plain import Calls, GetArgs, GetParams, RejectedError, copied, is_repeated
from jgmm.evaluators.plain_data import as_kind, first_call, plain_column, read_columns
from jgmm.execution.derivatives import Point
from jgmm.execution.precision import epsilon, real, rounding_margin
from jgmm.execution.pytrees import specimen
from jgmm.execution.sharing.executors import Shipment
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.columns import as_array, categories_of, kind_of
from jgmm.inputs.data.indexes import require_same_order
from jgmm.inputs.data.table import DataTable, Row
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import Named, Structure, flatten, in_order
from jgmm.numerics.arrays import EitherArray
from jgmm.solvers.criterion import typical_size

_ROLE = "The statistics"
# All are judgements.
_STEP_POWER = 0.25  # of a central difference, in standard errors of a mean: 1e-4 in float64
_SENT_BYTES = 2**24  # of shocks in one call to a worker
_FEW_DRAWS = 8  # in one call, so that workers share the samples for Omega evenly


def _stacked(trees: Sequence[Any]) -> object:
    columns = zip(*(flatten(each)[0] for each in trees), strict=True)
    return flatten(trees[0])[1].build(map(np.array, columns), Row)


def _periods(tree: object, what: str) -> list[Any]:
    leaves, structure = flatten(tree)
    times = range(markov.periods_in(leaves, what))
    return [structure.build((leaf[time] for leaf in leaves), Row) for time in times]


def simulated(simulate: Function, params: object, shocks: object, args: tuple[Any, ...]) -> Any:
    """Simulate one data set, as arrays or as the DataFrame that the user's function returns."""
    if not isinstance(simulate, Markov):
        if is_frame(data := simulate(params, shocks, *args)):
            return data.copy()
        columns, structure = by_column(data)
        require_same_order(columns.values())
        return structure.build((plain_column(as_array(x)) for x in columns.values()), Row)
    markov.require_periods(simulate, shocks)
    initial, path = simulate.initial, []
    state = initial(params, *args) if callable(initial) else copied(initial)
    for shock in _periods(shocks, "The shocks"):
        state, seen = markov.as_pair(simulate.step(params, state, shock, *args))
        path.append(copied(seen))
    return _stacked(path[simulate.burn_in :])


def _terms_of(statistics: Function, auxiliary: tuple[object, ...], data: object) -> Any:
    """The statistics or, for `Averages`, each window's terms and their layout."""
    auxiliary = copied(auxiliary)
    if not isinstance(statistics, Averages):
        return named_statistics(statistics(data, *auxiliary))
    data = markov.filtered(statistics, data, lambda column: np.asarray(as_array(column)))
    rows, lags = _periods(data, "The data"), statistics.lags
    markov.require_windows(len(rows), lags)
    windows = (rows[last - lags : last + 1][::-1] for last in range(lags, len(rows)))
    found = (markov.window_terms(statistics, each, *auxiliary) for each in windows)
    terms, layouts = zip(*found, strict=True)
    return np.stack(terms, axis=-1), layouts[0]


def _finished(statistics: Averages, layout: Layout, means: EitherArray) -> Named:
    return named_statistics(markov.finish(statistics, layout, means.copy()))


def _statistics(statistics: Function, auxiliary: tuple[object, ...], data: object) -> Named:
    found = _terms_of(statistics, auxiliary, data)
    if not isinstance(statistics, Averages):
        return found
    return _finished(statistics, found[1], found[0].mean(axis=1))


def _spellings(columns: dict[str, Any]) -> dict[str, Spelling]:
    return {name: Spelling.of(as_array(x), categories_of(x)) for name, x in columns.items()}


class _Sample(NamedTuple):
    """What one simulated data set gave."""

    statistics: Named
    columns: dict[str, Any]  # empty unless the call keeps the data
    kinds: tuple[str, ...]  # in which the statistics got the columns
    spellings: dict[str, Spelling]  # empty after the first call
    structure: Structure | None  # None for a DataFrame


@dataclasses.dataclass(frozen=True)
class _Simulation:
    """Work on a list of draws, each a list of one set of shocks or of two antithetic ones."""

    simulate: Function
    statistics: Function
    auxiliary: tuple[object, ...]  # what the statistics get after the data
    kinds: tuple[str, ...] | None = None  # until the first call has chosen them
    stored: Sequence[list[object]] = ()  # draws that travel with the work
    as_array: bool = False  # for statistics that read a DataFrame by position

    def __call__(
        self,
        params: GetParams,
        args: GetArgs,
        draws: Sequence[list[object]] = (),
        keeps_data: bool = False,
    ) -> list[list[_Sample]]:
        def one(shocks: object) -> _Sample:
            data = simulated(self.simulate, params(), copied(shocks), args())
            data = data.to_numpy() if self.as_array else data
            frame = data if is_frame(data) and not isinstance(self.statistics, Averages) else None
            leaves, structure = by_column(data)
            columns = {name: np.asarray(as_array(each)) for name, each in leaves.items()}
            if frame is not None:
                columns = {name: x for name, x in columns.items() if kind_of(x) != "text"}

            def attempt(kinds: tuple[str, ...]) -> Named:
                if frame is None:
                    given = structure.build(map(as_kind, columns.values(), kinds), Row)
                else:
                    given = with_kinds(frame, columns, dict(zip(columns, kinds, strict=True)))
                return _statistics(self.statistics, self.auxiliary, given)

            native = tuple(map(kind_of, columns.values()))
            found, kinds = in_fewest_other_types(
                attempt, native, lambda _: [True] * len(native), self.kinds, Exception
            )
            return _Sample(
                found,
                columns if keeps_data else {},
                kinds,
                _spellings(leaves) if self.kinds is None else {},
                None if frame is not None else structure,
            )

        return [[one(shocks) for shocks in twins] for twins in draws or self.stored]


@jax.tree_util.register_static
class PlainSimulator:
    """A `SimulatorLike` in plain Python. One draw at the start shows the names and the shapes."""

    traces, may_lag = (), True
    rows: DataRows | None = None  # of the data, if its samples follow them

    def __init__(
        self,
        calls: Calls,
        simulate: Function,
        statistics: Function,
        values: EitherArray,
        draw: object,
        auxiliary: Arguments,
    ) -> None:
        def tried(work: _Simulation) -> tuple[_Simulation, list[_Sample]]:
            shipment = calls.shipment(work)
            return work, calls.run(shipment, values, [[draw, draw]], True, is_here=True)[0]

        try:
            found = tried(_Simulation(simulate, statistics, auxiliary.unpack()))
        except Exception as error:
            # The statistics may index a DataFrame by position, so they get an array next.
            if not (isinstance(error, LookupError | TypeError) or "Index" in type(error).__name__):
                raise
            try:
                found = tried(_Simulation(simulate, statistics, auxiliary.unpack(), as_array=True))
            except Exception:
                raise error from None
        work, ((first, columns, kinds, self.spellings, self.structure), again) = found
        self.is_frame = self.structure is None
        self.calls, self.work = calls, dataclasses.replace(work, kinds=kinds)
        self.shipment, self.has_varied = calls.shipment(self.work), False
        self.names, self.kinds = first.names, tuple(zip(columns, kinds, strict=True))
        self.columns = {name: specimen(each.shape, each.dtype) for name, each in columns.items()}
        self.has_names = has_names(self.columns)
        self.numbers_per_draw = max(each.size for each in columns.values())
        if not is_repeated(first.values, in_order(again.statistics, self.names, _ROLE)):
            raise UsageError(
                "The simulate or statistics function gives different numbers each time it runs on "
                "the same shocks. It may draw its own random numbers, or change the solution in "
                "place. Take all randomness from the shocks; to seed a generator, pass "
                "shocks=lambda key: jax.random.bits(key, dtype='uint32')."
            )

    def on_rows(self, rows: DataRows) -> "PlainSimulator":
        found = copy.copy(self)
        found.rows, found.columns = rows, rows.shapes
        return found

    def for_data(self, observed: ObservedData) -> "PlainSimulator":
        """A copy whose statistics take the auxiliary estimate of these data."""
        found = copy.copy(self)
        found.work = dataclasses.replace(self.work, auxiliary=observed.arguments.unpack())
        found.shipment = self.calls.shipment(found.work)
        found.rows = self.rows and self.rows.for_data(observed)
        return found

    def operations(self, shocks: object) -> tuple[int, int]:
        return self.numbers_per_draw, 0

    def drawn(self, stream: Stream, count: int, plan: DrawPlan, devices: object) -> DrawSet:
        return _PlainDraws(self, stream, count, plan.stores)

    def new_sample(
        self, stream: Stream, index: int, point: Point, arguments: Arguments
    ) -> tuple[Array, dict[str, Any]]:
        draws = [stream.twins(index)[:1]]
        named, columns, *_ = self.calls.run(self.shipment, point.values, draws, True)[0][0]
        if self.rows is not None:
            return self.rows.statistics(columns), self.rows.columns_of(columns)
        return in_order(named, self.names, _ROLE), columns


class _PlainDraws:
    """A `DrawSet` that calls plain Python for each draw, on workers if there are any."""

    is_cheap = has_one_program = False

    def __init__(self, simulator: PlainSimulator, stream: Stream, count: int, stores: bool) -> None:
        self._simulator, self._count, self._stores = simulator, count, stores
        self._draw: Any = functools.cache(stream.twins) if stores else stream.twins
        self._per_call = min(max(_SENT_BYTES // stream.shocks.bytes_per_draw, 1), _FEW_DRAWS)

    def thinned(self) -> None:
        return None

    @functools.cached_property
    def _with_draws(self) -> Shipment:
        simulator, stored = self._simulator, list(map(self._draw, range(self._count)))
        return simulator.calls.shipment(dataclasses.replace(simulator.work, stored=stored))

    def _run(
        self, values: EitherArray, count: int, keeps_data: bool = False
    ) -> list[list[_Sample]]:
        """Simulate `count` draws in several calls, of which the first solves the model for the
        rest.
        """
        calls, size = self._simulator.calls, self._per_call
        keeps_data |= self._simulator.rows is not None

        def some(first: int) -> list[Any]:
            draws = list(map(self._draw, range(first, min(first + size, count))))
            return calls.run(self._simulator.shipment, values, draws, keeps_data)

        parts = [some(0), *calls.pool.at_each(some, range(size, count, size))]
        return [draw for part in parts for draw in part]

    def _by_draw(self, found: list[list[_Sample]]) -> np.ndarray:
        names, rows = self._simulator.names, self._simulator.rows
        if rows is not None:
            return np.array([[rows.statistics(x.columns) for x in twins] for twins in found])
        return np.array([[in_order(x.statistics, names, _ROLE) for x in twins] for twins in found])

    def mean(self, function: Samples, point: Point, has_slopes: bool = False) -> Any:
        simulator, values = self._simulator, point.values
        try:
            statistics = self._by_draw(
                simulator.calls.recalled(self._with_draws, values)
                if self._stores and simulator.rows is None
                else self._run(values, self._count)
            )
        except RejectedError:
            return np.full(len(simulator.names), np.nan, real())
        simulator.has_varied |= self._count == 1 or bool(np.ptp(statistics, axis=0).any())
        if not simulator.has_varied:
            raise UsageError(UNUSED_SHOCKS)
        return statistics.mean(axis=(0, 1))

    def map(self, function: Samples, point: Point, count: int) -> Any:
        try:
            found = self._run(point.values, count, function.with_missing is not None)
        except RejectedError:
            return np.full((2, len(self._simulator.names), count), np.nan, real())
        statistics = self._by_draw(found)
        single = statistics[:, 0]
        if (observed := function.with_missing) is not None:
            single = np.array([observed.with_columns(x[0].columns).statistics() for x in found])
        return np.stack([single.T, statistics.mean(axis=1).T])


@jax.tree_util.register_static
class PlainStatistics:
    """The `Statistics` of the data in plain Python."""

    traces = ()

    def __init__(
        self, statistics: Function, table: DataTable, kinds: Kinds, arguments: Arguments
    ) -> None:
        self._statistics = statistics
        of_data = functools.partial(_terms_of, statistics, arguments.unpack())
        self.output, self._feed, read = first_call(of_data, table, kinds)
        if texts := [name for name in read if name not in table.numeric]:
            raise table.not_numbers(texts[0])
        self.columns = read_columns(table, read, self._feed.kinds)

    def __call__(
        self, values: object, columns: Mapping[str, EitherArray], arguments: Arguments
    ) -> Any:
        return _terms_of(self._statistics, arguments.unpack(), self._feed(columns))


@jax.tree_util.register_static
class PlainFinish:
    """The counterpart of `Finish` in plain Python, whose slopes are central differences."""

    def __init__(self, statistics: Averages, series: np.ndarray, layout: Layout) -> None:
        self._finish = functools.partial(_finished, statistics, layout)
        self.names = self._finish(np.nanmean(series, axis=1)).names

    def __call__(self, means: EitherArray) -> Array:
        return self._finish(means).values

    def slopes(self, means: Array, errors: np.ndarray) -> np.ndarray:
        steps = np.maximum(epsilon(_STEP_POWER) * errors, rounding_margin() * typical_size(means))
        changes = [self(means + step) - self(means - step) for step in np.diag(steps)]
        return np.array(changes) / (2 * steps[:, None])
