"""The two drivers of one algorithm: an array namespace, loops and branches.

While JAX traces, these are `jax.numpy` and `lax`, and the whole fit becomes one program. That is
the device driver. At any other time they are NumPy and Python, which is the host driver.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jgmm.errors import NeedsValuesError
from jgmm.execution.cache import keeping_copies
from jgmm.execution.debugging import own_settings
from jgmm.execution.machine import on_cpu
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_key, is_traced
from jgmm.execution.state import is_tracing
from jgmm.execution.threads import on_every_core
from jgmm.status import Status

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# All are judgements of speed or memory.
_TINY_PRODUCT = 4096  # multiplications, up to which a sum that XLA can fuse beats its product
_FEW_ROWS, _SHORT_CROSS = 8, 2**17  # rows and multiplications, up to which `cross` goes by rows
_ACCELERATOR_BATCH = 1024  # items side by side, which bounds their memory
_LONG_SERIES = 2**16  # rows, whose sums by group take longer than a hand-over to a thread


def _where(condition: ArrayLike, if_true: Any, if_false: Any) -> Any:
    """Most choices are by one condition, and NumPy's own function is slow at those."""
    if type(condition) is np.bool_:
        chosen, other = (if_true, if_false) if condition else (if_false, if_true)
        if type(other) is not np.ndarray:
            return _SCALARS[type(chosen)](chosen) if type(chosen) in _SCALARS else chosen
        if type(chosen) is np.ndarray and chosen.shape == other.shape:
            return chosen
    return np.where(condition, if_true, if_false)


_SCALARS = {bool: np.bool_, int: np.int32, Status: np.int32, float: np.float64}
_ON_HOST = {
    **vars(np),
    "where": _where,
    "clip": lambda values, low, high: np.minimum(np.maximum(values, low), high),
    "rsqrt": lambda values: 1 / np.sqrt(values),
}
_ON_DEVICE = {**vars(jnp), "rsqrt": lax.rsqrt}


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        try:
            return (_ON_DEVICE if is_tracing() else _ON_HOST)[name]
        except KeyError:
            raise AttributeError(name) from None


xp: Any = _Namespace()


class Forms(NamedTuple):
    """Faster forms of two operations, which the compiling side may hand to the code it traces."""

    loop: Callable[..., Any] | None = None  # This takes the place of the plain loop in `iterate`.
    # With this product of a matrix and a vector, `cross` multiplies a few rows one at a time.
    by_row: Callable[[Any, Any], Any] | None = None


forms = jax.make_user_context(Forms())  # JAX's caches of traces take account of such a context.


@contextlib.contextmanager
def hosting() -> Iterator[None]:
    """Enter the host driver. Failure is a status there too, so NumPy must not warn of NaN."""
    # A fit of fixed data is the same within the user's own grad or vmap.
    with np.errstate(all="ignore"), jax.core.eval_context(), keeping_copies(), own_settings():
        yield


def under_either() -> AbstractContextManager[object]:
    """The context for code that either driver may run. It enters the host's if need be."""
    return own_settings() if is_tracing() else hosting()


def require_host(message: str) -> None:
    """Refuse to be traced. A study that meets this error runs its replications on the host."""
    if is_tracing():
        raise NeedsValuesError(message)


def on_the_cpu() -> AbstractContextManager[object]:
    """A context in which either driver keeps off any accelerator."""
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def on_host(function: F) -> F:
    """`function` under the host driver, with NumPy arrays for its arguments."""

    def to_numpy(leaf: object) -> object:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_key(leaf) else leaf

    @functools.wraps(function)
    def run(*args: object, **constants: object) -> object:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(args)):
            args = jax.tree.map(to_numpy, args)
        with hosting():
            return function(*args, **constants)

    return cast(F, run)


def final(tree: T) -> T:
    """Give the host's results the types that the device would, and make them read-only."""

    def settled(leaf: ArrayLike) -> np.ndarray | np.generic:
        array = np.asarray(leaf)
        array = array.astype({"f": real(), "i": np.int32}.get(array.dtype.kind, array.dtype))
        array.flags.writeable = False
        return array[()]

    return jax.tree.map(settled, tree)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of the same form, both of which are already computed."""
    if is_tracing():
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
    return if_true if condition else if_false


def when(condition: ArrayLike, value: Callable[[], T], otherwise: T) -> T:
    """`select`, for a value that the device computes in any case and the host only if needed."""
    if is_tracing():
        return select(condition, value(), otherwise)
    return value() if condition else otherwise


def both(first: ArrayLike, second: Callable[[], Any]) -> Any:
    """`first & second()`, of which the host computes the second only if it matters."""
    return first & second() if is_tracing() or first else first


def shortcut(quick: Callable[[], T | None], general: Callable[[], T]) -> T:
    """`general()`. The host first tries `quick`, which gives the same in an easy case, or None."""
    found = None if is_tracing() else quick()
    return general() if found is None else found


def branch(condition: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Run one of two functions. Under `vmap` the device runs both."""
    if is_tracing():
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def rarely(condition: ArrayLike, value: Callable[[], T], otherwise: T) -> T:
    """Give `value()` if the condition holds. A batch skips it too, unless a member needs it."""
    return while_loop(lambda x: x[0], lambda _: (np.False_, value()), (condition, otherwise))[1]


