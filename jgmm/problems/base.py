"""What the problems of all models share, beyond the mathematics of `core/problem.py`.

Each kind of problem answers for its own diagnoses, resamples, padding and sharing of programs, by
the members here, so that no other code asks for its class.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.core.problem import Problem
from jgmm.covariance.covariance import LongRun
from jgmm.errors import NotApplicableError
from jgmm.evaluators.computed_args import ComputedArgs, cannot_resample
from jgmm.evaluators.evaluator import Evaluator
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.execution.compilation import evaluation
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.sharing.blocks import Cost
from jgmm.execution.state import is_tracing
from jgmm.execution.tracing.staging import Staged
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.space import ParameterSpace
from jgmm.numerics.arrays import EitherArray
from jgmm.numerics.slopes import slopes_by_steps
from jgmm.problems import covariance_slopes
from jgmm.problems.doubts.cautions import Cautioned
from jgmm.problems.family import Family, Member
from jgmm.problems.resampling import Scheme

T = TypeVar("T")
_FUNCTIONS = "evaluator", "terms", "function", "simulator"  # the fields that hold the user's


@pytree
class ModelProblem(Problem):
    """A kind of problem defines `prepared`, `moments`, `linearize` and `own_covariance`.

    That gives it fits, tests and studies. With `scheme` and `resampled` it has a bootstrap too, and
    with `inputs` a checkpoint. Every other member has a default that is right for any kind.
    """

    evaluator: Evaluator
    weigher: Any = None  # the user's function of the data that gave `root`, for a resample
    computed_args: ComputedArgs | None = None  # the function that gave the args, for a resample
    devices: tuple[Any, ...] = static(())  # that share the rows or draws
    pinned: np.ndarray | None = (
        None  # added to S along G, where an estimate leaves some moments no variance
    )
    rounding: dict[str, EitherArray] | None = (
        None  # of each column, as a share of it, where its values cannot tell
    )
    may_jump: bool = static(False)  # whether g can be discontinuous in the parameters
    has_covariance: bool = static(True)
    k_test_obstacle: str | None = static(None)  # why the slopes of S do not give cov(G, g)
    lacking_options: tuple[str, ...] = static(())  # of the usual ones, so that none is advised
    against_redundancy: str = static("Remove the redundant moments.")  # among the moments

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
    def inputs(self) -> object:
        """The data, args and shocks, in the order that stored checkpoints have digested them."""
        raise NotApplicableError("This kind of model has no checkpoint. Leave that option out.")

    @property
    def draw_counts(self) -> list[int] | None:
        """The numbers of draws that give g and Omega, if the model is simulated."""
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
        """The rough cost of one evaluation with its slopes, which affects only the speed."""
        numbers = sum(math.prod(np.shape(each)) for each in jax.tree.leaves(self))
        return Cost(numbers, numbers * len(self.space.layout.names))

    @property
    def is_cheap(self) -> bool:
        return self.load.is_cheap(1)

    def point(self, theta: Array, has_slopes: bool = False) -> Point:
        is_exact = has_slopes or not self.settings.is_derivative_free
        free = self.space.layout.free * is_exact
        return self.evaluator.point(self.space.full(theta), free, has_slopes, self.is_cheap)

    def under(self, null: ParameterSpace) -> Self:
        """Fix more parameters. They become constants of the traces if a slope needs that."""
        plain = self.replace(space=null)
        if self.settings.is_derivative_free or not null.count:
            return plain
        if not is_tracing() and xp.isfinite(plain.linearize(null.start)[1]).all():
            return plain

        def held(part: object) -> object:
            return part.holding(null.layout.free) if isinstance(part, Staged | Simulator) else part

        parts = {name: getattr(self, name) for name in _FUNCTIONS if hasattr(self, name)}
        return self.replace(
            space=null,
            **jax.tree.map(held, parts, is_leaf=lambda x: isinstance(x, Staged | Simulator)),
        )

    def slopes_in(self, point: Point, theta: Array, slopes: Array) -> Array:
        """Convert the slopes that a point has given to the solver's coordinates."""
        return self.space.chained(theta, point.among(slopes, self.space.layout.free))

    def pinned_at(self, theta: Array) -> Self:
        """Build in the model's solution at `theta`, so that no slope there solves it again."""
        if self.has_borrowed_error:  # whose S solves it elsewhere too
            return self
        values, free = self.space.full(theta), self.space.layout.free
        return self.replace(evaluator=self.evaluator.pinned_at(values, free))

    def preliminary(self) -> "ModelProblem | None":
        """The problem that `prepared` fits first, if there is one."""
        return None

    def starting_at(self, values: Array) -> Self:
        """The same problem, with these values of all parameters, both free and fixed."""
        return self.replace(space=self.space.with_values(values))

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
        def moments(values: Array) -> Array:
            return self.starting_at(values).moments(theta)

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
        return xp.sqrt(abs(xp.diagonal(self.own_covariance(theta, moments).matrix)))

    def rough_covariance(self, theta: Array, moments: Array) -> Array:
        return self.own_covariance(theta, moments).matrix

    def covariance_slopes(self, theta: Array) -> Array:
        return covariance_slopes.differentiated(self, theta)

    def under_jax(self, function: Callable[..., T]) -> Callable[..., T]:
        return evaluation(function)

    def at_each(self, function: Callable[[Array], T], thetas: Sequence[Array]) -> list[T]:
        return self.evaluator.at_each(function, thetas, self.pieces)

    # Diagnoses. By default a kind adds none to those that every fit gets.

    @property
    def is_of_one_row(self) -> bool:
        """Whether the user's function takes a single row, so that its derivative compiles fast."""
        return False

    def with_cautions(self, found: Cautioned, seen: Outcome) -> Cautioned:
        """Add this kind's own cautions on an outcome, which is `seen` without its derivative."""
        return found

    def caution_notes(self, found: Cautioned) -> list[str]:
        """On the host, the warnings for what `with_cautions` has found."""
        return []

    def simulated_covariances(self, theta: Array) -> Iterable[Array]:
        """S from ever more simulated samples, to find redundant moments before a costly search."""
        return ()

    def with_untargeted(self, outcome: Outcome) -> Outcome:
        """On the host, add the fit of any statistics that the estimate did not target."""
        return outcome

    def are_group_effects(self, flags: np.ndarray) -> bool:
        """Whether the flagged parameters are just a dummy for each of the `error_groups`."""
        return False

    # The bootstrap, which is refused by default.

    @property
    def other_resamples(self) -> tuple[str, ...]:
        """The values of `resample` that it offers besides "data"."""
        return ()

    @property
    def resamples_blocks(self) -> bool:
        """Whether the user may give a `block_length`."""
        return False

    def scheme(self, outcome: Outcome, resample: str, block_length: int | None) -> Scheme:
        """Choose how to resample a fit, given the options of `bootstrap`."""
        raise NotApplicableError(
            "This kind of model has no bootstrap. Use the fit's own standard errors, or "
            "monte_carlo with a dgp."
        )

    def for_resampling(self, scheme: Scheme, outcome: Outcome) -> tuple["ModelProblem", list[str]]:
        """The problem with whatever all resamples need to know, and any warnings on them."""
        if self.computed_args is not None:
            raise cannot_resample("this bootstrap draws no data sets")
        return self, []

    def with_args_for(self, columns: Mapping[str, Any]) -> Self:
        """The problem with its args computed again, from these columns in place of the data's."""
        if (computed := self.computed_args) is None:
            return self
        arguments = computed.renewed(self.evaluator.arguments, columns)
        if computed.posing is None:
            return self.with_arguments(arguments)
        other = computed.posing.pose(computed(columns).unpack())
        names = [name for name in _FUNCTIONS if hasattr(self, name)]
        return self.replace(**{name: getattr(other, name) for name in names})

    def with_arguments(self, arguments: Arguments) -> Self:
        """The unprepared problem, with other arguments for its traced functions."""
        return self.replace(evaluator=dataclasses.replace(self.evaluator, arguments=arguments))

    def resampled(self, scheme: Scheme, outcome: Outcome, key: Array) -> "ModelProblem":
        """One resample, drawn from `stream(key, "data", 0)`. It must run under either driver."""
        raise NotImplementedError

    def without_lost_columns(self) -> tuple["ModelProblem", tuple[int, ...]]:
        """On the host, a resample that can be fitted, and the parameters that it cannot tell."""
        return self, ()

    # Sharing compiled programs among the sizes of a study. By default each size has its own.

    @property
    def can_be_padded(self) -> bool:
        """Whether `padded` can add rows that never count."""
        return False

    def padded(self, rows: int, pad: Callable[[Array, int], Array]) -> Self:
        """The same problem with so many `rows`. `pad` lengthens one array."""
        raise NotImplementedError

    def unpadded(self, rows: int) -> Self:
        """The problem cut back to its own `rows`, if it was padded."""
        return self

    def family_key(self, fits: int) -> Hashable | None:
        """What all members of a family have in common, or None if so many `fits` repay none."""
        return None

    def as_member(self) -> Member:
        """The branch that this problem needs in a family's program."""
        raise NotImplementedError

    def in_family(self, family: Family, place: int, for_each: Callable[..., Any]) -> Self:
        """A chunk of problems in the family's common form, which runs the branch at `place`.

        `for_each(function, *arguments, **constants)` maps a function over the chunk.
        """
        raise NotImplementedError
