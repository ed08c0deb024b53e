"""A study as numbered tasks, and the compiled program that runs a chunk of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.estimation.problem import Problem
from jgmm.inputs.staging import Staged, stage
from jgmm.numerics.compilation import Tuning, can_tune, compiled
from jgmm.numerics.floats import real
from jgmm.studies.records import Form


@dataclasses.dataclass(frozen=True)
class Job:
    """Task t is replication t // points at point t % points, so more replications only add tasks.

    `replicate(cap, shared, number, item)` returns a row and a form for each estimator. `cap` limits
    the solver's iterations if it is not None. `items` has one entry for each point or, if
    `items_per_task`, for each task.
    """

    replicate: Callable[..., list[tuple[Array, Form]]]
    shared: Any
    replications: int
    points: int = 1
    items: Any = None
    items_per_task: bool = False

    @property
    def tasks(self) -> int:
        return self.replications * self.points

    def inputs(self, tasks: np.ndarray) -> tuple[np.ndarray, Any]:
        places = tasks if self.items_per_task else tasks % self.points
        return (tasks // self.points).astype(np.int32), jax.tree.map(
            lambda each: each[places], self.items
        )

    def stage(self, cap: int | None) -> Staged:
        first = jax.tree.map(lambda each: each[0], self.inputs(np.zeros(1, int)))
        return stage(
            functools.partial(self.replicate, cap),
            self.shared,
            *first,
            tuning=Tuning.STUDY if can_tune() else Tuning.NONE,
        )

    @functools.cached_property
    def staged(self) -> Staged:
        return self.stage(None)

    @property
    def forms(self) -> list[Form]:
        return [form for _, form in self.staged.output]

    @property
    def offsets(self) -> list[int]:
        """Where each estimator's part of a row begins, and then the row's width."""
        return np.cumsum([0, *(form.width for form in self.forms)]).tolist()


def _row(staged: Staged, shared: Any, number: Array, item: Any) -> Array:
    return jnp.concatenate([row for row, _ in staged(shared, number, item)])


@functools.partial(compiled, is_hot=True)
def in_turn(staged: Staged, shared: Any, numbers: Array, items: Any, count: Array) -> Array:
    """The first `count` tasks in turn: each stays in the cache and waits for no other."""

    def run(index: Array, rows: Array) -> Array:
        return rows.at[index].set(
            _row(staged, shared, *jax.tree.map(lambda each: each[index], (numbers, items)))
        )

    width = sum(row.size for row, _ in staged.output)
    return lax.fori_loop(0, count, run, jnp.zeros((len(numbers), width), real()))


@compiled
def side_by_side(staged: Staged, shared: Any, numbers: Array, items: Any, count: Array) -> Array:
    """All tasks at once, as an accelerator wants them."""
    return jax.vmap(functools.partial(_row, staged, shared))(numbers, items)


def capped(problem: Problem, cap: int | None) -> Problem:
    """A fit that takes fewer than `cap` iterations in all is the same with or without the cap."""
    settings = problem.settings
    if cap is None or not settings.is_plain or problem.preliminary():
        return problem
    if settings.solver.max_iterations <= cap:
        return problem
    return problem.with_settings(solver=dataclasses.replace(settings.solver, max_iterations=cap))
