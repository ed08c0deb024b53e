"""The sums of a dynamic panel, over blocks of units. A unit is the engine's row."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jgmm.covariance.sample import Sample
from jgmm.evaluators.terms import Terms, scaled
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.sharing.blocks import Cost, over_slices
from jgmm.execution.sharing.rows import sum_of_filled
from jgmm.execution.totals import added
from jgmm.models.panels.equations import ColumnPlan, Equations, equations_of
from jgmm.problems.rows import RowProblem

_MOST_KEPT_NUMBERS = 2**24  # 128 MB. Beyond this, each pass builds the equations again


class Block(NamedTuple):
    equations: Equations
    data: dict[str, Any]


def _block(plan: ColumnPlan, data: dict[str, Any], units: slice) -> Block:
    mine = {name: each[:, units] for name, each in data.items()}
    return Block(equations_of(plan, mine), mine)


def over_units(
    plan: ColumnPlan, data: dict[str, Array], function: Callable[[Equations], Any]
) -> list[Any]:
    count = data[plan.variables[0]].shape[1]
    return over_slices(
        lambda units: function(_block(plan, data, units).equations), count, plan.numbers
    )


def reported_rows(plan: ColumnPlan, equations: Equations) -> Array:
    """Which of the reported rows count: those in levels if there are any."""
    return equations.counts[plan.transformed * plan.is_system :]


@pytree
class Units:
    """A panel's units in blocks, which a problem sums over as it would over `Rows`."""

    plan: ColumnPlan = static()
    count: int = static()
    data: dict[str, Any]
    kept: dict[tuple[int, int], Block]
    filled: Array | None = None  # how many units count, if only a running program knows

    uses_numpy, is_one_block = True, False

    @classmethod
    def of(cls, plan: ColumnPlan, sample: Sample, data: dict[str, Any]) -> "Units":
        def made(units: slice) -> Any:
            return (units.start, units.stop), _block(plan, data, units)

        count = sample.rows
        is_kept = count * plan.numbers <= _MOST_KEPT_NUMBERS
        kept = dict(over_slices(made, count, plan.numbers)) if is_kept else {}
        return cls(plan=plan, count=count, data=data, kept=kept, filled=sample.last_row)

    def _each(self, function: Callable[[Block, slice], Any]) -> list[Any]:
        def of_slice(units: slice) -> Any:
            block = self.kept.get((units.start, units.stop)) or _block(self.plan, self.data, units)
            return function(block, units)

        return over_slices(of_slice, self.count, self.plan.numbers)

    def sum(
        self,
        summand: Callable[..., Any],
        *operands: object,
        shares: Array | None = None,
        **constants: object,
    ) -> Any:
        def of_block(block: Block, units: slice) -> Any:
            return summand(*operands, block, None if shares is None else shares[units], **constants)

        if self.filled is None:
            return added(self._each(of_block))
        (whole,) = self._each(lambda block, _: block)
        of_some = functools.partial(summand, *operands, **constants)
        return sum_of_filled(of_some, (whole, shares), self.filled)

    def map(self, function: Callable[..., Any], *operands: object, stays: bool = False) -> Array:
        return xp.concatenate(self._each(lambda block, _: function(*operands, block)), axis=-1)

    def at_each(
        self, function: Callable[[Any], Any], points: Sequence[Array], is_solved: bool
    ) -> list[Any]:
        return [function(point) for point in points]


