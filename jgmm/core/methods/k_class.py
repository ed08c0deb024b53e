"""LIML and Fuller's (1977) estimator: b = (X'(I - k M)X)^-1 X'(I - k M)y, with M = I - P_Z.

LIML's k is 1 / (1 - r), where r is the least share of any combination of y and X that the
instruments explain. Fuller's is less by 1 / (n - l), for l instruments.
"""

from typing import Any

import numpy as np
from jax import Array

from jgmm.core.steps import Search
from jgmm.evaluators.terms import Terms
from jgmm.execution.driver import xp
from jgmm.numerics.linalg import inverse, whiten
from jgmm.numerics.spectra import least_direction
from jgmm.problems.rows import RowProblem


def _moved(problem: RowProblem, theta: Array) -> tuple[Array, Array]:
    """The step from `theta` to the estimate, and (X'(I - k M)X / n)^-1."""
    point, (moments, slopes) = problem.point(theta, has_slopes=True), problem.linearize(theta)
    stack = problem.rows.map(Terms.with_slopes, problem.terms, point)[0][:, 0]
    stack = xp.concatenate([problem.slopes_in(point, theta, stack[1:]), stack[:1]])
    shares = problem.sample.multipliers
    # In this basis the regressors and then the residual are orthonormal, so no digits are lost.
    root = whiten((stack if shares is None else stack * shares) @ stack.T / problem.n).matrix
    explained = root @ xp.concatenate([slopes, moments[None]]) @ problem.natural_whitener.T
    explained = explained @ explained.T
    k: Any = 1 / (1 - least_direction(explained)[0])
    if problem.settings.method == "fuller":
        k = k - 1 / (problem.sample.size - problem.sample.lost.total - len(problem.names))
    matrix = (1 - k) * xp.eye(len(root), dtype=root.dtype) + k * explained
    inverted = inverse(matrix[:-1, :-1])
    combination = xp.append(-inverted @ matrix[:-1, -1], np.ones((), root.dtype)) @ root
    return combination[:-1] / combination[-1], root[:-1, :-1].T @ inverted @ root[:-1, :-1]


def search(problem: RowProblem, found: Search) -> Search:
    """From any estimate, such as that of 2SLS."""
    theta = found.last.theta + _moved(problem, found.last.theta)[0]
    moments, slopes = problem.linearize(theta)
    long_run = problem.covariance(theta, moments)
    last = found.last._replace(theta=theta, moments=moments, slopes=slopes, long_run=long_run)
    last = last._replace(whitener=problem.natural_whitener)
    return found._replace(last=last, value=((last.whitener @ moments) ** 2).sum() / 2)


def covariance(problem: RowProblem, found: Search, errors_cov: Array) -> Array:
    """As in ivreg2 and linearmodels."""
    last, settings = found.last, problem.settings
    inverted = _moved(problem, last.theta)[1]
    if settings.covariances[-1]._is_homoskedastic and not problem.has_borrowed_error:
        return problem.error_variance(last.theta) * inverted / problem.n
    bread = inverted @ last.slopes @ last.whitener.T @ last.whitener
    return bread @ errors_cov @ bread.T / problem.n
