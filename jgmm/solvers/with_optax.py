"""Any optax optimiser, projected onto the bounds: theta <- clip(theta + update(G'Wg))."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jgmm.errors import UsageError, suggests_options
from jgmm.execution import journal
from jgmm.execution.compilation import evaluation
from jgmm.execution.driver import once, select, while_loop, xp
from jgmm.execution.precision import epsilon, real
from jgmm.execution.tracing.staging import stage
from jgmm.numerics.linalg import nonzero
from jgmm.solvers.criterion import Box, Criterion, Minimum, Start, clip, first_order, minimum_at
from jgmm.solvers.solver import Solver
from jgmm.status import Status

# All are judgements.
_TOLERANCE_POWER = 0.45  # 1e-7 in float64, since the last digits come slowly to these methods
_SLACK = 1e-3  # in standard errors, at the limit of iterations
_MOST_IDLE = 256  # updates of zero in a row, which a warm-up or an accumulation may make


@suggests_options
@dataclasses.dataclass(frozen=True)
class Optax(Solver):
    """Any optax optimiser, stopped by the same rule as `GaussNewton` (default about 1e-7).

    Example: `solver=jgmm.Optax(optax.lbfgs())`. Its steps depend on the parameters' units.
    """

    optimizer: Any
    _: dataclasses.KW_ONLY
    max_iterations: int = 5000
    tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise UsageError("Optax needs an optimiser, as in Optax(optax.adam(0.01)).")

    def _minimize(self, criterion: Criterion, start: Start, box: Box | None) -> Minimum:
        return _run_optax(self, criterion, start, box)

    def _slack(self, iterations: Array) -> Any:
        return max(super()._slack(iterations), _SLACK)

    def _frozen(self, count: int) -> Self:
        return self._with(optimizer=_Optimizer(self.optimizer, count))

    def _facts(self) -> dict[str, Any]:
        return {name: each for name, each in super()._facts().items() if name != "optimizer"}


class _Optimizer:
    """An optimiser may read anything, as in a schedule, so it compares by what it computes."""

    def __init__(self, optimizer: Any, count: int) -> None:
        import optax

        self.init, self.update = optax.with_extra_args_support(optimizer)

        def update(theta: Array, gradient: Array, value: Array) -> Any:
            extra = {"value": value, "grad": gradient, "value_fn": lambda theta: theta @ theta}
            return self.update(gradient, self.init(theta), theta, **extra)

        vector = np.zeros(count, real())
        self._mark = stage(update, vector, vector, vector[0]).fingerprint()

    def __hash__(self) -> int:
        return hash(self._mark)

    def __eq__(self, other: object) -> bool:
        return other is self or (self._mark.is_complete and repr(other) == repr(self))

    def __repr__(self) -> str:
        return repr(self._mark)


@evaluation
def _first_state(theta: Array, optimizer: Any) -> Any:
    return optimizer.init(theta)


@evaluation
def _update(criterion: Criterion, box: Box | None, unit: Array, at: Any, optimizer: Any) -> Any:
    @jax.custom_jvp  # line searches differentiate this, and reverse mode may be impossible
    def value(theta: Array) -> Array:
        return criterion.value(clip(theta, box)) / unit

    @value.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        local = criterion.localize(criterion.measure(inside := clip(primals[0], box)))
        gradient = xp.where(inside == primals[0], local.gradient, 0)
        return local.value / unit, gradient / unit @ tangents[0]

    gradient, state, theta, found = at
    return optimizer.update(gradient, state, theta, value=found, grad=gradient, value_fn=value)


def _run_optax(solver: Optax, criterion: Criterion, start: Start, box: Box | None) -> Minimum:
    tolerance = solver.tolerance or epsilon(_TOLERANCE_POWER)
    measure = journal.watched(criterion.measure, start.measured)
    localize = once(lambda theta: criterion.localize(measure(theta)))
    # Learning rates then mean the same whatever the size of the moments.
    unit = nonzero((localize(start.theta).slopes ** 2).sum(axis=1).mean())

    def advance(carry: Any) -> Any:
        _, iteration, idle, trial, previous, state = carry
        local = localize(trial)
        journal.accept(trial, local.value)
        conditions = first_order(trial, local, box, tolerance)
        at = (xp.where(conditions.held, 0, local.gradient / unit), state, trial, local.value / unit)
        updates, updated = _update(criterion, box, unit, at, optimizer=solver.optimizer)
        following = clip(trial + xp.where(conditions.held, 0, updates), box)
        idle = xp.where((following == trial).all(), idle + 1, 0).astype(xp.int32)
        is_last = (conditions.hold | (idle > _MOST_IDLE)) & local.is_finite
        status = xp.where(conditions.hold, Status.CONVERGED, Status.STALLED)
        status = xp.where(is_last, status, Status.MAX_ITERATIONS).astype(xp.int32)
        retreat = ((trial + previous) / 2, previous, state)
        return (
            status,
            iteration + 1,
            idle,
            *select(local.is_finite, (following, trial, updated), retreat),
        )

    def continues(carry: Any) -> Array:
        return (carry[0] == Status.MAX_ITERATIONS) & (carry[1] <= solver.max_iterations)

    first = (
        xp.int32(Status.MAX_ITERATIONS),
        0,
        xp.int32(0),
        start.theta,
        start.theta,
        _first_state(start.theta, optimizer=solver.optimizer),
    )
    status, iterations, _idle, _trial, theta, _state = while_loop(continues, advance, first)
    return minimum_at(criterion, theta, measure(theta), box, status, iterations - 1, iterations > 1)
