"""The groups of fixed effects, and the degrees of freedom that they take."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jgmm.errors import InputError, quoted
from jgmm.execution.driver import on_host, while_loop, xp
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.columns import group_codes, library_of
from jgmm.numerics.arrays import EitherArray
from jgmm.problems.doubts.cautions import are_many

TOO_SMALL = "standard errors are about"  # by which a later stage knows the warning
_QUICK_ROUNDS = 3  # of following the links between two effects; a judgement of speed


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
        codes = [each for _, each in pairs]
        is_used: Any = on_host(_without_singletons)(codes, counts)
        if not is_used.any():
            raise InputError(
                f"Every row is alone in some group of {quoted(names)}, so nothing is left to fit."
            )
        return cls([name for name, _ in pairs], codes, is_used, int(counts.sum() - is_used.sum()))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(int(each.max()) + 1 for each in self.codes)

    def among(self, has_weight: EitherArray) -> EitherArray:
        """The rows that are used, where only a running program knows the weights."""
        return _without_singletons(self.codes, self.is_used & has_weight)

    def degrees_of_freedom(
        self, clusters: Sequence[np.ndarray], is_used: EitherArray | None = None
    ) -> EitherArray | np.integer:
        """As reghdfe counts them. An effect within clusters costs none, and any other its groups
        less the most separate sets that it forms with an earlier one. The constant costs one.
        """
        rows, is_used = self.is_used, self.is_used if is_used is None else is_used
        counted = [x for x in self.codes if not any(_is_within(x[rows], c[rows]) for c in clusters)]
        total: Any = np.int32(1)
        library = library_of(is_used)
        for at, codes in enumerate(counted):
            sets = [1, *(_separate_sets(codes, other, is_used) for other in counted[:at])]
            total += _distinct(codes, is_used) - library.asarray(sets).max()
        return total

    def __str__(self) -> str:
        sizes = (
            f"{x} ({_distinct(y, self.is_used):,})"
            for x, y in zip(self.names, self.codes, strict=True)
        )
        return ", ".join(
            sizes
        ) + f"; {self.singletons:,} row(s) alone in a group do not count" * bool(self.singletons)


def uncounted_notes(absorbed: int, rows: int, has_errors: bool, has_j: bool) -> list[str]:
    """Warn if standard errors or J leave out many degrees of freedom of the fixed effects."""
    if not are_many(absorbed, rows):
        return []
    left = max(1 - absorbed / rows, 0)
    cause = f"The fixed effects take {absorbed:,} degrees of freedom from {rows:,} rows, so the "
    errors = (
        f"{TOO_SMALL} {1 - left**0.5:.0%} too small. Pass small_sample=True, or cluster by the "
        "unit."
    )
    tests = (
        "J test rejects too often, as do the C, D, LM, S and K tests. Cluster by the unit, or "
        f"multiply their statistics by about {left:.2f}."
    )
    return [cause + errors] * has_errors + [cause + tests] * has_j


def _members(codes: np.ndarray, is_used: EitherArray) -> EitherArray:
    if is_traced(is_used):
        return jax.ops.segment_sum(is_used.astype(np.int32), codes, int(codes.max()) + 1)
    return np.bincount(codes, is_used)


def _without_singletons(codes: Sequence[np.ndarray], is_used: EitherArray) -> EitherArray:
    def advance(carry: Any) -> Any:
        is_alone = carry[1] & xp.stack([_members(x, carry[1])[x] == 1 for x in codes]).any(axis=0)
        return is_alone.any(), carry[1] & ~is_alone

    return while_loop(lambda carry: carry[0], advance, (np.True_, is_used))[1]


def _distinct(codes: np.ndarray, is_used: EitherArray) -> EitherArray:
    return (_members(codes, is_used) > 0).sum()


def _is_within(codes: np.ndarray, clusters: np.ndarray) -> bool:
    homes = np.zeros(codes.max() + 1, clusters.dtype)
    homes[codes] = clusters
    return bool((homes[codes] == clusters).all())


def _separate_sets(
    first: np.ndarray, second: np.ndarray, is_used: EitherArray
) -> EitherArray | np.integer:
    if is_traced(is_used):
        return _traced_sets(first, second, is_used)
    first, second = first[is_used], second[is_used]
    is_linked = first == first[0]  # most panels prove connected sooner than SciPy is imported
    for codes in (second, first) * _QUICK_ROUNDS:
        if (is_linked := (np.bincount(codes, is_linked) > 0)[codes]).all():
            return np.intp(1)
    from scipy.sparse import coo_array, csgraph

    size = (offset := first.max() + 1) + second.max() + 1
    links = coo_array((np.ones(len(first), bool), (first, offset + second)), shape=(size, size))
    sets = csgraph.connected_components(links, directed=False)[1]
    return np.count_nonzero(np.bincount(sets[first]))


def _traced_sets(first: np.ndarray, second: np.ndarray, is_used: EitherArray) -> EitherArray:
    """Each row takes the least label in either of its groups, until no label changes."""
    count = len(first)

    def advance(carry: Any) -> Any:
        labels = carry[1]
        for codes in (first, second):
            labels = xp.where(is_used, jax.ops.segment_min(labels, codes, count)[codes], count)
        return (labels != carry[1]).any(), labels

    own = xp.arange(count)
    labels = while_loop(lambda carry: carry[0], advance, (np.True_, xp.where(is_used, own, count)))
    return (labels[1] == own).sum()
