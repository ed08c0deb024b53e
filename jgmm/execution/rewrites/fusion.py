"""Ask XLA's CPU compiler for one kernel in place of one for each operation.

Loops over small arrays run several times faster this way. While a program is traced, the parts to
be fused are only marked, so the trace is plain JAX. `with_kernels` then edits the marked calls.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jgmm.execution.driver import Forms, forms
from jgmm.execution.machine import on_cpu
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_key
from jgmm.execution.rewrites import running_sums
from jgmm.execution.rewrites.interpreter import as_call, edited
from jgmm.execution.rewrites.options import Tuning, tuned
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.equations import equations, known_as, name_of, without_dead_code

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# What a single kernel is known to handle.
FUSABLE = frozenset(
    """abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    concatenate cond convert_element_type copy cos custom_jvp_call div dot_general dynamic_slice
    dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit
    le log log1p logistic lt max min mul ne neg not optimization_barrier or pad platform_index pow
    reduce reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan select_n
    sign sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while
    xla_metadata_value""".split()
)
_PACK = 8  # XLA fuses a concatenation of up to this many arrays
# These sizes are judgements of speed.
_LARGEST_PRODUCT = 2**13  # multiplications, beyond which the library's product is much the faster
_LARGEST_SMALL, _LARGEST_IN_LOOP = 2**15, 2**24  # numbers in an array of a fused kernel or loop
# Fusing shortens the compilation on JAX 0.10 and lengthens it later, which only a study repays.
_FUSES_FROM = Tuning.FIT if jax.__version_info__ < (0, 11) else Tuning.STUDY
# Later releases compile sooner, and run as fast, without packed states or kernels within kernels.
_PACKS = jax.__version_info__ < (0, 11)
_MUST_READ_ALL = jax.__version_info__ < (0, 12, 2)  # of a kernel's inputs


# A mark is the name of a call, and no function of the user's can have such a name.
_SMALL, _LOOP = "jgmm: one kernel", "jgmm: one loop"


@contextlib.contextmanager
def tracing_for(tuning: Tuning) -> Iterator[None]:
    """Trace a program that has this tuning, and hand the driver the forms that suit it."""
    loop = _fused_while if on_cpu() and not _PACKS else _packed_while
    by_row = _matrix_by_vector if tuning >= Tuning.STUDY else None
    with (
        tuned(tuning),
        forms(Forms(loop if is_on("fusion") else None, by_row)),
    ):
        yield


def _matrix_by_vector(matrix: Array, vector: Array) -> Array:
    """From JAX 0.12.2 on, a study runs twice as fast with a sum as with XLA's own product."""
    if jax.__version_info__ >= (0, 12, 2):
        return (matrix * vector).sum(axis=-1)
    return matrix @ vector


def single_kernel(function: F) -> F:
    """Mark a function to be fused into one kernel, if its arrays are small."""
    return _marked(function, _FUSES_FROM, _SMALL)


def whole_fit(function: F) -> F:
    """Mark a whole fit to be fused. That compiles so slowly that only a study repays it."""
    return _marked(function, Tuning.STUDY, _SMALL)


def single_loop(function: F) -> F:
    """Mark a function to be fused if it has a loop, as a simulation does."""
    return _marked(function, Tuning.FIT, _LOOP)


def _marked(function: F, least: Tuning, mark: str) -> F:
    def marked(*args: object) -> object:
        if tuned.value < least or not is_on("fusion"):
            return function(*args)

        def call(*args: object) -> object:
            return function(*args)

        call.__name__ = mark
        return jax.jit(call)(*args)

    return cast(F, marked)


def _mark_of(equation: core.JaxprEqn) -> str:
    """Give the mark of a marked call that a single kernel can hold, and otherwise empty text."""
    is_call = known_as(equation, {"jit": ("jaxpr", "name", "inline")})
    if not is_call or (mark := equation.params["name"]) not in (_SMALL, _LOOP):
        return ""
    fits = equation.outvars and _can_fuse(equation.params["jaxpr"].jaxpr, mark == _LOOP)
    return mark if fits else ""


