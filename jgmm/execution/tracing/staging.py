"""Trace a Python function into a pytree that compiled programs take as an argument.

Python can read anything, so a function is traced at every use. The trace is the static part, and
equals another only by a complete fingerprint. Arrays that it captured are copied, and are leaves.
"""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.interpreters import partial_eval

from jgmm.errors import ProcessError, UsageError, other_results
from jgmm.execution import cache
from jgmm.execution.compilation import UNOPTIMISED_NUMBERS, evaluation
from jgmm.execution.debugging import own_settings
from jgmm.execution.derivatives import Point, moves
from jgmm.execution.programs.plain import not_yet_run
from jgmm.execution.pytrees import pytree, specimen, static
from jgmm.execution.rewrites.fusion import tracing_for
from jgmm.execution.rewrites.options import Effort, Tuning
from jgmm.execution.state import is_tracing
from jgmm.execution.tracing import analyses, fingerprints
from jgmm.execution.tracing.copies import own_copy
from jgmm.execution.tracing.differentiating import NO_RULE, traced_derivative
from jgmm.execution.tracing.equations import equations, name_of
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.execution.tracing.freshness import afresh, trace_number
from jgmm.execution.tracing.holding import with_only_free
from jgmm.execution.tracing.lags import may_lag
from jgmm.execution.tracing.recipes import Remade, note

_MOST_DEAD_BYTES = 2**24  # of JAX's unused traces, before they are cleared; a judgement
_GRACE = 8  # times as many, while clearing would make some program compile twice
_DEAD_BYTES_PER_EQUATION = 2**12  # an estimate
_dead_bytes = 0
_checks = contextvars.ContextVar[list[Callable[[], None]] | None]("checks", default=None)


class Program(Remade):
    """A jaxpr that takes the constants, then those leaves of the arguments marked in `reads`."""

    def __init__(
        self, jaxpr: Any, reads: tuple[bool, ...], first: int, tree: Any, mark: Fingerprint
    ) -> None:
        """The `first` leaves are those of the first argument, by convention the parameters."""
        self.jaxpr, self.reads, self.first = jaxpr, reads, first
        self.tree, self.fingerprint = tree, mark
        self._key = (mark.digest if mark.is_complete else object(), reads, first, tree)
        self._answers: dict[Any, Any] = {}
        self.uses = itertools.count()
        self.repeated_constants: str | None = None  # the digest of those that two traces agreed on

    def __hash__(self) -> int:
        return hash(self._key[:2])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __repr__(self) -> str:
        return f"Program({self.fingerprint}, {self.reads}, {self.tree})"

    def ask(self, question: Callable[..., Any], *details: Hashable) -> Any:
        """`question(self, *details)`, worked out once."""
        if (question, details) not in self._answers:
            found = self._answers[question, details] = question(self, *details)
            for place, each in enumerate(found if isinstance(found, list) else [found]):
                if isinstance(each, Program) and each is not self:
                    each.derivation = _derived, (self, question, details, place)
        return self._answers[question, details]

    @functools.cached_property
    def output(self) -> Any:
        """The result's structure, with abstract values for leaves."""
        return self.tree.unflatten([each.aval for each in self.jaxpr.outvars])

    @functools.cached_property
    def primitives(self) -> set[str]:
        """Their names. Any that is not one of JAX's own has an empty name."""
        return {name_of(equation.primitive) for equation in equations(self.jaxpr)}

    @functools.cached_property
    def largest_array(self) -> int:
        return analyses.largest_array(self.jaxpr)

    @functools.cached_property
    def uses_float32(self) -> bool:
        return analyses.uses_float32(self.jaxpr)

    @functools.cached_property
    def averages_one_number(self) -> bool:
        return analyses.averages_one_number(self.jaxpr)

    @property
    def _inputs(self) -> list[Any]:
        return self.jaxpr.invars[len(self.jaxpr.invars) - sum(self.reads) :]

    @property
    def parameters(self) -> list[Any]:
        """The variables of the first argument that are read."""
        return self._inputs[: sum(self.reads[: self.first])]

    @functools.cached_property
    def may_jump(self) -> bool:
        return analyses.may_jump(self.jaxpr, self.parameters)

    @functools.cached_property
    def may_kink(self) -> bool:
        return analyses.may_kink(self.jaxpr, self.parameters)

    @functools.cached_property
    def is_likely_to_jump(self) -> bool:
        return analyses.may_jump(self.jaxpr, self.parameters, counts_stopping=False)

    @functools.cached_property
    def spans_one_number(self) -> str | None:
        return analyses.spans_one_number(self.jaxpr)

    @functools.cached_property
    def inverts_integers(self) -> bool:
        return analyses.inverts_integers(self.jaxpr)

    @functools.cached_property
    def nests_a_fit(self) -> bool:
        return analyses.nests_a_fit(self.jaxpr)

    @functools.cached_property
    def may_lag(self) -> bool:
        return may_lag(self.jaxpr, self._inputs[len(self.parameters) :])

    @functools.cached_property
    def obstacle_to_derivative(self) -> str | None:
        """In JAX's words, why it cannot differentiate the program in its parameters."""
        places = {id(each): place for place, each in enumerate(self.jaxpr.invars)}
        moving = tuple(places[id(x)] for x in self.parameters if analyses.is_real(x))
        try:
            if moving and analyses.may_lack_a_derivative(self.jaxpr):
                self.ask(_derivative, moving)
        except NO_RULE as error:
            return re.split(r"\.\s|\n", str(error))[0].rstrip(".")
        return None

    def operations(self, leaves: int) -> tuple[int, int]:
        """Those that depend on the `leaves` after the parameters, and the others."""
        return self.ask(_operations, leaves)


