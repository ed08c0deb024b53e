"""A model together with its data: the problem, its description, and what their sizes rule out."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jgmm.covariance.specs import Homoskedastic
from jgmm.errors import InputError, NotApplicableError
from jgmm.estimation.problem import Problem
from jgmm.estimation.settings import Settings
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.execution.staging import Staged
from jgmm.inference.description import Description
from jgmm.results.extras import Extras

_SOLVER = "Solver"
_ERRORS = {
    "sandwich": "sandwich",
    "efficient": "efficient, (G'S^-1 G)^-1",
    "weight": "from the weight, (G'WG)^-1",
    "windmeijer": "with Windmeijer's correction",
    "misspecified": "robust to misspecification",
}


class Posed(NamedTuple):
    problem: Problem
    description: Description
    notes: tuple[str, ...]
    may_jump: bool  # whether g can be discontinuous in the parameters
    is_likely_to_jump: bool
    is_new: bool  # whether a trace that gives g is in use for the first time
    positions: Any = None  # of the problem's rows among the user's, if they differ
    has_covariance: bool = True
    extras: Extras = Extras()
    preliminary: Callable[[Any], Problem | None] = lambda problem: None  # a fit that comes first

    def without_derivatives(self) -> "Posed":
        problem = self.problem.replace(settings=self.problem.settings.without_derivatives())
        details = [each for each in self.description.details if each[0] != _SOLVER]
        details += _solver_details(problem.settings)
        description = dataclasses.replace(self.description, details=tuple(details))
        return self._replace(problem=problem, description=description)


def pose(
    problem: Problem,
    *,
    model: str,
    functions: Sequence[Staged],
    covariance: str,
    terms: tuple[int, str] | None,
    n_obs: int | None,
    n_dropped: int = 0,
    first_weight: str = "identity",
    details: Iterable[tuple[str, str]] = (),
    notes: Iterable[str] = (),
) -> Posed:
    """The first of `functions` gives g. `terms` counts and names the independent pieces of S."""
    settings, solving = problem.settings, getattr(problem, "solving", None)
    solution = [] if solving is None else [solving.function]
    giving_g = [each.program for each in (*solution, *functions[:1]) if problem.is_traceable]
    functions = [*solution, *functions]
    _require_enough_moments(problem)
    notes = [*notes, *_check_terms(problem, terms), *_check_errors(problem, first_weight)]
    if real() is np.float64 and any(each.program.uses_float32 for each in functions):
        notes.append(
            "Your function uses float32 values, which carry 7 digits into this float64 fit. Call "
            'jgmm.set_precision("float64") before you make any array, and drop casts to float32. '
            "JAX also averages booleans in float32, unless you write .mean(dtype=float)."
        )
    description = Description(
        model=model,
        layout=problem.space.layout,
        moment_names=problem.names,
        n=problem.n,
        n_obs=n_obs,
        n_dropped=n_dropped,
        method=settings.method,
        weighting=settings.weighting,
        se=settings.se,
        covariance=covariance,
        is_efficient=settings.is_efficient,
        details=(*details, *_option_details(problem, first_weight)),
    )
    may_jump = any(each.may_jump for each in giving_g)
    is_likely = may_jump and any(each.is_likely_to_jump for each in giving_g)
    is_new = 0 in [next(each.uses) for each in giving_g]
    return Posed(problem, description, tuple(notes), may_jump, is_likely, is_new)


def _option_details(problem: Problem, first_weight: str) -> list[tuple[str, str]]:
    settings, details = problem.settings, []
    if not problem.is_just_identified:
        first = first_weight if problem.root is None else "given"
        later = "" if settings.method == "one-step" else f", then {settings.weighting}"
        details.append(("Weights", first + later))
    errors = _ERRORS[settings.se]
    if settings.se_covariance is not None:
        errors += f"; {settings.se_covariance}"
    details.append(("Std. errors", errors + "; small-sample correction" * settings.small_sample))
    return details + _solver_details(settings)


def _solver_details(settings: Settings) -> list[tuple[str, str]]:
    if settings.is_plain:
        return []
    starts = f", from {settings.starts} starts" * (settings.starts > 1)
    reason = f", since {settings.solver_reason}" * bool(settings.solver_reason)
    return [(_SOLVER, type(settings.solver).__name__ + starts + reason)]


def _require_enough_moments(problem: Problem) -> None:
    moments, count = len(problem.names), problem.space.count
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
            f"initial_weight has rank {rank}, too low for {count} free parameters. Give weight to "
            "more moments."
        )


def _check_terms(problem: Problem, terms: tuple[int, str] | None) -> list[str]:
    moments = len(problem.names)
    if terms is None or terms[0] > moments:
        return []
    counts = f"There are {moments} moments and only {terms[0]} {terms[1]}"
    remedy = f"Use fewer moments or more {terms[1]}."
    if terms[0] < 2 or (problem.settings.is_efficient and not problem.is_just_identified):
        one_step = ' Or fit with method="one-step", which inverts nothing.' * (terms[0] > 1)
        raise InputError(
            f"{counts}, too few to estimate and invert their covariance. {remedy}{one_step}"
        )
    return [f"{counts}, so their covariance is singular and joint tests can fail. {remedy}"]


def _check_errors(problem: Problem, first_weight: str) -> list[str]:
    settings = problem.settings
    if settings.method != "one-step" or settings.se not in ("efficient", "weight"):
        return []
    if problem.is_just_identified:
        return []
    if problem.root is not None:
        return [
            f"se={settings.se!r} is right only if initial_weight is the inverse of the moments' "
            'covariance. Otherwise use se="sandwich".'
        ]
    is_optimal = isinstance(settings.covariance, Homoskedastic) and first_weight == "2SLS"
    if is_optimal and settings.se == "efficient":
        return []
    raise NotApplicableError(
        f"se={settings.se!r} holds only at the optimal weight, which a one-step fit does not use. "
        'Use se="sandwich" or method="two-step".'
    )
