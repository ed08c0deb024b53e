"""What all bootstraps share. Each kind of problem chooses its own scheme, and draws by it."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.covariance.covariance import Custom, traits_of
from jgmm.errors import InputError, NotApplicableError
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.inputs.keys import stream

if TYPE_CHECKING:
    from jgmm.problems.base import ModelProblem

_REFUSALS = {
    "wild": (
        "The wild bootstrap needs moment conditions that hold, for independent observations or "
        "clusters."
    ),
    "shocks": "Only an SMM fit has shocks.",
}


@pytree
class Scheme:
    """How the resamples of one fit are drawn."""

    unit: str = static()  # what is drawn, by the name that files and checkpoints store
    words: str = static("")  # for a summary, if `unit` does not say enough; may hold {length}
    length: Any = 1  # of a block, or the number of clusters
    members: np.ndarray | None = None  # the rows of each cluster, if all have as many
    draws_fixed: bool = static(True)  # whether fixed parameters with an error are drawn as well

    def __str__(self) -> str:
        return (self.words or self.unit).format(length=self.length)


def choose_scheme(
    problem: "ModelProblem", outcome: Outcome, resample: str, block_length: int | None
) -> Scheme:
    """Refuse any option of `bootstrap` that the problem does not offer, and let it choose."""
    if traits_of(problem.settings.covariance).is_worst_case or any(
        isinstance(x, Custom) for x in problem.settings.covariances
    ):
        raise NotApplicableError(
            "The bootstrap needs to know how the observations depend on each other, and neither "
            "your own covariance function nor std_errors says that. Use the fit's own standard "
            "errors, or monte_carlo with a dgp."
        )
    if resample != "data" and resample not in problem.other_resamples:
        raise NotApplicableError(f'{_REFUSALS[resample]} Use resample="data".')
    if block_length is not None and not problem.resamples_blocks:
        raise InputError(
            "block_length applies only to a GMM, IV or LinearIV fit with the HAC covariance. Leave "
            "it out."
        )
    return problem.scheme(outcome, resample, block_length)


def resampled(
    scheme: Scheme, problem: "ModelProblem", outcome: Outcome, key: Array
) -> "ModelProblem":
    """One replication's problem, which starts from the estimate. `key` is the replication's own."""
    problem = problem.starting_at(outcome.values).resampled(scheme, outcome, key)
    if (
        problem.penalty is not None
        and problem.settings.se.assumes_true_model
        and scheme.unit != "shocks"
    ):
        # The moments hold at the estimate, which is the truth only if the penalty is least there.
        problem = problem.replace(penalty=problem.penalty.centred_at(outcome.values))
    if (root := problem.space.fixed_root) is None or not scheme.draws_fixed:
        return problem
    errors = jax.random.normal(stream(key, "data", 1), (len(root),), real()) @ root
    return problem.starting_at(outcome.values + errors)
