"""The covariance of an estimate. The base class is the default, which is the sandwich."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from jax import Array

from jgmm.numerics.linalg import Orthogonal

if TYPE_CHECKING:
    from jgmm.core.problem import Problem
    from jgmm.core.settings import Settings
    from jgmm.core.steps import Search


class Sandwich(NamedTuple):
    """What the conclusion has computed in any case, and hands to every variance."""

    bread: Array  # (G'WG)^-1 G'W
    meat: Array  # S as the standard errors use it
    matrix: Array  # bread meat bread' / n
    weighted: Orthogonal  # the slopes under the last weight
    scaled: Orthogonal  # and under S^-1, or under the last weight if that is an optimal one
    is_regular: Array  # whether S at the estimate can be inverted


@dataclasses.dataclass(frozen=True)
class Variance:
    """A subclass is a frozen dataclass. Most need only a name, its words and `covariance`."""

    name: ClassVar[str] = "sandwich"  # which the user passes as `se`, and which files store
    words: ClassVar[str] = "sandwich"  # for a summary
    is_computed: ClassVar[bool] = True  # or else the errors and J are NaN, and cost no work
    inverts_last_s: ClassVar[bool] = False  # whether `scaled` must be under S^-1 at the estimate
    reads_each_row: ClassVar[bool] = False  # whether it needs the moments of independent rows
    differentiates: ClassVar[bool] = False  # the estimate, so that no solver can do without slopes
    assumes_true_model: ClassVar[bool] = True  # so that a bootstrap recentres the moments
    # Whether it asks of the method only if that has estimated a weight. Methods can then share one
    # compiled conclusion. A subclass that gives a new `covariance` does not inherit this shortcut.
    serves_methods_alike: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "covariance" in vars(cls) and "serves_methods_alike" not in vars(cls):
            cls.serves_methods_alike = False

    def obstacle(self, settings: "Settings") -> str | None:
        """Why it cannot serve these settings, as words that follow its name."""
        return None

    def notes(self, problem: "Problem") -> list[str]:
        """Warnings on its use for this problem. It raises if it cannot serve the problem at all."""
        return []

    def covariance(self, problem: "Problem", found: "Search", sandwich: Sandwich) -> Array:
        """In the solver's coordinates, and before any small-sample factor."""
        return sandwich.matrix
