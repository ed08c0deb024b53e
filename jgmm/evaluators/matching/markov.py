"""A simulator and statistics in pieces, so that the engine can run both in one loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.errors import InputError, UsageError, check_count, require_callable, suggests_options
from jgmm.execution.driver import xp
from jgmm.execution.jax_private import checked_indices
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_key
from jgmm.inputs.data.table import DataTable, Row, columns_of
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import Structure, flatten, named_vector
from jgmm.numerics.arrays import EitherArray

_OF_FORM = (TypeError, ValueError, AttributeError)  # from a step with the wrong kind of state


def periods_in(tree: object, what: str) -> int:
    """The length of the first axis, which all the arrays of a pytree must share."""
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)}
    if len(counts) != 1 or () in counts:
        raise InputError(
            f"{what} must have time on the first axis of each array, all of one length."
        )
    return counts.pop()[0]


@suggests_options
@dataclasses.dataclass(frozen=True, eq=False)
class Markov:
    """A `simulate` that repeats `step(params, state, shock, *args) -> (state, observation)`.

    Time is the first axis of the shocks. `initial` is the first state, or a function
    `initial(params, *args)`. The first `burn_in` observations are discarded.
    Example: `jgmm.Markov(lambda p, x, e: (p["rho"] * x + e,) * 2, initial=0.0, burn_in=100)`.
    """

    step: Callable[..., Any]
    initial: Any
    burn_in: int = 0

    def __post_init__(self) -> None:
        require_callable(self.step, "step")
        check_count("burn_in", self.burn_in, least=0)

    def __call__(self, params: Any, shocks: Any, *args: Any) -> Any:
        require_periods(self, shocks)
        state, observation = begin(self, params, jax.tree.map(lambda each: each[0], shocks), args)

        def advance(state: object, shock: object) -> tuple[object, list[Array]]:
            state, seen = self.step(params, state, shock, *args)
            return state, [jnp.asarray(leaf) for leaf in flatten(seen)[0]]

        paths = lax.scan(advance, state, shocks)[1]
        return flatten(observation)[1].build(path[self.burn_in :] for path in paths)


def require_periods(markov: Markov, shocks: object) -> None:
    if (periods := periods_in(shocks, "The shocks")) <= markov.burn_in:
        raise InputError(
            f"The shocks have {periods} periods, and burn_in discards {markov.burn_in}. Make "
            "their first axis burn_in plus the length of the data."
        )


def as_pair(output: object) -> tuple[Any, Any]:
    if not isinstance(output, tuple) or len(output) != 2:
        raise UsageError("step must return a pair: the next state, then the observation.")
    return output


def require_windows(periods: int, lags: int) -> None:
    if periods <= lags:
        raise InputError(f"There are {periods} periods, too few for {lags} lags. Use fewer lags.")


def begin(markov: Markov, params: object, shock: object, args: tuple[Any, ...]) -> tuple[Any, Any]:
    """The first state in the types that `step` returns, and an observation of zeros."""
    initial = markov.initial(params, *args) if callable(markov.initial) else markov.initial

    def once(state: object) -> tuple[object, list[Array], "_Form"]:
        output = as_pair(markov.step(params, state, shock, *args))
        seen, form = flatten(output[1])
        return output[0], [jnp.asarray(leaf) for leaf in seen], _Form(form)

    def tried(state: object) -> tuple[Any, ...]:
        found = jax.eval_shape(once, state)
        if len(set(map(jax.tree.structure, (found[0], state)))) > 1:
            raise UsageError(
                "The state that step returns differs in structure from initial. Give both the same "
                "structure."
            )
        return state, *found

    leaves, structure = flatten(initial)
    try:  # a list of numbers is one array, unless the step takes it as `lax.scan` would
        state, following, seen, form = tried(structure.build(map(jnp.asarray, leaves)))
    except _OF_FORM as error:
        try:
            state, following, seen, form = tried(jax.tree.map(jnp.asarray, initial))
        except _OF_FORM:
            raise error from None
    state = jax.tree.map(_widened, state, following)
    return state, form.structure.build((jnp.zeros(leaf.shape, leaf.dtype) for leaf in seen), Row)


def _widened(first: Array, following: jax.ShapeDtypeStruct) -> Array:
    first = jnp.broadcast_to(first, following.shape)
    return first if is_key(first) else first.astype(jnp.result_type(first, following.dtype))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Form:
    structure: Structure


@suggests_options
@dataclasses.dataclass(frozen=True, eq=False)
class Averages:
    """`statistics` that are the mean of `contribution(window)`, then `transform` of that mean.

    `window[j]` is the observation j periods back, up to `lags`; the mean is over the complete
    windows. `filter(sample)` first turns each whole sample, real or simulated, into another, such
    as its Hodrick-Prescott cycle. If the model has an `auxiliary` estimate, `contribution` gets it
    after the window.
    Example: `jgmm.Averages(lambda w: w[0] * w, lags=4)` gives autocovariances 0 to 4.
    """

    contribution: Callable[[Any], Any]
    lags: int = 0
    transform: Callable[[Any], Any] | None = None
    filter: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        require_callable(self.contribution, "contribution")
        check_count("lags", self.lags, least=0)
        for name in ("transform", "filter"):
            if getattr(self, name) is not None:
                require_callable(getattr(self, name), name)

    def __call__(self, data: Any, *auxiliary: Any) -> Any:
        series, layout = terms_of(self, data, *auxiliary)
        return finish(self, layout, series.mean(axis=1))


def is_filtered(statistics: object) -> bool:
    return isinstance(statistics, Averages) and statistics.filter is not None


def filtered(averages: Averages, data: object, as_array: Callable[[Any], Any]) -> Any:
    """The sample after any filter, with `as_array` applied to each of its columns."""
    if averages.filter is None:
        return data
    leaves, structure = flatten(columns_of(averages.filter(data)))
    periods_in(leaves := list(map(as_array, leaves)), "What the filter returns")
    return structure.build(leaves, Row)


def window_terms(
    averages: Averages, observations: list[Any], *auxiliary: object
) -> tuple[Array, Layout]:
    """The contribution of one window, newest observation first, as a vector with its layout."""
    is_array = isinstance(observations[0], Array | np.ndarray | np.generic)
    window: Any = _Window(observations) if not is_array else xp.stack(observations)
    try:
        with checked_indices():
            output = averages.contribution(window, *auxiliary)
    except IndexError as error:
        raise UsageError(
            f"The contribution function failed with IndexError: {error}. With lags={averages.lags} "
            f"it may read window[0] to window[{averages.lags}]; to go further back, raise lags."
        ) from error
    return named_vector(output, "statistic").values, Layout.of(output, "statistic")


class _Window(tuple[Any, ...]):
    """A tuple of observations that explains the mistake of indexing it by column first."""

    def __getitem__(self, index: SupportsIndex | slice | str) -> Any:
        if isinstance(index, str):
            raise UsageError(
                "A window is indexed by the lag first, and then by the column. Write "
                f"window[0][{index!r}]."
            )
        return super().__getitem__(index)


def terms_of(averages: Averages, data: Any, *auxiliary: object) -> tuple[Array, Layout]:
    """The contribution of each complete window, with time on the last axis."""
    if not all(isinstance(leaf, Array) for leaf in jax.tree.leaves(data)):
        table = DataTable(data)
        data = table.schema.build(
            {name: jnp.asarray(table.arrays[name], real()) for name in table.numeric}
        )
    data = filtered(averages, data, jnp.asarray)
    periods, lags = periods_in(data, "The data"), averages.lags
    require_windows(periods, lags)
    shifted = [
        jax.tree.map(lambda each, j=j: each[lags - j : periods - j], data) for j in range(lags + 1)
    ]
    return jax.vmap(lambda window: window_terms(averages, window, *auxiliary), out_axes=-1)(shifted)


def finish(averages: Averages, layout: Layout, means: EitherArray) -> Any:
    """Turn the means of the contributions into the statistics, in the user's structure."""
    output = layout.unflatten(means)
    return output if averages.transform is None else averages.transform(output)
