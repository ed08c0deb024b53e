"""What a method of estimation says of itself, and what it must do.

Every method begins with weighting steps (`core/steps.py`). It may then search on from where they
ended. It also states the first-order conditions that hold at its estimate, which give the
derivative of that estimate, and it refuses what it cannot do.
"""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

from jax import Array

from jgmm.errors import NotApplicableError

if TYPE_CHECKING:
    from jgmm.core.problem import Problem
    from jgmm.core.settings import Settings
    from jgmm.core.steps import Search
    from jgmm.core.variances.variance import Variance
    from jgmm.solvers.criterion import Criterion


@dataclasses.dataclass(frozen=True)
class Method:
    """A subclass is a frozen dataclass. `stepped.Stepped` has defaults for the abstract parts."""

    name: ClassVar[str] = ""  # which the user passes as `method`, and which files store
    is_acronym: ClassVar[bool] = False  # whether a title shows that name in capitals
    steps: ClassVar[int] = 2  # of weighting, at the most
    is_iterated: ClassVar[bool] = False  # whether they end as soon as the estimate stays put
    keeps_first_step: ClassVar[bool] = False  # whether the first weight affects the estimate
    takes_diagonal: ClassVar[bool] = False  # and any other weighting besides the optimal one
    moves_weight: ClassVar[bool] = False  # whether it minimises more than g'Wg at its own last W
    reads_each_row: ClassVar[bool] = False  # whether it needs the moments of independent rows
    needs_regression: ClassVar[bool] = False  # whether it serves one linear equation only
    has_probabilities: ClassVar[bool] = False  # for the rows, and so a likelihood-ratio test
    changes_a_root: ClassVar[bool] = False  # whether it matters in a just-identified model

    def check_settings(self, settings: "Settings") -> None:
        """Refuse any other option that the method cannot serve."""
        if not settings.weighting.is_optimal and not self.takes_diagonal:
            raise NotApplicableError(
                f"method={self.name!r} cannot use a weighting matrix that is "
                f'{settings.weighting.name}. Use method="two-step" or "iterated".'
            )

    def check_problem(self, problem: "Problem") -> None:
        """Refuse a problem that the method cannot serve."""

    def first_search(self, problem: "Problem") -> "Search":
        """The weighting steps."""
        raise NotImplementedError

    def searches_on(self, problem: "Problem") -> bool:
        """Whether `second_search` follows them."""
        return False

    def second_search(self, problem: "Problem", found: "Search") -> "Search":
        """The estimate, from the end of the weighting steps."""
        raise NotImplementedError

    def criterion(self, problem: "Problem", whitener: Array) -> "Criterion":
        """What the last search minimised, given the whitener of its last weight."""
        raise NotImplementedError

    def evaluated(self, problem: "Problem", theta: Array) -> tuple[Array, Array | None, Array]:
        """g, its slopes and S as the method reports them. Without derivatives it has no slopes."""
        if problem.settings.is_derivative_free:
            moments, slopes = problem.moments(theta), None
        else:
            moments, slopes = problem.linearize(theta)
        return moments, slopes, problem.covariance(theta, moments).matrix

    def differentiable(self, problem: "Problem", found: "Search") -> "Search":
        """The finished search, with the same values and the right derivatives in the problem."""
        raise NotApplicableError(f"An estimate by method={self.name!r} cannot be differentiated.")

    def variance(self, chosen: "Variance") -> "Variance":
        """The variance of its estimate, given the user's choice of `se`."""
        return chosen
