"""Run the chunks of several cells and models as one batch, where they call the same program.

An accelerator takes about as long for a turn of a loop in a small batch as in a large one. So one
large batch waits for its slowest fit once, where separate ones would each wait for their own.
"""

import collections
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.execution.checking.claims import Audit
from jgmm.execution.compilation import compiled
from jgmm.execution.sharing.batches import Each, for_each, is_each, runs_in_turn
from jgmm.execution.sharing.compile_ahead import is_dry_run
from jgmm.execution.switches import is_on
from jgmm.execution.tracing import fingerprints

_MOST_REPEATED = 2**12  # numbers in a constant that each replication gets a copy of; a judgement


class Call(NamedTuple):
    """A call of `for_each`, whose function takes the `args` and then the `earlier` results."""

    function: Callable[..., Any]
    replications: int
    args: tuple[object, ...]
    earlier: tuple[object, ...]  # of other calls
    audit: Audit | None
    branch: Hashable
    constants: tuple[tuple[str, Hashable], ...]

    def run(self) -> Any:
        options: dict[str, Any] = {
            "audit": self.audit,
            "branch": self.branch,
            **dict(self.constants),
        }
        return for_each(self.function, self.replications, *self.args, *self.earlier, **options)


def can_join() -> bool:
    """Whether joining gains anything, which it does not where replications run in turn."""
    return not runs_in_turn() and is_on("joining")


def for_each_of(calls: Sequence[Call], joins: bool) -> list[Any]:
    """Give what `for_each` gives for each call. If it `joins`, those of one program run as one."""
    alike, found = collections.defaultdict(list), dict[int, Any]()
    for place, call in enumerate(calls):
        alike[_program_of(call) if joins else place].append(place)
    for places in alike.values():
        found.update(zip(places, _run([calls[each] for each in places]), strict=True))
    return [found[place] for place in range(len(calls))]


def _program_of(call: Call) -> Hashable:
    """Give a key that is equal for calls that differ only in their data and small constants."""

    def kind(leaf: Any) -> Hashable:
        if is_each(leaf):
            return Each, leaf.values.shape[1:], leaf.values.dtype
        is_large = np.size(leaf) > _MOST_REPEATED
        return jax.typeof(leaf), fingerprints.of_arrays(leaf) if is_large else None

    leaves, tree = jax.tree.flatten((call.args, call.earlier), is_leaf=is_each)
    return call.function, call.audit, call.branch, call.constants, tree, *map(kind, leaves)


def _run(calls: list[Call]) -> list[Any]:
    """Run calls of one program at once. Their data stay on the device.

    Results are small, so the host cuts and joins those. On the device that would take a kernel for
    each array of each call, and compiling would grow with the cells.
    """
    if len(calls) == 1:
        return [calls[0].run()]
    tree: Any = jax.tree.structure(calls[0].args, is_leaf=is_each)
    by_leaf = list(zip(*(tree.flatten_up_to(each.args) for each in calls), strict=True))
    lengths = tuple(len(x.values) for x in next(each for each in by_leaf if is_each(each[0])))
    differing = {at: parts for at, parts in enumerate(by_leaf) if not _is_common(parts)}
    stacks = _stacked(differing, lengths=lengths)
    leaves = [Each(values=stacks[at]) if at in stacks else x[0] for at, x in enumerate(by_leaf)]
    earlier = jax.tree.map(_joined_on_the_host, *(each.earlier for each in calls))
    joined = calls[0]._replace(args=tree.unflatten(leaves), earlier=earlier)
    found = jax.tree.map(_joined_on_the_host, joined.run())
    spans = itertools.pairwise(itertools.accumulate(lengths, initial=0))
    return [jax.tree.map(lambda x, span=span: x[slice(*span)], found) for span in spans]


def _is_common(leaves: tuple[Any, ...]) -> bool:
    """Whether one constant serves all calls, so that what follows from it is computed once."""
    if is_each(leaves[0]):
        return False
    return np.size(leaves[0]) > _MOST_REPEATED or len(set(map(fingerprints.of_arrays, leaves))) == 1


@compiled
def _stacked(by_leaf: dict[int, tuple[Any, ...]], lengths: tuple[int, ...]) -> dict[int, Array]:
    """Put the calls' arrays end to end, with a constant repeated for each replication."""

    def whole(part: Any, length: int) -> Array:
        return part.values if is_each(part) else jax.lax.broadcast(part, (length,))

    return {at: jnp.concatenate([*map(whole, parts, lengths)]) for at, parts in by_leaf.items()}


def _joined_on_the_host(*parts: Any) -> np.ndarray:
    if is_dry_run():  # which has only shapes
        shape = (sum(each.shape[0] for each in parts), *parts[0].shape[1:])
        return np.broadcast_to(np.zeros((), parts[0].dtype), shape)
    return np.concatenate([np.asarray(each) for each in parts])
