"""Words on too few draws and on a nearly singular Omega, for a fit and for a study."""

import math
from typing import cast

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.covariance.covariance import traits_of
from jgmm.covariance.drift import drift_notes
from jgmm.errors import quoted
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts.cautions import (
    FAR_RESAMPLES,
    FEW_DRAWS,
    NEAR_SINGULAR,
    Cautioned,
    drift_in,
    pulls_of,
)
from jgmm.problems.doubts.draw_noise import MOST_BIAS, MOST_SHARE, Noise
from jgmm.problems.matching import SimulatedProblem

_MARGIN = 2.5  # by which the advised draws should keep within both limits; a judgement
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
    if found.noise is not None and found.noise.is_too_large:
        notes.append(_few_draws(cast(SimulatedProblem, problem), found.noise))
    if found.marks & FAR_RESAMPLES:
        notes += drift_notes(problem.names, drift_in(cast(SimulatedProblem, problem)))
    return tuple(notes)


def _rounded_up(count: float) -> int:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** math.floor(math.log10(count))
    return int(next(each * power for each in (1, 2, 5, 10) if each * power >= count))


def _few_draws(problem: SimulatedProblem, noise: Noise) -> str:
    plan, names = problem.plan, np.array(problem.space.names)
    draws = plan.draws * (1 if problem.shocks.mirror is None else 2)
    bias, ratio = abs(noise.biases).max(), np.fmax(np.nan_to_num(noise.ratio), noise.share)
    # Both fall as 1 / H. More draws also take their own noise out of the standard error and of G.
    bias_factor = bias * (1 + 1 / (plan.draws * plan.length_ratio)) ** 0.5 * (1 + ratio) ** 0.5
    factor = _MARGIN * max(min(ratio, 1e6) / MOST_SHARE, min(bias_factor, 1e6) / MOST_BIAS)
    enough = f"{_rounded_up(draws * factor):,}"
    if noise.is_deficient:
        return (
            "The Jacobian has full rank only through the noise of the draws: other draws do not "
            "bear its slope out. If the model is identified at all, it needs more than "
            f"{enough} draws, where it has {draws:,}."
        )
    faults = []
    if noise.share > MOST_SHARE:
        faults.append(
            f"makes up about {min(noise.share, 1):.0%} of the information that the Jacobian gives "
            f"on {quoted(names[noise.is_involved])}"
        )
    if bias > MOST_BIAS:
        biased = quoted(names[abs(noise.biases) > MOST_BIAS])
        faults.append(f"biases {biased} by up to {bias:.1f} standard errors")
    return (
        f"There are too few draws ({draws:,}). Their noise {', and '.join(faults)}, so the "
        f"standard errors and intervals cannot be trusted. Use about {enough} draws, or fewer and "
        "more informative statistics. If the standard errors then grow, the model is weakly "
        "identified or not at all."
    )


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
