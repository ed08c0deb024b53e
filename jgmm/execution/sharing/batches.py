"""Run a function of one replication on a chunk of them."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jgmm.execution.compilation import compiled
from jgmm.execution.driver import entry
from jgmm.execution.machine import on_cpu
from jgmm.execution.pytrees import pytree, specimen
from jgmm.execution.rewrites.fusion import whole_fit
from jgmm.execution.rewrites.options import Effort, Tuning, can_tune
from jgmm.execution.sharing.blocks import Summand, first_entries
from jgmm.execution.tracing.analyses import searches_a_grid
from jgmm.execution.tracing.staging import Staged, stage


@pytree
class Each:
    """An array with an entry for each replication on its first axis. Bare arrays serve them all."""

    values: Any


def _is_each(node: Any) -> bool:
    return isinstance(node, Each)


def _picked(tree: Any, pick: Callable[[Any], Any]) -> Any:
    return jax.tree.map(lambda x: pick(x.values) if _is_each(x) else x, tree, is_leaf=_is_each)


def one_of(tree: Any) -> Any:
    """With the shape of one replication's entry in place of each `Each`."""
    return _picked(tree, lambda values: specimen(values.shape[1:], values.dtype))


def arrays_of(tree: Any) -> Any:
    return _picked(tree, np.asarray)


def runs_in_turn() -> bool:
    return on_cpu()


def for_each(function: Callable[..., Any], count: int, *args: Any, **constants: Any) -> Any:
    """`function(*args)` of a chunk's first `count` replications. It must read nothing else."""
    program = _in_turn if runs_in_turn() else _side_by_side
    found = program(np.int32(count), args, function=Summand(function, *constants.items()))
    return jax.tree.map(lambda values: Each(values=values), found)


def _length(args: Any) -> int:
    return next(len(x.values) for x in jax.tree.leaves(args, is_leaf=_is_each) if _is_each(x))


@functools.partial(compiled, effort=Effort.MOST, tuning=Tuning.STUDY)
def _in_turn(count: Any, args: Any, function: Any) -> Any:
    """Each stays in the cache and waits for no other."""

    def one(index: Array) -> Any:
        return function(*_picked(args, lambda values: entry(values, index)))

    return first_entries(one, count, _length(args))


@compiled
def _side_by_side(count: Any, args: Any, function: Any) -> Any:
    """All at once, as an accelerator wants them."""
    tree: Any
    leaves, tree = jax.tree.flatten(args, is_leaf=_is_each)

    def one(varying: list[Any]) -> Any:
        rest = iter(varying)
        return function(*tree.unflatten([next(rest) if _is_each(x) else x for x in leaves]))

    return jax.vmap(one)([each.values for each in leaves if _is_each(each)])


def fused(function: Callable[..., Any], *args: Any) -> Any:
    """Within `for_each`: a whole search as one kernel, if its arrays are small."""
    return whole_fit(function)(*args)


def stage_task(function: Callable[..., Any], *args: Any) -> Staged:
    """A trace for `for_each`."""
    if not can_tune():
        return stage(function, *args)
    staged = stage(function, *args, tuning=Tuning.STUDY)
    # Such a program is compiled with XLA's library, which a fused kernel cannot hold.
    return stage(function, *args) if searches_a_grid(staged.program.jaxpr) else staged


def _call(staged: Staged, number: Any, leaves: list[Any]) -> Any:
    return staged((), leaves)


def run_staged(staged: Staged, count: int, number: Each, leaves: list[Any]) -> Any:
    """`staged((), leaves)`, whose program does not depend on the leaves that it never reads."""
    reads = staged.program.reads
    unread = tuple(place for place, is_read in enumerate(reads) if not is_read)
    read = list(itertools.compress(leaves, reads))
    return for_each(_call, count, staged.without_inputs(unread), number, read)