def may(condition: ArrayLike) -> bool:
    """Whether code for a condition is needed, because it holds or is not yet known."""
    return is_traced(condition) or bool(condition)


def while_loop(continues: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    if is_tracing():
        return lax.while_loop(continues, advance, state)
    while continues(state):
        state = advance(state)
    return state


def at_least_once(continues: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    """`while_loop`, for a first state that is known to continue.

    An accelerator reports to its host at every test of a loop, so this skips the first test.
    """
    return while_loop(
        continues, advance, advance(state) if is_tracing() and not on_cpu() else state
    )


def iterate(
    continues: Callable[[T], Any],
    measure: Callable[[T], Any],
    advance: Callable[[T, Any], T],
    state: T,
) -> T:
    """Repeat `advance(state, measure(state))`, where `measure` is costly. It has no derivative."""
    if is_tracing() and forms.value.loop is not None:
        return forms.value.loop(continues, measure, advance, state)
    return while_loop(continues, lambda state: advance(state, measure(state)), state)


def repeat(count: int | Array, advance: Callable[[Any, T], T], state: T) -> T:
    if is_tracing():
        return lax.fori_loop(0, count, advance, state)
    for index in range(count):
        state = advance(np.int32(index), state)
    return state


def each(function: Callable[[Any], Any], items: object) -> Any:
    """`function` of each entry on the first axis of `items`, stacked."""
    count = len(jax.tree.leaves(items)[0])
    if not is_tracing():
        found = [function(jax.tree.map(lambda x, i=i: x[i], items)) for i in range(count)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)
    return lax.map(function, items, batch_size=None if on_cpu() else min(count, _ACCELERATOR_BATCH))


def for_columns(function: Callable[[Any], Any], columns: list[Any]) -> Any:
    """`function` of each of some long arrays, which the host shares among its cores."""
    return each(function, jnp.stack(columns)) if is_tracing() else on_every_core(function, columns)


def once(function: F) -> F:
    """`function`, traced once however many places call it."""
    return cast(F, jax.jit(function)) if is_tracing() else function


def shaped_like(function: Callable[..., T], *args: object) -> T:
    """Something in the shape of `function(*args)`, to hold its place in a loop's first state."""
    if not is_tracing():
        return function(*args)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *args))


def entry(array: Array | np.ndarray, index: ArrayLike) -> Any:
    """`array[index]`, for an index that may be traced and is never negative."""
    if isinstance(index, np.integer):
        return array[index]
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def diagonal(matrix: Array | np.ndarray) -> Any:
    if isinstance(matrix, np.ndarray):
        return matrix.diagonal()
    return lax.slice_in_dim(matrix.ravel(), 0, matrix.size, matrix.shape[1] + 1)  # a slice fuses


def dot(first: Any, *others: Any) -> Any:
    """A chain of `@`. XLA compiles each `@` as a kernel of its own, but fuses small sums."""
    for other in others:
        if type(first) is type(other) is np.ndarray:
            first = first.dot(other)
        elif first.size * other.size // max(len(other), 1) > _TINY_PRODUCT:
            first = first @ other
        elif other.ndim == 1:
            first = jnp.sum(first * other, axis=-1)
        else:
            first = jnp.sum(first[..., None] * other, axis=-2)
    return first


def quadratic(matrix: Array | np.ndarray, vector: Array | np.ndarray) -> Any:
    return (
        jnp.sum(vector[:, None] * matrix * vector) if is_tracing() else dot(vector, matrix, vector)
    )


def cross(left: Array | np.ndarray, right: Array | np.ndarray) -> Any:
    """left @ right.T for a few long rows, where XLA's product spends its time packing."""
    is_small = len(left) <= _FEW_ROWS and left.size * len(right) <= _SHORT_CROSS
    if is_small and forms.value.by_row is not None:
        return jnp.stack([forms.value.by_row(right, row) for row in left])
    return left @ right.T


def group_sums(series: Array | np.ndarray, codes: Array | np.ndarray, count: int = 0) -> Any:
    """Each row's sum within each group, groups first. Without a `count`, some are empty."""
    if is_tracing():
        return jax.ops.segment_sum(series.T, codes, count or len(codes))
    spread = on_every_core if len(codes) > _LONG_SERIES else map
    add_up = functools.partial(np.bincount, codes, minlength=count)
    return np.stack(list(spread(add_up, list(series))), axis=1)


def counted(codes: Array | np.ndarray, length: int) -> Any:
    """How often each number below `length` occurs."""
    if is_tracing():
        return jnp.zeros(length).at[codes].add(1)
    return np.bincount(codes, minlength=length).astype(real())
