"""What the problems of all models share: the user's functions, and facts for the machinery."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
from jax import Array

from jgmm.core.problem import Problem
from jgmm.covariance.covariance import LongRun
from jgmm.evaluators.evaluator import Evaluator
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.execution.compilation import evaluation
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.sharing.blocks import Cost
from jgmm.execution.state import is_tracing
from jgmm.execution.tracing.staging import Staged
from jgmm.inputs.space import ParameterSpace
from jgmm.numerics.slopes import slopes_by_steps
from jgmm.problems import covariance_slopes

T = TypeVar("T")


@pytree
class ModelProblem(Problem):
    """A subclass defines `own_covariance` in place of `covariance`."""

    evaluator: Evaluator
    weigher: Any = None  # the user's function of the data that gave `root`, for a resample
    devices: tuple[Any, ...] = static(())  # that share the rows or draws
    pinned: Any = None  # added to S along G, where an estimate leaves some moments no variance
    rounding: Any = None  # of each column, as a share of it, where its values cannot tell
    may_jump: bool = static(False)  # whether g can be discontinuous in the parameters
    has_covariance: bool = static(True)
    k_test_obstacle: str | None = static(None)  # why the slopes of S do not give cov(G, g)
    lacking_options: tuple[str, ...] = static(())  # of the usual ones, so that none is advised
    against_redundancy: str = static("Remove what is redundant.")  # among the moments

    @property
    def is_traceable(self) -> bool:
        """Plain Python is not, so only the host can run it."""
        return self.evaluator.is_traceable

    @property
    def may_switch(self) -> bool:
        """The moments of a likelihood are themselves derivatives, so no solver can do without."""
        return self.settings.may_switch and not self.is_likelihood

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def inputs(self) -> Any:
        """The data, args and shocks, in the order that stored checkpoints have digested them."""
        raise NotImplementedError

    @property
    def draw_counts(self) -> list[int] | None:
        """For g and for Omega, if the model is simulated."""
        return None

    @property
    def is_simulated(self) -> bool:
        return self.draw_counts is not None

    @property
    def pieces(self) -> Any:
        """The rows or draws of a prepared problem, in blocks."""
        return None

    @property
    def load(self) -> Cost:
        """That of one evaluation, with its slopes."""
        raise NotImplementedError

    @property
    def is_cheap(self) -> bool:
        return self.load.is_cheap(1)

    def point(self, theta: Array, has_slopes: bool = False) -> Point:
        is_exact = has_slopes or not self.settings.is_derivative_free
        free = self.space.layout.free * is_exact
        return self.evaluator.point(self.space.full(theta), free, has_slopes, self.is_cheap)

    def under(self, null: ParameterSpace) -> Self:
        """With more parameters fixed: as constants of its traces, if a slope needs that."""
        plain = self.replace(space=null)
        if self.settings.is_derivative_free or not null.count:
            return plain
        if not is_tracing() and xp.isfinite(plain.linearize(null.start)[1]).all():
            return plain

        def held(part: Any) -> Any:
            return part.holding(null.layout.free) if isinstance(part, Staged | Simulator) else part

        names = [
            name for name in ("evaluator", "terms", "function", "simulator") if hasattr(self, name)
        ]
        parts = {name: getattr(self, name) for name in names}
        return self.replace(
            space=null,
            **jax.tree.map(held, parts, is_leaf=lambda x: isinstance(x, Staged | Simulator)),
        )

    def slopes_in(self, point: Point, theta: Array, slopes: Array) -> Array:
        """Those in the solver's coordinates, from those that a point has given."""
        return self.space.chained(theta, point.among(slopes, self.space.layout.free))

    def pinned_at(self, theta: Array) -> Self:
        """So that a program which takes slopes there does not solve the model again for each."""
        if self.has_borrowed_error:  # whose S solves it elsewhere too
            return self
        values, free = self.space.full(theta), self.space.layout.free
        return self.replace(evaluator=self.evaluator.pinned_at(values, free))

    def preliminary(self) -> "ModelProblem | None":
        """The problem that `prepared` fits first, if there is one."""
        return None

    @property
    def can_be_padded(self) -> bool:
        """With rows that never count, to a length that other problems share."""
        return False

    def own_covariance(self, theta: Array, moments: Array) -> LongRun:
        """S if the fixed parameters are exact."""
        raise NotImplementedError

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        """Var(g) gains G_f V G_f' from fixed estimates (Gourinchas and Parker 2002)."""
        found = self.own_covariance(theta, moments)
        if (pinned := self.pinned) is not None:
            pinned = pinned if self.basis is None else self.basis.mix @ pinned @ self.basis.mix.T
            found = found._replace(matrix=found.matrix + pinned)
        if self.space.fixed_root is None:
            return found
        changes = self.changes_by(theta, self.space.fixed_root)
        return found._replace(matrix=found.matrix + self.n * changes.T @ changes)

    def changes_by(self, theta: Array, steps: Array) -> Array:
        """Those of g, for each row of `steps` in the fixed parameters."""

        def moments(values: Array) -> Array:
            return self.replace(space=self.space.with_values(values)).moments(theta)

        may_jump = self.may_jump or self.is_simulated or self.settings.is_derivative_free
        return slopes_by_steps(moments, self.space.values, steps, may_jump)

    def for_errors(self) -> Self:
        return Problem.for_errors(self).replace(pinned=None)

    @property
    def most_rounding(self) -> Any:
        parts = [xp.ravel(each) for each in (self.rounding or {}).values()]
        return xp.concatenate(parts).max() if parts else 0.0

    @property
    def error_groups(self) -> tuple[Any, ...] | None:
        """The codes of any groups of rows that the standard errors add up first."""
        return None

    @property
    def error_group(self) -> str:
        """The word for such a group."""
        return ""

    @property
    def errors_take_rows(self) -> bool:
        """Whether the standard errors take each row's variance from that row's own moments."""
        return False

    def spread(self, theta: Array, moments: Array) -> Array:
        """The rough size of each moment's noise, on the scale of the root of S."""
        return xp.sqrt(abs(xp.diagonal(self.own_covariance(theta, moments).matrix)))

    def rough_covariance(self, theta: Array, moments: Array) -> Array:
        """S well enough to measure lengths by, if that costs less."""
        return self.own_covariance(theta, moments).matrix

    def covariance_slopes(self, theta: Array) -> Array:
        return covariance_slopes.differentiated(self, theta)

    def under_jax(self, function: Callable[..., T]) -> Callable[..., T]:
        return evaluation(function)

    def at_each(self, function: Callable[[Array], T], thetas: Sequence[Array]) -> list[T]:
        return self.evaluator.at_each(function, thetas, self.pieces)
