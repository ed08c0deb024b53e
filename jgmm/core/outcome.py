"""The numbers of a finished fit, which a `Result` and an `Estimate` present."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from jgmm.execution.driver import xp
from jgmm.execution.precision import real

if TYPE_CHECKING:
    from jgmm.problems.doubts.blindness import Blindness


class Outcome(NamedTuple):
    """Arrays over parameters cover the free ones, unless said otherwise.

    It is flat because these names are stored in files. Those with a default only some fits have.
    """

    # The estimate.
    values: Array  # of all parameters, the fixed ones too
    first_values: Array  # the same after the first weighting step
    cov: Array  # NaN in the row and column of a parameter that has no standard error
    # The moments there.
    moments: Array  # g
    slopes: Array  # G transposed, with a row for each of the solver's coordinates
    whitener: Array  # of the last weighting matrix
    moment_cov: Array  # S
    errors_cov: Array  # S as the standard errors use it
    j_statistic: Array  # NaN if the fit failed or is just identified
    criterion: Array  # n g'Wg, or the likelihood ratio
    multipliers: Array  # of the moments, under a method whose weight moves
    bandwidths: Array  # of the S behind the weight, and of S at the estimate; NaN without HAC
    conditioning: Array  # of S, which is near zero where the moments are nearly collinear
    # How the search ended.
    status: Array
    iterations: Array  # the solver's trial points, over all weighting steps
    steps: Array  # of weighting
    on_bound: Array  # for each parameter, whether a bound holds it
    unidentified: Array  # and whether it is part of a combination that no moment depends on
    target: Any = None  # the data's own statistics, where g is those less the model's
    minima: Any = None  # the values of all parameters, then the criterion, for each refined start
    history: Any = None  # the step, evaluations, criterion and all values at each accepted point
    evaluations: Any = None  # the points at which the host computed g
    is_rescaled: Any = None  # whether the identity gave way to a scaled first weight
    turns: Any = None  # the slopes of the free parameters in the coordinates, under constraints
    held: Any = None  # for each of those coordinates, whether a bound holds it
    penalty_slopes: Any = None  # of r / sqrt(n), laid out like `slopes`
    joint_cov: Any = None  # of all parameters, where fixed ones have errors
    loadings: Any = None  # each moment's error in each estimate, where correlations are unknown
    untargeted: Any = None  # of other statistics: the data's, the model's, the gap's error
    blindness: "Blindness | None" = None  # which the host turns into words, and no file stores


def failed(outcome: Outcome, status: Array | int, applies: Array | np.bool_ = np.True_) -> Outcome:
    """Where it `applies`, the outcome gets this status, and loses its standard errors and its J."""
    return outcome._replace(
        status=xp.where(applies, xp.int32(status), outcome.status),
        cov=xp.where(applies, xp.full_like(outcome.cov, np.nan), outcome.cov),
        j_statistic=xp.where(applies, real()(np.nan), outcome.j_statistic),
    )