@pytree
class PanelTerms(Terms):
    """A unit's moments are Z'(y - Xb). Its instruments are held without their structural zeros."""

    plan: ColumnPlan = static()

    mixes_gram: ClassVar[bool] = False
    row_is_unit: ClassVar[bool] = True

    @property
    def row_axis(self) -> int:
        return -1

    def in_blocks(
        self, data: dict[str, Array], sample: Sample, cost: Cost, devices: object
    ) -> Units:
        return Units.of(self.plan, sample, data)

    def observations(self, rows: Units) -> Array:
        return rows.map(lambda block: reported_rows(self.plan, block.equations).sum(axis=0))

    def offsets(self, rows: Units, point: Point, factors: Array) -> Array:
        return rows.map(lambda block: block.equations.residuals(point.values)) * (factors - 1)

    def _mixed(self, moments: Array) -> Array:
        return moments if self.mix is None else self.mix @ moments

    def _regressors(self, point: Point, block: Block) -> Array:
        return block.equations.stack[1 + np.array(point.moving, int)]

    def series(self, point: Point, block: Block) -> Array:
        return self._mixed(block.equations.moments(block.equations.residuals(point.values)))

    def slope_series(self, point: Point, place: int, block: Block) -> Array:
        return -self._mixed(block.equations.moments(block.equations.stack[1 + point.moving[place]]))

    def directed_slopes(self, point: Point, direction: Array, block: Block) -> Array:
        combined = block.equations.combined(direction if self.mix is None else direction @ self.mix)
        return -xp.einsum("krn,rn->kn", self._regressors(point, block), combined)

    def leverages(self, point: Point, bread: Array, block: Block) -> Array:
        weights = bread if self.mix is None else bread @ self.mix
        return -block.equations.paired(weights, self._regressors(point, block))

    def totals(self, point: Point, block: Block, shares: Array | None, has_slopes: bool) -> Array:
        residuals = block.equations.residuals(point.values)
        stack = xp.concatenate([residuals[None], -self._regressors(point, block)])
        return self._mixed(block.equations.crosses(scaled(stack, shares))).T

    def totals_and_gram(
        self, point: Point, block: Block, shares: Array | None
    ) -> tuple[Array, Array]:
        """Sum g and its slopes at zero, and Z'HZ for the covariance pattern H of white noise."""
        crosses, gram = block.equations.sums(self.plan.error_pattern(), shares)
        signs = np.where(np.arange(crosses.shape[1]), -1, 1).astype(real())
        return self._mixed(crosses * signs).T, gram

    def squares(
        self,
        point: Point,
        center: Array | None,
        block: Block,
        amplitudes: Array | None,
        is_full: bool,
    ) -> Any:
        terms = self.series(point, block)
        terms = scaled(terms if center is None else terms - center[:, None], amplitudes)
        return terms @ terms.T if is_full else (terms**2).sum(axis=1)

    def _transformed_squares(
        self, point: Point, block: Block, shares: Array | None
    ) -> tuple[Array, Array]:
        residuals = block.equations.residuals(point.values)[: self.plan.transformed]
        counts = block.equations.counts[: self.plan.transformed]
        return scaled(residuals**2, shares).sum(), scaled(counts, shares).sum()

    def error_variance(self, mean: Callable[..., Any], point: Point, sample: Sample) -> Array:
        squares, count = mean(PanelTerms._transformed_squares, point)
        return squares / count / (1 if self.plan.is_orthogonal else 2)

    def reported_residuals(self, point: Point, block: Block) -> Array:
        """The residuals, with NaN where a row does not count."""
        counts = reported_rows(self.plan, block.equations)
        return xp.where(counts, block.equations.residuals(point.values)[-len(counts) :], np.nan)

    def _serial_terms(self, point: Point, order: int, block: Block) -> Array:
        plan, changes = self.plan, block.equations
        if plan.is_orthogonal:
            bare = dataclasses.replace(plan, instruments=(), is_system=False, is_orthogonal=False)
            changes = equations_of(bare, block.data)
        residuals = changes.residuals(point.values)[: plan.transformed]
        later = xp.concatenate([residuals[None], changes.stack[1:, : plan.transformed]])[:, order:]
        return (later * residuals[:-order]).sum(axis=1)

    def serial_products(self, problem: RowProblem, point: Point, order: int) -> tuple[Any, Any]:
        found = problem.rows.map(PanelTerms._serial_terms, self, point, order)
        return found[0], scaled(found[1:], problem.sample.multipliers).sum(axis=1) / problem.n