def _derived(program: Program, question: Any, details: tuple[Any, ...], place: int) -> Program:
    found = program.ask(question, *details)
    return found[place] if isinstance(found, list) else found


def _traced_again(function: Any, specimens: Any, digest: str, version: str) -> Program:
    program = stage(function, *specimens).program
    if program.fingerprint.digest != digest:
        raise ProcessError(other_results(f"JAX {version}", f"JAX {jax.__version__}"))
    return program


def _operations(program: Program, leaves: int) -> tuple[int, int]:
    sources = program._inputs[
        len(program.parameters) : sum(program.reads[: program.first + leaves])
    ]
    reached, counts = analyses.dependents(program.jaxpr, sources), [1, 0]
    for equation in program.jaxpr.eqns:
        counts[reached.isdisjoint(equation.outvars)] += analyses.operations(equation)
    return counts[0], counts[1]


@pytree
class Staged:
    program: Program = static()
    constants: tuple[Any, ...]
    reject: tuple[type[BaseException], ...] = static(())  # errors that rule out a point

    def __call__(self, *args: Any) -> Any:
        if not is_tracing():
            # A whole fit is long to compile, and on small arrays it has little work.
            is_light = (
                self.program.nests_a_fit and self.program.largest_array <= UNOPTIMISED_NUMBERS
            )
            return _evaluators[Effort.LEAST if is_light else Effort.USUAL](self, *args)
        program = self.program
        run = (
            _with_lasting_rule(program) if not program.fingerprint.is_complete else _runner(program)
        )
        # A function that ignores the parameters can be given anything in their place.
        first = itertools.compress(jax.tree.leaves(args[:1]), program.reads[: program.first])
        leaves = (
            *first,
            *itertools.compress(jax.tree.leaves(args[1:]), program.reads[program.first :]),
        )
        return program.tree.unflatten(run(*self.constants, *leaves))

    @property
    def output(self) -> Any:
        return self.program.output

    @property
    def written_bytes(self) -> int:
        return self.program.fingerprint.array_bytes

    def fingerprint(self) -> Fingerprint:
        """Of the program together with the values of its constants."""
        return Fingerprint.of_text(f"{self.program}{fingerprints.of_arrays(self.constants)}")

    def without_inputs(self, unread: tuple[int, ...]) -> "Staged":
        """The same function, to be called without these leaves of its arguments."""
        return dataclasses.replace(self, program=self.program.ask(_shorten, unread))

    def holding(self, free: tuple[int, ...] | None) -> "Staged":
        """The same function, with no derivative in any parameter but those that are `free`."""
        if free is None or not self.program.reads[0]:
            return self
        return dataclasses.replace(self, program=self.program.ask(_hold, free))

    def factors(self) -> list["Staged"]:
        """A scalar and a vector free of the parameters, if the function is their product."""
        parts = self.program.ask(_factor)
        return [dataclasses.replace(self, program=each) for each in parts]


