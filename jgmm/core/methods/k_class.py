"""LIML and Fuller's (1977) estimator: b = (X'(I - k M)X)^-1 X'(I - k M)y, with M = I - P_Z.

LIML's k is 1 / (1 - r), where r is the least share of any combination of y and X that the
instruments explain. Fuller's is less by 1 / (n - l), for l instruments.
"""

from typing import cast

import numpy as np
from jax import Array

from jgmm.core.methods.stepped import Stepped
from jgmm.core.problem import Problem, rows_of
from jgmm.core.settings import Settings
from jgmm.core.steps import Search
from jgmm.core.variances.variance import Sandwich, Variance
from jgmm.covariance.covariance import traits_of
from jgmm.errors import NotApplicableError
from jgmm.execution.driver import xp
from jgmm.numerics.linalg import inverse, whiten
from jgmm.numerics.spectra import least_direction


class LIML(Stepped):
    """It has a closed form, which is reached in one step from the estimate of 2SLS."""

    name, steps, is_acronym, needs_regression = "liml", 1, True, True

    def k(self, problem: Problem, least_share: Array) -> Array:
        return 1 / (1 - least_share)

    def check_settings(self, settings: Settings) -> None:
        super().check_settings(settings)
        if settings.se != Variance() and settings.se.is_computed:
            raise NotApplicableError(
                f'se={settings.se.name!r} does not cover LIML and Fuller. Use se="sandwich".'
            )

    def check_problem(self, problem: Problem) -> None:
        if not (problem.by_rows and problem.by_rows.is_linear) or problem.space.bounded:
            raise NotApplicableError(
                f"method={self.name!r} applies only to LinearIV without bounds or inequalities. "
                'Use method="cue", which is LIML under Homoskedastic().'
            )

    def searches_on(self, problem: Problem) -> bool:
        return True

    def second_search(self, problem: Problem, found: Search) -> Search:
        theta = found.last.theta + self.moved(problem, found.last.theta)[0]
        moments, slopes = problem.linearize(theta)
        long_run = problem.covariance(theta, moments)
        last = found.last._replace(theta=theta, moments=moments, slopes=slopes, long_run=long_run)
        last = last._replace(whitener=problem.natural_whitener)
        return found._replace(last=last, value=((last.whitener @ moments) ** 2).sum() / 2)

    differentiable = second_search

    def variance(self, chosen: Variance) -> Variance:
        return _KClassVariance() if chosen.is_computed else chosen

    def moved(self, problem: Problem, theta: Array) -> tuple[Array, Array]:
        """The step from `theta` to the estimate, and (X'(I - k M)X / n)^-1."""
        rows, (moments, slopes) = rows_of(problem), problem.linearize(theta)
        stack, shares = rows.slopes_and_residuals(theta), rows.sample.multipliers
        # In this basis the regressors and then the residual are orthonormal, so no digits are lost.
        root = whiten((stack if shares is None else stack * shares) @ stack.T / problem.n).matrix
        explained = root @ xp.concatenate([slopes, moments[None]]) @ problem.natural_whitener.T
        explained = explained @ explained.T
        k = self.k(problem, least_direction(explained)[0])
        matrix = (1 - k) * xp.eye(len(root), dtype=root.dtype) + k * explained
        inverted = inverse(matrix[:-1, :-1])
        combination = xp.append(-inverted @ matrix[:-1, -1], np.ones((), root.dtype)) @ root
        return combination[:-1] / combination[-1], root[:-1, :-1].T @ inverted @ root[:-1, :-1]


class Fuller(LIML):
    name, is_acronym, changes_a_root = "fuller", False, True

    def k(self, problem: Problem, least_share: Array) -> Array:
        sample = rows_of(problem).sample
        freedom = sample.size - sample.lost.total - len(problem.names)
        return super().k(problem, least_share) - 1 / freedom


class _KClassVariance(Variance):
    """As in ivreg2 and linearmodels."""

    def covariance(self, problem: Problem, found: Search, sandwich: Sandwich) -> Array:
        last, settings = found.last, problem.settings
        inverted = cast(LIML, settings.method).moved(problem, last.theta)[1]
        if traits_of(settings.covariances[-1]).is_homoskedastic and not problem.has_borrowed_error:
            return rows_of(problem).error_variance(last.theta) * inverted / problem.n
        bread = inverted @ last.slopes @ last.whitener.T @ last.whitener
        return bread @ sandwich.meat @ bread.T / problem.n
