"""The options that shape a fit."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jgmm.covariance.covariance import Covariance
from jgmm.errors import (
    NotApplicableError,
    UsageError,
    check_choice,
    check_count,
    check_flag,
)
from jgmm.solvers.derivative_free import DerivativeFree
from jgmm.solvers.gauss_newton import UNNAMED
from jgmm.solvers.solver import Solver

METHODS = ("two-step", "one-step", "iterated", "cue", "el", "et")
K_CLASS = ("liml", "fuller")
MOST_ITERATED_STEPS = 500  # before the weights are said to cycle; a judgement
ERRORS = ("sandwich", "efficient", "weight", "windmeijer", "misspecified")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    method: str
    weighting: str
    covariance: Covariance
    se: str
    se_covariance: Covariance | None
    small_sample: bool
    solver: Solver
    starts: int
    may_switch: bool = False  # to DerivativeFree, since the user has named no solver
    solver_reason: str = ""  # why jgmm chose the solver, if it did
    is_of_old: bool = False  # whether it must take the path that an older checkpoint has stored

    @classmethod
    def of(cls, solver: Solver, jit: bool = True, **options: Any) -> "Settings":
        check_flag("jit", jit)
        if jit:
            may_switch = solver is UNNAMED and options["se"] != "misspecified"
            return cls(solver=solver, may_switch=may_switch, **options)
        if solver is UNNAMED:
            return cls(solver=DerivativeFree(), solver_reason="jit=False", **options)
        if isinstance(solver, Solver) and solver._needs_derivatives:
            raise NotApplicableError(
                f"{type(solver).__name__} needs exact derivatives, which jit=False rules out. "
                "Leave solver out, or use jgmm.DerivativeFree()."
            )
        return cls(solver=solver, **options)

    def without_derivatives(self, reason: str = "the moments jump or are jagged") -> "Settings":
        return dataclasses.replace(
            self, solver=DerivativeFree(), may_switch=False, solver_reason=reason
        )

    def __post_init__(self) -> None:
        check_choice("method", self.method, K_CLASS if self.is_k_class else METHODS)
        check_choice("weighting", self.weighting, ("optimal", "diagonal"))
        check_choice("se", self.se, ERRORS)
        check_count("starts", self.starts)
        if not isinstance(self.solver, Solver):
            raise UsageError(
                f"solver={self.solver!r} is not a solver. Use jgmm.GaussNewton(), "
                "jgmm.Optax(optimizer) or jgmm.DerivativeFree()."
            )
        check_flag("small_sample", self.small_sample)
        if self.weighting == "diagonal" and self.method not in ("two-step", "iterated"):
            raise NotApplicableError(
                f'weighting="diagonal" does not apply to method={self.method!r}. Use "two-step" or '
                '"iterated".'
            )
        self._check_errors()

    def _check_errors(self) -> None:
        reason = None
        if self.se in ("efficient", "weight") and self.weighting == "diagonal":
            reason = "holds only at the optimal weight, not at a diagonal one"
        elif self.se in ("efficient", "weight") and self.se_covariance is not None:
            reason = (
                "holds only if weights and errors share a covariance, so not with se_covariance"
            )
        elif self.is_k_class and self.se != "sandwich":
            reason = "does not cover LIML and Fuller"
        elif self.se == "windmeijer" and self.method != "two-step":
            reason = "corrects two-step fits only"
        elif self.se == "misspecified" and self.method in ("cue", "el", "et"):
            reason = "covers one-step, two-step and iterated fits only"
        elif self.se == "misspecified" and self.is_derivative_free:
            reason = "needs exact derivatives, which DerivativeFree does without"
        if reason:
            raise NotApplicableError(f'se={self.se!r} {reason}. Use se="sandwich".')

    @property
    def covariances(self) -> tuple[Covariance, ...]:
        """That of the weights, and that of the errors if it is another."""
        return (self.covariance, *filter(None, [self.se_covariance]))

    @property
    def is_serial(self) -> bool:
        return any(each._is_serial for each in self.covariances)

    @property
    def simulates_omega(self) -> bool:
        return any(each._is_simulated for each in self.covariances)

    def in_one_step(self) -> "Settings":
        return dataclasses.replace(
            self, method="one-step", weighting="optimal", se="sandwich", se_covariance=None
        )

    @property
    def is_efficient(self) -> bool:
        """Whether the last weight is the inverse of S."""
        return not self.is_one_step and self.weighting == "optimal"

    @property
    def is_k_class(self) -> bool:
        return self.method in K_CLASS

    @property
    def is_one_step(self) -> bool:
        """Whether no weight is estimated."""
        return self.method == "one-step" or self.is_k_class

    @property
    def searches_once(self) -> bool:
        """Whether many starts serve only the first step, since each local search is costly."""
        return self.starts > 1 and self.is_derivative_free and not self.is_of_old

    @property
    def is_usual(self) -> bool:
        """Whether the solver is Gauss-Newton from one start."""
        return self.solver._is_newtonian and self.starts == 1

    @property
    def is_tilted(self) -> bool:
        return self.method in ("el", "et")

    @property
    def is_derivative_free(self) -> bool:
        return not self.solver._needs_derivatives


class Schedule(NamedTuple):
    """A method's weighting steps as numbers, so that one program can serve several methods."""

    steps: Any
    first_is_start: Any  # whether the first estimate only starts the next search
    is_iterated: Any
    first_is_known: Any  # whether the first weight comes from a covariance that the data give

    @classmethod
    def of(
        cls, settings: Settings, is_known: bool = False, is_constant: bool = False
    ) -> "Schedule":
        """A covariance that `is_known` and `is_constant` gives the last weight at once."""
        method, is_known = (
            settings.method,
            is_known and not (settings.is_one_step or settings.is_of_old),
        )
        if settings.is_one_step or (is_known and is_constant):
            return cls(np.int32(1), np.False_, np.False_, np.bool_(is_known))
        steps, is_start = MOST_ITERATED_STEPS if method == "iterated" else 2, method != "two-step"
        return cls(np.int32(steps), *map(np.bool_, (is_start, method == "iterated", is_known)))
