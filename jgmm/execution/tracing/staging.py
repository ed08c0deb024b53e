"""Trace a Python function into a pytree that compiled programs take as an argument.

Python can read anything, so a function is traced at every use. The trace is the static part, and
equals another only by a complete fingerprint. Arrays that it captured are copied, and are leaves.
"""

import contextlib
import contextvars
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jgmm.errors import ProcessError, UsageError, other_results
from jgmm.execution import cache
from jgmm.execution.compilation import UNOPTIMISED_NUMBERS, evaluation
from jgmm.execution.derivatives import Point
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.rewrites.options import Effort, Tuning
from jgmm.execution.state import is_tracing
from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.copies import own_copy
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.execution.tracing.freshness import fresh_trace, specimen_of, trace_number
from jgmm.execution.tracing.program import Program, pruned
from jgmm.execution.tracing.recipes import note

_checks = contextvars.ContextVar[list[Callable[[], None]] | None]("checks", default=None)


def _traced_again(
    function: Callable[..., Any], specimens: Sequence[object], digest: str, version: str
) -> Program:
    program = stage(function, *specimens).program
    if program.fingerprint.digest != digest:
        raise ProcessError(other_results(f"JAX {version}", f"JAX {jax.__version__}"))
    return program


@pytree
class Staged:
    """A traced function, with copies of the arrays that it captured. It can be called."""

    program: Program = static()
    constants: tuple[Any, ...]
    reject: tuple[type[BaseException], ...] = static(())  # errors that rule out a point

    def __call__(self, *args: object) -> Any:
        if not is_tracing():
            # A whole fit is long to compile, and on small arrays it has little work.
            is_light = (
                self.program.nests_a_fit and self.program.largest_array <= UNOPTIMISED_NUMBERS
            )
            return _evaluators[Effort.LEAST if is_light else Effort.USUAL](self, *args)
        program = self.program
        # A function that ignores the parameters can be given anything in their place.
        first = itertools.compress(jax.tree.leaves(args[:1]), program.reads[: program.first])
        leaves = (
            *first,
            *itertools.compress(jax.tree.leaves(args[1:]), program.reads[program.first :]),
        )
        return program.tree.unflatten(program.run(*self.constants, *leaves))

    @property
    def output(self) -> Any:
        return self.program.output

    @property
    def written_bytes(self) -> int:
        return self.program.fingerprint.array_bytes

    def fingerprint(self) -> Fingerprint:
        """The fingerprint of the program together with the values of its constants."""
        return Fingerprint.of_text(f"{self.program}{fingerprints.of_arrays(self.constants)}")

    def without_inputs(self, unread: tuple[int, ...]) -> "Staged":
        """The same function, to be called without these leaves of its arguments."""
        return dataclasses.replace(self, program=self.program.without_inputs(unread))

    def holding(self, free: tuple[int, ...] | None) -> "Staged":
        """The same function, with no derivative in any parameter but those that are `free`."""
        if free is None or not self.program.reads[0]:
            return self
        return dataclasses.replace(self, program=self.program.holding(free))

    def factors(self) -> list["Staged"]:
        """A scalar and a vector free of the parameters, if the function is their product."""
        return [dataclasses.replace(self, program=each) for each in self.program.factors()]


_evaluators = {effort: evaluation(Staged.__call__, effort=effort) for effort in Effort}


@evaluation
def linearized(function: Staged, point: Point, *args: object) -> tuple[Any, Any]:
    """The first array of a staged `function(values, *args)`, and its slopes."""
    return point.linearized(lambda values: jax.tree.leaves(function(values, *args))[0])


def stage(
    function: Callable[..., Any], *args: object, tuning: Tuning = Tuning.NONE, is_own: bool = False
) -> Staged:
    """Trace `function` at the shapes of `args`.

    The `tuning` is that of the program which will hold the trace. A function that `is_own` runs
    none of the user's code but through `stage`, and is traced once.
    """
    specimens = jax.tree.map(specimen_of, args)
    closed, tree, mark = fresh_trace(function, specimens, tuning)
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    read = {id(each) for equation in closed.jaxpr.eqns for each in equation.invars}
    read.update(map(id, closed.jaxpr.outvars))
    counts = len(closed.consts), len(jax.tree.leaves(specimens[:1]))
    key = (mark.digest, tree, tuning, counts, *(id(each) in read for each in inputs))
    if not mark.is_complete or (found := cache.get(key)) is None:
        found = pruned(closed, counts[1], tree, mark)
        if mark.is_complete:
            cache.keep(key, found, mark.equations, mark.array_bytes)
    program, used = found
    note({program: (_traced_again, (function, specimens, mark.digest, jax.__version__))})
    constants = tuple(own_copy(each).values for each in _constants(closed, used))
    if is_own:
        return Staged(program=program, constants=constants)
    digest = fingerprints.of_arrays(constants)

    def require_repeatable() -> None:
        again, _, second = fresh_trace(function, specimens, tuning)
        is_same = second.digest == mark.digest
        if not (is_same and fingerprints.of_arrays(_constants(again, used)) == digest):
            raise UsageError(
                "Your function gives other numbers each time it runs, as when it draws random "
                "numbers with NumPy, SciPy or Python. JAX runs it only once, to record its "
                "arithmetic, so every draw and replication would get the same ones. Take them from "
                "the shocks, or from jax.random and the key. Pass numbers that are meant to stay "
                "fixed through args."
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


def own_code() -> AbstractContextManager[object]:
    """A context for tracing code that is all jgmm's, so that JAX may reuse its traces."""
    return trace_number(0)


def _constants(closed: core.ClosedJaxpr, used: Sequence[bool]) -> list[Any]:
    found = itertools.compress(closed.consts, used)
    return [each if isinstance(each, jax.Array) else np.asarray(each) for each in found]
