"""Specification tests for instruments: Sargan's, and those of dynamic panels."""

from typing import Any, Protocol, cast

import numpy as np
from jax import Array

from jgmm.core import bread
from jgmm.core.outcome import Outcome
from jgmm.core.presets import in_one_step
from jgmm.core.search import search
from jgmm.covariance.covariance import long_run_of
from jgmm.evaluators.terms import scaled
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import xp
from jgmm.execution.precision import identification_tolerance
from jgmm.numerics.linalg import orthogonalize, whiten
from jgmm.problems.rows import RowProblem
from jgmm.solvers.criterion import sum_of_squares
from jgmm.status import Status, is_converged

SARGAN = "Sargan test"
USUAL_ORDERS = (1, 2)


class SerialTerms(Protocol):
    def serial_products(self, problem: RowProblem, point: Point, order: int) -> tuple[Any, Any]:
        """With e the differenced residuals: each unit's sum c of e_t e_(t-j), and the mean over
        units of e_(t-j) times the differenced regressors."""


def serial_name(order: int) -> str:
    return f"AR({order}) test"


def _if_usable(outcome: Outcome, statistic: Array) -> Array:
    is_usable = is_converged(outcome.status) & (outcome.status != Status.PERFECT_FIT)
    return xp.where(is_usable, statistic, np.nan)


def _own(problem: RowProblem) -> RowProblem:
    return problem.replace(basis=None).prepared()


def _sargan(prepared: RowProblem, outcome: Outcome) -> Array:
    one_step = prepared.replace(settings=in_one_step(prepared.settings))
    found = search(one_step.replace(root=None, space=prepared.space.with_values(outcome.values)))
    statistic = 2 * prepared.n * found.value / prepared.error_variance(found.last.theta)
    return _if_usable(outcome, xp.where(found.status == Status.CONVERGED, statistic, np.nan))


def sargan(problem: RowProblem, outcome: Outcome) -> Array:
    """The least n g'Wg at the weight that is optimal for white noise, over the noise's variance."""
    return _sargan(problem.prepared(), outcome)


def _serial(prepared: RowProblem, outcome: Outcome, order: int) -> Array:
    if prepared.settings.se_covariance is not None:
        prepared = prepared.for_errors()
    sample, space, n = prepared.sample, prepared.space, prepared.n
    theta, terms = space.free_in(outcome.values), cast(SerialTerms, prepared.terms)
    products, regressors = terms.serial_products(prepared, prepared.point(theta), order)
    both = xp.concatenate([products[None], prepared.series(theta)])
    joint = long_run_of(prepared.settings.covariance, both, sample).matrix[0] / n
    # The slopes are those of means of Z'(y - Xb), so this is (X'ZWZ'X)^-1 X'ZW.
    response, regressors = -bread.bread_of(outcome), regressors[np.array(space.layout.free)]
    cov, is_free = outcome.cov / prepared.small_sample_factor, ~outcome.on_bound
    # An error that is too small to report still matches the sums above.
    sandwich = response @ outcome.errors_cov @ response.T / n
    cov = xp.where(xp.isnan(cov) & is_free & is_free[:, None], sandwich, cov)
    spread = joint[0] + regressors @ (cov @ regressors - 2 * response @ joint[1:])
    mean = scaled(products, sample.multipliers).sum() / n
    return _if_usable(outcome, mean / xp.sqrt(xp.where(spread > 0, spread, np.nan)))


def serial(problem: RowProblem, outcome: Outcome, order: int) -> Array:
    """Arellano and Bond (1991): z = sum c / sqrt(sum c^2 - 2 x'B sum(g c) + x'Vx)."""
    return _serial(_own(problem), outcome, order)


def summary_statistics(problem: RowProblem, outcome: Outcome) -> dict[str, float]:
    own = _own(problem)
    found = {serial_name(order): _serial(own, outcome, order) for order in USUAL_ORDERS}
    found[SARGAN] = _sargan(own if problem.basis is None else problem.prepared(), outcome)
    return {name: float(each) for name, each in found.items()}


def hansen_differences(
    outcome: Outcome, n: int, groups: tuple[tuple[int, ...], ...], is_efficient: bool
) -> Array:
    """For linear moments: the least n g'Wg, less the least without each group of them.

    W is the two-step weight, and those that stay get the inverse of their block of W^-1. So no
    difference is negative (Eichenbaum, Hansen and Singleton 1988).
    """
    whitener = outcome.whitener if is_efficient else whiten(outcome.moment_cov).matrix
    local = sum_of_squares(outcome.moments, outcome.slopes, whitener)

    def difference(group: tuple[int, ...]) -> Array:
        # To leave a moment out is to give it a free mean, which is one more parameter.
        means = whitener[:, np.array(group)].T
        vectors = xp.concatenate([local.slopes, means])
        sizes = xp.concatenate([local.sizes, abs(means)])
        found = orthogonalize(vectors, local.residual, sizes, identification_tolerance())
        gain = (found.coordinates[len(local.slopes) :] ** 2).sum()
        return xp.where(found.dependent.any(), np.nan, n * gain)

    return xp.stack(list(map(difference, groups))) + 0 * outcome.j_statistic
