"""Say why the moments or their derivative are not finite at the start."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jgmm.core import steps
from jgmm.errors import DerivativeError, InputError, quoted
from jgmm.execution.compilation import evaluation
from jgmm.execution.driver import on_host
from jgmm.fitting.posed import Posed
from jgmm.numerics.arrays import EitherArray
from jgmm.problems import program
from jgmm.problems.base import ModelProblem
from jgmm.results.diagnosis import explain
from jgmm.status import is_converged


@on_host
def _at_start(problem: ModelProblem) -> tuple[Array, EitherArray, EitherArray]:
    prepared, theta = problem.prepared(), steps.origin(problem.space)
    source = rows.series(theta) if (rows := prepared.by_rows) else prepared.target
    source = np.zeros(len(problem.names)) if source is None else source
    if problem.settings.is_derivative_free:
        return prepared.moments(theta), np.zeros(1), source
    return *prepared.linearize(theta), source


def raise_if_bad_start(posed: Posed) -> None:
    problem = posed.problem
    if (first := problem.preliminary()) is not None:
        found = program.fit(first)
        if not is_converged(found.status):
            raise_if_bad_start(posed._replace(problem=first))
            causes = " ".join(explain(found, first))
            raise InputError(
                "The preliminary fit, which gives the optimal instruments or the first stage, "
                f"failed. {causes}"
            )
    moments, slopes, source = _at_start(problem)
    names, is_bad = np.array(problem.names), ~np.isfinite(source)
    remedy = (
        "Choose starting values at which the function is finite, and set bounds that keep it "
        "finite."
    )
    if problem.by_rows and is_bad.any():
        rows = np.flatnonzero(is_bad.any(axis=0))
        first_row = rows[0] if posed.positions is None else posed.positions[rows[0]]
        raise InputError(
            f"The moments are not finite at the start: {quoted(names[is_bad.any(axis=1)])} in "
            f"{len(rows)} row(s), first at row {first_row} (counting from 0). Look for a log or "
            f"root of a negative number, a division by zero or an overflow. {remedy}"
        )
    if is_bad.any():
        raise InputError(
            f"The data's statistics are not finite: {quoted(names[is_bad])}. Look for a log or "
            "root of a negative number or a division by zero in the statistics."
        )
    if not np.isfinite(moments).all():
        raise InputError(
            f"The model's moments are not finite at the start: "
            f"{quoted(names[~np.isfinite(moments)])}. {remedy}"
        )
    if (is_bad := ~np.isfinite(slopes)).any():
        culprits = np.array(problem.space.names)[_bad_slopes(problem, is_bad)]
        raise DerivativeError(
            f"The moments are finite at the start, but their derivative in {quoted(culprits)} is "
            f"not, for the moments {quoted(names[is_bad.any(axis=0)])}. A root, power or norm at "
            "zero causes this, even in the unused branch of jnp.where. Write sqrt(a) * sqrt(x) in "
            "place of sqrt(a * x), keep the argument away from zero, or start elsewhere."
        )


@evaluation
def _reverse_slopes(problem: ModelProblem) -> Array:
    return jax.grad(lambda theta: problem.prepared().moments(theta).sum())(
        steps.origin(problem.space)
    )


def _bad_slopes(problem: ModelProblem, is_bad: np.ndarray) -> Any:
    """Forward mode spreads a NaN to parameters that play no part, and reverse mode does not."""
    forward = is_bad.any(axis=1)
    try:
        both = forward & ~np.isfinite(_reverse_slopes(problem))
    except ValueError:  # a while loop has no reverse mode
        return forward
    return both if both.any() else forward