def without_inner_marks(equation: core.JaxprEqn) -> core.JaxprEqn:
    """An `Edit` that takes the marks off the parts of a call that will be fused as a whole."""

    def unmarked(inner: core.JaxprEqn) -> core.JaxprEqn:
        is_marked = _mark_of(inner) == _SMALL
        return inner.replace(params={**inner.params, "name": "part"}) if is_marked else inner

    if _PACKS or _mark_of(equation) != _SMALL:
        return equation
    closed = edited(equation.params["jaxpr"], unmarked)
    return equation.replace(params={**equation.params, "jaxpr": closed})


def with_kernels(equation: core.JaxprEqn) -> core.JaxprEqn:
    """An `Edit` that fuses a marked call, if a single kernel can hold all of it."""
    if not (mark := _mark_of(equation)):
        return equation
    closed, has_sums = equation.params["jaxpr"], mark == _LOOP and is_on("running-sums")
    evaluate: Any = running_sums.evaluate if has_sums else jax.core.eval_jaxpr
    # XLA computes every input of a kernel, even one that the kernel has no use for.
    jaxpr, is_used = without_dead_code(closed)

    def call(*args: Array) -> list[Array]:
        inputs = itertools.compress([*closed.consts, *args], is_used)
        return _as_one_kernel(lambda values: evaluate(jaxpr, (), *values), list(inputs))

    return as_call(equation, jax.jit(call))


def _can_fuse(jaxpr: core.Jaxpr, is_loop: bool) -> bool:
    names, largest = set(), _LARGEST_IN_LOOP if is_loop else _LARGEST_SMALL
    for equation in equations(jaxpr):
        names.add(name := name_of(equation.primitive))
        sizes = [getattr(each.aval, "size", 0) for each in (*equation.invars, *equation.outvars)]
        if max(sizes, default=0) > largest:
            return False
        is_product = (
            name == "dot_general"
            and min(getattr(each.aval, "ndim", 0) for each in equation.invars) > 1
        )
        if is_product and sizes[0] * sizes[1] * sizes[2] > _LARGEST_PRODUCT**2:
            return False
    return names <= FUSABLE and ("scan" in names or not is_loop)


def _as_one_kernel(run: Callable[[list[Any]], list[Array]], inputs: list[Any]) -> list[Array]:
    inputs = [jnp.asarray(each) for each in inputs]

    # On JAX 0.10, XLA aborts the process if a kernel has an input that it does not read. So an
    # extra output reads them all, the barrier keeps constants from being folded in, and empty ones
    # are left out. That output is dropped only from 0.12.2, where the tests pass without it.
    def kernel(filled: list[Array]) -> tuple[list[Array], Any]:
        rest = iter(filled)
        values = [next(rest) if each.size else jnp.zeros(each.shape, each.dtype) for each in inputs]
        return run(values), sum(map(_one_number, filled)) if _MUST_READ_ALL else ()

    found = jax.jit(kernel)(lax.optimization_barrier([each for each in inputs if each.size]))
    # Tagging an output tags the call that made it.
    tagged = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(tagged)[0]


def _one_number(array: Array) -> Array:
    numbers = jax.random.key_data(array) if is_key(array) else array
    return numbers[(0,) * numbers.ndim].real.astype(jnp.float32)


def _fused_while(
    continues: Callable[[T], Any],
    measure: Callable[[T], Any],
    advance: Callable[[T, Any], T],
    first: T,
) -> T:
    """A loop that fuses `advance`, so that XLA has few kernels."""
    fused = single_kernel(advance)
    return lax.while_loop(continues, lambda state: fused(state, measure(state)), first)


def _packed_while(
    continues: Callable[[T], Any],
    measure: Callable[[T], Any],
    advance: Callable[[T, Any], T],
    first: T,
) -> T:
    """Run `_fused_while` with the state packed into a few vectors, so XLA copies few arrays."""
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

    return unpack(
        _fused_while(
            lambda packs: continues(unpack(packs)),
            lambda packs: measure(unpack(packs)),
            lambda packs, measured: pack(advance(unpack(packs), measured)),
            pack(first),
        )
    )
