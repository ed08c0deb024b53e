"""What every solver can do. Methods begin with an underscore, as users never call them."""

import dataclasses
from typing import Any, ClassVar, Self

from jax import Array

from jgmm.errors import InputError, check_count
from jgmm.execution.precision import epsilon
from jgmm.solvers.criterion import Box, Criterion, Minimum, Start

_MOST_ITERATIONS = 2**31 - 1  # that their count can hold
_LOOSEST_TOLERANCE = 1e-3  # a judgement of what may still be called converged
# A search that reached its limit has converged if the step that remains is within this power of
# epsilon, in standard errors: 6e-6 in float64. It is a judgement.
_LIMIT_SLACK_POWER = 1 / 3
STALLED_SLACK = 0.01  # the same for one that found no lower point


class Solver:
    """A subclass is a frozen dataclass with these two fields. Most need only `_minimize`."""

    max_iterations: int
    tolerance: float | None

    _needs_derivatives: ClassVar[bool] = True
    _is_newtonian: ClassVar[bool] = False  # whether it ends in few steps, and on the last digits

    def __post_init__(self) -> None:
        if check_count("max_iterations", self.max_iterations) > _MOST_ITERATIONS:
            object.__setattr__(self, "max_iterations", _MOST_ITERATIONS)
        if self.tolerance is not None and not 0 < self.tolerance <= _LOOSEST_TOLERANCE:
            raise InputError(
                f"tolerance must be above 0 and at most {_LOOSEST_TOLERANCE}, not "
                f"{self.tolerance!r}."
            )

    def _minimize(self, criterion: Criterion, start: Start, box: Box | None) -> Minimum:
        """Written with `xp` and the driver's loops. `criterion.minimum_at` makes the report."""
        raise NotImplementedError

    def _slack(self, iterations: Array) -> Any:
        """The standard errors that may remain to go when it reaches its limit."""
        return epsilon(_LIMIT_SLACK_POWER)

    def _frozen(self, count: int) -> Self:
        """The solver as it stands now, for `count` parameters, if it holds the user's code."""
        return self

    def _facts(self) -> dict[str, Any]:
        """What a checkpoint stores of it."""
        return {"kind": type(self).__name__, **vars(self)}

    def _with(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
