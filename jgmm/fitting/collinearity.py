"""Moments that are redundant, or so nearly collinear that S loses its digits."""

from typing import Any

import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.core.problem import Basis
from jgmm.core.steps import origin
from jgmm.covariance.covariance import traits_of
from jgmm.errors import SingularError, first_few, quoted
from jgmm.execution.driver import on_host
from jgmm.execution.precision import epsilon, real, rounding_margin, zero_tolerance
from jgmm.numerics.arrays import EitherArray
from jgmm.numerics.rounding import SINGLE_ROUNDING, is_single_precision, rounding_noise
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts import signs
from jgmm.problems.rows import RowProblem
from jgmm.status import Status

_ROOT_MARGIN = 16  # times the rounding in the root of a given covariance; a judgement


@on_host
def _counted_series(problem: RowProblem, values: EitherArray) -> Array:
    """The rows that count, in the user's own moments."""
    prepared = problem.replace(basis=None).prepared()
    series, shares = prepared.series(prepared.space.free_in(values)), prepared.sample.multipliers
    return series if shares is None else series[:, shares > 0]


def examine(problem: ModelProblem, outcome: Outcome) -> tuple[Basis | None, list[str]]:
    """A better basis for the moments if there is one, and notes. Raises if no weight can exist."""
    basis, is_rounding = None, False
    if rows := problem.by_rows:
        terms = np.asarray(_counted_series(rows, outcome.values), float).T
        if not np.isfinite(terms).all() or len(terms) <= terms.shape[1] + 1:
            return None, []
        triangle = _triangle(np.column_stack([np.ones(len(terms)), terms]))[:, 1:]
        finding = _redundancy(
            triangle[1:], np.linalg.norm(triangle, axis=0), problem, zero_tolerance()
        )
        is_poor = signs.is_poorly_conditioned(problem, outcome)
        is_poor = is_poor or outcome.status != Status.CONVERGED
        if not finding and is_poor:
            is_rounding = bool(finding := _within_rounding(rows, outcome, terms, triangle))
        takes_any_basis = problem.settings.weighting.is_optimal and problem.penalty is None
        if not finding and is_poor and takes_any_basis:
            basis = _basis(triangle / len(terms) ** 0.5)
    elif np.isfinite(outcome.moment_cov).all():
        sizes = np.sqrt(np.abs(np.diagonal(outcome.moment_cov)))
        sizes = np.where(sizes > 0, sizes, 1)
        root = _root(outcome.moment_cov / sizes / sizes[:, None])
        finding = _redundancy(root, np.ones(len(root)), problem, _ROOT_MARGIN * rounding_margin())
    else:
        return None, []
    if not finding:
        return basis, []
    if problem.settings.weighting.regularizes:  # which is there to cope with that
        return None, []
    if outcome.status == Status.NOT_IDENTIFIED:  # the point is arbitrary, and so is S there
        return None, [finding] if outcome.moment_cov.trace() > epsilon() * np.sum(
            outcome.slopes**2
        ) else []
    needs_weights = problem.settings.is_efficient and not problem.is_just_identified
    needs_weights |= is_rounding and problem.has_natural_weight
    if outcome.status == Status.SINGULAR_COVARIANCE or needs_weights:
        raise SingularError(
            f"{finding} Their covariance cannot be inverted. {problem.against_redundancy}"
        )
    if problem.is_just_identified and outcome.status == Status.CONVERGED and not is_rounding:
        return None, []  # a parameter that one row or an identity pins down
    return None, [f"{finding} Remove the redundant moments before you use the J test."]


def _within_rounding(problem: RowProblem, outcome: Outcome, terms: Any, triangle: Any) -> str:
    """Name each moment that adds no more to the others than the rounding of the data does."""
    known, data = problem.rounding or {}, dict(problem.data)
    for seed, (name, values) in enumerate((x, np.asarray(y)) for x, y in problem.data.items()):
        if name in known:
            size = known[name] * np.sqrt((values**2).mean(axis=0))
        elif values.dtype.kind == "f" and is_single_precision(values):
            size = SINGLE_ROUNDING * values
        else:
            continue
        data[name] = values + rounding_noise(values, size, seed)
    if all(data[name] is each for name, each in problem.data.items()):
        return ""
    noise = np.asarray(_counted_series(problem.with_data(data), outcome.values), float).T - terms
    if not np.isfinite(noise).all():
        return ""
    sizes = np.linalg.norm(triangle, axis=0)
    most = _ROOT_MARGIN * max(SINGLE_ROUNDING, problem.most_rounding)  # or else a moment has jumped
    found = _redundancy(triangle[1:], sizes, problem, most, _triangle(noise))
    return found and f"{found} They differ only by the rounding of the data, as in float32 columns."


def refuse_identities(prepared: ModelProblem) -> None:
    """Before a costly search: statistics that obey a linear identity in the data and the model."""
    settings, count = prepared.settings, len(prepared.names)
    is_due = traits_of(settings.covariance).is_simulated and settings.is_derivative_free
    if not (is_due and settings.is_efficient) or prepared.is_just_identified:
        return
    theta, finding = origin(prepared.space), ""
    for matrix in prepared.simulated_covariances(theta):
        sizes, moments = np.sqrt(matrix.diagonal()), prepared.moments(theta)
        if not (np.isfinite(sizes + moments) & (sizes > 0)).all():
            return
        gaps = moments / sizes / np.maximum(np.linalg.norm(moments / sizes), 1)
        root = _root(matrix / sizes / sizes[:, None] + np.outer(gaps, gaps))
        finding = _redundancy(root, np.ones(count), prepared, _ROOT_MARGIN * rounding_margin())
        if not finding:
            return
    if finding:
        raise SingularError(
            f"{finding} Their covariance cannot be inverted. {prepared.against_redundancy}"
        )


def _root(correlations: Any) -> np.ndarray:
    values, vectors = np.linalg.eigh(correlations)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _basis(triangle: np.ndarray) -> Basis:
    from scipy.linalg import solve_triangular

    unmix = _triangle(triangle).T
    mix = solve_triangular(unmix, np.eye(len(unmix)), lower=True)
    return Basis(mix=mix.astype(real()), unmix=unmix.astype(real()))


def _redundancy(
    root: np.ndarray,
    sizes: np.ndarray,
    problem: ModelProblem,
    tolerance: float,
    noise: np.ndarray | None = None,
) -> str:
    """Name each column of `root` that the earlier ones explain to within `tolerance` * size.

    With the root of their `noise`, what is left must also be no more than its own noise.
    """
    sizes = np.where(sizes > 0, sizes, 1)
    scaled, names = root / sizes, np.array(problem.names)
    kept: list[int] = []
    found = []
    for index, column in enumerate(scaled.T):
        triangle = _triangle(scaled[:, [*kept, index]])
        shares = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
        least = tolerance * (1 + np.abs(shares).sum())
        if noise is not None:
            own = (noise / sizes)[:, [*kept, index]] @ np.append(-shares, 1)
            least = min(least, np.linalg.norm(own))
        if abs(triangle[-1, -1]) > least:
            kept.append(index)
        elif np.linalg.norm(column) <= tolerance:
            found.append(f"{str(names[index])!r} is constant")
        else:
            partners = names[kept][
                np.abs(shares) >= min(tolerance, 1) ** 0.5 * np.abs(shares).max()
            ]
            found.append(
                f"{str(names[index])!r} is a linear combination of {quoted(partners, most=5)}"
            )
    if not found:
        return ""
    rank = f"The rank is {len(kept):,} of {len(names):,}."
    return f"The moments are redundant: {first_few(found)}. {rank}"
