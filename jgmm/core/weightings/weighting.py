"""How S gives a weighting matrix. The base class is the default, which is W = S^-1."""

import dataclasses
from typing import TYPE_CHECKING

from jax import Array

from jgmm.execution.driver import xp
from jgmm.numerics.linalg import Whitening, whiten

if TYPE_CHECKING:
    from jgmm.core.problem import Problem


@dataclasses.dataclass(frozen=True)
class Weighting:
    """A subclass is a frozen dataclass, with its own `name` and `whitening`."""

    @property
    def name(self) -> str:
        """Its words in a summary, which files store."""
        return "optimal"

    @property
    def is_optimal(self) -> bool:
        return self == Weighting()

    @property
    def diagonal_share(self) -> float | None:
        """The s for which W inverts (1 - s) S + s diag(S), or None if no fixed s does."""
        return 0.0 if self.is_optimal else None

    @property
    def estimates_share(self) -> bool:
        """Whether W has that form, with an s that is estimated from the terms of the moments."""
        return False

    @property
    def regularizes(self) -> bool:
        """Whether it is made for moments so many that S is singular."""
        return False

    @property
    def failure(self) -> str | None:
        """The warning where it gives no weight, unless the cause is a singular S."""
        return None

    def check_problem(self, problem: "Problem") -> None:
        """Refuse a problem that it cannot serve."""

    def whitening(self, problem: "Problem", matrix: Array, theta: Array) -> Whitening:
        """A root of W, given that S is `matrix` at `theta`. It is not regular if W cannot exist."""
        return whiten(matrix)


class Diagonal(Weighting):
    """Each moment is weighted by the inverse of its variance."""

    name, diagonal_share = "diagonal", 1.0

    def whitening(self, problem: "Problem", matrix: Array, theta: Array) -> Whitening:
        variances = xp.diagonal(matrix)
        return Whitening(xp.diag(xp.rsqrt(variances)), (variances > 0).all().astype(matrix.dtype))
