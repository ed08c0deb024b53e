"""Average the terms of one long simulated path, with only its recursion in the loop.

A single draw has no others beside it to fill the vector registers, so its periods fill them. The
loop stores the states. The observations and the terms then follow for all periods at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.execution.rewrites.joint_sums import sums
from jgmm.execution.rewrites.options import Tuning, tuned
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.staging import Staged

_MOST_IN_PERIOD, _MOST_IN_PATH = 32, 2**21  # numbers in an array; judgements of speed and memory

Carry = tuple[Any, list[Any]]  # the state, and the past observations with the newest first


def can_store_path(advance: Staged, periods: int) -> bool:
    """Whether the path of this step is small enough, in a program that will join its sums."""
    size = advance.program.largest_array
    return (
        tuned.value > Tuning.NONE
        and is_on("long-paths")
        and all(each.dtype == np.float64 and not each.shape for each in advance.output[1])
        and size <= min(_MOST_IN_PERIOD, _MOST_IN_PATH // periods)
    )


def means_of_path(
    advance: Callable[[Carry, Any], tuple[Carry, list[Array]]],
    first: Carry,
    shocks: object,
    skipped: int,
) -> Array:
    """The means of the terms that `advance` gives in the periods after the `skipped` ones.

    The next state and observation must not depend on past observations. Each of the three calls of
    `advance` keeps one of its results, and XLA drops the work for the others.
    """
    blank, periods = first[1], len(jax.tree.leaves(shocks)[0])

    def recursion(state: object, shock: object) -> tuple[object, object]:
        return advance((state, blank), shock)[0][0], state

    def newest(state: object, shock: object) -> list[object]:
        return advance((state, blank), shock)[0][1][:1]

    def lagged(tree: object, lag: int) -> Any:
        return jax.tree.map(lambda each: each[skipped - lag : periods - lag], tree)

    states = lax.scan(recursion, first[0], shocks)[1]
    # Without the barrier, XLA may work out the observations anew at each lag.
    seen = lax.optimization_barrier(jax.vmap(newest)(states, shocks))
    past = [lagged(seen[0], 1 + place) for place in range(len(blank))]
    terms = jax.vmap(advance)((lagged(states, 0), past), lagged(shocks, 0))[1]
    return jnp.stack(sums(terms)) / (periods - skipped)
