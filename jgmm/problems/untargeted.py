"""How well a fit matches the statistics that it did not target."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jgmm.core.bread import bread_inside
from jgmm.core.outcome import Outcome
from jgmm.core.sampling import slopes_of
from jgmm.covariance.covariance import traits_of
from jgmm.execution.driver import final, hosting
from jgmm.execution.journal import recording

if TYPE_CHECKING:
    from jgmm.problems.matching import MatchingProblem


@hosting()
def measured(problem: "MatchingProblem", outcome: Outcome) -> Outcome:
    """A gap is g_u - G_u B g_t to first order, with B = (G'WG)^-1 G'W of the targets t."""
    theta, kept = problem.space.free_in(outcome.values), np.array(problem.kept)
    others = np.setdiff1d(range(len(problem.all_names)), kept)
    with recording(None):
        whole = problem.replace(kept=None, names=problem.all_names)
        whole = (whole.for_errors() if whole.settings.se_covariance else whole).prepared()
        # Measured from zero, so that a statistic which the data lack still has the model's value.
        data, whole = whole.target, whole.replace(target=np.zeros_like(whole.target))
        model = -whole.moments(theta)
        if problem.settings.is_derivative_free or problem.may_jump:
            slopes = slopes_of(whole.moments, problem.prepared(), theta)
        else:
            slopes = whole.linearize(theta)[1]
        matrix = whole.covariance(theta, data - model).matrix
    shares, own = -slopes[:, others].T @ bread_inside(outcome), matrix.diagonal()
    errors: Any
    if traits_of(problem.settings.covariance).is_worst_case:
        errors = own[others] ** 0.5 + abs(shares) @ own[kept] ** 0.5
    else:
        rest = 2 * matrix[np.ix_(others, kept)] + shares @ matrix[np.ix_(kept, kept)]
        errors = np.sqrt(own[others] + (shares * rest).sum(axis=1))
    return outcome._replace(untargeted=final(np.stack([data[others], model[others], errors])))
