"""What the algorithm needs to know of a model: g and S as pure functions of the free parameters.

g is the vector of moments, and S / n is its variance. The *slopes* are the Jacobian G transposed,
with one row for each parameter. A weighting matrix W is always held as a *whitener*, which is any
matrix with W = whitener' whitener.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
from jax import Array

from jgmm.core.settings import Schedule, Settings
from jgmm.covariance.covariance import LongRun
from jgmm.errors import NotApplicableError
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import pytree, static
from jgmm.inputs.space import ParameterSpace
from jgmm.numerics.linalg import Whitening
from jgmm.solvers.criterion import Box

if TYPE_CHECKING:
    from jgmm.core.criteria import WeightedPoint
    from jgmm.problems.doubts.blindness import Blindness
    from jgmm.problems.rows import RowProblem

T = TypeVar("T")


@pytree
class Basis:
    """Where the user's moments are nearly collinear, the algorithm works on `mix @ g` instead."""

    mix: Any
    unmix: Any  # the inverse of `mix`, which gives the user's moments back


@pytree
class Problem:
    """A kind of problem defines `prepared`, `moments`, `linearize` and `covariance`.

    Every other member has a default that is right for any kind. Models build on the subclass in
    `problems/base.py`, which adds the running of the user's functions.
    """

    space: ParameterSpace
    settings: Settings = static()
    names: tuple[str, ...] = static()  # of the moments
    root: Any = None  # the whitener of the user's first weighting matrix
    scaled_at: Any = None  # or the parameters at which the moments' variances give that matrix
    natural_whitener: Any = None  # or the model's own first weight, such as that of 2SLS
    has_natural_weight: bool = static(False)  # whether `prepared` will compute that
    basis: Basis | None = None
    target: Any = None  # the data's own statistics, where g is those less the model's
    fault: Any = None  # the status for data that `fit` would have refused; zero if they are sound
    shared_schedule: Schedule | None = None  # in place of the method's, in a shared program
    trial_whitener: Any = None  # there in place of any first weight, unless it is NaN
    is_likelihood: bool = static(False)  # whether g is a mean score, whose likelihood is maximised
    weight_function: Any = None  # the user's function from S to W, if that is the weighting
    penalty: Any = None  # a `Penalty`, which `views/penalized.py` adds to the criterion
    has_few_terms: bool = static(False)  # whether S sums no more terms than it has moments

    def prepared(self) -> Self:
        """The same problem, with all the work done that does not depend on the parameters."""
        raise NotImplementedError

    def moments(self, theta: Array) -> Array:
        """g at the solver's coordinates `theta`."""
        raise NotImplementedError

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        """g and its slopes, as fast as possible. Differentiate `moments`, never this."""
        raise NotImplementedError

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        """S at `theta`, where g is `moments`."""
        raise NotImplementedError

    def covariance_slopes(self, theta: Array) -> Array:
        """The derivative of S in each parameter, which CUE and Windmeijer's correction need."""
        found = jax.jacfwd(lambda at: self.covariance(at, self.moments(at)).matrix)(theta)
        return xp.moveaxis(found, -1, 0)

    def slopes_along(self, theta: Array, direction: Array) -> Array:
        """The derivative of S @ direction in each parameter."""
        return self.covariance_slopes(theta) @ direction

    def shared_slopes(self, theta: Array, direction: Array, bandwidth: Array | None) -> Array:
        """cov(G, g) @ direction, or at least its symmetric part, at any automatic `bandwidth`."""
        return self.covariance_slopes(theta) @ direction / 2

    def weight_from(self, matrix: Array, theta: Array) -> Whitening:
        """A root of the weight that the settings make of S, which is `matrix` at `theta`."""
        return self.settings.weighting.whitening(self, matrix, theta)

    @property
    def has_terms(self) -> bool:
        """Whether it has `independent_terms`."""
        return False

    def independent_terms(self, theta: Array) -> tuple[Array, Array]:
        """The rows, clusters or samples behind S, in columns, and how often each is counted."""
        raise NotImplementedError

    @property
    def penalty_count(self) -> int:
        """How many of the last moments only stand for a penalty, and so have no sampling error."""
        return 0

    def for_errors(self) -> Self:
        """The problem whose S the standard errors use, if the user gave `se_covariance`."""
        return self.with_settings(covariance=self.settings.se_covariance, se_covariance=None)

    def changes_by(self, theta: Array, steps: Array) -> Array:
        """How g changes with each row of `steps` in the fixed parameters."""
        raise NotImplementedError

    def blindness(
        self, point: "WeightedPoint", bread: Array, errors_cov: Array, is_flat: Array
    ) -> "Blindness | None":
        """The parameters whose variance S cannot see, if it adds up groups of rows first."""
        return None

    @property
    def by_rows(self) -> "RowProblem | None":
        """The problem as a mean over rows, for a method or a variance that reads each row."""
        return None

    @property
    def n(self) -> Any:
        """The sample size, by which S is divided."""
        return 1

    @property
    def small_sample_factor(self) -> Any:
        """What the covariance of the estimate is multiplied by."""
        return 1.0

    @property
    def has_borrowed_error(self) -> bool:
        """Whether S includes the error of something that was estimated apart."""
        return self.space.fixed_root is not None

    # The members from here to `at_each` are shortcuts, which only save time.

    @property
    def knows_covariance(self) -> bool:
        """Whether the data alone give S, or most of it, as `known_covariance` once prepared."""
        return False

    @property
    def known_covariance(self) -> Array:
        raise NotImplementedError

    @property
    def has_constant_covariance(self) -> bool:
        """Whether that is all of S, so that the first weight is also the last."""
        return False

    def thinned(self) -> Self | None:
        """A rough copy whose g costs far less, and whose minimum is a good start."""
        return None

    def spread(self, theta: Array, moments: Array) -> Array:
        """The rough size of each moment's noise, on the scale of the root of S."""
        return xp.sqrt(abs(xp.diagonal(self.rough_covariance(theta, moments))))

    def rough_covariance(self, theta: Array, moments: Array) -> Array:
        """S, well enough to measure the length of a step by."""
        return self.covariance(theta, moments).matrix

    def under_jax(self, function: Callable[..., T]) -> Callable[..., T]:
        """A function of this problem that differentiates it, which the host must compile."""
        return function

    def at_each(self, function: Callable[[Array], T], thetas: Sequence[Array]) -> list[T]:
        """On the host, a function that evaluates this problem, at several points."""
        return list(map(function, thetas))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_settings(self, **changes: object) -> Self:
        return self.replace(settings=dataclasses.replace(self.settings, **changes))  # type: ignore[arg-type]

    @property
    def schedule(self) -> Schedule:
        is_known = self.knows_covariance and self.root is None and self.scaled_at is None
        is_constant = self.has_constant_covariance and not self.has_borrowed_error
        return self.shared_schedule or Schedule.of(self.settings, is_known, is_constant)

    @property
    def has_identity_first(self) -> bool:
        """Whether neither the user nor the model gave a first weight. A known S may still be it."""
        return self.root is None and self.scaled_at is None and not self.has_natural_weight

    @property
    def box(self) -> Box | None:
        return Box(self.space.lower, self.space.upper) if self.space.bounded else None

    @property
    def is_just_identified(self) -> bool:
        return len(self.names) == self.space.count and self.penalty is None

    @property
    def is_root(self) -> bool:
        """Whether the estimate solves g = 0, so that no weight can affect it."""
        return self.is_just_identified and not self.space.bounded


def rows_of(problem: Problem) -> "RowProblem":
    """For a method or a variance that reads each row."""
    if (rows := problem.by_rows) is None:
        raise NotApplicableError(
            "This needs moment conditions for each observation, which the model does not have."
        )
    return rows
