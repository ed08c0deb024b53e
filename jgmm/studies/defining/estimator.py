"""The user's own estimators."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.errors import UsageError, check_flag, require_callable, suggests_options
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.inference.description import Description
from jgmm.inputs.arguments import required
from jgmm.inputs.parameters import Layout
from jgmm.results.derived import Derived, record_of
from jgmm.results.record import FitRecord
from jgmm.status import Status
from jgmm.studies.defining.collecting import Replication

_FORM = "Return an Estimate, or the pair (params, std_errors), where std_errors may be None."


@suggests_options
@dataclasses.dataclass(frozen=True)
class Estimator:
    """Your own estimator, to stand beside jgmm's models in a study.

    `function(data)` returns an `Estimate`, or the pair `(params, std_errors)`, where the errors may
    be None. With `jit=False` it is plain Python, and may return a `Result` too. A replication fails
    if an estimate is not finite or, with `jit=False`, if the function raises an exception.
    A function with a second required argument also gets the replication, as `collect` does.
    Example: `jgmm.Estimator(lambda data: ({"mean": jnp.median(data["y"])}, None))`.
    """

    function: Callable[..., Any]
    jit: bool = True

    def __post_init__(self) -> None:
        require_callable(self.function, "function")
        check_flag("jit", self.jit)


def of_replication(function: Callable[..., Any]) -> Callable[[Replication], Any]:
    """Call the function of an `Estimator` with the data, and the replication if it asks for it."""
    if len(names := required(function)) < 2:
        return lambda replication: function(replication.data)
    if inspect.signature(function).parameters[names[1]].kind == inspect.Parameter.KEYWORD_ONLY:
        return lambda replication: function(replication.data, **{names[1]: replication})
    return lambda replication: function(replication.data, replication)


def as_record(output: object) -> FitRecord:
    """Read what the function of an `Estimator` has returned."""
    if isinstance(output, Derived):
        return record_of(output)
    if not isinstance(output, tuple) or len(output) != 2:
        raise UsageError(f"The estimator's function returned {type(output).__name__}. {_FORM}")
    layout = Layout.of(output[0])
    values = xp.asarray(layout.vector(output[0], "The estimate", strict=False), real())
    errors = values * np.nan
    if output[1] is not None:
        errors = xp.asarray(layout.vector(output[1], "std_errors", strict=False), real())
    is_finite = xp.isfinite(values).all()
    # Nothing is known of the covariances, so a joint test has no statistic.
    cov = xp.where(np.eye(len(values), dtype=bool) & is_finite & (errors >= 0), errors**2, np.nan)
    known = {
        "values": values,
        "cov": cov,
        "status": xp.where(is_finite, xp.int32(Status.CONVERGED), xp.int32(Status.NON_FINITE)),
        "iterations": xp.int32(0),
        "j_statistic": real()(np.nan),
    }
    description = Description(
        model="Own estimator",
        layout=layout,
        moment_names=(),
        n=1,
        n_obs=None,
        method="",
        weighting="",
        se="",
        covariance="",
        is_efficient=False,
    )
    return FitRecord(description, Outcome._make(map(known.get, Outcome._fields)))
