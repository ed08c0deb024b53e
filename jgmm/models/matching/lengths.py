"""How much one simulated sample holds beside the data: from the shapes, or else by measuring."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jgmm.errors import InputError, on_trial
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.kinds import Kinds
from jgmm.evaluators.matching.markov import Averages, is_filtered
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.execution.driver import hosting
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.inputs.data.table import DataTable

GUESSED = (
    "jgmm assumes that a simulated sample is {:.4g} times as large as the data, judging by {}. "
    "That ratio scales every standard error and J, so state it with SMM(..., length_ratio=...)."
)


class Length(NamedTuple):
    ratio: float  # of a sample to the data or, if there is a cut, of that part of it
    is_measured: bool = False
    cut: dict[str, tuple[int, ...]] | None = None  # the shapes of the part that is like the data
    notes: tuple[str, ...] = ()


def length_of(
    data: dict[str, Any],
    simulator: Simulator,
    statistics: Callable[..., Any],
    binder: Binder,
    simulates_omega: bool,
    windows: int,
) -> Length:
    """Shapes tell only if they differ in their first axis alone, and the statistics read all.

    `windows` is the number of terms that `Averages` finds in the data.
    """
    simulated = simulator.columns
    pairs = {
        name: (x.shape, simulated[name].shape) for name, x in data.items() if name in simulated
    }
    if all(operator.eq(*pair) for pair in pairs.values()):
        return Length(1.0 if pairs else _by_sizes(data, simulated))
    is_plain = all(own[1:] == other[1:] for own, other in pairs.values()) and not simulator.is_frame
    if is_plain and is_filtered(statistics):
        # A filter may lose periods at the ends, which costs a long sample a smaller share.
        sample = DataTable(simulator.structure.build(_random_columns(simulator).values()))
        terms = binder.statistics(statistics, sample, Kinds(simulator.kinds))[0].output[0]
        return Length(terms.shape[-1] / windows)
    if is_plain and (
        isinstance(statistics, Averages) or _reads_both_ends(simulator, statistics, binder)
    ):
        return Length(_by_sizes(data, simulated))
    if not simulates_omega:
        return Length(1.0, is_measured=True)
    rows = len(next(iter(data.values())))
    if (
        len(pairs) == len(data)
        and not simulator.is_frame
        and all(_can_cut(*x) for x in pairs.values())
    ):
        kept = min(rows, *(other[0] for _, other in pairs.values()))
        if kept == rows or not is_plain:
            return Length(
                kept / rows, True, {name: (kept, *own[1:]) for name, (own, _) in pairs.items()}
            )
    ratio = _by_sizes(data, simulated)
    return Length(ratio, notes=(GUESSED.format(ratio, "the sizes of its arrays"),))


def _can_cut(own: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """A cross-section is a panel's last period only if the panel's units clearly come first."""
    if len(other) < len(own) or any(map(operator.gt, own[1:], other[1:])):
        return False
    return len(other) == len(own) or other[0] == own[0] or other[0] > max(other[1:])


def _random_columns(simulator: Simulator) -> dict[str, np.ndarray]:
    """Columns shaped like a simulated sample, with real numbers between 1 and 2."""
    needed = 3 * 8 * sum(each.size for each in simulator.columns.values())
    require_memory(
        needed, "One simulated sample", "Split it into more, shorter draws.", on_host=True
    )
    random, kinds = np.random.default_rng(0), Kinds(simulator.kinds)
    return {
        name: 1 + random.random(each.shape)
        if kinds[name] == "float"
        else random.random(each.shape) < 0.5
        for name, each in simulator.columns.items()
    }


def _spread_out(leaf: Any) -> np.ndarray:
    """Numbers on both sides of those columns, so that bins with these edges notice a change."""
    return np.linspace(0.5, 2.5, leaf.size).reshape(leaf.shape).astype(leaf.dtype)


def _reads_both_ends(simulator: Simulator, statistics: Callable[..., Any], binder: Binder) -> bool:
    """Whether some statistic notices a change in the first row, and some one in the last."""
    columns, kinds = _random_columns(simulator), Kinds(simulator.kinds)

    def changed(row: int) -> dict[str, Any]:
        found = {name: each.copy() for name, each in columns.items()}
        for each in (x for x in found.values() if x.ndim):
            each[row] = np.nan if each.dtype.kind == "f" else ~each[row]
        return found

    with on_trial("the statistics on made-up data"), hosting():
        function = binder.statistics(
            statistics, DataTable(simulator.structure.build(columns.values())), kinds
        )[0]
        # The answer must not depend on the auxiliary estimate, which a study lacks here.
        auxiliary = jax.tree.map(_spread_out, binder.arguments.for_statistics)
        whole, *others = (
            function(real()(0), x, auxiliary).values for x in (columns, changed(0), changed(-1))
        )
        return not np.isfinite(whole).any() or not any(
            np.array_equal(whole, x, equal_nan=True) for x in others
        )
    return True


def _by_sizes(data: dict[str, Any], simulated: dict[str, Any]) -> float:
    """How many times longer than the data one simulated sample is."""
    ratios = {simulated[name].size / data[name].size for name in data if name in simulated}
    if not ratios:
        ratios = {
            each.shape[0] / len(next(iter(data.values())))
            for each in simulated.values()
            if each.ndim
        }
    if len(ratios) != 1:
        shapes = [{name: each.shape for name, each in side.items()} for side in (data, simulated)]
        raise InputError(
            f"The data have the shapes {shapes[0]} and a simulated sample has {shapes[1]}, so jgmm "
            "cannot tell how much variance the simulation adds. Lengthen every column by the same "
            "factor, or state length_ratio."
        )
    return ratios.pop()
