"""Fixed effects, swept out of every column without a dummy for any."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jgmm.errors import InputError, quoted
from jgmm.estimation.row_problems import RowProblem
from jgmm.evaluators.terms import scaled
from jgmm.execution.driver import for_columns, group_sums, while_loop, xp
from jgmm.execution.precision import epsilon, real
from jgmm.execution.pytrees import pytree, static
from jgmm.inputs.columns import group_codes
from jgmm.numerics.linalg import nonzero

EFFECTS = "\0effects"  # the column of codes
# All are judgements. The powers of epsilon are shares of a column's length.
_PRECISE_POWER, _GONE_POWER, _MOST_ITERATIONS = 0.75, 0.55, 20_000
_MOST_SHORTFALL = 0.1  # of a standard error, that goes without a warning


def _swept(codes: Sequence[Any], counts: Sequence[int], weights: Any, column: Any) -> Any:
    """The first effect goes exactly, and the others by conjugate gradients on what it leaves."""

    def totals(values: Any, at: int) -> Any:
        return group_sums(scaled(values, weights)[None], codes[at], counts[at])[:, 0].astype(real())

    def within(values: Any) -> Any:
        return values - (totals(values, 0) / sizes[0])[codes[0]]

    def square(values: Any) -> Any:
        return scaled(values, weights) @ values

    def means(values: Any) -> tuple[list[Any], Any]:
        """By the other effects, and the sum of squares that those explain one at a time."""
        found = [totals(values, at) / sizes[at] for at in range(1, len(codes))]
        return found, sum((x * x) @ size for x, size in zip(found, sizes[1:], strict=True))

    def advance(carry: Any) -> Any:
        count, values, direction, left = carry
        change = within(sum(x[own] for x, own in zip(direction, codes[1:], strict=True)))
        values = values - left / square(change) * change
        found, now = means(values)
        return (
            count + 1,
            values,
            [x + now / left * y for x, y in zip(found, direction, strict=True)],
            now,
        )

    sizes = [nonzero(totals(xp.ones_like(column), at)) for at in range(len(codes))]
    values = within(column)
    if len(codes) > 1:
        least = epsilon(2 * _PRECISE_POWER) * square(values)
        _, values, _, left = while_loop(
            lambda carry: (carry[0] < _MOST_ITERATIONS) & (carry[3] > least),
            advance,
            (0, values, *means(values)),
        )
        values = xp.where(left > least, values * np.nan, values)
    is_gone = square(values) <= epsilon(2 * _GONE_POWER) * square(column)
    return xp.where(is_gone, xp.zeros_like(values), values)


def swept(
    columns: dict[str, Any], codes: Sequence[Any], counts: Sequence[int], weights: Any
) -> dict[str, Any]:
    parts = [part for each in columns.values() for part in each.reshape(len(each), -1).T]
    sweep = functools.partial(_swept, list(map(xp.asarray, codes)), counts, weights)
    found = iter(for_columns(sweep, parts))
    return {
        name: xp.stack([next(found) for _ in range(x.size // len(x))], axis=1).reshape(x.shape)
        for name, x in columns.items()
    }


@pytree
class Sweep:
    """The problem's columns are swept already, so this has work only in a resample."""

    counts: tuple[int, ...] = static()
    kept: tuple[str, ...] = static()  # columns that are not swept
    is_due: bool = static(False)

    is_traceable = can_be_padded = True

    def resized(self, function: Callable[[RowProblem], RowProblem], rows: int) -> "Sweep":
        """No effect has more groups than rows, and empty groups do no harm."""
        return dataclasses.replace(self, counts=(rows,) * len(self.counts))

    def mapped(self, function: Callable[[RowProblem], RowProblem]) -> "Sweep":
        return dataclasses.replace(self, is_due=True)

    def preliminary(self, problem: RowProblem) -> None:
        return None

    def done(self, problem: RowProblem) -> RowProblem:
        data = {name: x for name, x in problem.data.items() if name not in (EFFECTS, *self.kept)}
        if self.is_due:
            codes = list(problem.data[EFFECTS].astype(np.int32).T)
            data = swept(data, codes, self.counts, problem.sample.multipliers)
        return problem.replace(data=data, prelude=None)


