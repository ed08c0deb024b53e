"""Run a fit for a person: find the cause of any failure, and say it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jgmm.errors import InputError, UsageError, quoted, warn
from jgmm.estimation import jumps, program, steps
from jgmm.estimation.jumps import Findings
from jgmm.estimation.outcome import Outcome
from jgmm.estimation.problem import Problem, RowProblem
from jgmm.execution.compilation import evaluation
from jgmm.execution.driver import hosting, on_host
from jgmm.execution.journal import recording
from jgmm.execution.pytrees import is_traced
from jgmm.execution.rehearsal import rehearse
from jgmm.execution.staging import checking_at_the_end
from jgmm.models import collinearity, repeatability, rescues
from jgmm.models.posed import Posed
from jgmm.models.rows.problems import DataProblem
from jgmm.models.watching import watching, with_history
from jgmm.results.diagnosis import explain
from jgmm.results.result import Result
from jgmm.status import Status, is_converged


def fit_and_explain(
    pose: Callable[[], Posed], progress: bool | None = False, checkpoint: Any = None
) -> Result:
    with checking_at_the_end():
        if is_traced((posed := pose()).problem):
            raise UsageError("fit cannot run under jit, vmap or grad. Call estimate there instead.")
        _compile_ahead(posed.without_derivatives() if _looks_first(posed) else posed)
    with watching(posed.problem, progress, checkpoint) as journal:
        posed, outcome, findings = _fit_or_switch(posed)
        if not (findings and findings.is_rough):
            posed, outcome = rescues.with_another_first_weight(posed, outcome)
        problem, notes = posed.problem, list(posed.notes)
        if collinearity.is_suspected(problem, outcome):
            basis, redundancy = collinearity.examine(problem, outcome)
            notes += redundancy
            if basis is not None:
                outcome = program.fit(problem := problem.replace(basis=basis))
    if rescues.has_faded(problem, outcome):
        outcome = rescues.failed(outcome, Status.DIVERGED)
    outcome = with_history(outcome, problem, journal)
    if findings is not None and findings.jumps.any():
        notes.append(jump_report(problem, findings))
        outcome = rescues.failed(outcome, Status.NOT_DIFFERENTIABLE)
    elif findings is not None and findings.is_jagged.any():
        notes.append(jump_report(problem, findings))
    warnings = [*explain(posed.description, outcome, np.asarray(problem.space.start)), *notes]
    lacks_errors = is_converged(outcome.status) and np.isnan(outcome.cov).any()
    is_void = ~np.isfinite(outcome.moment_cov.diagonal()) & np.isfinite(outcome.moments)
    if is_void.any() and posed.has_covariance and not isinstance(problem, RowProblem):
        warnings.append(
            f"The covariance of {quoted(np.array(problem.names)[is_void])} is not finite, since "
            "some samples give NaN, as the mean of an empty cell does. Match a statistic that "
            "always exists, such as the mean of an indicator times the outcome."
        )
    if lacks_errors and posed.has_covariance and not warnings:
        names = np.array(problem.space.layout.free_names)[np.isnan(outcome.cov.diagonal())]
        warnings.append(
            f"There is no standard error for {quoted(names)}: the covariance of the moments gives "
            "no positive variance there, as two-way clusters can for a dummy. Any others stand."
        )
    if warnings:
        warn(" ".join(warnings))
    return Result(posed.description, outcome, problem, warnings, posed.extras)


def may_switch(problem: Problem) -> bool:
    """The moments of a likelihood are themselves derivatives, so no solver can do without."""
    return problem.settings.may_switch and not problem.is_likelihood


def _looks_first(posed: Posed) -> bool:
    """Unless the function is of one row, its derivative is so slow to compile that a look pays."""
    problem = posed.problem
    return may_switch(problem) and posed.is_likely_to_jump and not isinstance(problem, DataProblem)


def _fit_or_switch(posed: Posed) -> tuple[Posed, Outcome, Findings | None]:
    """Go on without derivatives if they mislead, or else say what was found of them."""
    problem, looks = posed.problem, _looks_first(posed)
    prepared, findings = program.prepare(problem), None
    by_values = prepared.replace(settings=problem.settings.without_derivatives()) if looks else None
    if not (by_values and jumps.is_plainly_rough(by_values, steps.origin(problem.space))):
        if looks:
            _compile_ahead(posed)
        outcome = _fit(posed, prepared)
        posed = posed._replace(notes=posed.notes + repeatability.doubts(prepared, outcome))
        is_stuck = outcome.status in (Status.STALLED, Status.MAX_ITERATIONS)
        is_doubted = posed.may_jump or (is_stuck and may_switch(problem))
        if is_doubted and not problem.settings.is_derivative_free:
            theta = problem.space.with_values(outcome.values).start
            findings = jumps.examine(prepared, theta, names_all=not may_switch(problem))
            findings = findings._replace(jumps=findings.jumps & posed.may_jump)
        if not (findings and findings.is_rough and may_switch(problem)):
            return posed, outcome, findings
    posed = posed.without_derivatives()
    if posed.preliminary(problem) is not None:
        return posed, _fit(posed, program.prepare(posed.problem)), None
    return posed, _fit(posed, by_values or prepared.replace(settings=posed.problem.settings)), None


def _compile_ahead(posed: Posed) -> None:
    def evaluate(problem: Problem) -> None:
        prepared, theta = problem.prepared(), steps.origin(problem.space)
        is_by_values = problem.settings.is_derivative_free
        moments = prepared.moments(theta) if is_by_values else prepared.linearize(theta)[0]
        if not isinstance(problem, RowProblem):
            prepared.covariance(theta, moments)

    problem = posed.problem
    if posed.is_new and not problem.devices and posed.preliminary(problem) is None:
        with hosting(), recording(None):
            rehearse(evaluate, problem)


def _fit(posed: Posed, prepared: Problem) -> Outcome:
    outcome = program.fit_prepared(prepared)
    if int(outcome.status) in (Status.NON_FINITE, Status.NON_FINITE_DERIVATIVE):
        _raise_if_bad_start(posed)
    return outcome


@on_host
def _at_start(problem: Problem) -> Any:
    prepared, theta = problem.prepared(), steps.origin(problem.space)
    source = prepared.series(theta) if isinstance(prepared, RowProblem) else prepared.target
    if problem.settings.is_derivative_free:
        return prepared.moments(theta), np.zeros(1), source
    return *prepared.linearize(theta), source


def _raise_if_bad_start(posed: Posed) -> None:
    problem = posed.problem
    if (first := posed.preliminary(problem)) is not None:
        description = posed.description
        found = program.fit(first)
        if not is_converged(found.status):
            _raise_if_bad_start(posed._replace(problem=first, preliminary=lambda _: None))
            causes = " ".join(explain(description, found, np.asarray(first.space.start)))
            raise InputError(f"The first fit, which gives the instruments, failed. {causes}")
    moments, slopes, source = _at_start(problem)
    names, is_bad = np.array(problem.names), ~np.isfinite(source)
    remedy = "Choose a start at which the function is finite, and keep it there with bounds."
    if isinstance(problem, RowProblem) and is_bad.any():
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
        culprits = np.array(problem.space.layout.free_names)[_bad_slopes(problem, is_bad)]
        raise InputError(
            f"The moments are finite at the start, but their derivative in {quoted(culprits)} is "
            f"not, for {quoted(names[is_bad.any(axis=0)])}. A root, power or norm at zero does "
            "this, even in the unused branch of jnp.where. Write sqrt(a) * sqrt(x) for "
            "sqrt(a * x), guard the argument itself, or start elsewhere."
        )


@evaluation
def _reverse_slopes(problem: Problem) -> Any:
    return jax.grad(lambda theta: problem.prepared().moments(theta).sum())(
        steps.origin(problem.space)
    )


def _bad_slopes(problem: Problem, is_bad: np.ndarray) -> Any:
    """Forward mode spreads a NaN to parameters that play no part, and reverse mode does not."""
    forward = is_bad.any(axis=1)
    try:
        both = forward & ~np.isfinite(_reverse_slopes(problem))
    except ValueError:  # a while loop has no reverse mode
        return forward
    return both if both.any() else forward


def jump_report(problem: Problem, findings: Findings) -> str:
    """Words on moments whose automatic derivative misleads."""
    names = np.array(problem.space.layout.free_names)
    if not findings.jumps.any():
        return (
            f"The moments are jagged in {quoted(names[findings.is_jagged])}, as simulated "
            "quantiles are, so their exact derivative follows single draws and the standard errors "
            "cannot be trusted. Use solver=jgmm.DerivativeFree()."
        )
    places = "; ".join(
        f"{quoted(np.array(problem.names)[row])} in {name!r}"
        for name, row in zip(names.tolist(), findings.jumps, strict=True)
        if row.any()
    )
    return (
        f"The moments jump as parameters move ({places}), so their automatic derivative is wrong, "
        "and so are the estimates and standard errors. Smooth the jump with "
        "jgmm.smooth_indicator or jgmm.smooth_choice, or use solver=jgmm.DerivativeFree()."
    )
