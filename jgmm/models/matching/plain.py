"""Simulators, statistics and model moments in plain Python."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import jax
import numpy as np
from jax import Array

from jgmm.covariance.long_run import LongRun
from jgmm.covariance.specs import Bootstrap
from jgmm.errors import UsageError, quoted
from jgmm.execution.compilation import evaluation
from jgmm.execution.pool import Parcel
from jgmm.execution.precision import epsilon, rounding_margin
from jgmm.execution.pytrees import pytree, specimen, static
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import Named, flatten, named_vector
from jgmm.inputs.table import Row, Table
from jgmm.models.matching import markov
from jgmm.models.matching.markov import Averages, Markov
from jgmm.models.matching.observed import ObservedData, resampled_rows
from jgmm.models.matching.problems import DistanceProblem, MatchingProblem, SimulatedProblem
from jgmm.models.matching.shocks import Shocks
from jgmm.models.matching.simulators import UNUSED_SHOCKS, has_names, named_statistics
from jgmm.models.plain import Plain, copied, data_of, first_call, is_repeated, plain_column
from jgmm.solvers.criterion import typical_size

# All are judgements.
_STEP_POWER = 0.25  # of a central difference, in standard errors of a mean: 1e-4 in float64
_SENT_BYTES = 2**24  # of shocks in one call to a worker
_FEW_DRAWS = 8  # in one call, so that workers share the samples for Omega evenly


def _stacked(trees: Sequence[Any]) -> Any:
    columns = zip(*(flatten(each)[0] for each in trees), strict=True)
    return flatten(trees[0])[1].build(map(np.array, columns), Row)


def _periods(tree: Any, what: str) -> list[Any]:
    leaves, structure = flatten(tree)
    times = range(markov.periods_in(leaves, what))
    return [structure.build((leaf[time] for leaf in leaves), Row) for time in times]


def simulated(simulate: Any, params: Any, shocks: Any, args: tuple[Any, ...]) -> Any:
    """One data set, as arrays."""
    if not isinstance(simulate, Markov):
        leaves, structure = flatten(simulate(params, shocks, *args))
        return structure.build(map(plain_column, leaves), Row)
    markov.require_periods(simulate, shocks)
    initial, path = simulate.initial, []
    state = initial(params, *args) if callable(initial) else copied(initial)
    for shock in _periods(shocks, "The shocks"):
        state, seen = markov.as_pair(simulate.step(params, state, shock, *args))
        path.append(copied(seen))
    return _stacked(path[simulate.burn_in :])


def terms_of(statistics: Any, data: Any) -> Any:
    """The statistics or, for `Averages`, each window's terms and their layout."""
    if not isinstance(statistics, Averages):
        return named_statistics(statistics(data))
    rows, lags = _periods(data, "The data"), statistics.lags
    markov.require_windows(len(rows), lags)
    windows = (rows[last - lags : last + 1][::-1] for last in range(lags, len(rows)))
    terms, layouts = zip(*(markov.window_terms(statistics, each) for each in windows), strict=True)
    return np.stack(terms, axis=-1), layouts[0]


def _finished(statistics: Averages, layout: Layout, means: Any) -> Named:
    return named_statistics(markov.finish(statistics, layout, means.copy()))


def _statistics(statistics: Any, data: Any) -> Named:
    found = terms_of(statistics, data)
    if isinstance(found, Named):
        return found
    return _finished(statistics, found[1], found[0].mean(axis=1))


def _columns(data: Any) -> dict[str, np.ndarray]:
    leaves, structure = flatten(data)
    return {path or "data": leaf for path, leaf in zip(structure.paths(), leaves, strict=True)}


@dataclasses.dataclass(frozen=True)
class _Simulation:
    """Work on a list of draws, each a list of one set of shocks or of two antithetic ones."""

    simulate: Any
    statistics: Any
    stored: Any = None

    def __call__(self, params: Any, args: Any, draws: Any = None, keeps_data: bool = False) -> Any:
        def one(shocks: Any) -> Any:
            data = simulated(self.simulate, params(), copied(shocks), args())
            columns = _columns(copied(data)) if keeps_data else None
            return _statistics(self.statistics, data), columns

        return [[one(shocks) for shocks in twins] for twins in draws or self.stored]


