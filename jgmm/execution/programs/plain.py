"""A program as plain `jax.jit` runs it, with the means to compile it ahead on another thread."""

import contextvars
import weakref
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any

import jax

from jgmm.execution.programs.rejection import is_void, results_like
from jgmm.execution.sharing.compile_ahead import (
    begin_compiling,
    compiles_ahead,
    dry_run,
    is_dry_run,
    zeros_like,
)

Leaves = Sequence[Any]  # the arrays and numbers among a program's arguments

_passed = contextvars.ContextVar[list[Any] | None]("programs of a dry run", default=None)
# Programs that were compiled ahead. JAX finds one again by its trace, until it has run.
not_yet_run = weakref.WeakSet[Any]()


class PlainProgram:
    def __init__(self, jitted: jax.stages.Wrapped, shapes: object) -> None:
        """`jitted` takes the leaves, and gives a result with these `shapes`."""
        self.jitted, self.shapes = jitted, shapes
        self._job: Future[jax.stages.Compiled] | None = None
        self._has_begun = False
        self._memory: int | None = None

    @property
    def is_tuned(self) -> bool:
        return False

    def is_sound(self, branch: Hashable) -> bool:
        """Whether the program needs no further check on this branch, even in another process."""
        return True

    def run(self, leaves: Leaves, branch: Hashable = None) -> Any:
        """In a dry run it gives zeros, and only begins to compile."""
        if is_void(leaves):
            return results_like(self.shapes)
        if not is_dry_run():
            return self._answer(leaves, branch)
        if (passed := _passed.get()) is not None:
            passed.append((self, leaves))
        if compiles_ahead():
            self._begin_compiling(leaves)
        return jax.tree.map(zeros_like, self.shapes)

    def _begin_compiling(self, leaves: Leaves) -> None:
        if not self._has_begun:
            self._has_begun = True
            self._job = begin_compiling(self.jitted.trace(*leaves).lower())
            not_yet_run.add(self)

    def _wait(self) -> None:
        if self._job is not None:
            self._job.exception()  # any error comes again when JAX compiles for the call
        self._has_begun = True

    def _answer(self, leaves: Leaves, branch: Hashable = None) -> object:
        self._wait()
        found = self.jitted(*leaves)
        not_yet_run.discard(self)
        return found

    def executable(self, leaves: Leaves) -> jax.stages.Compiled:
        """Compile the program now. JAX keeps the result for the first run."""
        self._wait()
        return self.jitted.trace(*leaves).lower().compile()

    def memory(self, leaves: Leaves) -> int:
        """The bytes that a run needs. They are kept, since asking again may compile again."""
        if self._memory is None:
            plan, self._memory = self.executable(leaves).memory_analysis(), 0
            if plan is not None:  # a back end need not say
                held = plan.argument_size_in_bytes + plan.output_size_in_bytes
                self._memory = held + plan.temp_size_in_bytes
        return self._memory


def peak_memory(evaluate: Callable[[], Any]) -> int:
    """The most bytes that a program of `evaluate` needs. All are compiled, and none is run."""
    passed: list[Any] = []
    token = _passed.set(passed)
    try:
        with dry_run():
            evaluate()
    finally:
        _passed.reset(token)
    return max((program.memory(leaves) for program, leaves in passed), default=0)
