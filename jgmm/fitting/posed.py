"""A model together with its data: the problem, its description, and what their sizes rule out."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.covariance.covariance import traits_of
from jgmm.errors import InputError, NotApplicableError, SingularError, UsageError, first_few
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing.executors import Pool
from jgmm.execution.tracing.program import Program
from jgmm.execution.tracing.staging import Staged
from jgmm.inference.description import Description
from jgmm.inputs.space import ParameterSpace
from jgmm.problems.base import ModelProblem
from jgmm.results.extras import Extras
from jgmm.status import Status

_START_COPIES = 64  # of each start that a search holds, with its value; an estimate


class Call(NamedTuple):
    """The arguments of one fit, besides its data. The last ones pass between stages of a fit."""

    start: Any = None  # the user's start for this fit, in place of the model's
    args: Any = ()  # for the user's functions
    weights: Any = None  # sampling weights, or the name of their column
    missing: str | None = None  # as in `fit`; with None, bad values give a status and no error
    devices: Sequence[jax.Device] | None = None  # that share the rows or the draws
    pool: Pool = Pool()  # the workers that run plain Python
    first: ParameterSpace | None = None  # the parameters of a first stage
    dropped: np.ndarray | None = None  # whether another stage lacks each row
    keeps_places: bool | None = None  # whether dropped rows still count as lags, once decided
    is_preview: bool = (
        False  # whether nothing will be fitted, so that any number of moments will do
    )

    @property
    def is_strict(self) -> bool:
        return self.missing is not None


class Posed(NamedTuple):
    """A problem, with what its fit needs that cannot pass through a compiled program."""

    problem: ModelProblem
    outline: Description  # with the model's own details only, since a fit may change the others
    first_weight: str = "identity"  # the first weighting matrix, in the words of a summary
    notes: tuple[str, ...] = ()  # warnings, which a study counts
    extras: Extras = Extras()  # what only this kind of model adds to a result
    # What the traces that give g show:
    is_likely_to_jump: bool = False  # so that the values are examined before any derivative
    may_kink: bool = True  # so that a stalled fit is tried again without derivatives
    is_new: bool = False  # whether any is in use for the first time, and so is not yet compiled
    # What became of the user's rows and columns:
    positions: np.ndarray | None = None  # of the problem's rows among the user's, if they differ
    incomplete: Any = None  # whether each of the user's rows was dropped, if any was
    unknown: tuple[int, ...] = ()  # the parameters whose columns a resample has lost
    # What the fit has found:
    cautions: tuple[str, ...] = ()  # the warnings of `problems/doubts/cautions.py`
    marks: int = 0  # the same cautions as bits, by which a study sums them up
    is_cut_short: bool = False  # whether it ended with its first weighting step

    @property
    def description(self) -> Description:
        details = (
            *self.outline.details,
            *_option_details(self.problem, self.first_weight, self.is_cut_short),
        )
        return dataclasses.replace(self.outline, details=details)

    def detailing(self, *details: tuple[str, str]) -> "Posed":
        details = (*self.outline.details, *details)
        return self._replace(outline=dataclasses.replace(self.outline, details=details))

    def noting(self, *notes: str) -> "Posed":
        return self._replace(notes=(*self.notes, *notes))

    def without_lost_columns(self) -> "Posed":
        """On the host, a resample without the columns that none of its rows has."""
        problem, unknown = self.problem.without_lost_columns()
        if problem is self.problem:
            return self
        outline = dataclasses.replace(
            self.outline, layout=problem.space.layout, moment_names=problem.names
        )
        return self._replace(problem=problem, outline=outline, unknown=unknown)

    def without_derivatives(self) -> "Posed":
        settings = self.problem.settings.without_derivatives()
        return self._replace(problem=self.problem.replace(settings=settings))


def pose(
    problem: ModelProblem,
    call: Call,
    *,
    model: str,
    covariance: str,
    traces: Sequence[Staged] = (),
    terms: tuple[Any, str] | None = None,
    is_unfit: Array | np.bool_ | None = None,
    n_obs: int | None = None,
    first_weight: str = "identity",
    notes: Iterable[str] = (),
    **described: Any,
) -> Posed:
    """Check a model's problem and describe it, with `model` and `covariance` in a summary's words.

    `traces` are those of the user's functions, and the first gives g. `terms` counts and names the
    independent pieces of S, such as clusters. `is_unfit` says that some data are not finite. What
    a strict call refuses becomes the problem's `fault` in any other.
    """
    solver = list(filter(None, [problem.evaluator.solver]))
    giving_g = [each.program for each in (*solver, *traces[:1])]
    problem = _for_few_terms(_with_a_solver_for(problem, giving_g), terms)
    settings = problem.settings
    if not call.is_preview:
        _require_enough_moments(problem)
    needed = 8.0 * _START_COPIES * settings.starts * problem.space.count
    require_memory(needed, f"{settings.starts:,} starts", "Use fewer.", on_host=True)
    if not settings.needs_covariance:
        terms, covariance = None, "not computed"
    notes = [*notes, *_check_terms(problem, terms, call), *_check_errors(problem)]
    if n_obs is not None and settings.needs_covariance:
        notes += dict.fromkeys(
            note for each in settings.covariances for note in each._notes(n_obs, len(problem.names))
        )
    if real() is np.float64 and any(each.program.uses_float32 for each in (*solver, *traces)):
        notes.append(
            "Your function uses float32 values, which carry 7 digits into this float64 fit. Call "
            'jgmm.set_precision("float64") before you make any array, and drop casts to float32. '
            "JAX also averages booleans in float32, unless you write .mean(dtype=float)."
        )
    outline = Description(
        model=model,
        layout=problem.space.layout,
        moment_names=problem.names,
        n=problem.n,
        n_obs=n_obs,
        method=settings.method.name,
        weighting=settings.weighting.name,
        se=settings.se.name,
        covariance=covariance,
        is_efficient=settings.is_efficient,
        is_penalized=problem.penalty is not None,
        has_few_terms=problem.has_few_terms,
        restrictions=len(problem.space.layout.free) - problem.space.count,
        is_homoskedastic=traits_of(settings.covariance).is_homoskedastic,
        **described,
    )
    may_jump = any(each.may_jump for each in giving_g)
    if problem.has_borrowed_error:
        problem = problem.replace(k_test_obstacle="the error of an earlier estimate")
    fault = None if call.is_strict else _fault(problem, terms, is_unfit)
    return Posed(
        problem.replace(may_jump=may_jump, fault=fault),
        outline,
        _in_words(problem, first_weight),
        tuple(notes),
        is_likely_to_jump=may_jump and any(each.is_likely_to_jump for each in giving_g),
        may_kink=problem.penalty is not None or any(each.may_kink for each in giving_g),
        is_new=0 in [next(each.uses) for each in giving_g],
    )


def _with_a_solver_for(problem: ModelProblem, programs: Sequence[Program]) -> ModelProblem:
    """A model that JAX cannot differentiate is fitted without derivatives."""
    if problem.settings.is_derivative_free:
        return problem
    if not (obstacle := next(filter(None, (x.obstacle_to_derivative for x in programs)), None)):
        return problem
    if not problem.may_switch:
        raise UsageError(
            f"JAX cannot differentiate this model: {obstacle}. Use solver=jgmm.DerivativeFree() "
            "with the usual standard errors, or give that step a jax.custom_jvp rule."
        )
    reason = f"JAX cannot differentiate the model ({obstacle})"
    return problem.replace(settings=problem.settings.without_derivatives(reason))


def _for_few_terms(problem: ModelProblem, terms: tuple[Any, str] | None) -> ModelProblem:
    """Mark a problem whose options let it have more moments than S has terms, if it has."""
    if terms is None or is_traced(terms[0]) or not 1 < terms[0] <= len(problem.names):
        return problem
    if problem.is_just_identified or not problem.settings.takes_many_moments:
        return problem
    rows = problem.by_rows
    lacks_2sls = rows and rows.has_natural_weight and rows.sample.rows <= len(problem.names)
    if lacks_2sls and problem.root is None:  # the instruments outnumber the rows
        problem = problem.replace(scaled_at=problem.space.values)
    return problem.replace(has_few_terms=True)


def _in_words(problem: ModelProblem, default: str) -> str:
    if problem.root is not None or problem.scaled_at is not None:
        return "diagonal at the start" if problem.root is None else "given"
    if not (schedule := problem.schedule).first_is_known:
        return default
    return (
        f"{problem.settings.weighting.name}, in one step"
        if schedule.steps == 1
        else "from the data's Omega"
    )


def _fault(
    problem: ModelProblem, terms: tuple[Any, str] | None, is_unfit: Array | np.bool_ | None
) -> Any:
    is_short = terms is not None and _has_too_few(problem, terms[0])
    is_unfit = np.False_ if is_unfit is None else is_unfit
    found = is_unfit * int(Status.NON_FINITE) + (is_short & ~is_unfit) * int(
        Status.SINGULAR_COVARIANCE
    )
    return found.astype(np.int32) if is_traced(found) else np.array(found, np.int32)


def _option_details(
    problem: ModelProblem, first_weight: str, is_cut_short: bool
) -> list[tuple[str, str]]:
    settings, details = problem.settings, []
    if chart := problem.space.chart:
        details.append(("Constraints", first_few(map(str, chart.constraints), most=12)))
    if not problem.is_just_identified and not settings.method.needs_regression:
        later = f", then {settings.weighting.name}" * (problem.schedule.steps > 1).item()
        later = (
            f"; the step at the {settings.weighting.name} weight never ran"
            if is_cut_short
            else later
        )
        details.append(("Weights", first_weight + later))
    if problem.penalty is not None:
        details.append(
            ("Penalty", f"{problem.penalty.count:,} term(s), whose bias the errors leave out")
        )
    errors = settings.se.words
    errors = (
        "worst case over all correlations"
        if traits_of(settings.covariance).is_worst_case
        else errors
    )
    errors += "; with the error of fixed parameters" * (problem.space.fixed_root is not None)
    if settings.se_covariance is not None:
        errors += f"; {settings.se_covariance}"
    details.append(("Std. errors", errors + "; small-sample correction" * settings.small_sample))
    if settings.is_usual:
        return details
    starts = f", from {settings.starts} starts" * (settings.starts > 1)
    reason = f", since {settings.solver_reason}" * bool(settings.solver_reason)
    return [*details, ("Solver", type(settings.solver).__name__ + starts + reason)]


def _require_enough_moments(problem: ModelProblem) -> None:
    moments, count = len(problem.names), problem.space.count
    if problem.penalty is not None:
        if moments + problem.penalty.count < count:
            raise InputError(
                f"There are {moments} moment(s) and {problem.penalty.count} term(s) of the penalty "
                f"for {count} free parameters. The penalty must return a vector with an entry for "
                "each term, such as 0.1 * params, and not their sum of squares."
            )
        return
    if moments < count:
        raise InputError(
            f"There are {moments} moment(s) for {count} free parameters, and at least as many "
            "moments as parameters are needed. Add moments or hold parameters with fixed; if the "
            "function averages or sums its moments, return them one by one instead."
        )
    if problem.root is None or is_traced(problem.root):
        return
    if (rank := int(np.any(problem.root, axis=1).sum())) < count:
        raise InputError(
            f"initial_weight has rank {rank}, too low for {count} free parameters. Give positive "
            "weight to more moments."
        )


def _has_too_few(problem: ModelProblem, count: Array | int) -> Array | bool:
    is_inverted = problem.settings.is_efficient and not problem.is_just_identified
    is_inverted &= not problem.settings.takes_many_moments
    return count <= (len(problem.names) if is_inverted else 1)


def _check_terms(problem: ModelProblem, terms: tuple[Any, str] | None, call: Call) -> list[str]:
    """A count that is a Python integer holds whatever the values are."""
    moments = len(problem.names)
    if terms is None or is_traced(count := terms[0]) or count > moments or problem.has_few_terms:
        return []
    if problem.is_just_identified and count > 1:  # nothing inverts S, and a joint test is checked
        return []
    counts = f"There are {moments} moments and only {int(count)} {terms[1]}"
    remedy = f"Use fewer moments or more {terms[1]}."
    is_certain = (call.is_strict or type(count) is int) and not call.is_preview
    if _has_too_few(problem, count) and is_certain:
        one_step = ' Or fit with weighting=jgmm.Shrunk(), or with method="one-step".' * bool(
            count > 1
        )
        raise SingularError(
            f"{counts}, too few to estimate and invert their covariance. {remedy}{one_step}"
        )
    return [f"{counts}, so their covariance is singular and joint tests can fail. {remedy}"]


def _check_penalty(problem: ModelProblem) -> None:
    method = problem.settings.method
    if problem.is_likelihood or method.reads_each_row or method.needs_regression:
        own = "A likelihood" if problem.is_likelihood else f"method={method.name!r}"
        raise NotApplicableError(
            f"{own} does not minimise the GMM criterion, so it takes no penalty. Use moment "
            'conditions with method="one-step", "two-step", "iterated" or "cue".'
        )
    if problem.space.fixed_root is not None:
        raise NotApplicableError(
            "fixed_cov cannot be combined with a penalty. Estimate those parameters too, and add a "
            "moment for each: its distance from the calibrated value, in standard errors."
        )


def _check_errors(problem: ModelProblem) -> list[str]:
    settings = problem.settings
    settings.method.check_problem(problem)
    settings.weighting.check_problem(problem)
    if problem.penalty is not None:
        _check_penalty(problem)
    if problem.has_borrowed_error and traits_of(settings.covariance).is_worst_case:
        raise NotApplicableError(
            "fixed_cov cannot be combined with the worst-case standard errors that std_errors "
            "gives. Estimate each calibrated parameter too, and add its calibrated value as one "
            "more statistic, with its standard error."
        )
    return settings.se.notes(problem)
