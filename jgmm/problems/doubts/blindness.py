"""Estimates whose variance a covariance cannot see, since it first adds up the rows of a group.

The estimate fits a part of each group's own noise, and that part is missing from the group's sum.
Let L_g = B G_g be the leverage of group g, with B = (G'WG)^-1 G'W and G_g the group's part of G.
The leverages add up to the identity. If the rows are independent and alike, the sums keep on
average sum_g L_g (I - L_g) V of the estimate's covariance V. That is nothing for a dummy of one
group, and about 1 / N of it where one group of N is treated.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jgmm.core.bread import bread_at
from jgmm.core.criteria import WeightedPoint
from jgmm.core.outcome import Outcome
from jgmm.core.problem import Problem
from jgmm.core.verdict import is_one_of
from jgmm.evaluators.terms import Terms, scaled
from jgmm.execution.compilation import compiled_off_the_cpu
from jgmm.execution.driver import diagonal, dot, each, group_sums, rarely, repeat, shortcut, xp
from jgmm.execution.precision import epsilon, rank_tolerance, real, rounding_margin, zero_tolerance
from jgmm.execution.pytrees import is_traced
from jgmm.numerics.linalg import inverse, nonzero, whiten
from jgmm.problems.base import ModelProblem
from jgmm.solvers.criterion import inward_step
from jgmm.status import Status

if TYPE_CHECKING:
    from jgmm.problems.rows import RowProblem

# All are judgements. The first four are shares of an estimate's variance that the sums keep.
_BLIND = 0.25  # so that the standard error would be less than half of the true one
_DIM, _DIM_IF_FEW = 0.4, 0.6  # for a warning; the second where the light groups hardly matter
_NOTHING = 0.02
_HARDLY, _MANY_GROUPS = 0.2, 20  # among fewer groups, everyone expects a poor error
_HEAVY = 0.25  # the least leverage of a group that is looked at by itself
_EXPLAINED = 0.8  # of an estimate's variance over the rows, by moments that cancel in every group


class Blindness(NamedTuple):
    is_blind: Any  # for each parameter: whether its standard error would be far too small
    is_dim: Any  # or whether it rests on about two of many groups
    rows_vary: Any  # whether the rows' moments were seen to vary, whatever their sums do

    @property
    def is_found(self) -> Array:
        return (self.is_blind | self.is_dim).any()

    def spread(self, problem: Problem) -> "Blindness":
        """Convert the flags of the solver's coordinates to flags of the free parameters."""
        if (chart := problem.space.chart) is None:
            return self
        blind, dim = (chart.spread(x, problem.space.layout.free) for x in self[:2])
        return self._replace(is_blind=blind, is_dim=dim)


def of_errors(
    problem: "RowProblem", point: WeightedPoint, bread: Array, errors_cov: Array, is_flat: Array
) -> Blindness | None:
    """None unless the standard errors add up groups of rows. S `is_flat` if it is all rounding."""
    if problem.error_groups is None:
        return None
    inputs = problem, point, bread, errors_cov
    problem, point, bread, errors_cov = (
        jax.lax.stop_gradient(inputs) if is_traced(inputs) else inputs
    )
    groups = cast(tuple[Array, ...], problem.error_groups)
    return _Look(problem, point, bread, errors_cov).at(groups, is_flat)


def _has_flat_moment(problem: ModelProblem, outcome: Outcome, matrix: Array) -> Array:
    """Whether some moment has no variance, as that of a dummy for a single row has none."""
    size = dot(abs(problem.space.free_in(outcome.values)), abs(outcome.slopes))
    return (abs(diagonal(matrix)) <= (rounding_margin() * size) ** 2).any()


def may_hide_a_row(problem: ModelProblem, outcome: Outcome) -> Array | np.bool_:
    if not problem.errors_take_rows:
        return np.False_
    is_singular = _has_flat_moment(problem, outcome, outcome.errors_cov)
    if not problem.has_few_terms:
        is_singular |= outcome.conditioning < rank_tolerance()
    is_singular |= np.bool_(problem.pinned is not None)
    return is_singular & xp.isfinite(diagonal(outcome.cov)).any()


