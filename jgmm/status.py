"""How a fit ended. The numbers are stored in files, so they never change."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """How a fit ended; `docs/troubleshooting.md` gives the remedy for each failure.

    The first three count as converged. Example: `(study.status == jgmm.Status.ON_BOUND).mean()`.
    """

    CONVERGED = 0
    ON_BOUND = 1
    PERFECT_FIT = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    DIVERGED = 5
    NO_ROOT = 6
    WEIGHTS_CYCLE = 7
    NOT_IDENTIFIED = 8
    SINGULAR_COVARIANCE = 9
    INDEFINITE_COVARIANCE = 10
    NON_FINITE = 11
    NON_FINITE_DERIVATIVE = 12
    NOT_A_MAXIMUM = 13
    OUTSIDE_HULL = 14
    IMPRECISE = 15
    NOT_DIFFERENTIABLE = 16


def is_converged(status: Any) -> Any:
    """Whether a status, or each in an array of them, is one of the first three."""
    return status <= int(Status.PERFECT_FIT)
