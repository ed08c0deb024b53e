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
        "the resamples lie far from the data's own statistics, so their Omega cannot be trusted. "
        "Remove any trend before the fit, use longer blocks or whole clusters, or simulate Omega"
    ),
    FEW_DRAWS: (
        "the draws are too few: their noise biases the estimate or inflates the Jacobian, so "
        "intervals cover too seldom. Use more draws. A fit of one replication's data says how many"
    ),
    NEAR_SINGULAR: (
        "Omega is nearly singular where the model misses the data, so the optimal weight distorts "
        'the estimate and J. Use another weight, such as weighting="diagonal"'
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
            " A model with fewer shocks than observed series does this (stochastic singularity), "
            "and then more shocks or measurement error would help too."
        )
    return (
        f"Omega is nearly singular: it lets {'a combination of ' * (len(names) > 1)}"
        f"{quoted(names)} hardly vary, and the model misses the data there. The optimal weight "
        "spends the fit on that gap, so the estimates, their standard errors and J cannot be "
        'trusted. Use another weight: weighting="diagonal", or method="one-step" with your own '
        f"initial_weight.{cause}"
    )
