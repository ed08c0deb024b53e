"""A digest of all that a trace computes, derivative rules included. It is alike in every process.

A trace that holds something unknown gets a fingerprint that is not complete, and proves nothing.
"""

import dataclasses
import enum
import functools
import hashlib
import re
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jgmm.errors import on_trial
from jgmm.execution.jax_private import name_of_rule
from jgmm.execution.pytrees import is_key, is_traced
from jgmm.execution.tracing.copies import own_copy
from jgmm.execution.tracing.equations import name_of

UNKNOWN = "<unknown>"
_ADDRESS = re.compile(r" at 0x\w+")
_DEEPEST_RULE = 4  # rules within rules may never end, so deeper ones count as unknown; a judgement
_KEPT_TEXTS = 1024  # of array types, which a trace repeats; a judgement
_SIMPLE = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum)
# JAX's classes whose text is all of their meaning.
_SPELLED_OUT = frozenset(
    """AbstractMesh FTTuple KeyTy Mesh NamedSharding P PartitionSpec PyTreeDef ShapedArray
    UnspecifiedValue""".split()
)


class Fingerprint(NamedTuple):
    digest: str
    is_complete: bool
    equations: int = 0
    array_bytes: int = 0  # of the arrays that are written into the trace
    # The digest knows jgmm's own programs within the trace by their arguments' reprs, which hide an
    # edit to a class of the user's. These are their full descriptions, or UNKNOWN for each without.
    nested: tuple[str, ...] = ()

    @classmethod
    def of_text(cls, text: str) -> "Fingerprint":
        """An object that prints its address has not said what it holds."""
        text = _ADDRESS.sub(UNKNOWN, text)
        return cls(hashlib.sha256(text.encode()).hexdigest(), UNKNOWN not in text)

    def __repr__(self) -> str:
        return self.digest + UNKNOWN * (not self.is_complete)


# jgmm's own programs are long, and are known by what they were traced from.
own_programs: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def of_arrays(tree: object) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if is_traced(leaf):
            digest.update(str(jax.typeof(leaf)).encode())
            continue
        if is_key(leaf):
            with jax.core.eval_context():  # or an enclosing trace would make it abstract
                leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        digest.update(f"{array.shape}{array.dtype}{list(getattr(leaf, 'columns', ()))}".encode())
        digest.update(
            repr(array.tolist()).encode()
            if array.dtype.hasobject
            else array.ravel().view(np.uint8).data
        )
    return digest.hexdigest()


def seal(closed: core.ClosedJaxpr) -> Fingerprint:
    """Cut a new trace loose from the user's state, and take its fingerprint.

    The user's derivative rules are traced now, and arrays within calls and rules are copied. The
    trace's own constants are left to the caller, and inputs that it never reads do not count.
    """
    walk = _Walk()
    try:
        found = Fingerprint.of_text(walk.jaxpr(closed.jaxpr, lists_unread=False))
    except (AttributeError, TypeError):  # a release of JAX whose traces are built otherwise
        found = Fingerprint.of_text(UNKNOWN)
    return Fingerprint(*found[:2], walk.equations, walk.array_bytes, tuple(walk.nested))


_text_of = functools.lru_cache(maxsize=_KEPT_TEXTS)(repr)


class _Walk:
    def __init__(self) -> None:
        self.equations = self.array_bytes = 0
        self.open_rules: list[str] = []  # those being read, without the rules within them
        self.reads_rules = True
        self.nested: list[str] = []

    def jaxpr(self, jaxpr: Any, lists_unread: bool = True) -> str:
        numbers: dict[Any, int] = {}

        def atom(each: core.Var | core.Literal) -> str:
            if isinstance(each, core.Literal):
                each.val = self.owned(each.val)
                return f"{np.asarray(each.val).tolist()!r}:{_text_of(each.aval)}"
            if each in numbers:
                return f"#{numbers[each]}"
            numbers[each] = len(numbers)
            return _text_of(each.aval)

        lines = [
            f"{self.operation(each)}{[*map(atom, each.invars)]}{[*map(atom, each.outvars)]}"
            for each in jaxpr.eqns
        ]
        outputs, inputs = [*map(atom, jaxpr.outvars)], [*jaxpr.constvars, *jaxpr.invars]
        return f"{{{lines}{outputs}{[atom(v) for v in inputs if lists_unread or v in numbers]}}}"

    def operation(self, equation: core.JaxprEqn) -> str:
        self.equations += 1
        name, options = name_of(equation.primitive) or UNKNOWN, dict(equation.params)
        if name == "jit":
            options.pop("name", None)
        if name == "custom_jvp_call" and options.get("symbolic_zeros") is False:
            options["jvp_jaxpr_fun"] = name_of_rule(equation) or self.rule(equation)
        return f"{name}{_text_of(equation.ctx)}{self.value(options)}"

    def rule(self, equation: core.JaxprEqn) -> str:
        """A rule usually calls its own function. Reading ends where it comes round to itself."""
        if not self.reads_rules:
            return ""
        jaxpr = None
        with on_trial("a derivative rule"):  # JAX keeps this trace for every later derivative
            inputs = len(equation.invars) - equation.params["num_consts"]
            rule, constants, _ = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * inputs)
            constants[:] = map(self.owned, constants)
            jaxpr = rule
        if jaxpr is None:  # JAX keeps no failed trace, so a fit that uses the rule raises this
            return UNKNOWN
        self.reads_rules = False
        outline = self.jaxpr(jaxpr) + self.value(constants)
        self.reads_rules = True
        if outline in self.open_rules:
            return f"rule {self.open_rules.index(outline)}"
        if len(self.open_rules) == _DEEPEST_RULE:
            return UNKNOWN
        self.open_rules.append(outline)
        text = self.jaxpr(jaxpr) + self.value(constants)
        self.open_rules.pop()
        return repr(Fingerprint.of_text(text))

    def owned(self, value: object) -> object:
        if isinstance(value, np.ndarray):
            return value.copy()  # of JAX's own subclass, which knows whether its type is weak
        is_shared = isinstance(value, jax.Array) and not value.weak_type
        return own_copy(value).values if is_shared else value

    def value(self, value: Any) -> str:
        kind = type(value)
        if isinstance(value, _SIMPLE):
            return repr(value)
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            if value in own_programs:
                self.nested += own_programs[value].nested
                return repr(own_programs[value])
            constants = getattr(value, "consts", [])
            constants[:] = map(self.owned, constants)
            text = self.jaxpr(getattr(value, "jaxpr", value)) + self.value(constants)
            return repr(Fingerprint.of_text(text))
        if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
            self.array_bytes += value.nbytes
            return of_arrays(value)
        if kind is dict:
            return str({name: self.value(each) for name, each in value.items()})
        if kind in (tuple, list):
            return str([*map(self.value, value)])
        if not kind.__module__.startswith(("jax.", "jaxlib.")):
            return UNKNOWN
        if kind.__name__ in _SPELLED_OUT:
            return repr(value)
        if kind.__name__ == "PRNGImpl":
            return value.name if value.seed.__module__.startswith("jax.") else UNKNOWN
        return kind.__name__ + self.fields(value)

    def fields(self, value: Any) -> str:
        if isinstance(value, tuple):
            return self.value(tuple(value))
        if any(base.__name__ == "HiPrim" for base in type(value).__mro__):
            return self.value(getattr(value, "params", UNKNOWN))
        if not dataclasses.is_dataclass(value):
            return UNKNOWN
        return self.value([getattr(value, each.name) for each in dataclasses.fields(value)])
