"""A while loop for a state of many small arrays."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.numerics.floats import real
from jgmm.numerics.kernels import single_kernel

T = TypeVar("T")
_PACK = 8  # XLA fuses a concatenation of up to this many arrays


def packed_while(
    continues: Callable[[T], Any],
    measure: Callable[[T], Any],
    advance: Callable[[T, Any], T],
    first: T,
) -> T:
    """Repeat `advance(state, measure(state))`, of which `measure` is the costly part.

    The loop carries a few flat vectors and fuses the rest, so that XLA has few kernels to compile
    and to launch. Never differentiate it.
    """
    tree: Any
    leaves, tree = jax.tree.flatten(first)
    kinds = [(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]

    def pack(state: T) -> list[Array]:
        flat = [jnp.asarray(leaf, real()).reshape(-1) for leaf in tree.flatten_up_to(state)]
        return [jnp.concatenate(flat[at : at + _PACK]) for at in range(0, len(flat), _PACK)]

    def unpack(packs: list[Array]) -> T:
        found = []
        for at, flat in zip(range(0, len(kinds), _PACK), packs, strict=True):
            some = kinds[at : at + _PACK]
            pieces = lax.split(flat, [math.prod(shape) for shape, _ in some])
            found += [
                piece.reshape(shape).astype(kind)
                for piece, (shape, kind) in zip(pieces, some, strict=True)
            ]
        return tree.unflatten(found)

    fused = single_kernel(lambda packs, measured: pack(advance(unpack(packs), measured)))
    return unpack(
        lax.while_loop(
            lambda packs: continues(unpack(packs)),
            lambda packs: fused(packs, measure(unpack(packs))),
            pack(first),
        )
    )