def may_be_pinned(problem: ModelProblem, outcome: Outcome) -> Array | np.bool_:
    """Whether a linear fit may have inverted a variance that its estimate has taken away."""
    is_inverted = problem.settings.is_efficient and not problem.is_just_identified
    if not (is_inverted and problem.is_linear) or problem.space.chart or problem.penalty:
        return np.False_
    has_failed = is_one_of(outcome.status, Status.SINGULAR_COVARIANCE, Status.IMPRECISE)
    is_flat = _has_flat_moment(problem, outcome, outcome.moment_cov)
    return has_failed | is_flat & ~is_one_of(outcome.status, Status.PERFECT_FIT)


def of_single_rows(prepared: "RowProblem", outcome: Outcome) -> Blindness:
    """Each row is a group of its own. `prepared` has the user's own moments."""
    theta = prepared.space.free_in(outcome.values)
    point = WeightedPoint(theta, outcome.moments, outcome.slopes, outcome.whitener, None)  # type: ignore[arg-type]
    look = _Look(prepared, point, bread_at(outcome), outcome.errors_cov)
    found = look.at((xp.arange(prepared.sample.rows),), np.False_)
    return found._replace(is_dim=np.zeros_like(found.is_dim)).spread(prepared)


class _Look(NamedTuple):
    problem: "RowProblem"
    point: WeightedPoint
    bread: Array
    errors_cov: Array

    def at(self, groupings: tuple[Array, ...], is_flat: Any) -> Blindness:
        """No group can hide more than its leverage's trace, which is cheap and mostly small."""
        none = np.zeros(len(self.bread), bool)
        leverages = _Look._row_leverages
        if self.problem.is_traceable and not self.problem.rows.uses_numpy:
            leverages = compiled_off_the_cpu(leverages)
        by_row = leverages(self) if groupings else np.zeros(0)
        traces = [group_sums(by_row[None], codes)[:, 0] for codes in groupings]
        is_due = is_flat | np.bool_(not groupings)
        for trace in traces:
            is_due |= trace.max() >= 1 - _DIM_IF_FEW

        def closely() -> Blindness:
            rows = self.problem.squares(self.point.theta, None)
            size = dot(abs(self.point.theta), abs(self.point.slopes))
            varies = diagonal(rows) > (zero_tolerance() * size) ** 2
            is_blind, is_dim = self._rests_on_cancelled(rows, varies), none
            cov = self._working_cov(rows)
            for codes, trace in zip(groupings, traces, strict=True):
                kept, light, is_own = self._kept(codes, abs(trace) >= _HEAVY, cov)
                is_blind = is_blind | is_own | (kept < _BLIND)
                is_poor = kept <= xp.where(light <= _HARDLY, _DIM_IF_FEW, _DIM)
                is_dim = is_dim | is_poor & ((trace != 0).sum() >= _MANY_GROUPS)
            return Blindness(
                is_blind & varies.any(), is_dim & ~is_blind & varies.any(), varies.any()
            )

        return rarely(is_due, closely, Blindness(none, none, np.False_))

    def _rests_on_cancelled(self, rows: Array, varies: Array) -> Array:
        """Fixed effects can make a moment add up to zero in every group, whatever the leverage."""
        cancels = varies & (abs(diagonal(self.errors_cov)) <= rank_tolerance() * diagonal(rows))
        lift = xp.where(cancels, rounding_margin() * diagonal(rows), 1)
        whitener = whiten(xp.where(cancels & cancels[:, None], rows, 0) + xp.diag(lift)).matrix
        shared = self.bread @ rows
        explained = (((shared * cancels) @ whitener.T) ** 2).sum(axis=1)
        return explained > _EXPLAINED * (shared * self.bread).sum(axis=1)

    def _working_cov(self, rows: Array) -> Array:
        """V up to a factor. With instruments it depends on the design alone."""
        if (whitener := self.problem.natural_whitener) is None:
            return self.bread @ rows @ self.bread.T
        root = self.bread @ inverse(whitener)
        return root @ root.T

    def _kept(self, codes: Array, is_heavy: Array, cov: Array) -> tuple[Array, Array, Array]:
        """The shares of each variance that are kept, by all groups and by the light ones.

        Last comes whether a parameter moves only moments that their groups fit exactly. The light
        groups keep nearly all of their part. Terms count by their size, since those of weak
        instruments have either sign and could cancel by chance.
        """
        count = len(cov)
        most = int(count / _HEAVY)
        places = xp.cumsum(is_heavy) * is_heavy
        places = xp.where(places > most, 0, places)[codes]  # zero for all the light groups

        def parts(left: Array, right: Array) -> Array:
            """The diagonals of L V, L L V, L and L L, for the leverage L = left @ right.T."""
            twice, turned = left @ (right.T @ left), cov @ right
            return xp.stack([(a * b).sum(axis=1) for b in (turned, right) for a in (left, twice)])

        def by_differences() -> Array:
            def of_direction(index: Array) -> Array:
                return group_sums(change(index), places, most + 1)[1:]

            change = self._changes()
            leverages = xp.moveaxis(each(of_direction, xp.arange(count)), 0, -1)
            return each(lambda x: parts(x, xp.eye(count, dtype=x.dtype)), leverages)

        found = shortcut(functools.partial(self._by_columns, places, parts), by_differences)
        once, twice, whole = (
            found[:, ::2],
            found[:, 1::2],
            xp.stack([diagonal(cov), xp.ones(count)]),
        )
        light = abs(whole - once.sum(axis=0)) / whole
        kept = light + abs(once - twice).sum(axis=0) / whole
        return kept[0], light[0], kept[1] < _NOTHING

    def _by_columns(self, places: Array, parts: Callable[[Any, Any], Any]) -> Any:
        """A regression can have hundreds of dummies, so each group's rows are read only once."""
        problem, count = self.problem, len(self.bread)
        if not problem.is_linear or problem.terms.instruments is None:
            return None
        point, found = problem.point(self.point.theta, has_slopes=True), [np.zeros((4, count))]
        order, shares = np.argsort(places, kind="stable"), problem.sample.multipliers
        for rows in np.split(order, np.cumsum(np.bincount(places))[:-1])[1:]:
            block = {name: column[rows] for name, column in problem.data.items()}
            stack, instruments = Terms.with_slopes(problem.terms, point, block)
            left = scaled(self.bread @ instruments, None if shares is None else shares[rows])
            left, right = left / problem.n, problem.slopes_in(point, self.point.theta, stack[1:, 0])
            is_long = len(rows) > count
            found.append(parts(left @ right.T, np.eye(count)) if is_long else parts(left, right))
        return np.stack(found)

    def _changes(self) -> Callable[[Any], Array]:
        """One column of each row's leverage. Differences need no derivative and no new program.

        Across so short a step, moments that jump show no leverage or a huge one. Neither counts.
        """
        problem, theta = self.problem, self.point.theta
        noise = dot(abs(self.bread), xp.sqrt(abs(diagonal(self.errors_cov))))
        steps = inward_step(theta, problem.box, epsilon(1 / 3) * nonzero(abs(theta) + noise))
        base = problem.series(theta)

        def change(index: Array) -> Array:
            step = xp.where(np.arange(len(theta)) == index, steps, 0).astype(real())
            moved = self.bread @ (problem.series(theta + step) - base)
            return scaled(moved, problem.sample.multipliers) / (step.sum() * problem.n)

        return change

    def _row_leverages(self) -> Array:
        """The trace of each row's leverage."""
        problem, theta = self.problem, self.point.theta
        if not problem.is_linear:
            change, zeros = self._changes(), xp.zeros(problem.sample.rows, real())
            return repeat(len(theta), lambda at, x: (x + change(at)[at]).astype(real()), zeros)
        point = problem.point(theta, has_slopes=True)
        turns = problem.slopes_in(point, theta, xp.eye(len(point.moving), dtype=real()))
        own = type(problem.terms).leverages
        found = problem.rows.map(own, problem.terms, point, turns.T @ self.bread)
        return scaled(found, problem.sample.multipliers) / problem.n
