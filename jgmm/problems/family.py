"""What a problem brings to a family, which is one compiled solver that serves several sizes.

A simulator or a vectorized function must be compiled for each length of its sample, so it cannot
simply be padded. A family's program has a branch for each length, and shares all the rest.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np


class Member(NamedTuple):
    """One branch of a family's program. A `size` is in whatever unit slows that kind's fits."""

    function: Any  # the pytree that the branch runs
    kernel: Hashable  # members that are equal in this need only one branch between them
    capacity: int  # among those, the one with the most draws or rows serves all
    size: int
    size_limits: tuple[
        int, int
    ]  # a family's size is harmless up to one, and never passes the other
    sizes_add: bool  # whether a family's size is the sum of its members', or else their largest


Family = tuple[Member, ...]


def form_of(tree: object) -> Hashable:
    """The structure and the shapes of a pytree, which decide whether a program can be reused."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(np.shape(each) for each in leaves)


def is_constant(tree: object) -> bool:
    """Whether a part of a study's problem is the same in every replication."""
    return all(isinstance(x, np.ndarray | np.generic | jax.Array) for x in jax.tree.leaves(tree))