@evaluation
def _twins(shocks: Shocks, key: Any, index: Any, name: str) -> list[Any]:
    draw = shocks.draw(key, name, index)
    return [draw] if shocks.mirror is None else [draw, shocks.mirror(draw)]


def twins_of(shocks: Shocks, key: Any, name: str, index: int) -> list[Any]:
    if shocks.make is None and shocks.mirror is None:
        return [jax.tree.map(lambda leaf: leaf[index], shocks.given)]
    return _twins(shocks, key, np.int32(index), name=name)


@jax.tree_util.register_static
class PlainSimulator:
    """It stands in for a `Simulator`. One draw at the start shows the names and the shapes."""

    staged: tuple[Any, ...] = ()
    may_lag = True

    def __init__(
        self, plain: Plain, simulate: Any, statistics: Any, values: Any, draw: Any
    ) -> None:
        self.plain, self.work = plain, _Simulation(simulate, statistics)
        self.parcel = plain.parcel(self.work)
        first, again = plain.run(self.parcel, values, [[draw, draw]], True, is_here=True)[0]
        self.names = first[0].names
        self.columns = {name: specimen(each.shape, each.dtype) for name, each in first[1].items()}
        self.has_names = has_names(self.columns)
        self.numbers_per_draw = max(each.size for each in first[1].values())
        if not is_repeated(first[0].values, again[0].values):
            raise UsageError(
                "The simulate function, or the statistics, gives other numbers each time it runs "
                "on the same shocks, as when it draws its own or changes the solution in place. "
                "Take all randomness from the shocks; to seed a generator, pass "
                "shocks=lambda key: jax.random.bits(key, dtype='uint32')."
            )

    def operations(self, shocks: Any) -> tuple[int, int]:
        return self.numbers_per_draw, 0


