"""A model that takes the estimates of another, fitted first to the same rows (Newey 1984)."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jgmm.core.problem import rows_of
from jgmm.errors import InputError, NotApplicableError, quoted
from jgmm.execution.driver import require_host, xp
from jgmm.execution.journal import recording
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing.executors import Pool
from jgmm.fitting.posed import Call, Posed
from jgmm.fitting.second_looks import settled
from jgmm.models.linear.absorbing import EFFECTS
from jgmm.models.linear.effects import TOO_SMALL, Effects
from jgmm.models.model import Model
from jgmm.problems.doubts.cautions import are_many
from jgmm.problems.first_stage import FirstFit
from jgmm.results.diagnosis import explain
from jgmm.results.result import Result
from jgmm.status import is_converged


def _with_lost(first: FirstFit, clusters: tuple[Any, ...]) -> tuple[FirstFit, list[str]]:
    """Every earlier stage's effects count against the last stage's `clusters`, not its own."""
    problem, sample = first.problem, first.problem.sample
    if isinstance(problem.prelude, FirstFit):
        prelude, notes = _with_lost(problem.prelude, clusters)
        return dataclasses.replace(first, problem=problem.replace(prelude=prelude)), notes
    if sample.absorbed is None or is_traced(clusters):
        return first, []
    is_used = np.ones(sample.rows, bool) if sample.weights is None else sample.weights > 0
    known = np.ones(sample.rows, bool) if is_traced(is_used) else is_used
    effects = Effects([], list(np.asarray(problem.data[EFFECTS], int).T), known, 0)
    counted, rows = int(effects.degrees_of_freedom(clusters)), int(known.sum())
    if problem.settings.small_sample:
        is_due = not clusters or are_many(counted, rows)
        lost = effects.degrees_of_freedom(clusters, is_used) * is_due
        return dataclasses.replace(first, lost=lost.astype(real())), []
    note = (
        f"The first stage's fixed effects take {counted:,} degrees of freedom from {rows:,} rows, "
        f"so its contributions to the {TOO_SMALL} {1 - max(1 - counted / rows, 0) ** 0.5:.0%} too "
        "small. Cluster the last stage by the unit, or pass small_sample=True to the first."
    )
    return first, [note] * are_many(counted, rows)


def after_first(model: Model, alone: Callable[[Call], Posed], data: Any, call: Call) -> Posed:
    """`alone` poses the later model."""
    if call.missing == "pairwise":
        raise NotApplicableError('Both stages need the same rows. Use missing="drop".')
    if not model._jit:
        require_host("A first stage with jit=False cannot run under jit, vmap or grad.")
    while True:  # until neither drops a row that the other has
        first = model._pose(data, call._replace(start=None, args=(), first=None, pool=Pool()))
        space = first.problem.space
        second = alone(call._replace(first=space, dropped=first.incomplete))
        if np.array_equal(first.incomplete, second.incomplete):
            break
        call = call._replace(dropped=second.incomplete)
    ours, theirs = (rows_of(each.problem) for each in (second, first))
    if ours.sample.rows != theirs.sample.rows:
        raise InputError(
            f"The first stage has {theirs.sample.rows:,} rows of moments, and this model "
            f"{ours.sample.rows:,}. Give both one for each row of the data, with lags as columns."
        )
    if space.fixed_root is not None or ours.prelude is not None:
        raise NotApplicableError(
            "after cannot be combined with optimal instruments, or with fixed_cov in the first "
            "stage."
        )
    found, extras = None, second.extras
    if call.is_strict and not is_traced((ours, theirs)):
        with recording(None):
            first, found = settled(first)
        notes = [*explain(found, first.problem), *first.notes]
        if not is_converged(found.status):
            raise InputError(" ".join(["The first stage failed.", *notes]))
        passed = (each for each in notes if TOO_SMALL not in each)  # which is decided below
        second = second.noting(*(f"In the first stage: {each}" for each in passed))
        result = Result(first.description, found, first.problem, notes, first.extras)
        extras = copy.copy(extras)
        vars(extras)["earlier"] = result
    fault = ours.fault if theirs.fault is None else xp.asarray(xp.maximum(ours.fault, theirs.fault))
    errors = ours.sample if ours.settings.se_covariance is None else ours.sample.for_errors()
    prelude, notes = _with_lost(
        FirstFit(problem=rows_of(first.problem), found=found), errors.clusters[:2]
    )
    problem, second = ours.replace(prelude=prelude, fault=fault), second.noting(*notes)
    names = quoted(space.layout.free_names, marks=False)
    detail = f"{first.outline.title} of {names}, counted in the errors"
    return second._replace(problem=problem, extras=extras).detailing(("First stage", detail))
