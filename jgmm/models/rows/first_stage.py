"""A linear model's auxiliary regressions: the first stage, and that of the endogeneity test."""

from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jgmm.evaluators.terms import Columns, LinearResidual
from jgmm.execution.driver import on_host
from jgmm.inference import strength
from jgmm.numerics.linalg import inverse, whiten
from jgmm.numerics.rank import independent
from jgmm.problems.rows import RowProblem
from jgmm.results.extras import FirstStage

# Of a regressor's own size. A first-stage residual below this is rounding: the fit is exact.
_EXACT = 1e-10


class _Regression(NamedTuple):
    coefficients: np.ndarray
    cov: np.ndarray  # without the small-sample correction
    residuals: np.ndarray
    explained: float  # the sum of squares that the last regressors add
    wald: float  # of those


class _Regressors:
    """Least squares on the rows of `x`, in an orthonormal basis so that no digits are lost."""

    def __init__(self, x: np.ndarray, problem: RowProblem) -> None:
        self._sample, self._spec = problem.sample.normalized(), problem.settings.covariance
        weights = self._sample.weights
        self._x, self.weights = x, np.ones(x.shape[1]) if weights is None else weights
        self._mix: Any = np.eye(len(x))
        self._basis: Any = x
        for _ in range(2):  # Cholesky's factor is as good as QR's once it is applied twice
            root = whiten((self._basis * self.weights) @ self._basis.T / problem.n).matrix
            self._mix, self._basis = root @ self._mix, root @ self._basis

    def fit(self, y: np.ndarray, tested: int) -> _Regression:
        n, coordinates = self._sample.n, self._basis @ (self.weights * y) / self._sample.n
        residuals = y - coordinates @ self._basis
        unmix, last = inverse(self._mix), coordinates[-tested:]
        matrix = self._spec._of_regression(self._basis, residuals, self._sample, unmix) / n
        # The basis is triangular, so its last coordinates are zero when the last coefficients are.
        whitening = whiten(matrix[-tested:, -tested:])
        wald = ((whitening.matrix @ last) ** 2).sum() if whitening.is_regular else np.nan
        cov = self._mix.T @ matrix @ self._mix
        return _Regression(coordinates @ self._mix, cov, residuals, n * last @ last, float(wald))


def _in_order(problem: RowProblem, order: Any) -> RowProblem:
    return problem.with_settings(covariance=problem.settings.covariance._for_moments(order))


@on_host
def first_stage(problem: RowProblem, scales: np.ndarray | float) -> FirstStage | None:
    function = cast(LinearResidual, problem.terms.function)
    y, x, z = (
        np.asarray(each.stacked(problem.data), float)
        for each in (function.y, function.x, cast(Columns, problem.terms.instruments))
    )
    endogenous, is_excluded = list(function.endogenous), np.isin(range(len(z)), function.excluded)
    weak = strength.measured(problem) if endogenous and is_excluded.any() else None
    if not (df := int(is_excluded.sum())) or weak is None:
        return None
    if problem.settings.se_covariance is not None:
        problem = problem.for_errors()
    order, sample = np.argsort(is_excluded, kind="stable"), problem.sample
    instruments = _Regressors(z[order], _in_order(problem, order))
    stages, back = [instruments.fit(x[index], df) for index in endogenous], np.argsort(order)
    correction, weights = float(sample.correction(len(z))), instruments.weights
    left = np.array([each.residuals for each in stages])
    is_exact = left**2 @ weights <= _EXACT**2 * (x[endogenous] ** 2 @ weights)
    return FirstStage(
        names=[problem.space.layout.names[index] for index in endogenous],
        statistics=[each.wald / correction / df for each in stages],
        df=df,
        residual_df=int(
            sample.groups - 1 if sample.clusters else sample.size - sample.lost.total - len(z)
        ),
        partial_r_squared=[
            float(each.explained / (each.explained + weights @ each.residuals**2))
            for each in stages
        ],
        instruments=problem.names,
        coefficients=[(scales * each.coefficients[back]).tolist() for each in stages],
        errors=[
            (scales * np.sqrt(correction * each.cov.diagonal())[back]).tolist() for each in stages
        ],
        endogeneity=_endogeneity(_in_order(problem, None), y[0], x, left[~is_exact], weights),
        weak=jax.tree.map(float, list(vars(weak).values())),
    )


def _endogeneity(
    problem: RowProblem, y: np.ndarray, x: np.ndarray, left: np.ndarray, weights: np.ndarray
) -> tuple[float, int]:
    """Residuals can be collinear, as those of schooling and experience are given age."""
    left = left[independent((left * weights) @ left.T)]
    if not len(left):
        return np.nan, 0
    wald = _Regressors(np.concatenate([x, left]), problem).fit(y, len(left)).wald
    is_corrected = problem.settings.small_sample
    return wald / float(problem.sample.correction(len(x) + len(left)) if is_corrected else 1), len(
        left
    )