_evaluators = {effort: evaluation(Staged.__call__, effort=effort) for effort in Effort}


@evaluation
def linearized(function: Any, point: Point, *args: Any) -> tuple[Any, Any]:
    """The first array of a staged `function(values, *args)`, and its slopes."""
    return point.linearized(lambda values: jax.tree.leaves(function(values, *args))[0])


def _shorten(program: Program, unread: tuple[int, ...]) -> Program:
    reads = tuple(read for index, read in enumerate(program.reads) if index not in unread)
    return Program(program.jaxpr, reads, program.first, program.tree, program.fingerprint)


def _hold(program: Program, free: tuple[int, ...]) -> Program:
    if (jaxpr := with_only_free(program.jaxpr, program.parameters[0], free)) is program.jaxpr:
        return program
    mark = program.fingerprint._replace(digest=f"{program.fingerprint.digest}/free{free}")
    return Program(jaxpr, program.reads, program.first, program.tree, mark)


def _factor(program: Program) -> list[Program]:
    parts = []
    for index, output in enumerate(analyses.factors(program.jaxpr, program.parameters) or ()):
        cut = program.jaxpr.replace(outvars=[output])
        dropped = program.parameters if index else []  # the vector ignores them
        kept = [each not in dropped for each in cut.invars]
        jaxpr = partial_eval.dce_jaxpr(cut, [True], instantiate=kept)[0]
        reads = tuple(x and not (index and i < program.first) for i, x in enumerate(program.reads))
        mark = program.fingerprint._replace(digest=f"{program.fingerprint.digest}/{index}")
        parts.append(Program(jaxpr, reads, program.first, jax.tree.structure(0), mark))
    return parts


def stage(
    function: Callable[..., Any], *args: Any, tuning: Tuning = Tuning.NONE, is_own: bool = False
) -> Staged:
    """Trace `function` at the shapes of `args`.

    The `tuning` is that of the program which will hold the trace. A function that `is_own` runs
    none of the user's code but through `stage`, and is traced once.
    """
    specimens = jax.tree.map(_specimen_of, args)
    closed, tree, mark = _trace(function, specimens, tuning)
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    read = {id(each) for equation in closed.jaxpr.eqns for each in equation.invars}
    read.update(map(id, closed.jaxpr.outvars))
    counts = len(closed.consts), len(jax.tree.leaves(specimens[:1]))
    key = (mark.digest, tree, tuning, counts, *(id(each) in read for each in inputs))
    if not mark.is_complete or (found := cache.get(key)) is None:
        found = _close(closed, counts[1], tree, mark)
        if mark.is_complete:
            cache.keep(key, found, mark.equations, mark.array_bytes)
    program, used = found
    note({program: (_traced_again, (function, specimens, mark.digest, jax.__version__))})
    constants = tuple(own_copy(each).values for each in _constants(closed, used))
    if is_own:
        return Staged(program=program, constants=constants)
    digest = fingerprints.of_arrays(constants)

    def require_repeatable() -> None:
        again, _, second = _trace(function, specimens, tuning)
        is_same = second.digest == mark.digest
        if not (is_same and fingerprints.of_arrays(_constants(again, used)) == digest):
            raise UsageError(
                "Your function gives other numbers each time it runs, as when it draws random "
                "numbers with NumPy, SciPy or Python. JAX runs it only to trace it, so every draw "
                "and replication would get the same ones. Take them from the shocks, or from "
                "jax.random and the key; pass numbers that are meant to stay fixed through args."
            )
        program.repeated_constants = digest

    # A trace that is new may be so because it draws random numbers, and then a second one differs.
    if digest != program.repeated_constants:
        if (checks := _checks.get()) is None or is_tracing():
            require_repeatable()
        else:
            checks.append(require_repeatable)
    return Staged(program=program, constants=constants)


