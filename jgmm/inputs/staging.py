"""Trace a Python function into a pytree that compiled programs take as an argument.

The traced program is the static part and compares by content, so an equal function never compiles
twice. Arrays that the function captured are the leaves, so they can change without recompiling.
"""

import functools
import itertools
import pickle
import random
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from jgmm.errors import UsageError
from jgmm.inputs import jaxprs
from jgmm.inputs.snapshot import ByValue, reaches_generator, snapshot
from jgmm.numerics.compilation import Tuning, tuned
from jgmm.numerics.equations import equations
from jgmm.numerics.pytrees import is_traced, pytree, static

_MOST_CACHED = 256
_cache: OrderedDict[Hashable, "Staged"] = OrderedDict()
_lock = threading.Lock()
# JAX keeps its own traces of loop bodies and jitted helpers, which go stale in the same way. This
# context is part of the key of those caches, so a new value gets past them.
_trace_context = jax.make_user_context(0)
_trace_numbers = itertools.count(1)


class Program(ByValue):
    """A jaxpr that takes the constants, then those leaves of the arguments marked in `reads`."""

    def __init__(self, jaxpr: Any, reads: tuple[bool, ...], tree: Any, hidden: Hashable) -> None:
        self.jaxpr, self.reads, self.tree, self.hidden = jaxpr, reads, tree, hidden
        self._key = (jaxprs.signature(jaxpr), reads, tree, hidden)
        self._hash = hash(self._key)
        self._answers: dict[Any, Any] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def ask(self, question: Callable[..., Any], *details: Hashable) -> Any:
        """`question(self, *details)`, worked out once."""
        if (question, details) not in self._answers:
            self._answers[question, details] = question(self, *details)
        return self._answers[question, details]

    @functools.cached_property
    def output(self) -> Any:
        """The result's structure, with abstract values for leaves."""
        return self.tree.unflatten([each.aval for each in self.jaxpr.outvars])

    @functools.cached_property
    def primitives(self) -> set[str]:
        return jaxprs.primitives(self.jaxpr)

    @functools.cached_property
    def size(self) -> int:
        return 1 + sum(1 for _ in equations(self.jaxpr))

    @functools.cached_property
    def largest_array(self) -> int:
        return jaxprs.largest_array(self.jaxpr)

    @functools.cached_property
    def uses_float32(self) -> bool:
        return jaxprs.uses_float32(self.jaxpr)

    @functools.cached_property
    def parameters(self) -> list[Any]:
        """The variable of the first argument, by convention the parameters, if it is read."""
        first = len(self.jaxpr.invars) - sum(self.reads)
        return self.jaxpr.invars[first : first + self.reads[0]]

    @functools.cached_property
    def may_jump(self) -> bool:
        return jaxprs.may_jump(self.jaxpr, self.parameters)

    @property
    def reverse_only(self) -> bool:
        return "custom_vjp_call" in self.primitives


@functools.lru_cache(maxsize=_MOST_CACHED)
def _intern(program: Program) -> Program:
    """The first of equal programs, so that later comparisons are by identity."""
    return program


@pytree
class Staged:
    program: Program = static()
    constants: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        leaves = itertools.compress(jax.tree.leaves(args), self.program.reads)
        run = functools.partial(jax.core.eval_jaxpr, self.program.jaxpr, ())
        if self.program.reverse_only:
            run = _with_forward_mode(run)
        return self.program.tree.unflatten(run(*self.constants, *leaves))

    @property
    def output(self) -> Any:
        return self.program.output

    def without_inputs(self, unread: tuple[int, ...]) -> "Staged":
        """The same function, to be called without these leaves of its arguments."""
        return Staged(program=self.program.ask(_shorten, unread), constants=self.constants)


def _shorten(program: Program, unread: tuple[int, ...]) -> Program:
    reads = tuple(read for index, read in enumerate(program.reads) if index not in unread)
    return _intern(Program(program.jaxpr, reads, program.tree, program.hidden))


def stage(function: Callable[..., Any], *args: Any, tuning: Tuning = Tuning.NONE) -> Staged:
    """Trace `function` at the shapes of `args`, unless nothing that it reads has changed.

    Only a program that is never differentiated, and is compiled by jgmm, can have a `tuning`.
    """
    tree: Any
    leaves, tree = jax.tree.flatten(args)
    shapes = tuple(map(_shape_of, leaves))
    call = (tree, shapes, jax.enable_x64.value, tuning)
    with _lock:
        if (key := (snapshot(function), call)) in _cache:
            _cache.move_to_end(key)
            return _cache[key]
    specimens = tree.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
    before = _global_random_states()
    closed, output = _trace(function, specimens, tuning)
    state = snapshot(function)  # taken again, since tracing may have changed it
    if before != _global_random_states() or (state is None and reaches_generator(function)):
        _require_repeatable(closed, _trace(function, specimens, tuning)[0])
    staged = _close(closed, specimens, jax.tree.structure(output), state)
    if state is not None and not is_traced(staged.constants):
        with _lock:
            _cache[state, call] = staged
            if len(_cache) > _MOST_CACHED:
                _cache.popitem(last=False)
    return staged


def _trace(function: Callable[..., Any], specimens: Any, tuning: Tuning) -> tuple[Any, Any]:
    with (
        _trace_context(next(_trace_numbers)),
        tuned(tuning),
        jax.default_matmul_precision("highest"),
    ):
        return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*specimens)


def _global_random_states() -> Hashable:
    return pickle.dumps(np.random.get_state(legacy=False)), random.getstate()


def _require_repeatable(first: core.ClosedJaxpr, second: core.ClosedJaxpr) -> None:
    if jaxprs.closed_signature(first) != jaxprs.closed_signature(second):
        raise UsageError(
            "Your function draws random numbers with NumPy, SciPy or Python. It runs only once, so "
            "every draw and replication would get the same ones. Take them from the shocks, or "
            "from jax.random and the key; pass numbers that are meant to stay fixed through args."
        )


def _shape_of(leaf: Any) -> tuple[tuple[int, ...], Any]:
    if isinstance(leaf, jax.ShapeDtypeStruct | jax.core.ShapedArray):
        return leaf.shape, leaf.dtype
    abstract = jax.typeof(leaf)
    return abstract.shape, abstract.dtype


def _close(closed: core.ClosedJaxpr, specimens: Any, tree: Any, state: Hashable) -> Staged:
    def with_constants(constants: Sequence[Any], args: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(args))

    jaxpr = jax.make_jaxpr(with_constants)(closed.consts, specimens).jaxpr
    jaxpr, used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    count = len(closed.consts)
    hidden = (state or object()) if jaxprs.hides_python(jaxpr) else None
    constants = tuple(
        each if isinstance(each, jax.Array) else np.array(each)
        for each in itertools.compress(closed.consts, used)
    )
    program = _intern(Program(jaxpr, tuple(used[count:]), tree, hidden))
    return Staged(program=program, constants=constants)


def _with_forward_mode(function: Callable[..., Any]) -> Any:
    """Give a forward-mode rule to a function that has only a reverse-mode one."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> Any:
        moving = [
            index
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        ]
        jacobians = jax.jacrev(function, argnums=moving)(*primals)
        changes = [
            sum(
                jnp.tensordot(block, tangents[index], axes=jnp.ndim(primals[index]))
                for block, index in zip(blocks, moving, strict=True)
            )
            for blocks in jacobians
        ]
        return function(*primals), changes

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
