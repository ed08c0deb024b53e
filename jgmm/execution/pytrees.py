"""What JAX can pass through compiled programs."""

import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from numpy.typing import DTypeLike

T = TypeVar("T")

_KEPT_SPECIMENS = 1024  # far more shapes than one fit has; a judgement


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the compiled program, so it must be hashable."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True)
def pytree(cls: type[T]) -> type[T]:
    frozen = dataclasses.dataclass(frozen=True, eq=False, kw_only=True)(cls)
    return jax.tree_util.register_dataclass(frozen)


def is_key(array: object) -> bool:
    return jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)


def is_traced(tree: object) -> bool:
    if isinstance(tree, np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@functools.lru_cache(maxsize=_KEPT_SPECIMENS)
def specimen(shape: tuple[int, ...], dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)