@pytree
class PlainSimulatedProblem(SimulatedProblem):
    is_traceable: bool = static(False)

    def prepared(self) -> Self:
        return MatchingProblem.prepared(self)  # type: ignore[return-value]

    def thinned(self) -> None:
        return None

    def at_each(self, function: Callable[[Any], Any], thetas: Sequence[Any]) -> list[Any]:
        return self._plain.pool.at_each(function, thetas)

    def forget(self) -> None:
        self._plain.forget()

    @property
    def _plain(self) -> Plain:
        return cast(PlainSimulator, self.simulator).plain

    @functools.cached_property
    def _draw(self) -> Callable[[str, int], list[Any]]:
        draw = functools.partial(twins_of, self.shocks, self.key)
        return functools.cache(draw) if self.plan.stores else draw

    @functools.cached_property
    def _with_draws(self) -> Parcel:
        stored = [self._draw("draws", index) for index in range(self.plan.draws)]
        work = cast(PlainSimulator, self.simulator).work
        return self._plain.parcel(dataclasses.replace(work, stored=stored))

    def _run(self, values: Any, name: str, count: int, keeps_data: bool = False) -> list[Any]:
        """In several calls, of which the first solves the model for the rest."""
        size = min(max(_SENT_BYTES // self.shocks.bytes_per_draw, 1), _FEW_DRAWS)

        def some(first: int) -> list[Any]:
            draws = [self._draw(name, index) for index in range(first, min(first + size, count))]
            return self._plain.run(cast(Any, self.simulator).parcel, values, draws, keeps_data)

        parts = [some(0), *self.at_each(some, range(size, count, size))]
        return [draw for part in parts for draw in part]

    def _checked(self, named: Named) -> Any:
        if named.names != self.names:
            raise UsageError(
                f"The statistics were {quoted(self.names)}, and are now {quoted(named.names)}. "
                "Return the same ones for every sample, with NaN for one that does not exist."
            )
        return named.values

    def _by_draw(self, found: list[Any]) -> np.ndarray:
        return np.array([[self._checked(named) for named, _ in twins] for twins in found])

    def _statistics_of_draws(self, theta: Array) -> np.ndarray:
        values = self.space.full(theta)
        if self.plan.stores:
            return self._by_draw(self._plain.recalled(self._with_draws, values))
        return self._by_draw(self._run(values, "draws", self.plan.draws))

    def moments(self, theta: Array) -> Array:
        return self.target - self._statistics_of_draws(theta).mean(axis=(0, 1))

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        if self.plan.draws > 1 and not np.ptp(self._statistics_of_draws(theta), axis=0).any():
            raise UsageError(UNUSED_SHOCKS)
        return SimulatedProblem.covariance(self, theta, moments)

    def _sampled(self, theta: Array, count: int) -> Any:
        found = self._run(self.space.full(theta), "covariance", count, self.plan.copies_missing)
        statistics = self._by_draw(found)
        single = statistics[:, 0]
        if self.plan.copies_missing:
            single = np.array([self.observed.with_columns(x[0][1]).statistics() for x in found])
        return np.stack([single.T, statistics.mean(axis=1).T])

    def new_sample(self, values: Any, key: Any, index: Any) -> tuple[Any, dict[str, Any]]:
        draw = twins_of(self.shocks, key, "data", index)[:1]
        parcel = cast(Any, self.simulator).parcel
        named, columns = self._plain.run(parcel, values, [draw], True)[0][0]
        return named.values, columns


@jax.tree_util.register_static
class PlainStatistics:
    """It stands in for the `DataFunction` of the statistics."""

    def __init__(self, statistics: Any, table: Table) -> None:
        self.output, read = first_call(functools.partial(terms_of, statistics), table)
        if texts := [name for name in read if name not in table.numeric]:
            raise table.not_numbers(texts[0])
        self.columns = tuple((name, plain_column(table.arrays[name][:0]).dtype) for name in read)
        self._statistics, self._schema = statistics, table.schema

    def __call__(self, values: Any, columns: Any, arguments: Any) -> Any:
        return terms_of(self._statistics, data_of(self._schema, columns))


@jax.tree_util.register_static
class PlainFinish:
    """From the means of `Averages` to its statistics."""

    def __init__(self, statistics: Averages, series: np.ndarray, layout: Layout) -> None:
        self._finish = functools.partial(_finished, statistics, layout)
        self.output = self(np.nanmean(series, axis=1))

    def __call__(self, means: Any) -> Any:
        return self._finish(means).values


@pytree
class PlainObservedData(ObservedData):
    def _finish_slopes(self, means: Any, errors: Any) -> Any:
        finish: Any = self.finish
        steps = np.maximum(epsilon(_STEP_POWER) * errors, rounding_margin() * typical_size(means))
        changes = [finish(means + step) - finish(means - step) for step in np.diag(steps)]
        return np.array(changes) / (2 * steps[:, None])

    def _resampled(self, key: Any, spec: Bootstrap) -> Any:
        one, rows = self._of_rows(), evaluation(resampled_rows)
        return np.array(
            [
                one(rows(key, np.int32(index), count=self.sample.rows, length=spec.block_length))
                for index in range(spec.replications)
            ]
        )


def plain_moments(function: Callable[..., Any], params: Any, args: Any) -> Named:
    return named_vector(function(params(), *args()), "moment")


@pytree
class PlainDistanceProblem(DistanceProblem):
    plain: Plain = static()
    parcel: Parcel = static()
    is_traceable: bool = static(False)

    def at_each(self, function: Callable[[Any], Any], thetas: Sequence[Any]) -> list[Any]:
        return self.plain.pool.at_each(function, thetas)

    def forget(self) -> None:
        self.plain.forget()

    def moments(self, theta: Array) -> Array:
        return self.target - self.plain.recalled(self.parcel, self.space.full(theta)).values
