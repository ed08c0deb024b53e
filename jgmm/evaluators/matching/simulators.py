"""The statistics of a block of draws, which lie side by side on the last axis."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jgmm.errors import UsageError
from jgmm.evaluators.evaluator import Function, Inputs, opened
from jgmm.evaluators.kinds import in_fewest_other_types
from jgmm.evaluators.matching import markov
from jgmm.evaluators.matching.markov import Averages, Markov
from jgmm.evaluators.matching.observed import ObservedData
from jgmm.evaluators.matching.shocks import Stream
from jgmm.evaluators.staged import WHOLE_DATA
from jgmm.execution.checking.traces import checked
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, specimen, static
from jgmm.execution.rewrites.long_paths import can_store_path, means_of_path
from jgmm.execution.rewrites.small_algebra import has_small_algebra, with_small_algebra
from jgmm.execution.rewrites.unrolling import periods_per_pass, split, unrolled
from jgmm.execution.sharing.blocks import Cost
from jgmm.execution.sharing.draws import Draws, SharedDraws
from jgmm.execution.switches import is_on
from jgmm.execution.totals import Total
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.staging import Staged, stage
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.columns import dtype_for, kind_of
from jgmm.inputs.data.table import Row, columns_of
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import Named, Structure, flatten, named_vector
from jgmm.numerics.arrays import EitherArray

_SIMULATE = "It receives the parameters and one draw's shocks, and returns one data set."
UNUSED_SHOCKS = (
    "The simulate function does not use its shocks, so every draw is the same. Take all its "
    "randomness from them; for a model that has none, use jgmm.MinimumDistance."
)


@dataclasses.dataclass(frozen=True)
class DrawPlan:
    """How many draws a fit makes and how it uses them. An antithetic pair counts as one draw."""

    draws: int  # for g
    covariance_draws: int  # zero if the data give all of S
    lanes: int = dataclasses.field(repr=False)  # draws in a block, which changes no number
    cost: Cost  # of one draw
    stores: bool  # whether the shocks are kept, and not drawn again at each evaluation
    length_ratio: float  # of a simulated sample to the data
    scales_omega: bool  # whether the data's Omega also measures the simulation's noise
    copies_missing: bool  # whether a simulated Omega leaves out what the data lack
    starts_at_omega: bool  # whether the data's Omega, if they give one, is the first weight
    is_measured: bool  # whether the shapes say nothing of the simulation's noise


class DrawSet(Protocol):
    """The draws over which a problem averages. `Draws` is the usual kind."""

    def mean(self, function: "Samples", point: Point, has_slopes: bool = False) -> Any:
        """The mean statistics over all draws, with their slopes if those are asked for."""

    def map(self, function: "Samples", point: Point, count: int) -> Array:
        """What `function` gives for each of the first `count` draws, which lie on the last axis."""

    def thinned(self) -> Self | None:
        """A share of the draws that gives a rough start, or None if that would gain nothing."""


class SimulatorLike(Protocol):
    """What a search needs of a simulator, whether it is staged, plain or one of a family."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def drawn(self, stream: Stream, count: int, plan: DrawPlan, devices: object) -> DrawSet: ...


def named_statistics(output: Any) -> Named:
    """Flatten what a statistics function returned. A fitted model stands for its estimates."""
    is_fit = hasattr(output, "_as_statistics")
    return output._as_statistics() if is_fit else named_vector(output, "statistic")


def has_names(columns: dict[str, Any]) -> bool:
    """Whether simulated columns come from a dict, and not from a bare array or a tuple."""
    return not any(name == "data" or name.startswith("[") for name in columns)


@pytree
class Simulator:
    """The user's simulator and statistics, traced as one function of a draw's shocks."""

    whole: Staged  # gives one draw's statistics and its data by column
    kinds: tuple[tuple[str, str], ...] = static()  # in which the statistics get each column
    structure: Structure = static()  # of a simulated data set
    writes_out_algebra: bool = static(False)  # whether `whole` has a rewrite that passed its check

    is_frame: ClassVar[bool] = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.whole.output[0].names

    @property
    def columns(self) -> dict[str, Any]:
        return dict(self.whole.output[1])

    @property
    def numbers_per_draw(self) -> int:
        return self.whole.program.largest_array

    @property
    def has_names(self) -> bool:
        return has_names(self.columns)

    @property
    def traces(self) -> tuple[Staged, ...]:
        return (self.whole,)

    @property
    def may_lag(self) -> bool:
        return self.whole.program.may_lag

    @property
    def running(self) -> Staged:
        """The form of `whole` that runs on the draws. Analyses read the user's own."""
        return with_small_algebra(self.whole) if self.writes_out_algebra else self.whole

    def as_written(self) -> "Simulator":
        return dataclasses.replace(self, writes_out_algebra=False)

    def holding(self, free: tuple[int, ...] | None) -> Self:
        """A copy in which all parameters but the `free` ones are constants of the traces."""
        names = [name for name in ("whole", "begin", "advance") if hasattr(self, name)]
        return dataclasses.replace(self, **{x: getattr(self, x).holding(free) for x in names})

    def for_data(self, observed: ObservedData) -> Self:
        """Serve data with another auxiliary estimate, which a trace reads from its arguments."""
        return self

    def operations(self, shocks: object) -> tuple[int, int]:
        """Count the operations that depend on the shocks, and the others."""
        return self.whole.program.operations(len(jax.tree.leaves(shocks)))

    def drawn(self, stream: Stream, count: int, plan: DrawPlan, devices: object) -> DrawSet:
        is_shared = self.whole.program.nests_a_fit and not devices and is_on("shared-draws")
        kind = SharedDraws if is_shared else Draws
        return kind.of(stream, count, plan, devices)

    def new_sample(
        self, stream: Stream, index: EitherArray | int, point: Point, arguments: Arguments
    ) -> tuple[Array, dict[str, Any]]:
        """The statistics and the columns of one draw."""
        named, columns = self.whole(point.inputs, stream.draw(index), arguments)
        return named.values, columns

    def __call__(self, values: Array, shocks: object, arguments: Arguments) -> Array:
        return jax.vmap(lambda one: self.running(values, one, arguments)[0].values, -1, -1)(shocks)


