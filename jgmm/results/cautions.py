"""Words on too few draws and on a nearly singular Omega, for a fit and for a study."""

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.covariance.covariance import traits_of
from jgmm.errors import quoted
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts.cautions import (
    FAR_RESAMPLES,
    FEW_DRAWS,
    NEAR_SINGULAR,
    Cautioned,
    pulls_of,
)

_AMONG_STRONGEST = 0.2  # of the strongest pull, for a statistic to be named; a judgement

IN_A_STUDY = {
    FAR_RESAMPLES: (
        "the resamples lie far from the data's own statistics, so the covariance of the statistics "
        "(Omega) cannot be trusted. Remove any trend before the fit, use longer blocks or whole "
        "clusters, or simulate Omega"
    ),
    FEW_DRAWS: (
        "the draws are too few: their noise biases the estimate or inflates the Jacobian, so "
        "confidence intervals cover the truth too seldom. Use more draws. Fit one replication's "
        "data to see how many are needed"
    ),
    NEAR_SINGULAR: (
        "the covariance of the statistics (Omega) is nearly singular where the model misses the "
        "data, so the optimal weighting matrix distorts the estimate and J. Use another one, such "
        'as weighting="diagonal"'
    ),
}


def in_words(problem: ModelProblem, found: Cautioned) -> tuple[str, ...]:
    notes = [_near_singular(problem, found.outcome)] if found.marks & NEAR_SINGULAR else []
    return (*notes, *problem.caution_notes(found))


def _near_singular(problem: ModelProblem, outcome: Outcome) -> str:
    pulls = abs(pulls_of(outcome))
    names = np.array(problem.names)[pulls >= _AMONG_STRONGEST * pulls.max()]
    cause = ""
    if traits_of(problem.settings.covariance).is_simulated:
        cause = (
            " If the model has fewer shocks than observed series (stochastic singularity), more "
            "shocks or measurement error would help too."
        )
    return (
        "The covariance of the statistics (Omega) is nearly singular: it gives "
        f"{'a combination of ' * (len(names) > 1)}{quoted(names)} almost no variance, and the "
        "model misses the data there. That gap dominates the fit under the optimal weighting "
        "matrix, so the estimates, their standard errors and J cannot be trusted. Use "
        f'weighting="diagonal", or method="one-step" with your own initial_weight.{cause}'
    )
