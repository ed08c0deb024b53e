"""Run a function of one replication on a chunk of them."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jgmm.execution.checking.claims import Audit, Claim, picked
from jgmm.execution.compilation import compiled
from jgmm.execution.driver import entry
from jgmm.execution.machine import device_cores, on_cpu
from jgmm.execution.pytrees import is_key, pytree, specimen
from jgmm.execution.rewrites.fusion import whole_fit
from jgmm.execution.rewrites.options import Effort, Tuning, can_tune
from jgmm.execution.sharing.blocks import Summand, first_entries
from jgmm.execution.sharing.compaction import side_by_side
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.staging import Staged, stage

# For each core. It is a judgement, extrapolated to two or three seconds of a study on an H100.
_SPARE_NUMBERS = 2**23


@pytree
class Each:
    """An array with an entry for each replication on its first axis. Bare arrays serve them all."""

    values: Any


def is_each(node: object) -> bool:
    return isinstance(node, Each)


def _picked(tree: object, pick: Callable[[Any], Any]) -> Any:
    return jax.tree.map(lambda x: pick(x.values) if is_each(x) else x, tree, is_leaf=is_each)


def one_of(tree: object) -> Any:
    """Replace each `Each` in a pytree with the shape of one replication's entry."""
    return _picked(tree, lambda values: specimen(values.shape[1:], values.dtype))


def arrays_of(tree: object) -> Any:
    return _picked(tree, np.asarray)


def copy_of_one(tree: object, index: int) -> Any:
    """Replace each `Each` in a pytree with a copy of one replication's entry, in NumPy."""
    return _picked(tree, lambda values: np.asarray(values)[index].copy())


def runs_in_turn() -> bool:
    """Whether replications run one after another, as on a CPU, and not side by side."""
    return on_cpu()


def has_many_cores() -> bool:
    """Say whether the device reports several cores, as a GPU does and a CPU or a TPU does not."""
    return device_cores() > 1


def spare_numbers() -> int:
    """Give how many more numbers each evaluation of a study's moments may handle on this device.

    Up to so many, a GPU is taken to evaluate padding sooner than it compiles another program.
    """
    return _SPARE_NUMBERS * device_cores() if has_many_cores() else 0


def for_each(
    function: Callable[..., Any],
    count: int,
    *args: object,
    audit: Audit | None = None,
    branch: Hashable = None,
    **constants: object,
) -> Any:
    """`function(*args)` of a chunk's first `count` replications. It must read nothing else.

    The program is checked on one replication: by all that it gives, or else by the `audit`. One
    that serves several cells by branches is checked again for each new `branch`.
    """
    program: Callable[..., Any] = _in_turn if runs_in_turn() else _side_by_side
    task = Summand(function, *constants.items())
    found = program(np.int32(count), args, function=task, audit=audit, branch=branch)
    return jax.tree.map(lambda values: Each(values=values), found)


def _length(args: tuple[object, ...]) -> int:
    return next(len(x.values) for x in jax.tree.leaves(args, is_leaf=is_each) if is_each(x))


@compiled
def _one(args: tuple[object, ...], function: Callable[..., Any]) -> object:
    """A program of its own, so that the check finds the trace that the chunk's program has made."""
    return function(*args)


def _one_replication(
    run: Callable[[], Any],
    count: Array | np.int32,
    args: object,
    function: Callable[..., Any],
    audit: Audit | None,
) -> Claim:
    """The check of a chunk. An audit takes the replication that has the fewest NaN."""

    def inputs(index: int) -> tuple[object, ...]:
        return _picked(args, lambda values: picked(values, index))

    def result(index: int) -> object:
        return jax.tree.map(lambda values: picked(values, index), run())

    if audit is None:
        return Claim(lambda: result(0), functools.partial(_one, function=function), (inputs(0),))
    arrays = (np.asarray(x) for x in jax.tree.leaves(run()) if not is_key(x))
    lacks = sum(
        np.isnan(each[: int(count)]).sum(axis=tuple(range(1, each.ndim))) for each in arrays
    )
    best = int(np.argmin(lacks))
    return audit(result(best), *inputs(best))


_as_chunk = functools.partial(compiled, check=_one_replication, is_whole_fit=True)


@functools.partial(_as_chunk, effort=Effort.MOST, tuning=Tuning.STUDY)
def _in_turn(
    count: Array | np.int32,
    args: tuple[object, ...],
    function: Callable[..., Any],
    audit: Audit | None,
) -> object:
    """Run one replication after another, so that each stays in the cache and waits for no other."""

    def one(index: Array) -> object:
        return _one(_picked(args, lambda values: entry(values, index)), function=function)

    return first_entries(one, count, _length(args))


@_as_chunk
def _side_by_side(
    count: Array | np.int32, args: object, function: Callable[..., Any], audit: Audit | None
) -> object:
    """Run all replications at once, which keeps an accelerator busy."""
    tree: Any
    leaves, tree = jax.tree.flatten(args, is_leaf=is_each)

    def one(varying: list[Any]) -> object:
        rest = iter(varying)
        inputs = tree.unflatten([next(rest) if is_each(x) else x for x in leaves])
        return _one(inputs, function=function)

    arrays = [each.values for each in leaves if is_each(each)]
    return side_by_side(one, arrays) if is_on("compaction") else jax.vmap(one)(arrays)


def fused(function: Callable[..., Any], *args: object) -> Any:
    """Within `for_each`: a whole search as one kernel, if its arrays are small."""
    return whole_fit(function)(*args)


def stage_task(function: Callable[..., Any], *args: object) -> Staged:
    """Trace a function with the tuning that it will have within `for_each`."""
    return stage(function, *args, tuning=Tuning.STUDY if can_tune() else Tuning.NONE)


def _call(staged: Staged, number: object, leaves: list[Any]) -> object:
    return staged((), leaves)


def run_staged(staged: Staged, count: int, number: Each, leaves: list[Any]) -> Any:
    """`staged((), leaves)`, whose program does not depend on the leaves that it never reads."""
    reads = staged.program.reads
    unread = tuple(place for place, is_read in enumerate(reads) if not is_read)
    read = list(itertools.compress(leaves, reads))
    return for_each(_call, count, staged.without_inputs(unread), number, read)