class Effects(NamedTuple):
    """The one with the most groups comes first."""

    names: list[str]
    codes: list[np.ndarray]
    is_used: np.ndarray  # each row: it has some weight, and is not alone in a group
    singletons: int

    @classmethod
    def of(cls, names: Sequence[Any], labels: Sequence[Any], counts: np.ndarray) -> "Effects":
        """A row that is alone in a group is fitted exactly, and reghdfe counts it as no row."""
        if any(each.ndim != 1 for each in labels):
            raise InputError("Each column in absorb must hold one label for each row.")
        pairs = sorted(
            zip(map(str, names), map(group_codes, labels), strict=True), key=lambda x: -x[1].max()
        )
        codes, is_used = [each for _, each in pairs], counts
        while (
            is_alone := is_used & np.any([np.bincount(x, is_used)[x] == 1 for x in codes], axis=0)
        ).any():
            is_used = is_used & ~is_alone
        if not is_used.any():
            raise InputError(
                f"Every row is alone in some group of {quoted(names)}, so nothing is left to fit."
            )
        return cls([name for name, _ in pairs], codes, is_used, int(counts.sum() - is_used.sum()))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(int(each.max()) + 1 for each in self.codes)

    def degrees_of_freedom(self, clusters: Sequence[np.ndarray]) -> int:
        """As reghdfe counts them. An effect within clusters costs none, and any other its groups
        less the most separate sets that it forms with an earlier one. The constant costs one.
        """
        used = [each[self.is_used] for each in self.codes]
        counted = [
            x for x in used if not any(_is_within(x, each[self.is_used]) for each in clusters)
        ]
        return 1 + sum(
            _distinct(codes) - max([1, *(_separate_sets(codes, other) for other in counted[:at])])
            for at, codes in enumerate(counted)
        )

    def __str__(self) -> str:
        sizes = (
            f"{x} ({_distinct(y[self.is_used]):,})"
            for x, y in zip(self.names, self.codes, strict=True)
        )
        return ", ".join(
            sizes
        ) + f"; {self.singletons:,} row(s) alone in a group do not count" * bool(self.singletons)


def are_many(absorbed: int, rows: int) -> bool:
    """Whether errors that leave out so many degrees of freedom call for a warning."""
    return 1 - absorbed / rows <= (1 - _MOST_SHORTFALL) ** 2


def uncounted_notes(absorbed: int, rows: int, has_errors: bool, has_j: bool) -> list[str]:
    """For a fit that `has` these, and leaves the effects' degrees of freedom out of them."""
    if not are_many(absorbed, rows):
        return []
    left = max(1 - absorbed / rows, 0)
    cause = f"The fixed effects take {absorbed:,} degrees of freedom from {rows:,} rows, so the "
    errors = (
        f"standard errors are about {1 - left**0.5:.0%} too small. Pass small_sample=True, or "
        "cluster by the unit."
    )
    tests = (
        "J test rejects too often, as do the C, D, LM, S and K tests. Cluster by the unit, or "
        f"multiply their statistics by about {left:.2f}."
    )
    return [cause + errors] * has_errors + [cause + tests] * has_j


def _distinct(codes: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _is_within(codes: np.ndarray, clusters: np.ndarray) -> bool:
    homes = np.zeros(codes.max() + 1, clusters.dtype)
    homes[codes] = clusters
    return bool((homes[codes] == clusters).all())


def _separate_sets(first: np.ndarray, second: np.ndarray) -> int:
    from scipy.sparse import coo_array, csgraph

    size = (offset := first.max() + 1) + second.max() + 1
    links = coo_array((np.ones(len(first), bool), (first, offset + second)), shape=(size, size))
    return _distinct(csgraph.connected_components(links, directed=False)[1][first])
