"""What a whole fit in one tuned program is held to: g, G and S at the point where it ended."""

import functools

import jax
import numpy as np
from jax import Array

from jgmm.core.criteria import WeightedPoint
from jgmm.core.methods.method import Method
from jgmm.core.outcome import Outcome
from jgmm.core.search import method_of
from jgmm.core.views.penalized import without_penalty
from jgmm.execution.checking.claims import Claim
from jgmm.execution.driver import diagonal, hosting, xp
from jgmm.problems.base import ModelProblem
from jgmm.solvers.criterion import typical_size


def _compared(moments: Array, slopes: Array | None, covariance: Array) -> list[Array | None]:
    """g is near zero at an estimate, so its rounding is judged beside the moments' spread."""
    return [moments + xp.nan_to_num(xp.sqrt(abs(diagonal(covariance)))), covariance, slopes]


def _evaluated(
    problem: ModelProblem, theta: Array, given: Array | None, method: Method
) -> list[Array | None]:
    moments, slopes, covariance = method.evaluated(problem.prepared(), theta)
    return _compared(moments, slopes, covariance if given is None else given)


def _claim(
    problem: ModelProblem, theta: Array, found: tuple[Array, Array, Array], is_last: bool
) -> Claim:
    """`found` has g, its slopes and S."""
    moments, slopes, covariance = found
    given = None
    if not problem.settings.se.is_computed:  # so the fit has no S there, and a size stands in
        given = covariance = xp.diag((typical_size(theta) @ abs(slopes)) ** 2)
    reported = _compared(
        moments, None if problem.settings.is_derivative_free else slopes, covariance
    )
    function = functools.partial(_evaluated, method=method_of(problem) if is_last else Method())
    return Claim(lambda: reported, function, (problem, theta, given))


@hosting()
def of_point(problem: ModelProblem, point: WeightedPoint, is_last: bool) -> Claim:
    """The claim of a search that ended here. Unless it `is_last`, its weights were fixed."""
    point = without_penalty(point, len(problem.names))
    reported = point.moments, point.slopes, point.long_run.matrix
    return _claim(problem, point.theta, reported, is_last)


@hosting()
def of_outcome(problem: ModelProblem, outcome: Outcome) -> Claim:
    """The claim of a finished fit, whose numbers are in the user's own moments."""
    space, outcome = jax.tree.map(np.asarray, (problem.space, outcome))
    reported = outcome.moments, outcome.slopes, outcome.moment_cov
    return _claim(problem.replace(basis=None), space.free_in(outcome.values), reported, True)
