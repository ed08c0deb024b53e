"""The options that shape a fit, apart from the parameters and the data."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jgmm.core.methods.method import Method
from jgmm.core.variances.variance import Variance
from jgmm.core.weightings.weighting import Weighting
from jgmm.covariance.covariance import Covariance, Custom, traits_of
from jgmm.errors import NotApplicableError, UsageError, check_count, check_flag
from jgmm.solvers.derivative_free import DerivativeFree
from jgmm.solvers.solver import Solver


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """`core/presets.py` makes them from the user's options."""

    method: Method
    weighting: Weighting  # how S gives W
    covariance: Covariance  # how S is estimated
    se: Variance
    se_covariance: Covariance | None  # that of the standard errors, if it is another
    small_sample: bool
    solver: Solver
    starts: int  # the points that a search begins from
    may_switch: bool = False  # to DerivativeFree, since the user has named no solver
    solver_reason: str = ""  # why jgmm chose the solver, if it did
    keeps_old_steps: bool = (
        False  # whether it must take the path that an older checkpoint has stored
    )

    def __post_init__(self) -> None:
        check_count("starts", self.starts)
        if not isinstance(self.solver, Solver):
            raise UsageError(
                f"solver={self.solver!r} is not a solver. Use jgmm.GaussNewton(), "
                "jgmm.Optax(optimizer) or jgmm.DerivativeFree()."
            )
        check_flag("small_sample", self.small_sample)
        self.method.check_settings(self)
        if reason := self.se.obstacle(self):
            raise NotApplicableError(f'se={self.se.name!r} {reason}. Use se="sandwich".')

    def without_derivatives(self, reason: str = "the moments jump or are jagged") -> "Settings":
        return dataclasses.replace(
            self, solver=DerivativeFree(), may_switch=False, solver_reason=reason
        )

    @property
    def covariances(self) -> tuple[Covariance, ...]:
        """That of the weights, and that of the errors if it is another."""
        return (self.covariance, *filter(None, [self.se_covariance]))

    @property
    def is_serial(self) -> bool:
        """Whether the order of the rows matters."""
        return any(traits_of(each).is_serial for each in self.covariances)

    @property
    def simulates_omega(self) -> bool:
        return any(traits_of(each).is_simulated for each in self.covariances)

    @property
    def is_efficient(self) -> bool:
        """Whether the last weight is the inverse of S."""
        return not self.is_one_step and self.weighting.is_optimal

    @property
    def takes_many_moments(self) -> bool:
        """Whether a weight may exist although there are more moments than S has terms."""
        return self.weighting.regularizes or isinstance(self.covariance, Custom)

    @property
    def needs_covariance(self) -> bool:
        """Whether S serves the standard errors or a weight."""
        return self.se.is_computed or not self.is_one_step

    @property
    def is_one_step(self) -> bool:
        """Whether no weight is estimated."""
        return self.method.steps == 1

    @property
    def searches_once(self) -> bool:
        """Whether many starts serve only the first step, since each local search is costly."""
        return self.starts > 1 and self.is_derivative_free and not self.keeps_old_steps

    @property
    def is_usual(self) -> bool:
        """Whether the solver is Gauss-Newton from one start."""
        return self.solver._is_newtonian and self.starts == 1

    @property
    def is_derivative_free(self) -> bool:
        return not self.solver._needs_derivatives


class Schedule(NamedTuple):
    """A method's weighting steps as numbers, so that one program can serve several methods."""

    steps: np.int32  # at the most
    first_is_start: np.bool_  # whether the first estimate only starts the next search
    is_iterated: np.bool_  # whether the steps go on until the estimate stops moving
    first_is_known: np.bool_  # whether the first weight comes from a covariance that the data give
    is_diagonal: np.bool_  # whether each weight inverts only the variances

    @classmethod
    def of(cls, settings: Settings, is_known: bool, is_constant: bool) -> "Schedule":
        """A covariance that `is_known` and `is_constant` gives the last weight at once."""
        method, is_known = settings.method, is_known and not settings.keeps_old_steps
        is_diagonal = np.bool_(settings.weighting.diagonal_share == 1)
        if settings.is_one_step or (is_known and is_constant):
            is_known = is_known and not settings.is_one_step
            return cls(np.int32(1), np.False_, np.False_, np.bool_(is_known), is_diagonal)
        flags = not method.keeps_first_step, method.is_iterated, is_known, is_diagonal
        return cls(np.int32(method.steps), *map(np.bool_, flags))
