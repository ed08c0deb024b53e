"""A fit that comes before a problem's own, and whose error enters its S (Newey 1984)."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jgmm.core.bread import bread_of
from jgmm.core.outcome import Outcome
from jgmm.execution.driver import xp
from jgmm.execution.precision import rank_tolerance, real
from jgmm.execution.pytrees import pytree
from jgmm.numerics.arrays import EitherArray
from jgmm.numerics.linalg import nonzero, orthogonalize
from jgmm.problems import program
from jgmm.status import is_converged

if TYPE_CHECKING:
    from jgmm.problems.rows import RowProblem


@pytree
class FirstFit:
    """The `Prelude` of a model with `after=`."""

    problem: "RowProblem"
    found: Outcome | None = None  # if the host has fitted it already
    lost: EitherArray | None = (
        None  # its effects' degrees of freedom that the last stage's errors miss
    )

    @property
    def is_traceable(self) -> bool:
        return self.problem.is_traceable

    @property
    def can_be_padded(self) -> bool:
        return self.problem.can_be_padded

    def resized(self, function: Callable[["RowProblem"], "RowProblem"], rows: int) -> "FirstFit":
        return dataclasses.replace(self, problem=function(self.problem))

    def mapped(self, function: Callable[["RowProblem"], "RowProblem"]) -> "FirstFit":
        return FirstFit(problem=function(self.problem), lost=self.lost)

    def preliminary(self, problem: "RowProblem") -> "RowProblem":
        return self.problem

    def done(self, problem: "RowProblem") -> "RowProblem":
        """A row moves the first estimate by -B u / n, for its moments u and B = (G'WG)^-1 G'W."""
        found = self.found or program.fit_within(self.problem)
        first = self.problem.replace(basis=None).prepared()
        theta, free = first.space.free_in(found.values), np.array(first.space.layout.free)
        moves = -bread_of(found) @ first.sample.within(first.influences(theta))
        if first.sample.weights is not None:  # its own may be zero in more rows
            ours = problem.sample.normalized().weights
            moves = moves * first.sample.weights / (1 if ours is None else nonzero(ours))
        if self.lost is not None:
            moves = moves * (1 - self.lost / first.sample.size) ** -0.5
        basis = orthogonalize(moves, moves[0], abs(moves), rank_tolerance()).basis
        steps = basis @ moves.T @ np.eye(len(found.values), dtype=real())[free] / first.n
        values = xp.where(is_converged(found.status), found.values, np.nan)
        return problem.after(values).replace(
            prelude=None, stage_steps=steps, stage_shares=basis * first.n
        )
