"""A mean over rows that is linear in the parameters, so that each fit reads its rows only once."""

import itertools
from typing import Any, Self, cast

import numpy as np
from jax import Array

from jgmm.evaluators.terms import Columns, LinearResidual, Terms, scaled
from jgmm.execution.derivatives import Point
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree
from jgmm.numerics.linalg import nonzero
from jgmm.numerics.rank import independent
from jgmm.problems.rows import RowProblem

_KEPT = "\0kept instruments"
_INVOLVED = 1e-6  # the least part in a vanishing combination that names a regressor; a judgement


@pytree
class LinearProblem(RowProblem):
    """The products of y and the regressors with Z are summed only once."""

    crosses: Any = None  # g at zero, then its slope in each parameter

    @property
    def is_linear(self) -> bool:
        return True

    @property
    def _zero(self) -> Point:
        count = len(self.space.values)
        return Point(values=np.zeros(count, real()), moving=tuple(range(count)))

    def prepared(self) -> Self:
        if self.prelude is not None:
            return cast(Self, self.prelude.done(self).prepared())
        problem = self.with_blocks()
        crosses, gram = problem.mean(Terms.totals_and_gram, self._zero)
        return problem.replace(crosses=crosses)._with_gram(gram)

    def thinned(self) -> None:
        return None

    def with_multipliers(self, multipliers: Array) -> Self:
        problem = RowProblem.with_multipliers(self, multipliers)
        return problem.replace(crosses=problem.mean(Terms.totals, self._zero, has_slopes=True))

    def moments(self, theta: Array) -> Array:
        return self._shifted(self.crosses[0] + self.space.full(theta) @ self.crosses[1:])

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        slopes = self.crosses[1 + np.array(self.space.layout.free, int)]
        return self.moments(theta), self.space.chained(theta, slopes)

    def are_group_effects(self, flags: np.ndarray) -> bool:
        if flags.all() or not (flags.any() and self.error_groups) or self.terms.row_is_unit:
            return False
        x = cast(LinearResidual, self.terms.function).x.stacked(self.data)
        x = np.asarray(x)[np.array(self.space.layout.free)[flags]]
        for codes in self.error_groups:
            _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
            if len(x) >= len(firsts) - 1 > 1 and (x == x[:, firsts[places]]).all():
                return True
        return False

    def without_lost_columns(self) -> tuple[Self, tuple[int, ...]]:
        """It drops the dummies that none of the resample's rows has."""
        if not isinstance(residual := self.terms.function, LinearResidual):
            return self, ()
        prepared = self.replace(basis=None).prepared()
        x = residual.x.stacked(prepared.data)[np.array(self.space.layout.free)]
        gram: Any = scaled(x, prepared.sample.multipliers) @ x.T
        has_x, has_z = independent(gram.astype(float)), independent(prepared.gram.astype(float))
        if (has_x.all() and has_z.all()) or self.space.chart or not 0 < has_x.sum() <= has_z.sum():
            return self, ()
        sizes = nonzero(np.sqrt(gram.diagonal()))
        gram = gram / sizes / sizes[:, None]
        is_unknown = ~has_x
        shares = np.linalg.solve(gram[np.ix_(has_x, has_x)], gram[np.ix_(has_x, ~has_x)])
        is_unknown[has_x] = (abs(shares) > _INVOLVED).any(axis=1)
        free, z = np.array(self.space.layout.free), cast(Columns, self.terms.instruments)
        problem = self.replace(
            space=self.space.holding({x: self.space.values[x] for x in free[~has_x].tolist()}),
            names=tuple(itertools.compress(self.names, has_z)),
            data={**self.data, _KEPT: z.stacked(self.data)[has_z].T},
            root=None if self.root is None else self.root[:, has_z],
            shift=None if self.shift is None else self.shift[has_z],
            basis=None,
        ).with_terms(instruments=Columns(names=(_KEPT,)))
        return problem, tuple(free[is_unknown].tolist())
