"""What the host does for a fit whose covariance is blind to some parameters."""

from typing import Any

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.core.presets import in_one_step
from jgmm.core.problem import rows_of
from jgmm.errors import quoted
from jgmm.execution.driver import final
from jgmm.fitting.posed import Posed
from jgmm.numerics.linalg import lengths
from jgmm.problems import program
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts import blindness
from jgmm.status import Status, is_converged

NO_ERRORS = "No std. errors"  # the label of a detail
_BLIND = (
    "There is no standard error for {names}. The estimate makes the moments sum to zero within "
    "each {group} that determines it, so their covariance misses its sampling error. This happens "
    "with a dummy for one {group}, with only one treated {group}, or with very few {group}s. Any "
    "other standard errors are unaffected. {remedy}"
)
_DIM = (
    "The estimate of {names} rests on only one or two of the {group}s, so its standard error "
    "is too small and tests reject too often. {remedy}"
)
_REMEDIES = {
    "row": "Leave out that row and its dummy, or assume homoskedasticity.",
    "unit": "A standard error needs more units with such variation.",
    "period": "Cluster by the unit alone, or let each dummy cover many periods.",
    "cluster": (
        "Absorb any dummies for the clusters. Otherwise use finer clusters if those are "
        "independent, or use a permutation test."
    ),
}


def _with_single_rows(problem: ModelProblem, outcome: Outcome) -> Outcome:
    """Only the host looks at rows that are no part of any group."""
    if not blindness.may_hide_a_row(problem, outcome):
        return outcome
    prepared = rows_of(program.prepare(problem.replace(basis=None)))
    found = blindness.of_single_rows(prepared, outcome)
    cov: Any = np.where(found.is_blind | found.is_blind[:, None], np.nan, outcome.cov)
    return final(outcome._replace(cov=cov, blindness=found))


def with_pinned_moments(problem: ModelProblem, outcome: Outcome) -> tuple[ModelProblem, Outcome]:
    """A linear fit again, if S could not be inverted because it is blind to some parameters.

    S + G D G' gives the same estimate and J as S for any D, and where S is singular it gives their
    limit. If D covers only the blind parameters, the others keep their standard errors too.
    """
    if not blindness.may_be_pinned(problem, outcome):
        return problem, outcome
    probe = problem.replace(settings=in_one_step(problem.settings))
    probe = probe.replace(is_resample=False)
    first = _with_single_rows(probe, program.fit(probe))
    if first.blindness is None or not first.blindness.is_blind.any():
        return problem, outcome
    slopes, whitener = first.slopes[first.blindness.is_blind], first.whitener
    slopes = slopes / lengths(slopes @ whitener.T)[:, None]
    usual = np.trace(whitener @ first.moment_cov @ whitener.T) / len(whitener)
    pinned = problem.replace(pinned=usual * slopes.T @ slopes)
    again = program.fit(pinned)
    return (pinned, again) if is_converged(again.status) else (problem, outcome)


def with_blind_spots(posed: Posed, outcome: Outcome) -> tuple[Posed, Outcome]:
    """Warn of parameters whose variance S cannot see, and return the outcome as it is stored."""
    outcome = _with_single_rows(problem := posed.problem, outcome)
    found, outcome = outcome.blindness, outcome._replace(blindness=None)
    is_told = is_converged(outcome.status) or outcome.status == Status.SINGULAR_COVARIANCE
    if found is None or not is_told:
        return posed, outcome
    names, group = np.array(problem.space.layout.free_names), problem.error_group
    if problem.are_group_effects(found.is_blind):  # which nobody reads, so they need no warning
        posed = posed.detailing((NO_ERRORS, f"the effects of the {group}s, whose moments cancel"))
        found = found._replace(is_blind=np.zeros_like(found.is_blind))
    notes = (
        words.format(names=quoted(names[flags]), group=group, remedy=_REMEDIES[group])
        for words, flags in ((_BLIND, found.is_blind), (_DIM, found.is_dim))
        if flags.any()
    )
    return posed.noting(*notes), outcome