@pytree
class StreamedSimulator(Simulator):
    """A simulator that adds up the statistics inside its time loop, and stores no path."""

    begin: Staged  # gives the first state and window
    advance: Staged  # takes one period, and gives its terms
    finish: Staged  # turns the means of the terms into the statistics
    skipped: int = static()  # the burn-in, and the periods that fill the first window

    @property
    def numbers_per_draw(self) -> int:
        return self.advance.program.largest_array

    def as_written(self) -> Simulator:
        """The simulator that stores its path, as the user's own functions do."""
        return Simulator(whole=self.whole, kinds=self.kinds, structure=self.structure)

    def __call__(self, values: Array, shocks: object, arguments: Arguments) -> Array:
        first = jax.tree.leaves(shocks)[0]
        periods, lanes = first.shape[0], first.shape[-1]
        if lanes == 1 and can_store_path(self.advance, periods):
            means = means_of_path(
                lambda *both: self.advance(values, *both, arguments)[:2],
                self.begin(values, arguments),
                jax.tree.map(lambda each: each[..., 0], shocks),
                self.skipped,
            )
            return self.finish(means).values[:, None]

        def advance(carry: object, time: Array) -> tuple[object, list[Array]]:
            shock = jax.tree.map(
                lambda each: lax.dynamic_index_in_dim(
                    each, time, 0, False, allow_negative_indices=False
                ),
                shocks,
            )
            return jax.vmap(lambda *both: self.advance(values, *both, arguments)[:2], -1, -1)(
                carry, shock
            )

        def add(time: Array, state: tuple[object, Total]) -> tuple[object, Total]:
            carry, terms = advance(state[0], time)
            return carry, state[1].plus(terms)

        def spread(leaf: Array) -> Array:
            return jnp.broadcast_to(jnp.asarray(leaf)[..., None], (*jnp.shape(leaf), lanes))

        carry = jax.tree.map(spread, self.begin(values, arguments))
        if self.skipped:
            carry = lax.fori_loop(
                0, self.skipped, lambda time, carry: advance(carry, time)[0], carry
            )
        zeros = [jnp.zeros((*each.shape, lanes)) for each in self.advance.output[1]]
        totals = lax.fori_loop(
            self.skipped,
            periods,
            add,
            (carry, Total.of(zeros)),
            unroll=periods_per_pass(self.advance),
        )[1].value
        means = jnp.concatenate([each.reshape(-1, lanes) for each in totals]) / (
            periods - self.skipped
        )
        return jax.vmap(self.finish, -1, -1)(means).values


@pytree
class Samples:
    """The statistics of a block of draws. An antithetic pair counts as one draw."""

    simulator: Simulator
    mirror: Staged | None
    arguments: Arguments
    with_missing: Any = None  # the observed data, if samples are to have their missing values

    def _twins(self, values: Array, block: object) -> list[Array]:
        blocks = [block] if self.mirror is None else [block, jax.vmap(self.mirror, -1, -1)(block)]
        return [self.simulator(values, each, self.arguments) for each in blocks]

    def pooled(self, values: Array, block: object) -> Any:
        """The statistics as they enter g, averaged over antithetic twins."""
        twins = self._twins(values, block)
        return sum(twins) / len(twins)

    def __call__(self, values: Array, block: object) -> Array:
        """Stack the statistics of single samples like the data on top of the pooled ones."""

        def like_data(shocks: object) -> Array:
            columns = self.simulator.whole(values, shocks, self.arguments)[1]
            return self.with_missing.with_columns(columns).statistics()

        twins = self._twins(values, block)
        single = twins[0] if self.with_missing is None else jax.vmap(like_data, -1, -1)(block)
        return xp.stack([single, sum(twins) / len(twins)])


def by_column(data: object) -> tuple[dict[str, Any], Structure]:
    """Split a simulated data set, which may be a table, into named columns and its structure."""
    leaves, structure = flatten(columns_of(data))
    return Row(zip((x or "data" for x in structure.paths()), leaves, strict=True)), structure


