"""Run a fit for a person: find the cause of any failure, and say it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from jgmm.core import steps
from jgmm.core.outcome import Outcome, failed
from jgmm.core.weights import stated_whitener
from jgmm.errors import (
    DerivativeError,
    InputError,
    SingularError,
    UsageError,
    first_few,
    quoted,
    warn,
)
from jgmm.execution.checking.claims import WARNING, faults_found
from jgmm.execution.driver import final, hosting
from jgmm.execution.journal import recording
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing.compile_ahead import compile_ahead
from jgmm.execution.tracing.recipes import noting_recipes
from jgmm.execution.tracing.staging import checking_at_the_end
from jgmm.fitting import collinearity, repeatability
from jgmm.fitting.bad_starts import raise_if_bad_start
from jgmm.fitting.blind_spots import NO_ERRORS, with_blind_spots, with_pinned_moments
from jgmm.fitting.posed import Posed
from jgmm.fitting.watching import watching, with_history
from jgmm.problems import program
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts import jumps, signs
from jgmm.problems.doubts.cautions import cautioned
from jgmm.problems.doubts.jumps import Findings
from jgmm.results.cautions import in_words
from jgmm.results.diagnosis import explain
from jgmm.results.result import Result
from jgmm.status import Status, is_converged

_ANOTHER_WEIGHT = "S^-1 at the start (the first step ran off under the identity)"
_SCALED_WEIGHT = "diagonal at the start (the first step crawled or failed under the identity)"
_WEIGHT_AT_END = "diagonal where an earlier first step had stopped"
_FEW_TERMS = (
    "There are at least as many moments as observations, clusters or simulated samples. The "
    "weighting matrix can then favour combinations of moments whose variance is underestimated, so "
    "the standard errors can be much too small. Check them with monte_carlo."
)
_STUCK = "GaussNewton was stuck, as it can be at a kink"


class Handover(NamedTuple):
    """What a study's compiled programs can tell the host of a replication, to spare it searches."""

    failure: steps.Search | None = None  # the study's own search, if that ran out of iterations
    # It searches from another first weight, given as a whitener, and returns only a failure.
    trial: Callable[[Array], steps.Search | None] | None = None


def fit_and_explain(
    pose: Callable[[], Posed], progress: bool | None = False, checkpoint: object = None
) -> Result:
    faults = faults_found()
    with checking_at_the_end(), noting_recipes() as recipes:
        if is_traced((posed := pose()).problem):
            raise UsageError("fit cannot run under jit, vmap or grad. Call estimate there instead.")
        _compile_ahead(posed.without_derivatives() if _looks_first(posed) else posed)
    with watching(posed.problem, progress, checkpoint) as journal:
        posed, outcome = settled(posed)
        outcome = posed.problem.with_untargeted(outcome)
    outcome, description = with_history(outcome, posed.problem, journal), posed.description
    warnings = [*explain(outcome, posed.problem), *posed.cautions, *posed.notes]
    quiet = [
        f"There are no standard errors for {x}." for k, x in description.details if k == NO_ERRORS
    ]
    is_explained = bool(warnings or quiet)
    if warnings := warnings + _on_missing_errors(posed.problem, outcome, is_explained):
        warn(" ".join(warnings))
    quiet += [_FEW_TERMS] * description.has_few_terms
    warnings += quiet + [WARNING] * (faults_found() > faults)  # which was issued when it was found
    return Result(description, outcome, posed.problem, warnings, posed.extras, recipes)


@hosting()
def settled(posed: Posed, handover: Handover = Handover()) -> tuple[Posed, Outcome]:
    """The fit with every second look that `doubts` calls for. All routes end here when in doubt."""
    drawn = program.prepare(posed.problem) if posed.problem.is_simulated else None
    posed, outcome, findings = _fit_or_switch(posed, drawn, handover.failure)
    if not (findings and findings.is_rough):
        posed, outcome = _past_a_kink(*_with_another_first_weight(posed, outcome, handover))
    problem, outcome = with_pinned_moments(posed.problem, outcome)
    posed = posed._replace(problem=problem)
    if signs.may_be_collinear(posed.problem, outcome, is_eager=True):
        basis, redundancy = collinearity.examine(posed.problem, outcome)
        posed = posed.noting(*redundancy)
        if basis is not None:
            posed = posed._replace(problem=posed.problem.replace(basis=basis))
            outcome = program.fit(posed.problem)
    if _has_faded(posed.problem, outcome):
        outcome = final(failed(outcome, Status.DIVERGED))
    if findings and findings.is_rough:
        posed = posed.noting(jump_report(posed.problem, findings))
        outcome = final(failed(outcome, Status.NOT_DIFFERENTIABLE, findings.jumps.any()))
    posed, outcome = with_blind_spots(posed, outcome)
    is_cut_short = outcome.steps == 1 < posed.problem.schedule.steps
    return _with_cautions(posed._replace(is_cut_short=bool(is_cut_short)), drawn, outcome)


