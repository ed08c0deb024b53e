"""The trace of a user's function, with what can be learned from it and made of it.

A `Program` holds none of the arrays that the function captured, so it can be part of the key of a
compilation. It equals another only if both have the same complete fingerprint.
"""

import functools
import itertools
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval
from jax.tree_util import PyTreeDef

from jgmm.execution.derivatives import moves
from jgmm.execution.rewrites.options import Tuning
from jgmm.execution.tracing import analyses
from jgmm.execution.tracing.copies import own_copy
from jgmm.execution.tracing.differentiating import NO_RULE, traced_derivative
from jgmm.execution.tracing.equations import equations, name_of, without_dead_code
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.execution.tracing.freshness import fresh_trace, specimen_of
from jgmm.execution.tracing.holding import with_only_free
from jgmm.execution.tracing.lags import may_lag
from jgmm.execution.tracing.recipes import Remade


class Program(Remade):
    """A jaxpr that takes the constants, then those leaves of the arguments marked in `reads`."""

    def __init__(
        self,
        jaxpr: core.Jaxpr,
        reads: tuple[bool, ...],
        first: int,
        tree: PyTreeDef,
        mark: Fingerprint,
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
        """Give `question(self, *details)`, which is worked out only once for each program."""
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
        """The names of the primitives. Any that is not one of JAX's own has an empty name."""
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

    def without_inputs(self, unread: tuple[int, ...]) -> "Program":
        return self.ask(_shorten, unread)

    def holding(self, free: tuple[int, ...]) -> "Program":
        return self.ask(_hold, free)

    def factors(self) -> list["Program"]:
        return self.ask(_factor)

    def run(self, *inputs: object) -> list[Any]:
        """Within a trace, apply the program to its constants and the leaves that it reads."""
        run = _runner(self) if self.fingerprint.is_complete else _with_lasting_rule(self)
        return run(*inputs)

    def operations(self, leaves: int) -> tuple[int, int]:
        """Count the operations that depend on the `leaves` after the parameters, and the rest."""
        return self.ask(_operations, leaves)


def _derived(
    program: Program, question: Callable[..., Any], details: tuple[Any, ...], place: int
) -> Program:
    found = program.ask(question, *details)
    return found[place] if isinstance(found, list) else found


def _operations(program: Program, leaves: int) -> tuple[int, int]:
    sources = program._inputs[
        len(program.parameters) : sum(program.reads[: program.first + leaves])
    ]
    reached, counts = analyses.dependents(program.jaxpr, sources), [1, 0]
    for equation in program.jaxpr.eqns:
        counts[reached.isdisjoint(equation.outvars)] += analyses.operations(equation)
    return counts[0], counts[1]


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


def pruned(
    closed: core.ClosedJaxpr, first: int, tree: PyTreeDef, mark: Fingerprint
) -> tuple[Program, list[bool]]:
    """Remove a trace's dead code. This gives the program, and which constants it still takes."""
    (jaxpr, used), count = without_dead_code(closed), len(closed.consts)
    return Program(jaxpr, tuple(used[count:]), first, tree, mark), used[:count]


def _runner(program: Program) -> Callable[..., Any]:
    return functools.partial(jax.core.eval_jaxpr, program.jaxpr, ())


def _with_lasting_rule(program: Program) -> Callable[..., Any]:
    """Run a program whose derivative might call the user's Python at any later time.

    The derivative is traced once, when the fit first needs it, so later edits do not reach it.
    """
    wrapped = jax.custom_jvp(_runner(program))

    def rule(
        primals: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        moving = tuple(index for index, tangent in enumerate(tangents) if moves(tangent))
        closed = program.ask(_derivative, moving)
        inputs = [*primals, *(tangents[index] for index in moving)]
        found = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
        return found[: len(found) // 2], found[len(found) // 2 :]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _derivative(program: Program, moving: tuple[int, ...]) -> core.ClosedJaxpr:
    primals = [specimen_of(each.aval) for each in program.jaxpr.invars]
    inputs = primals, [primals[index] for index in moving]
    closed = traced_derivative(
        program.jaxpr, moving, lambda f: fresh_trace(f, inputs, Tuning.NONE)[0]
    )
    closed.consts[:] = [own_copy(each).values for each in closed.consts]
    return closed