@contextlib.contextmanager
def checking_at_the_end() -> Iterator[None]:
    """Put off the second traces of `stage`, so that XLA can be compiling while they are made."""
    checks: list[Callable[[], None]] = []
    token = _checks.set(checks)
    try:
        yield
    finally:
        _checks.reset(token)
    for check in checks:
        check()


def own_code() -> Any:
    """Within a trace, a context for code that is all jgmm's, whose traces JAX may reuse."""
    return trace_number(0)


def _constants(closed: Any, used: Sequence[bool]) -> list[Any]:
    found = itertools.compress(closed.consts, used)
    return [each if isinstance(each, jax.Array) else np.asarray(each) for each in found]


def _specimen_of(leaf: Any) -> jax.ShapeDtypeStruct:
    if not isinstance(leaf, jax.ShapeDtypeStruct | jax.core.ShapedArray):
        leaf = jax.typeof(leaf)
    return specimen(leaf.shape, leaf.dtype)


def _trace(function: Callable[..., Any], specimens: Any, tuning: Tuning) -> tuple[Any, Any, Any]:
    tree: Any
    (leaves, tree), outputs = jax.tree.flatten(specimens), []

    def flat(*leaves: Any) -> Any:  # JAX is slow to name the leaves of nested arguments
        found, output = jax.tree.flatten(function(*tree.unflatten(leaves)))
        outputs.append(output)
        return found

    with afresh(), tracing_for(tuning), own_settings(), jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(flat)(*leaves)
        mark = fingerprints.seal(closed)
    _clear_dead_traces(mark, sum(getattr(each, "nbytes", 0) for each in closed.consts))
    return closed, outputs[0], mark


def _clear_dead_traces(mark: Fingerprint, captured_bytes: int) -> None:
    """JAX keeps all that it traced under each trace number, though none is used again."""
    global _dead_bytes
    _dead_bytes += _DEAD_BYTES_PER_EQUATION * mark.equations + mark.array_bytes + captured_bytes
    if _dead_bytes < _MOST_DEAD_BYTES * (_GRACE if not_yet_run else 1) or is_tracing():
        return
    _dead_bytes = 0
    not_yet_run.clear()
    try:
        from jax._src import core, pjit, sharding_impls
        from jax._src.interpreters.partial_eval import _cached_abstract_eval, trace_to_jaxpr

        small = (core.current_jaxpr_eqn_context, sharding_impls.canonicalize_sharding)
        for kept in (trace_to_jaxpr, _cached_abstract_eval, pjit._infer_params_cached, *small):
            kept.cache_clear()
    except (ImportError, AttributeError):  # the public way also drops compiled programs
        jax.clear_caches()


def _close(closed: Any, first: int, tree: Any, mark: Fingerprint) -> tuple[Program, list[bool]]:
    """The program without dead code, and which constants it takes."""
    jaxpr, count = closed.jaxpr, len(closed.consts)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    jaxpr, used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return Program(jaxpr, tuple(used[count:]), first, tree, mark), used[:count]


def _runner(program: Program) -> Callable[..., Any]:
    return functools.partial(jax.core.eval_jaxpr, program.jaxpr, ())


def _with_lasting_rule(program: Program) -> Any:
    """For a program with unknown parts, whose derivative may run the user's Python at any time.

    The derivative is traced once, when the fit first needs it, so later edits do not reach it.
    """
    wrapped = jax.custom_jvp(_runner(program))

    def rule(primals: Any, tangents: Any) -> Any:
        moving = tuple(index for index, tangent in enumerate(tangents) if moves(tangent))
        closed = program.ask(_derivative, moving)
        inputs = [*primals, *(tangents[index] for index in moving)]
        found = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
        return found[: len(found) // 2], found[len(found) // 2 :]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _derivative(program: Program, moving: tuple[int, ...]) -> Any:
    primals = [_specimen_of(each.aval) for each in program.jaxpr.invars]
    inputs = primals, [primals[index] for index in moving]
    closed = traced_derivative(program.jaxpr, moving, lambda f: _trace(f, inputs, Tuning.NONE)[0])
    closed.consts[:] = [own_copy(each).values for each in closed.consts]
    return closed
