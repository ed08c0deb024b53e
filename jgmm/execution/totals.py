"""Running totals that do not drift in float32 (Kahan 1965).

Once a total is large, each term is rounded in the same direction. So what an addition loses is kept
for the next. Float64 has digits to spare, and adds plainly.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jgmm.execution.precision import real


class Total(NamedTuple):
    """A sum so far, with the rounding error that the next addition will make up for."""

    value: Any  # a pytree
    excess: list[Any]  # of each of its leaves over the exact sum, or None

    @classmethod
    def of(cls, first: object) -> "Total":
        def excess(leaf: Array) -> Array | None:
            return jnp.zeros_like(leaf) if real() is np.float32 and leaf.dtype == real() else None

        return cls(first, list(map(excess, jax.tree.leaves(first))))

    def plus(self, terms: object) -> "Total":
        """Add `terms`, which is a pytree like the total or an iterator over its leaves."""
        tree: Any
        leaves, tree = jax.tree.flatten(self.value)
        terms = terms if isinstance(terms, Iterator) else tree.flatten_up_to(terms)
        pairs = [_added(*each) for each in zip(leaves, self.excess, terms, strict=True)]
        return Total(tree.unflatten([each[0] for each in pairs]), [each[1] for each in pairs])


def _added(value: Array, excess: Array | None, term: Array) -> tuple[Any, Any]:
    if excess is None:
        return value + term, None
    term = term - excess
    total = value + term
    # An infinite total must stay so, since a function of it may be finite.
    return total, jnp.where(jnp.isfinite(total), (total - value) - term, 0)


def added(parts: Sequence[Any]) -> Any:
    """The sum of some pytrees of one form. NumPy adds float32 parts in float64."""

    def total(first: Array | np.ndarray, *rest: Array | np.ndarray) -> ArrayLike:
        if isinstance(first, np.ndarray | np.generic) and first.dtype == np.float32:
            return sum(rest, first.astype(np.float64)).astype(np.float32)  # or it would drift
        return sum((first, *rest))

    return parts[0] if len(parts) == 1 else jax.tree.map(total, *parts)