def _with_cautions(
    posed: Posed, drawn: ModelProblem | None, outcome: Outcome
) -> tuple[Posed, Outcome]:
    """A simulated problem comes with the draws and the solutions that its fit has made."""
    problem = posed.problem if drawn is None else drawn.replace(settings=posed.problem.settings)
    found = cautioned(problem, outcome)
    posed = posed._replace(cautions=in_words(problem, found), marks=int(found.marks))
    return posed, outcome if found.outcome is outcome else final(found.outcome)


def status_after(error: InputError) -> Status:
    """What a route that must not raise on values reports, where `fit` raises."""
    if isinstance(error, SingularError):
        return Status.SINGULAR_COVARIANCE
    return Status.NON_FINITE_DERIVATIVE if isinstance(error, DerivativeError) else Status.NON_FINITE


def _on_missing_errors(problem: ModelProblem, outcome: Outcome, is_explained: bool) -> list[str]:
    if not (problem.has_covariance and problem.settings.se.is_computed):
        return []
    is_void = ~np.isfinite(outcome.moment_cov.diagonal()) & np.isfinite(outcome.moments)
    if is_void.any() and not problem.by_rows:
        return [
            f"The covariance of {quoted(np.array(problem.names)[is_void])} is not finite, since "
            "the statistic is NaN in some samples, like the mean of an empty cell. Match a "
            "statistic that always exists, such as the mean of an indicator times the outcome."
        ]
    if is_explained or not (
        is_converged(outcome.status) and np.isnan(outcome.cov.diagonal()).any()
    ):
        return []
    names = np.array(problem.space.layout.free_names)[np.isnan(outcome.cov.diagonal())]
    return [
        f"There is no standard error for {quoted(names)}, since the estimated variance is not "
        "positive. This can happen to a dummy under clustering. Any other standard errors are "
        "unaffected."
    ]


def _looks_first(posed: Posed) -> bool:
    """Whether to look for jumps before the fit, which may spare compiling a slow derivative."""
    problem = posed.problem
    return problem.may_switch and posed.is_likely_to_jump and not problem.is_of_one_row


def _fit_or_switch(
    posed: Posed, drawn: ModelProblem | None, failure: steps.Search | None
) -> tuple[Posed, Outcome, Findings | None]:
    """Go on without derivatives if they mislead, or else say what was found of them."""
    problem, looks = posed.problem, _looks_first(posed)
    prepared, findings = drawn or program.prepare(problem), None
    by_values = prepared.replace(settings=problem.settings.without_derivatives()) if looks else None
    if not (by_values and jumps.is_plainly_rough(by_values, steps.origin(problem.space))):
        if looks:
            _compile_ahead(posed)
        outcome = _fit(posed, prepared, failure)
        if outcome.status != Status.SINGULAR_COVARIANCE:
            posed = posed.noting(*repeatability.notes_on(prepared, outcome))
        if not problem.settings.is_derivative_free and _doubts_slopes(prepared, outcome):
            theta = problem.space.free_in(outcome.values)
            findings = jumps.examine(prepared, theta, names_all=not problem.may_switch)
            can_jump = problem.may_jump or problem.is_simulated
            findings = findings._replace(jumps=findings.jumps & can_jump)
        if not (findings and findings.is_rough and problem.may_switch):
            return posed, outcome, findings
    posed = posed.without_derivatives()
    if problem.preliminary() is not None:
        return posed, _fit(posed, program.prepare(posed.problem)), None
    return posed, _fit(posed, by_values or prepared.replace(settings=posed.problem.settings)), None


def _doubts_slopes(prepared: ModelProblem, outcome: Outcome) -> bool:
    if prepared.may_jump or signs.is_stuck(prepared, outcome):
        return True
    return prepared.is_simulated and not jumps.agrees_with_differences(prepared, outcome)


def _compile_ahead(posed: Posed) -> None:
    def evaluate(problem: ModelProblem) -> None:
        if problem.preliminary() is not None:  # a whole fit, which zeros would only prolong
            return
        prepared, theta = problem.prepared(), steps.origin(problem.space)
        is_by_values = problem.settings.is_derivative_free
        moments = prepared.moments(theta) if is_by_values else prepared.linearize(theta)[0]
        # The S of rows mostly needs no program of its own.
        if not problem.by_rows and problem.settings.needs_covariance:
            prepared.covariance(theta, moments)

    if posed.is_new and not posed.problem.devices:
        with hosting(), recording(None):
            compile_ahead(evaluate, posed.problem)


