"""The random numbers of a simulation. Draw h depends on the key and h alone."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.errors import InputError, NotApplicableError, UsageError
from jgmm.execution.compilation import evaluation
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_key, is_traced, pytree, specimen
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.staging import Staged, own_code, stage
from jgmm.inputs.data.columns import as_array, for_device
from jgmm.inputs.keys import raw_key, stream, stream_code
from jgmm.numerics.arrays import EitherArray

SPLIT_THE_SAMPLE = "Split it into more, shorter draws."


def as_shape(shocks: object) -> tuple[int, ...] | None:
    """Read `shocks` as the shape of one draw, or return None if it is a function or arrays."""
    sizes = tuple(shocks) if isinstance(shocks, tuple | list) else (shocks,)
    if not all(isinstance(size, Integral) for size in sizes):
        return None
    if any(size < 1 for size in sizes):
        raise InputError(f"shocks has the shape {sizes}. Make each size at least 1.")
    return tuple(map(int, sizes))


def require_renewable(is_given: bool) -> None:
    if is_given:
        raise NotApplicableError(
            "Each replication draws new shocks, and this model has fixed arrays of them. Give "
            "shocks as a shape or as a function of a key."
        )


def own_arrays(shocks: object) -> Any:
    """A copy of the user's own shocks, which have the draws on their first axis."""
    if any(map(is_key, jax.tree.leaves(shocks))):
        raise UsageError(
            "shocks holds random keys, and must hold numbers. To give each draw a key, pass "
            "shocks=lambda key: key, and set draws to the number of draws."
        )
    arrays = jax.tree.map(
        lambda leaf: leaf if is_traced(leaf) else np.array(as_array(leaf)), shocks
    )
    leaves = jax.tree.leaves(arrays)
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or not all(
        leaf.ndim and leaf.dtype.kind in "biuf" for leaf in leaves
    ):
        raise UsageError(
            "shocks must be a shape, a function of a key, or arrays with one entry for each draw "
            "on their first axis."
        )
    if not is_traced(leaves) and not all(np.isfinite(leaf).all() for leaf in leaves):
        raise InputError("shocks holds NaN or infinity. Give finite numbers.")
    return arrays


def _for_jax(leaf: EitherArray) -> EitherArray:
    """Cast floats to the working precision, and with them integers that would wrap in JAX."""
    is_real = leaf.dtype.kind == "f" or (not is_traced(leaf) and for_device(leaf) == real())
    return leaf.astype(real()) if is_real else leaf


@pytree
class Shocks:
    """The source of each draw's shocks: a function of a key, or the user's own arrays."""

    make: Staged | None  # gives one draw from a raw key
    given: Any  # a pytree of arrays with the draws first, if there is no `make`
    mirror: Staged | None  # gives a draw's antithetic twin

    @classmethod
    def of(cls, source: Any, antithetic: bool | Callable[[Any], Any]) -> "Shocks":
        shape = as_shape(source)
        if shape is None and not callable(source):
            given = jax.tree.map(_for_jax, source)
            shocks = cls(make=None, given=given, mirror=None)
        else:

            def make(raw: Array) -> object:
                key = jax.random.wrap_key_data(raw, impl="threefry2x32")
                if shape is None:
                    return source(key)
                with own_code():  # so that JAX's generator is traced once, and not at every fit
                    return jax.random.normal(key, shape, real())

            with explained(
                "The shocks function", "It receives a key, and returns one draw's arrays."
            ):
                shocks = cls(make=stage(make, raw_key(0)), given=None, mirror=None)
        require_memory(shocks.bytes_per_draw, "One simulated sample", SPLIT_THE_SAMPLE)
        if not antithetic:
            return shocks
        with explained(
            "The antithetic function",
            "It receives the shocks of one draw, and returns their mirror image.",
        ):
            mirror = stage(antithetic if callable(antithetic) else _negated, shocks.one)
        return cls(make=shocks.make, given=shocks.given, mirror=mirror)

    @property
    def one(self) -> Any:
        """The shapes of one draw."""
        if self.make is None:
            return jax.tree.map(lambda leaf: specimen(leaf.shape[1:], leaf.dtype), self.given)
        return jax.tree.map(lambda leaf: specimen(leaf.shape, leaf.dtype), self.make.output)

    @property
    def bytes_per_draw(self) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.one))


@pytree
class Stream:
    """The draws for one purpose, such as g or Omega, each of which is found by its number."""

    shocks: Shocks
    key: Array  # the raw key of the fit
    code: np.uint32  # see `stream_code`
    keys: Array | None = None  # of the first draws, if they are at hand

    @classmethod
    def of(cls, shocks: Shocks, key: Array, name: str) -> "Stream":
        return cls(shocks=shocks, key=key, code=stream_code(name))

    @property
    def given(self) -> Any:
        return self.shocks.given

    def draw(self, index: EitherArray | np.integer | int) -> Any:
        if (make := self.shocks.make) is None:
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.given)
        return make(self.key_of(index) if self.keys is None else self.keys[index])

    def key_of(self, index: EitherArray | np.integer | int) -> Array:
        return jax.random.key_data(stream(self.key, self.code, index))

    def __call__(self, numbers: Array) -> Any:
        """These draws, side by side on the last axis."""
        return jax.vmap(self.draw, out_axes=-1)(numbers)

    def twins(self, index: int) -> list[Any]:
        """On the host: one draw, and its antithetic twin if it has one."""
        if self.shocks.make is None and self.shocks.mirror is None:
            return [jax.tree.map(lambda leaf: leaf[index], self.given)]
        return _twins(self, np.int32(index))


@evaluation
def _twins(stream: Stream, index: Array | np.integer | int) -> list[Any]:
    draw, mirror = stream.draw(index), stream.shocks.mirror
    return [draw] if mirror is None else [draw, mirror(draw)]


def _negated(shocks: Array) -> Array:
    return -shocks
