"""The columns of a linear model, after fixed effects are swept out or gaps are filled."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jgmm.covariance.cluster import Cluster
from jgmm.covariance.covariance import Covariance, groupings_of
from jgmm.covariance.sample import Absorbed
from jgmm.errors import InputError, NeedsValuesError, NotApplicableError, quoted
from jgmm.evaluators.terms import Columns
from jgmm.execution.driver import under_either, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing.blocks import over_slices
from jgmm.fitting.posed import Call
from jgmm.inputs.data.columns import group_codes, library_of
from jgmm.inputs.data.rows import Gathered, gather_rows
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.parameters import Layout
from jgmm.models.linear.absorbing import EFFECTS, Sweep, swept
from jgmm.models.linear.effects import Effects
from jgmm.models.rows.pairwise import count_detail, scales_of
from jgmm.numerics.arrays import EitherArray

_GLANCE = 8  # rows, which tell most columns apart
_SLICES = 4  # to each usual one, so that a slice stays in a core's own cache; a judgement


class Roles(NamedTuple):
    """What a study takes from one data set, since a trace has no values. It checks the others."""

    swept_away: tuple[Any, ...]
    endogenous: tuple[int, ...]  # places among the regressors that are left
    excluded: tuple[int, ...]  # and among the instruments
    equal: tuple[tuple[int, int], ...]  # the places of two columns that only their values join


class Design(NamedTuple):
    table: DataTable
    y: EitherArray
    x: tuple[Any, ...]
    z: tuple[Any, ...]
    call: Call
    terms_of: Callable[[Any], Any]  # from new data to a table with a column for each regressor
    replaced: Mapping[str, str] = {}  # the column that stands in for each of some
    details: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    sweep: Sweep | None = None
    absorbed: Absorbed | None = None
    counted: int = 0  # the effects' degrees of freedom in the errors, if every row has weight
    rounding: Mapping[str, Any] | None = None  # of each swept column, as a share of its length
    is_unlike: Array | np.bool_ = (
        np.False_
    )  # whether these data break what a study took from another set
    singletons: int = 0
    swept_away: tuple[Any, ...] = ()
    roles: Roles | None = None
    scales: np.ndarray | float = (
        1.0  # by which the instruments are multiplied, to make up for their gaps
    )

    def columns(self, names: Sequence[Any]) -> Columns:
        return Columns(names=tuple(self.replaced.get(str(each), str(each)) for each in names))

    def _replacing(self, made: Mapping[str, Any], **others: Any) -> "Design":
        """Under new names, since a column may serve as labels too."""
        replaced = {name: _stand_in(name) for name in made}
        table = self.table.with_columns({**{replaced[x]: y for x, y in made.items()}, **others})
        return self._replace(table=table, replaced=replaced)

    def _gathered(
        self, groupings: Sequence[Sequence[Any]], whole: Sequence[Any], keeps_digits: bool = False
    ) -> Gathered:
        """Every row stays, and one that is incomplete has no weight."""
        names, call = list(map(str, (self.y, *self.x, *self.z))), self.call
        are_wide = (keeps_digits and isinstance(self.table.column(x), np.ndarray) for x in names)
        read = [
            (x, np.float64 if wide else real()) for x, wide in zip(names, are_wide, strict=True)
        ]
        return gather_rows(
            self.table,
            read,
            groupings=groupings,
            weights=call.weights,
            missing=call.missing,
            keep_places=True,
            dropped=call.dropped,
            whole=list(map(str, whole)),
        )

    def with_gaps(self, covariances: Sequence[Covariance]) -> "Design":
        """Only an excluded instrument can be missing by itself."""
        rows = self._gathered([groupings_of(each) for each in covariances], (self.y, *self.x))
        made, names, counts, scales = {}, list[str](), list[int](), list[float]()
        for name in self.z:
            column = rows.columns[str(name)]
            series, own = column.reshape(len(column), -1).T, Layout.of({name: column[0]}).names
            exists = ~np.isnan(series)
            by_row = scales_of(exists, rows.weights, own)
            if not exists.all():
                made[str(name)] = (np.nan_to_num(series) * by_row).T
            names += own
            scales += by_row.max(axis=1).tolist()
            counts += (
                (exists & (True if rows.weights is None else rows.weights > 0)).sum(1).tolist()
            )
        design = self._replacing(made) if made else self
        return design._replace(details=(count_detail(counts, names),), scales=np.array(scales))

    def absorbing(
        self, names: Sequence[Any], covariances: Sequence[Covariance], known: Roles | None
    ) -> "Design":
        if self.call.missing == "pairwise":
            raise NotApplicableError(
                'Fixed effects can be absorbed only from complete rows. Use missing="drop" with '
                "absorb."
            )
        groupings = [list(map(str, names)), *(groupings_of(each) for each in covariances)]
        rows = self._gathered(groupings, (), keeps_digits=True)
        clusters = rows.labels[-1] if isinstance(covariances[-1], Cluster) else []
        if is_traced((rows.labels[0], clusters)):
            raise NeedsValuesError(
                "Fixed effects cannot be counted under jit or vmap. Keep their columns, and those "
                "of any clusters, as NumPy arrays that are not arguments of the function under jit "
                "or vmap."
            )
        weights = rows.weights
        counts = (
            np.ones(rows.length, bool) if weights is None or is_traced(weights) else weights > 0
        )
        effects = Effects.of(names, list(map(np.asarray, rows.labels[0])), counts)
        is_used = effects.among(weights > 0) if is_traced(weights) else effects.is_used
        if is_reweighted := bool(effects.singletons) or is_traced(weights):
            weights = is_used * (real()(1) if weights is None else weights)
        with under_either():
            made, rounding = swept(rows.columns, effects.codes, effects.counts, weights)
        named = {x: self.table.arrays[str(x)] for x in (*self.x, *self.z)}
        is_unlike = np.False_
        if is_traced(made):
            flat = (name for name, x in named.items() if not is_traced(x) and not np.ptp(x))
            gone = known.swept_away if known else tuple(flat)
            is_unlike = xp.asarray([made[str(name)].any() for name in gone], bool).any()
        else:
            if self.call.is_strict and not all(np.isfinite(each).all() for each in made.values()):
                raise InputError(
                    "The fixed effects are so weakly connected that sweeping them out did not "
                    "converge. Keep the largest connected set of rows, or absorb fewer effects."
                )
            gone = tuple(x for x in named if not made[str(x)].any())
        x, z = (tuple(each for each in some if each not in gone) for some in (self.x, self.z))
        if not x:
            raise InputError(
                f"Every regressor is collinear with the fixed effects: {quoted(self.x)}."
            )
        if rows.is_unfit is not None:  # as where a label is missing
            made[str(self.y)] = made[str(self.y)] * xp.where(
                rows.is_unfit, real()(np.nan), real()(1)
            )
        codes, library = list(map(group_codes, clusters)), library_of(is_used)
        absorbed = effects.degrees_of_freedom(codes, is_used)
        total = effects.degrees_of_freedom([], is_used) if clusters else absorbed
        counted = int(effects.degrees_of_freedom(codes) if is_traced(is_used) else absorbed)
        details = [("Absorbed", f"{effects}; {counted:,} degree(s) of freedom")]
        details += [("Swept away", quoted(gone, marks=False))] * bool(gone)
        varied = [
            name for name in gone if is_traced(each := rows.columns[str(name)]) or np.ptp(each)
        ]
        note = (
            f"The fixed effects absorb {quoted(varied)}, as they do any variable that is constant "
            "within groups. The fit leaves such variables out. Remove them from the model."
        )
        return self._replacing(made, **{EFFECTS: np.stack(effects.codes, axis=1)})._replace(
            x=x,
            z=z,
            call=self.call._replace(
                weights=weights if is_reweighted else self.call.weights,
                dropped=rows.incomplete,
            ),
            details=tuple(details),
            notes=(note,) * bool(varied),
            sweep=Sweep(counts=effects.counts, kept=(str(self.y),)),
            absorbed=Absorbed(*(library.asarray(each, real()) for each in (total, absorbed))),
            counted=counted,
            rounding={_stand_in(name): each for name, each in rounding.items()},
            is_unlike=is_unlike,
            singletons=effects.singletons,
            swept_away=gone,
        )

    def with_roles(self, known: Roles | None) -> "Design":
        """By value too, since a regressor and its own instrument may sit in two matrix columns."""
        x, z = (
            [
                (name, at, self.table.arrays[name])
                for name in self.columns(some).names
                for at in np.ndindex(self.table.arrays[name].shape[1:])
            ]
            for some in (self.x, self.z)
        )
        if known is not None and is_traced([each[2] for each in (*x, *z)]):
            sides = ([array[:, *at] for _, at, array in (x[a], z[b])] for a, b in known.equal)
            differ = xp.asarray([(left != right).any() for left, right in sides], bool)
            return self._replace(roles=known, is_unlike=self.is_unlike | differ.any())

        same = np.array([[a[:2] == b[:2] for b in z] for a in x]).reshape(len(x), len(z))
        of_x, of_z = ([not is_traced(each[2]) for each in some] for some in (x, z))
        pairs = np.argwhere(np.outer(of_x, of_z) & ~same)
        same[tuple(pairs.T)] = _are_equal([(x[a][1:], z[b][1:]) for a, b in pairs])
        endogenous, excluded = (tuple(np.flatnonzero(~same.any(axis=i)).tolist()) for i in (1, 0))
        equal = tuple((a, b) for a, b in pairs.tolist() if same[a, b])
        return self._replace(roles=Roles(self.swept_away, endogenous, excluded, equal))


def _stand_in(name: str) -> str:
    return f"\0{name}"


def _are_equal(pairs: list[Any]) -> np.ndarray:
    """Each side is a place within a row, and an array. Rows go in slices that stay in the cache."""

    def within(rows: slice, some: list[Any]) -> list[bool]:
        sides = ([np.asarray(array)[(rows, *at)] for at, array in pair] for pair in some)
        return [np.array_equal(a, b) or np.array_equal(a, b, equal_nan=True) for a, b in sides]

    found = np.array(within(slice(_GLANCE), pairs), bool)
    if left := list(itertools.compress(pairs, found)):
        count = max(len(array) for pair in left for _, array in pair)
        width = sum(math.prod(array.shape[1:]) for _, array in left[0])
        found[found] = np.all(
            over_slices(functools.partial(within, some=left), count, _SLICES * width), axis=0
        )
    return found
