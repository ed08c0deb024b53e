"""The rows that a fit uses: their columns, sampling weights and cluster labels."""

import functools
import operator
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.errors import InputError, shown
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.execution.tracing.copies import own_copy
from jgmm.inputs.data.columns import (
    as_array,
    crossed_codes,
    group_codes,
    incomplete_in,
    kind_of,
    library_of,
    not_numbers,
    require_fit,
    without_gaps,
)
from jgmm.inputs.data.indexes import require_same_order
from jgmm.inputs.data.labels import checked_labels
from jgmm.inputs.data.table import DataTable, count_rows, find_incomplete
from jgmm.numerics.arrays import EitherArray

MISSING = ("raise", "drop", "pairwise")
MISSING_REMEDY = 'Fill them, or pass missing="drop" to leave those rows out.'


class Gathered(NamedTuple):
    """The checked copy of the data that a fit works on."""

    columns: dict[str, Any]
    weights: Any  # the sampling weights, or None
    labels: list[list[Any]]  # the columns of cluster labels of each grouping
    length: int  # the number of rows here
    incomplete: Any  # a mask over the user's rows, or None if all are complete
    positions: Any  # of these rows among the user's; None if they are the same
    is_unfit: Any = None  # where values are not checked: whether a check would have refused them

    @property
    def dropped(self) -> int:
        return 0 if self.incomplete is None else int(self.incomplete.sum())


def gather_rows(
    table: DataTable,
    read: Iterable[tuple[str, Any]],
    *,
    groupings: Sequence[Sequence[Any]],
    weights: Any,
    missing: str | None,
    keep_places: bool,
    dropped: np.ndarray | None = None,
    whole: Collection[str] = (),
) -> Gathered:
    """Copy the columns in `read`, each a name and a dtype, and deal with their missing values.

    With `missing` None, no value is refused. With `keep_places`, a dropped row stays as a copy of a
    good one, with weight zero. Rows marked in `dropped` count as incomplete. With "pairwise", NaN
    stays in any column of real numbers that is not listed in `whole`.
    """
    dtypes: dict[str, Any] = {}
    for name, dtype in read:  # the narrower type can be cast to the wider
        dtypes[name] = dtype if dtypes.get(name, real()) == real() else dtypes[name]
    if not dtypes:
        raise InputError(
            "The function reads no column of the data. Compute it from its data argument."
        )
    columns = {name: table.column(name) for name in dtypes}
    watched, checks = dict(columns), missing is not None

    require_same_order([table.indexed, weights, *(x for some in groupings for x in some)])

    def beside(given: object, name: str, are_labels: bool = True) -> EitherArray:
        """Read labels or weights, given as a column or its name, and watch them for gaps."""
        name, array = (
            (given, table.column(given)) if isinstance(given, str) else (name, as_array(given))
        )
        if not array.ndim:
            raise InputError(
                f"{name} must be a column's name or one value for each row, not {shown(given)}."
            )
        array = checked_labels(array, name) if are_labels else array
        watched[name] = array
        return array

    labels = [
        [beside(given, f"cluster labels {i + 1}.{j + 1}") for j, given in enumerate(grouping)]
        for i, grouping in enumerate(groupings)
    ]
    if weights is not None:
        weights = check_weights(beside(weights, "weights", False), strict=checks)
    count = count_rows(watched)
    changes = [require_fit(name, array, dtypes[name], checks) for name, array in columns.items()]
    castable = {name: without_gaps(array, dtypes[name]) for name, array in columns.items()}
    copies = {
        name: own_copy(array, dtypes[name], checks and array is columns[name])
        for name, array in castable.items()
    }
    complete = {id(columns[name]) for name, copy in copies.items() if copy.is_complete}
    doubtful = {name: array for name, array in watched.items() if id(array) not in complete}
    if missing == "pairwise":
        gapped = [
            x for x in dtypes if dtypes[x] == real() and x not in whole and watched[x] is columns[x]
        ]
        beside_them = {id(each) for some in (*labels, [weights]) for each in some}
        doubtful |= {
            x: np.nan_to_num(columns[x], posinf=np.inf, neginf=np.inf)
            for x in gapped
            if id(columns[x]) not in beside_them
        }
    remedy = MISSING_REMEDY if missing == "raise" else None
    incomplete = find_incomplete(doubtful, remedy) if checks else None
    if dropped is not None:
        incomplete = dropped if incomplete is None else incomplete | dropped
    positions, is_unfit = None, None if checks else _any([*changes, has_missing(watched.values())])
    if incomplete is not None:
        if incomplete.all():
            find_incomplete(watched, "No row is complete, so none is left to fit.")
        positions = np.flatnonzero(~incomplete)
        if keep_places:
            positions = np.where(incomplete, positions[0], np.arange(count))
        copies = {name: own_copy(array[positions], dtypes[name]) for name, array in columns.items()}
        labels = [[array[positions] for array in some] for some in labels]
        weights = None if weights is None else weights[positions]
        if keep_places:
            weights = np.where(incomplete, 0, 1 if weights is None else weights).astype(real())
        count = len(positions)
    values = {name: copy.values for name, copy in copies.items()}
    return Gathered(values, weights, labels, count, incomplete, positions, is_unfit)


def _any(flags: Iterable[Any]) -> Any:
    return functools.reduce(operator.or_, flags, np.False_)


def has_missing(arrays: Iterable[Any]) -> Array:
    """Whether any value is missing. For traced arrays the answer is a traced flag."""
    arrays, by_shape = list(arrays), dict[Any, Any]()
    for each in arrays:
        if is_traced(each) and kind_of(each) == "float":  # one pass serves columns of one shape
            by_shape[each.shape] = by_shape.get(each.shape, True) & jnp.isfinite(each)
    known = (incomplete_in(each) is not None for each in arrays if not is_traced(each))
    return _any([*known, *(~each.all() for each in by_shape.values())])


def check_weights(weights: EitherArray, strict: bool = True) -> Any:
    """Copy the sampling weights. A negative one is refused or, if that cannot be, becomes NaN."""
    if kind_of(weights) == "text":
        raise not_numbers("weights", weights)
    if weights.ndim != 1:
        raise InputError(f"weights has shape {weights.shape}. Give one number for each row.")
    if is_traced(weights) or not strict:
        return library_of(weights).where(weights < 0, np.nan, weights).astype(real())
    negative = np.asarray(weights) < 0
    if negative.any():
        raise InputError(
            f"weights is negative in {negative.sum()} row(s), first at row {negative.argmax()}. "
            "Sampling weights must be zero or more."
        )
    if not np.any(weights):
        raise InputError("Every weight is zero. Give some rows a positive weight.")
    return np.array(weights, real())


def cluster_codes(labels: Iterable[Any]) -> tuple[Any, ...]:
    """Codes for each set of labels and, if there are two, for their crossing."""
    labels = list(labels)
    if any(each.ndim != 1 for each in labels):
        raise InputError("Cluster labels must be one column, with one label for each row.")
    codes = tuple(map(group_codes, labels))
    return (*codes, crossed_codes(*codes)) if len(codes) == 2 else codes
