"""The host driver's record of a fit: its evaluations and its accepted steps.

A fit is deterministic, so one that is handed its stored evaluations retraces its path at no cost.
Under the device driver, and outside a fit, nothing is recorded.
"""

import contextlib
import contextvars
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jgmm.execution.driver import each, once, repeat, shaped_like
from jgmm.execution.machine import on_cpu
from jgmm.execution.state import is_tracing

AtEach = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # a `map`, maybe on threads


def in_turn(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return list(map(function, items))


class Store(Protocol):
    def recall(self, name: str, theta: np.ndarray, compute: Callable[[], list[Any]]) -> list[Any]:
        """The stored arrays of an evaluation, which is computed and stored if it is new."""


class Accepted(NamedTuple):
    """One entry of a fit's history: a point that the solver accepted, in a weighting step."""

    step: int
    evaluations: int
    value: float
    theta: Array


class Journal:
    """The record of one fit. It counts evaluations, shows progress and feeds a checkpoint."""

    def __init__(self, store: Store | None, show: Callable[["Journal"], None]) -> None:
        self.store, self.show = store, show
        self.step: int | None = None  # of weighting; None while no path is being recorded
        self.history: list[Accepted] = []
        self.points: set[bytes] = set()
        self.serials = itertools.count()
        self.weight = ""  # a digest of the current step's

    @property
    def evaluations(self) -> int:
        return len(self.points)


_current = contextvars.ContextVar[Journal | None]("journal", default=None)


@contextlib.contextmanager
def recording(journal: Journal | None) -> Iterator[None]:
    token = _current.set(journal)
    try:
        yield
    finally:
        _current.reset(token)


def _journal() -> Journal | None:
    journal = _current.get()
    return None if journal is None or is_tracing() else journal


def begin_step(done: int | Array | None, weight: object) -> None:
    """Note that a search begins after `done` weighting steps. With None it only seeks a start."""
    if journal := _journal():
        journal.step = None if done is None else int(done) + 1
        if journal.store is not None:
            arrays = (np.asarray(each).tobytes() for each in jax.tree.leaves(weight))
            journal.weight = hashlib.sha256(b"".join(arrays)).hexdigest()
        if not done:
            journal.history.clear()


def accept(theta: Array, value: Any) -> None:
    """Add the solver's best point so far to the history."""
    if (journal := _journal()) and journal.step is not None and np.isfinite(value):
        last = journal.history[-1] if journal.history else None
        if last is None or (last.step, last.value) != (journal.step, value):
            journal.history.append(Accepted(journal.step, journal.evaluations, value, theta))


def watched(function: Callable[..., Any], like: object) -> Callable[..., Any]:
    """Count and store each call of `function(theta, ...)`, whose result is a pytree `like` this."""
    if (journal := _journal()) is None:
        return function
    # A release that evaluates in another order must miss what is stored, and never mistake it.
    kind = getattr(getattr(function, "func", function), "__name__", "")
    name = f"{next(journal.serials)} {kind} {journal.weight}"

    def run(theta: np.ndarray, *others: object) -> object:
        with recording(None):  # the user's function may run a fit of its own
            if journal.store is None:
                found = function(theta, *others)
            else:
                leaves = journal.store.recall(
                    name, theta, lambda: jax.tree.leaves(function(theta, *others))
                )
                found = jax.tree.unflatten(jax.tree.structure(like), leaves)
        journal.points.add(theta.tobytes())
        journal.show(journal)
        return found

    return run


def _traced_at_each(
    function: Callable[[Any], Any], thetas: Array, count: Array | None = None
) -> object:
    if count is None or not on_cpu():  # an accelerator takes all rows at once
        return each(function, thetas)

    def advance(index: Array, found: object) -> object:
        """Each result fills the later rows too, so those that are left out repeat the last."""
        is_later = np.arange(len(thetas)) >= index
        return jax.tree.map(
            lambda rows, row: jax.numpy.where(
                is_later.reshape(-1, *[1] * row.ndim), row[None], rows
            ),
            found,
            function(thetas[index]),
        )

    blank = shaped_like(function, thetas[0])
    return repeat(count, advance, jax.tree.map(lambda x: x[None].repeat(len(thetas), 0), blank))


def side_by_side(
    function: Callable[[Any], Any], like: object, at_each: AtEach
) -> Callable[..., Any]:
    """Like `watched`, for an array of points. The host evaluates no point twice.

    The result takes a second argument, which may say that only so many of the first points differ.
    Each later point then gets either its own result or that of the last point that differs.
    """
    if is_tracing():
        return functools.partial(_traced_at_each, once(function))
    run = watched(function, like)
    known: dict[bytes, Any] = {}

    def run_all(thetas: Array, count: Array | None = None) -> object:
        new = {key: theta for theta in thetas if (key := theta.tobytes()) not in known}
        known.update(zip(new, at_each(run, list(new.values())), strict=True))
        found = [known[theta.tobytes()] for theta in thetas]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    return run_all
