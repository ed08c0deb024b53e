"""Evaluate a jaxpr as it stands, one equation at a time, without compiling it.

Compiling a second copy of each program would take longer than all that tuning saves. So NumPy
computes the common primitives, and JAX computes any other on its own, with no options.
"""

import functools
import inspect
import math
import operator
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jgmm.execution.checking.primitives import MAKERS, RULES, joined, key_words
from jgmm.execution.pytrees import is_key
from jgmm.execution.tracing.equations import bind, counts_of_scan, has_only, name_of

Values = list[np.ndarray]
Function = Callable[..., Any]  # from an equation's or a jaxpr's inputs to its outputs

_NUDGE = 8  # units in the last place, which is more than XLA's functions and NumPy's differ by
_SAMPLED_TURNS = 32  # of a loop, after which the time for all of them is foreseen
# Their results are copies of their inputs, or whole numbers, and so have no rounding of their own.
_EXACT = frozenset(
    """abs bitcast_convert_type broadcast_in_dim ceil clamp concatenate copy cummax cummin
    dynamic_slice dynamic_update_slice floor gather iota max min neg nextafter optimization_barrier
    pad reduce_max reduce_min reshape rev round scatter select_n sign slice sort split squeeze stack
    stop_gradient tile transpose unstack""".split()
)
_SPLITTING = ("random_bits", "random_gamma", "random_split")
_BODIES = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}


class OutOfReach(Exception):
    """The program would take too long in this way, or holds values that NumPy cannot."""


def on_host(value: Any) -> np.ndarray:
    """A JAX array or a number as the reference holds it."""
    if is_key(value):
        return joined(*np.moveaxis(np.asarray(jax.random.key_data(value))[..., :2], -1, 0))
    return np.asarray(value)


def nudged(value: np.ndarray, seed: int, units: int = _NUDGE) -> np.ndarray:
    """As other rounding might have left these numbers. Equal numbers stay equal.

    A number whose last bits are all zero is taken to be exact, as a count or a half is.
    """
    if value.dtype not in (np.float32, np.float64):
        return value
    bits = np.asarray(value).view(f"i{value.dtype.itemsize}")
    mixed = bits.astype(np.int64) * (0x5851F42D4C957F2D * (2 * seed + 1) % 2**63)
    steps = np.where(bits & 0xFF, (mixed >> 63 | 1) * units, 0).astype(bits.dtype)
    return np.where(np.isfinite(value), np.asarray(bits + steps).view(value.dtype), value)


def evaluate(
    closed: core.ClosedJaxpr, inputs: Sequence[Any], seconds: float, seed: int = 0
) -> Values:
    """The outputs of a jaxpr, within so many `seconds`.

    With a `seed`, every rounded result is nudged up or down. The change in the outputs then shows
    how far rounding can move them, whether through cancellation, a step or a chaotic path.
    """
    with np.errstate(all="ignore"), jax.core.eval_context():
        function = _Reference(time.thread_time() + seconds, seed).of_jaxpr(closed)
        pairs = zip(closed.jaxpr.invars, inputs, strict=True)
        return list(map(np.asarray, function(*(_typed(x.aval, value) for x, value in pairs))))


def _dtype(kind: object) -> np.dtype:
    if isinstance(dtype := getattr(kind, "dtype", None), np.dtype):
        return dtype
    if str(dtype) != "key<fry>":
        raise OutOfReach
    return np.dtype(np.uint64)


def _typed(kind: object, value: object) -> np.ndarray:
    return on_host(value).astype(_dtype(kind), copy=False)[()]


@functools.cache
def _keywords(rule: Function) -> tuple[str, ...]:
    if isinstance(rule, np.ufunc) or rule is np.linalg.cholesky:
        return ()
    found = inspect.signature(rule).parameters.values()
    return tuple(each.name for each in found if each.kind is each.KEYWORD_ONLY)


def _as_key(value: np.ndarray) -> jax.Array:
    return jax.random.wrap_key_data(jax.numpy.asarray(key_words(value)), impl="threefry2x32")


def _by_jax(equation: core.JaxprEqn, *values: np.ndarray) -> np.ndarray | Values:
    inputs = [
        _as_key(value) if is_key(x.aval) else value
        for x, value in zip(equation.invars, values, strict=True)
    ]
    found = list(map(on_host, bind(equation, inputs)))
    return found if equation.primitive.multiple_results else found[0]


def _rule_for(equation: core.JaxprEqn, name: str) -> Function:
    """NumPy's, where it understands the equation and its values. Otherwise JAX computes it."""
    rule, options = RULES.get(name) or MAKERS.get(name), equation.params
    with equation.ctx.manager:  # without this setting, JAX numbers random bits in another way
        is_usual = jax.threefry_partitionable.value or name not in _SPLITTING
    if rule is None or not is_usual or not has_only(equation, *_keywords(rule)):
        return functools.partial(_by_jax, equation)
    if isinstance(rule, np.ufunc):
        return rule
    given = {key: options[key] for key in _keywords(rule) if key in options}
    if name in MAKERS:
        return rule(getattr(equation.invars[0].aval, "shape", ()), **given)

    def apply(*values: np.ndarray) -> Any:
        try:
            found = rule(*values, **given)
        except (NotImplementedError, np.linalg.LinAlgError):
            return _by_jax(equation, *values)
        # A later release of JAX may give a primitive several results, as 0.12 did to random_bits.
        is_single = equation.primitive.multiple_results and not isinstance(found, list | tuple)
        return [found] if is_single else found

    return apply


