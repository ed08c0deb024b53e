"""What a study takes from one panel, and whether another panel bears that out."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.execution.driver import under_either, xp
from jgmm.execution.precision import epsilon, real
from jgmm.models.panels.equations import ColumnPlan, equations_of
from jgmm.models.panels.reading import Panel
from jgmm.models.panels.selection import Selection, gram_matrices, select
from jgmm.models.panels.specification import Specification

_MARGIN = 256  # times the rounding in a sum of squares; a judgement


class _Relations(NamedTuple):
    """One combination of the regressors and one of the instruments, which both vanish."""

    plan: ColumnPlan  # with the columns that were dropped
    regressors: np.ndarray
    instruments: np.ndarray

    def are_broken(self, data: dict[str, Any]) -> Array | np.bool_:
        equations, pattern = equations_of(self.plan, data), self.plan.error_pattern().astype(real())
        x, z = (
            xp.tensordot(self.regressors, equations.stack[1:], 1),
            equations.combined(xp.asarray(self.instruments)),
        )
        size = (self.regressors != 0).sum() + (self.instruments != 0).sum()
        return (x * x).sum() + (z * (pattern @ z)).sum() > _MARGIN * epsilon() * size


class Assumptions(NamedTuple):
    """A compiled study keeps one panel's columns, so the host must fit any that would have more."""

    selection: Selection
    dropped: tuple[str, ...]  # the columns that this panel's values and gaps cost it
    relations: _Relations | None  # which make those redundant
    holes: Any  # its missing values, if they cost it some columns

    @classmethod
    def of(cls, spec: Specification, panel: Panel, needs_weight: bool) -> "Assumptions":
        def plan_with(is_replaced: Any) -> ColumnPlan:
            random = np.random.default_rng(0)
            values = jax.tree.map(
                lambda x: np.where(is_replaced(x), random.normal(size=x.shape), x), panel.values
            )
            return select(spec, panel._replace(values=values), needs_weight).plan

        selection, holes = select(spec, panel, needs_weight), jax.tree.map(np.isnan, panel.values)
        has_holes, plan = any(each.any() for each in holes.values()), selection.plan
        filled = plan_with(np.isnan) if has_holes else plan
        lost = selection.dropped_regressors + selection.collinear_instruments
        whole, relations = (
            plan_with(np.isfinite) if lost + selection.empty_instruments else plan,
            None,
        )
        if _lacking(whole, plan):
            kept = [np.array([x in own for x in some]) for some, own in _sides(whole, plan)]
            relations = _Relations(whole, *map(_vanishing, gram_matrices(panel, whole), kept))
        dropped = _lacking(whole, plan) + _lacking(filled, plan)
        return cls(selection, dropped, relations, None if filled == plan else holes)

    def are_broken(self, panel: Panel) -> Array | np.bool_:
        found = np.False_
        for name, each in panel.values.items():
            if self.holes is not None and self.holes[name].shape == each.shape:
                found |= ((each == each) & self.holes[name]).any()
        if self.relations is None:
            return found
        with under_either():
            return found | self.relations.are_broken(panel.values)


def _sides(whole: ColumnPlan, kept: ColumnPlan) -> list[tuple[Any, set[Any]]]:
    return [(whole.regressors, set(kept.regressors)), (whole.instruments, set(kept.instruments))]


def _lacking(whole: ColumnPlan, kept: ColumnPlan) -> tuple[str, ...]:
    return tuple(x.name for some, own in _sides(whole, kept) for x in some if x not in own)


def _vanishing(gram: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Each dropped column less its fit on the kept ones, all added up with unequal weights."""
    sizes = np.sqrt(gram.diagonal())
    sizes = np.where(sizes > 0, sizes, np.min(sizes, where=sizes > 0, initial=1))
    gram = gram / sizes / sizes[:, None]
    weights = np.random.default_rng(0).uniform(1, 2, len(gram)) * ~is_kept
    weights[is_kept] = -np.linalg.solve(gram[np.ix_(is_kept, is_kept)], gram[is_kept] @ weights)
    return np.asarray(weights / sizes, real())