def _fit(posed: Posed, prepared: ModelProblem, failure: steps.Search | None = None) -> Outcome:
    collinearity.refuse_identities(prepared)
    outcome = program.fit_prepared(prepared, failure)
    if int(outcome.status) in (Status.NON_FINITE, Status.NON_FINITE_DERIVATIVE):
        raise_if_bad_start(posed)
    return outcome


def _has_faded(problem: ModelProblem, outcome: Outcome) -> Array | np.bool_:
    return signs.has_faded(problem, outcome, lambda: program.prepare(problem.replace(basis=None)))


def _other_first_steps(
    problem: ModelProblem, outcome: Outcome
) -> Iterator[tuple[str, ModelProblem]]:
    prepared, theta = program.prepare(problem.replace(basis=None)), steps.origin(problem.space)
    is_stuck, is_regular = int(outcome.status) in (Status.STALLED, Status.MAX_ITERATIONS), False
    if not outcome.is_rescaled:
        matrix = prepared.covariance(theta, prepared.moments(theta)).matrix
        if is_regular := bool((whitening := prepared.weight_from(matrix, theta)).is_regular):
            yield _ANOTHER_WEIGHT, problem.replace(root=whitening.matrix)
        if is_stuck or not is_regular:
            yield _SCALED_WEIGHT, problem.replace(scaled_at=problem.space.values)
    if is_stuck:  # the second step then follows, wherever the first ends
        schedule = problem.schedule._replace(first_is_start=np.True_)
        space = problem.space.with_values(outcome.values)
        yield (
            _WEIGHT_AT_END,
            problem.replace(scaled_at=outcome.values, space=space, shared_schedule=schedule),
        )


def _is_futile(prepared: ModelProblem, handover: Handover) -> bool:
    """Whether the compiled search, which is a hundred times as fast, fails at this first weight."""
    differs_in_more = prepared.shared_schedule is not None or prepared.settings.is_derivative_free
    if handover.trial is None or differs_in_more:
        return False
    failure = handover.trial(stated_whitener(prepared))
    return failure is not None and program.ends_alike(prepared, failure)


def _with_another_first_weight(
    posed: Posed, outcome: Outcome, handover: Handover
) -> tuple[Posed, Outcome]:
    """A two-step fit needs only a consistent first estimate, so the default weight may give way."""
    problem = posed.problem
    if outcome.is_rescaled:
        posed = posed._replace(first_weight=_SCALED_WEIGHT)
    if not problem.settings.method.keeps_first_step or not signs.is_lost_at_identity(
        problem, outcome
    ):
        return posed, outcome
    for words, other in _other_first_steps(problem, outcome):
        if _is_futile(prepared := program.prepare(other), handover):
            continue
        again = program.fit_prepared(prepared)
        if is_converged(again.status) and not _has_faded(other, again):
            return posed._replace(
                problem=other.replace(shared_schedule=None), first_weight=words
            ), again
    return posed, outcome


def _past_a_kink(posed: Posed, outcome: Outcome) -> tuple[Posed, Outcome]:
    """The slopes on one side of a kink cannot tell whether it is a minimum, but values can."""
    problem = posed.problem
    if not (posed.may_kink and signs.is_stuck(problem, outcome)) or problem.is_just_identified:
        return posed, outcome
    settings = dataclasses.replace(problem.settings.without_derivatives(), solver_reason=_STUCK)
    other = problem.replace(settings=settings, space=problem.space.with_values(outcome.values))
    again = program.fit(other)
    return (
        (posed._replace(problem=other), again) if is_converged(again.status) else (posed, outcome)
    )


def jump_report(problem: ModelProblem, findings: Findings) -> str:
    """Words on moments whose automatic derivative misleads."""
    names = np.array(problem.space.names)
    can_do_without = not problem.is_likelihood and not problem.settings.se.differentiates
    other = "solver=jgmm.DerivativeFree()" if can_do_without else "a model that has a derivative"
    if not findings.jumps.any():
        return (
            f"The moments are jagged in {quoted(names[findings.is_jagged])}, as simulated "
            "quantiles are. Their exact derivative then depends on a few individual draws, so the "
            f"standard errors cannot be trusted. Use {other}."
        )
    places = first_few(
        f"{quoted(np.array(problem.names)[row], most=5)} in {name!r}"
        for name, row in zip(names.tolist(), findings.jumps, strict=True)
        if row.any()
    )
    return (
        f"The moments jump as parameters move ({places}), so their automatic derivative is wrong, "
        "and so are the estimates and standard errors. Smooth the jump with "
        f"jgmm.smooth_indicator or jgmm.smooth_choice, or use {other}."
    )