def _fetching(places: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """The quickest function that takes the entries at these places from a list."""
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class _Reference:
    """It turns a jaxpr into a Python function once, so that the turns of a loop cost little."""

    def __init__(self, deadline: float, seed: int) -> None:
        self._deadline, self._seed = deadline, seed
        self._functions: dict[int, Function] = {}

    def of_jaxpr(self, closed: core.Jaxpr | core.ClosedJaxpr) -> Function:
        """A jaxpr is read when it first runs, since many branches never do."""

        def function(*inputs: np.ndarray) -> Values:
            if id(closed) not in self._functions:
                self._functions[id(closed)] = self._read(closed)
            return self._functions[id(closed)](*inputs)

        return function

    def _read(self, closed: core.Jaxpr | core.ClosedJaxpr) -> Function:
        jaxpr, places, first = getattr(closed, "jaxpr", closed), dict[Any, int](), list[Any]()

        def place(atom: Any) -> int:
            is_literal = isinstance(atom, core.Literal)
            if is_literal or atom not in places:
                places[id(atom) if is_literal else atom] = len(first)
                first.append(_typed(atom.aval, atom.val) if is_literal else None)
            return places[id(atom) if is_literal else atom]

        count = len(list(map(place, jaxpr.invars)))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            first[place(variable)] = _typed(variable.aval, value)
        steps = [
            (
                self._of_equation(each),
                _fetching(list(map(place, each.invars))),
                [(place(x), _dtype(x.aval)) for x in each.outvars],
                each.primitive.multiple_results,
            )
            for each in jaxpr.eqns
        ]
        outputs = _fetching(list(map(place, jaxpr.outvars)))

        def function(*inputs: np.ndarray) -> Values:
            known = [*inputs, *first[count:]]
            for apply, fetch, targets, has_many in steps:
                found = apply(*fetch(known))
                if has_many:
                    for (at, dtype), x in zip(targets, found, strict=True):
                        known[at] = x.astype(dtype, copy=False)
                else:  # the usual case, which is kept apart because a long loop feels each step
                    at, dtype = targets[0]
                    known[at] = found if found.dtype is dtype else found.astype(dtype, copy=False)
            return list(outputs(known))

        return function

    def _of_equation(self, equation: core.JaxprEqn) -> Function:
        name, options = name_of(equation.primitive), equation.params
        if name in _BODIES:
            return self.of_jaxpr(options[_BODIES[name]])
        if name == "custom_linear_solve":
            lengths, solve = options["const_lengths"], self.of_jaxpr(options["jaxprs"].solve)
            at = lengths.matvec + lengths.vecmat
            return lambda *x: solve(*x[at : at + lengths.solve], *x[sum(lengths) :])
        if name == "cond":
            branches = list(map(self.of_jaxpr, options["branches"]))
            return lambda which, *x: branches[min(max(which, 0), len(branches) - 1)](*x)
        if name == "platform_index":  # every branch computes the same, and the last is the default
            return lambda: np.int32(len(options["platforms"]) - 1)
        if name == "while":
            return self._of_while(options)
        if counts := counts_of_scan(equation):
            return self._of_scan(equation, *counts)
        rule = _rule_for(equation, name)
        if not self._seed or name in _EXACT:
            return rule
        units = _NUDGE * round(math.sqrt(_terms(equation, name)))
        return lambda *x: jax.tree.map(lambda y: nudged(y, self._seed, units), rule(*x))

    def _require_time(self, needed: float = 0) -> None:
        if time.thread_time() + needed > self._deadline:
            raise OutOfReach

    def _of_while(self, options: dict[str, Any]) -> Function:
        continues, advance = (self.of_jaxpr(options[f"{x}_jaxpr"]) for x in ("cond", "body"))
        first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

        def loop(*values: np.ndarray) -> Values:
            state = list(values[second:])
            while (goes_on := continues(*values[:first], *state)[0]).any():
                self._require_time()
                following = advance(*values[first:second], *state)
                if goes_on.ndim:  # under vmap, a member that has ended keeps its state
                    pairs = zip(following, state, strict=True)
                    following = [np.where(goes_on.T, new.T, old.T).T for new, old in pairs]
                state = following
            return state

        return loop

    def _of_scan(self, equation: core.JaxprEqn, fixed: int, carried: int) -> Function:
        options, kinds = equation.params, [each.aval for each in equation.outvars[carried:]]
        advance, length = self.of_jaxpr(options["jaxpr"]), options["length"]

        def loop(*values: np.ndarray) -> Values:
            constants, state = values[:fixed], list(values[fixed : fixed + carried])
            sequences, began = values[fixed + carried :], time.thread_time()
            paths = [np.empty(getattr(each, "shape", ()), _dtype(each)) for each in kinds]
            for done, at in enumerate(range(length)[:: -1 if options["reverse"] else 1]):
                if done == 1:  # the first turn also read the jaxpr
                    began = time.thread_time()
                elif done == _SAMPLED_TURNS or 1 < done < _SAMPLED_TURNS >= length:
                    self._require_time((time.thread_time() - began) * (length - done) / (done - 1))
                found = advance(*constants, *state, *[each[at] for each in sequences])
                state = found[:carried]
                for path, entry in zip(paths, found[carried:], strict=True):
                    path[at] = entry
            return [*state, *paths]

        return loop


def _terms(equation: Any, name: str) -> int:
    """How many numbers an equation adds up for one result. Each addition is rounded."""
    options = equation.params
    if name == "dot_general":
        axes = options["dimension_numbers"][0][0]
    else:
        axes = options.get("axes", [options["axis"]] if name.startswith("cum") else ())
    return max(math.prod(equation.invars[0].aval.shape[axis] for axis in axes), 1)