def _as_kinds(leaves: Iterable[Any], kinds: Iterable[str]) -> list[Any]:
    return [jnp.asarray(x).astype(dtype_for(kind)) for x, kind in zip(leaves, kinds, strict=True)]


def stage_simulator(
    simulate: Function,
    statistics: Function,
    layout: Layout,
    values: object,
    shocks: object,
    arguments: Arguments,
) -> Simulator:
    """Trace the simulator. A `Markov` one with unfiltered `Averages` is streamed."""
    chosen, structures = dict[str, str](), list[Structure]()

    def whole(
        values: Inputs, shocks: object, arguments: Arguments
    ) -> tuple[Named, dict[str, Array]]:
        with explained("The simulate function", _SIMULATE):
            params, args = opened(layout, values, arguments)
            columns, structure = by_column(simulate(params, shocks, *args))
            columns = Row((name, jnp.asarray(leaf)) for name, leaf in columns.items())

        def attempt(kinds: tuple[str, ...]) -> Named:
            with explained("The statistics function", WHOLE_DATA):
                data = structure.build(_as_kinds(columns.values(), kinds), Row)
                return named_statistics(statistics(data, *arguments.for_statistics.unpack()))

        native = tuple(map(kind_of, columns.values()))
        found, kinds = in_fewest_other_types(attempt, native, lambda _: [True] * len(native))
        chosen.update(zip(columns, kinds, strict=True))
        structures.append(structure)
        return found, columns

    staged = stage(whole, values, shocks, arguments)
    kinds = tuple(chosen.items())
    if not any(staged.program.reads[staged.program.first :][: len(jax.tree.leaves(shocks))]):
        raise UsageError(UNUSED_SHOCKS)
    if not (isinstance(simulate, Markov) and isinstance(statistics, Averages)) or statistics.filter:
        is_quicker = has_small_algebra(staged, values, shocks, arguments)
        return Simulator(
            whole=staged, kinds=kinds, structure=structures[0], writes_out_algebra=is_quicker
        )
    shock = jax.tree.map(lambda each: specimen(each.shape[1:], each.dtype), shocks)
    shapes = (
        jax.tree.structure(shock),
        tuple((each.shape, each.dtype) for each in jax.tree.leaves(shock)),
    )
    begin = stage(
        functools.partial(_begin, simulate, statistics.lags, layout, shapes, chosen),
        values,
        arguments,
    )
    inputs = values, begin.output, shock, arguments
    advance = stage(functools.partial(_advance, simulate, statistics, layout, chosen), *inputs)
    advance = _unrolled(advance, inputs)
    terms = advance.output[2]
    return StreamedSimulator(
        whole=staged,
        kinds=kinds,
        structure=structures[0],
        begin=begin,
        advance=advance,
        finish=stage_finish(statistics, terms),
        skipped=simulate.burn_in + statistics.lags,
    )


def _unrolled(advance: Staged, inputs: tuple[Any, ...]) -> Staged:
    """Rewrite a period's step to hold its short vectors as separate numbers, which XLA fuses."""

    def function(values: Array, carry: object, shock: object, arguments: Arguments) -> object:
        return unrolled(lambda *both: advance(values, *both, arguments), carry, shock)

    if not (is_on("unrolling") and advance.program.fingerprint.is_complete):
        return advance
    return checked(stage(function, *inputs, is_own=True), advance, *inputs)


def stage_finish(statistics: Averages, terms: Layout) -> Staged:
    def finish(means: Array) -> Named:
        return named_statistics(markov.finish(statistics, terms, means))

    return stage(finish, specimen((len(terms.names),), real()))


def _observed(observation: object, kinds: dict[str, str]) -> object:
    leaves, structure = flatten(observation)
    return structure.build(_as_kinds(leaves, kinds.values()), Row)


def _begin(
    simulate: Markov,
    lags: int,
    layout: Layout,
    shapes: tuple[PyTreeDef, Sequence[tuple[Any, ...]]],
    kinds: dict[str, str],
    values: Inputs,
    arguments: Arguments,
) -> tuple[object, list[object]]:
    """The first state of a streamed simulator, and a window of `lags` observations of zero."""
    shock = shapes[0].unflatten([jnp.zeros(*each) for each in shapes[1]])
    params, args = opened(layout, values, arguments)
    state, observation = markov.begin(simulate, params, shock, args)
    return state, [_observed(observation, kinds)] * lags


def _advance(
    simulate: Markov,
    statistics: Averages,
    layout: Layout,
    kinds: dict[str, str],
    values: Inputs,
    carry: tuple[object, list[object]],
    shock: object,
    arguments: Arguments,
) -> tuple[object, list[Array], Layout]:
    """Take one period: return the next state and window, the window's terms and their layout."""
    (state, past), (params, args) = carry, opened(layout, values, arguments)
    following, seen = simulate.step(params, state, shock, *args)
    following = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)
    window = [_observed(seen, kinds), *past]
    terms, form = markov.window_terms(statistics, window, *arguments.for_statistics.unpack())
    return (following, window[:-1]), split(terms), form
