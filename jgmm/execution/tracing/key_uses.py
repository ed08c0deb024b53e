"""Follow random keys through a trace, to see whether one is drawn from twice.

Each key gets a name from the way it was derived, so equal names mean equal keys. What this module
does not know gets a name of its own, and is then never taken for a key that was used before.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jax.extend import core

from jgmm.errors import on_trial
from jgmm.execution.jax_private import SAMPLERS_FOLDER
from jgmm.execution.tracing.analyses import dependents
from jgmm.execution.tracing.equations import equations, name_of
from jgmm.execution.tracing.program import Program
from jgmm.execution.tracing.staging import Staged

_DRAWS = frozenset({"random_bits", "random_gamma"})
_SAME_KEY = frozenset("copy random_unwrap random_wrap reshape squeeze".split())
_CALLS = frozenset("closed_call custom_jvp_call custom_vjp_call jit remat2".split())
_ENTRYWISE = _SAME_KEY | frozenset(
    """abs add and bitcast_convert_type broadcast_in_dim convert_element_type div erf_inv exp ge gt
    jit le log log1p logistic lt max min mul neg nextafter or random_bits random_fold_in
    random_split rem select_n shift_right_logical slice sqrt sub tan unstack""".split()
)


def _draws(equation: core.JaxprEqn) -> bool:
    inner = (x for each in core.jaxprs_in_params(equation.params) for x in equations(each))
    return any(name_of(each.primitive) in _DRAWS for each in itertools.chain([equation], inner))


def _may_be_key(variable: core.Var | core.Literal) -> bool:
    dtype = getattr(variable.aval, "dtype", bool)
    return dtype == np.uint32 or jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def _rank(variable: core.Var | core.Literal) -> int:
    return int(getattr(variable.aval, "ndim", 0))


class _Walk:
    """Names are small integers, so that a long chain of keys stays quick to compare."""

    def __init__(self) -> None:
        self._names: dict[Hashable, int] = {}
        self._parents: dict[int, int] = {}  # of each array of keys that a split has made
        self._batches: dict[int, int] = {}  # the array that each single key belongs to
        self._used = set[int]()
        self._partly_used = set[int]()
        self.is_reused = False

    def named(self, *parts: Hashable) -> int:
        """Without parts, the name is a new one."""
        return self._names.setdefault(parts or object(), len(self._names))

    def _split(self, key: int) -> int:
        self._parents[name := self.named("split", key)] = key
        return name

    def _entry(self, array: int, index: int) -> int:
        """`split(key)[i]` is `fold_in(key, i)`, whatever the length of the split."""
        self._batches[name := self.named("entry", array, index)] = array
        return name

    def _use(self, key: int) -> None:
        batch = self._batches.get(key)
        self.is_reused |= key in self._used or key in self._partly_used or batch in self._used
        self._used.add(key)
        self._partly_used.update([] if batch is None else [batch])

    def through(self, jaxpr: core.Jaxpr, inputs: Sequence[int]) -> list[int]:
        names = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: core.Var | core.Literal) -> int:
            if isinstance(atom, core.Literal):
                return self.named("literal", np.asarray(atom.val).tobytes())
            return names[atom] if atom in names else names.setdefault(atom, self.named())

        for equation in jaxpr.eqns:
            found = self._outputs(equation, list(map(read, equation.invars)))
            names.update(zip(equation.outvars, found, strict=False))
        return list(map(read, jaxpr.outvars))

    def _outputs(self, equation: core.JaxprEqn, inputs: list[int]) -> list[int]:
        """Those that it leaves out are unknown."""
        name, inner = name_of(equation.primitive), list(core.jaxprs_in_params(equation.params))
        is_sampler = name == "jit" and SAMPLERS_FOLDER in (inner[0].debug_info.func_src_info or "")
        if (name in _DRAWS or is_sampler) and _draws(equation):
            # One of JAX's samplers counts once: some draw twice, and keep one of the two results.
            self._use(inputs[0])
            return []
        if not inner:
            return self._derived(equation, inputs) if name else []
        if not (_draws(equation) or any(map(_may_be_key, equation.outvars))):
            return []
        if name in _CALLS and len(inner[0].invars) == len(inputs):
            return self.through(inner[0], inputs)
        if name == "cond":
            self._either(inner, inputs[1:])
        if name == "while":
            body = equation.params["body_jaxpr"].jaxpr
            return self._looped(body, inputs[-len(body.invars) :], len(body.outvars), 0, 2)
        if name == "scan":
            sides = (equation.outvars, inner[0].outvars), (equation.invars, inner[0].invars)
            paths, scanned = (
                sum(_rank(a) > _rank(b) for a, b in zip(*each, strict=True)) for each in sides
            )
            carried, passes = len(equation.outvars) - paths, min(equation.params["length"], 2)
            return self._looped(inner[0], inputs, carried, scanned, passes)
        return []

    def _either(self, branches: list[core.Jaxpr], inputs: list[int]) -> None:
        before, after = (self._used, self._partly_used), (set[int](), set[int]())
        for branch in branches:
            self._used, self._partly_used = map(set, before)
            self.through(branch, inputs)
            after = after[0] | self._used, after[1] | self._partly_used
        self._used, self._partly_used = after

    def _looped(
        self, body: core.Jaxpr, inputs: list[int], carried: int, scanned: int, passes: int
    ) -> list[int]:
        """Two passes show whether a loop draws from the same key in each."""
        end = len(inputs) - scanned
        fixed, first = inputs[: end - carried], inputs[end - carried : end]
        carry = first
        for index in range(passes):
            entries = [self._entry(each, index) for each in inputs[end:]]
            carry = self.through(body, [*fixed, *carry, *entries])[:carried]
        return [a if a == b else self.named() for a, b in zip(first, carry, strict=True)]

    def _derived(self, equation: core.JaxprEqn, inputs: list[int]) -> list[int]:
        name, params, outputs = equation.primitive.name, equation.params, equation.outvars
        if not inputs or jax.dtypes.issubdtype(getattr(outputs[0].aval, "dtype", bool), np.inexact):
            return []
        first, last = equation.invars[0], equation.invars[-1]
        if name in _SAME_KEY:
            return inputs[:1]
        if name == "random_split" and _rank(outputs[0]) == 1:
            return [self._split(inputs[0])]
        if name == "random_fold_in" and isinstance(last, core.Literal) and not _rank(first):
            # It may lie beyond any split's end, so it is not a part of that array.
            return [self.named("entry", self._split(inputs[0]), int(last.val))]
        if inputs[0] in self._parents:
            shapes = [getattr(each.aval, "shape", ()) for each in (first, outputs[0])]
            if name == "slice" and shapes[1] == (1, *shapes[0][1:]):
                return [self._entry(inputs[0], params["start_indices"][0])]
            if name == "unstack" and params["axis"] == 0:
                return [self._entry(inputs[0], index) for index in range(len(outputs))]
        return [self.named(name, repr(params), *inputs, index) for index in range(len(outputs))]


def _reuses(program: Program, earlier: Program | None) -> bool:
    walk = _Walk()

    def through(each: Program, given: list[int]) -> list[int]:
        leaves = [walk.named() for _ in each.reads]
        leaves[each.first : each.first + len(given)] = given
        read = list(itertools.compress(leaves, each.reads))
        constants = [walk.named() for _ in range(len(each.jaxpr.invars) - len(read))]
        return walk.through(each.jaxpr, [*constants, *read])

    through(program, through(earlier, []) if earlier else [])
    return walk.is_reused


def reuses_a_key(function: Staged, earlier: Staged | None = None) -> bool:
    """The output of an `earlier` function, if there is one, is this one's second argument."""
    if all(_DRAWS.isdisjoint(each.program.primitives) for each in (function, earlier) if each):
        return False
    return bool(function.program.ask(_reuses, earlier and earlier.program))


def draws_from_a_fixed_key(function: Staged) -> bool:
    """Whether some draw does not depend on the function's first argument."""
    jaxpr = function.program.jaxpr
    reached = dependents(jaxpr, function.program.parameters)
    return any(reached.isdisjoint(each.outvars) and _draws(each) for each in jaxpr.eqns)


def draws_entry_by_entry(function: Staged) -> bool:
    """Whether each number is made from its own random bits alone, and all in the same way."""
    return function.program.primitives <= _ENTRYWISE and not any(map(np.ndim, function.constants))


def reuses_a_key_as_it_runs(run: Callable[[], object]) -> bool:
    """Apply JAX's own check of reused keys to code that cannot be traced.

    The study makes the same call without the check, so any other error is met and reported there.
    """
    with on_trial("dgp under JAX's check of keys"), jax.debug_key_reuse(True):
        try:
            run()
        except Exception as error:
            if any(isinstance(x, jax.errors.KeyReuseError) for x in (error, error.__cause__)):
                return True
            raise
    return False
