"""Statistics that come without their data, matched to the model's by name."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from jgmm.covariance.covariance import Covariance, LongRun
from jgmm.errors import InputError, UnknownNameError, quoted, suggestion
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced, pytree
from jgmm.inputs.data.columns import as_array, kind_of, library_of, value_at_fault
from jgmm.inputs.data.containers import column_names
from jgmm.inputs.data.indexes import index_of, is_shuffled
from jgmm.inputs.data.rows import has_missing
from jgmm.inputs.matrices import (
    are_unnamed,
    entries_of,
    is_asymmetric,
    labels_of,
    note_by_position,
    note_if_doubtful,
    order_by_labels,
    require_size,
    root_of,
    square_matrix,
)
from jgmm.inputs.structure import Named, is_labelled, label_of, named_vector
from jgmm.numerics.arrays import EitherArray


@pytree
class GivenMoments:
    """Statistics and their covariance as the user gave them, put in the model's order.

    Both cover all the model's statistics, with NaN for any that is neither given nor needed.
    """

    values: Any
    cov: Array | None

    @classmethod
    def of(
        cls,
        values: object,
        cov: object,
        errors: Any,
        names: tuple[str, ...],
        needed: Sequence[str],
        strict: bool,
    ) -> Self:
        """Match the user's numbers to `names`. `errors` are standard errors, in place of `cov`."""
        vector, given, labels = _read(values, names, needed, "values")
        places = np.array([given.index(name) if name in given else -1 for name in names])
        vector, is_needed = _placed(vector, places), np.isin(names, needed)
        if strict and not is_traced(vector) and not np.isfinite(vector[is_needed]).all():
            bad = np.array(names)[~np.isfinite(vector) & is_needed]
            raise InputError(f"The values of {quoted(bad)} are not finite. Give finite numbers.")
        if errors is not None:
            errors, own, _ = _read(_beside(errors, values), given, given, "std_errors")
            if strict and not is_traced(errors) and not (errors > 0).all():
                raise InputError("std_errors must be positive. Give one for each of the values.")
            cov = library_of(errors).diag(errors[np.array(list(map(own.index, given)))] ** 2)
        if cov is None:
            return cls(values=vector, cov=None)
        require_size(matrix := square_matrix(cov, "cov"), len(given), "cov")
        order = order_by_labels(labels_of(cov), given, "cov", labels)
        matrix = matrix if order is None else matrix[np.ix_(order, order)]
        matrix = _placed(_placed(matrix, places).T, places).T
        if strict:
            root_of(matrix[np.ix_(is_needed, is_needed)], "cov")
        return cls(values=vector, cov=matrix)

    def is_unfit(self, kept: tuple[int, ...] | None) -> Array:
        """Whether `of` would have refused these values, had it been strict."""
        values, cov = self.values, self.cov
        if kept is not None:
            values, cov = values[np.array(kept)], None if cov is None else cov[np.ix_(kept, kept)]
        return (
            has_missing([values])
            if cov is None
            else has_missing([values, cov]) | is_asymmetric(cov)
        )

    def statistics(self) -> Array:
        return self.values

    def omega(self, covariance: Covariance, key: object) -> LongRun | None:
        return None if self.cov is None else LongRun.of(self.cov)

    def for_errors(self) -> Self:
        return self


@pytree
class Summary:
    """The data's statistics and Omega: all that a search needs, whatever the data's size."""

    values: Array
    omegas: tuple[LongRun | None, ...]  # for the weights, and then for the errors if they differ

    @classmethod
    def of(cls, observed: Any, covariances: Sequence[Covariance], key: object) -> Self:
        sources = zip((observed, observed.for_errors()), covariances, strict=False)
        omegas = tuple(source.omega(covariance, key) for source, covariance in sources)
        return cls(values=observed.statistics(), omegas=omegas)

    def statistics(self) -> Array:
        return self.values

    def omega(self, covariance: Covariance, key: object) -> LongRun | None:
        return self.omegas[0]

    def for_errors(self) -> Self:
        return dataclasses.replace(self, omegas=self.omegas[-1:])


def _placed(array: EitherArray, places: np.ndarray) -> Any:
    """Take the entries at `places` along the first axis, with NaN where a place is -1."""
    found = array[places].astype(real())
    return found if places.min() >= 0 else library_of(found).where(places >= 0, found.T, np.nan).T


def _as_series(values: Any) -> Any:
    """Turn a table with one row or one column, as `read_csv` gives it, into a Series or dict."""
    if not (columns := column_names(values)) or 1 not in values.shape:
        return values
    if hasattr(values, "iloc"):
        return values.iloc[:, 0] if len(values) > 1 else values.iloc[0]
    return values if len(values) > 1 else {name: as_array(values[name])[0] for name in columns}


def _beside(errors: Any, values: object) -> Any:
    """Reorder standard errors to the labels of the values, if both have the same labels."""
    ours, theirs = (index_of(_as_series(each)) for each in (errors, values))
    if ours is None or theirs is None or np.ndim(errors := _as_series(errors)) != 1:
        return errors
    is_alike = len(ours) == len(theirs) and ours.is_unique and is_shuffled(ours, theirs)
    return as_array(errors.iloc[ours.get_indexer(theirs)]) if is_alike else errors


def _by_entry(values: Any, names: tuple[str, ...], needed: Sequence[str]) -> Any:
    """Turn a Series into a dict by name, if its labels are the entries of the model's one array."""
    if index_of(values) is None or values.ndim != 1:
        return values
    by_entry = dict(zip(entries_of(names), names, strict=True))
    found = [by_entry.get(label_of(key, "_")[2:-1]) for key in values.index]
    is_whole = None not in found and len(set(found)) == len(found) and set(needed) <= set(found)
    is_clear = len(by_entry) == len(names) and is_whole
    return dict(zip(found, as_array(values), strict=True)) if is_clear else values


def _note_unmatched(values: Any, names: tuple[str, ...], option: str) -> None:
    """Warn if a Series or a DataFrame that goes by position seems to be in another order."""
    for axis in values.axes:
        labels = tuple(map(label_of, axis))
        # Only these two names show that text is in the order of size, which is no model's.
        is_counted = values.ndim == 1 and values.name in ("count", "proportion")
        if is_counted and values.is_monotonic_decreasing and not axis.is_monotonic_increasing:
            note_by_position(labels, names, option)
        elif len(labels) > 1:
            note_if_doubtful(labels, names if values.ndim == 1 else (), option)


def _labelled(values: object, names: tuple[str, ...]) -> Named | None:
    """Name the entries of a dict or pandas object as the model would. Others give None."""
    if not (isinstance(values, Mapping) or is_labelled(values)):
        return None
    stem = "statistic" if any(name.startswith("statistic") for name in names) else "moment"
    named = named_vector(values, stem)
    if isinstance(values, Mapping) and are_unnamed(names) and are_unnamed(named.names):
        renamed = tuple(stem + "".join(name.partition("[")[1:]) for name in named.names)
        return dataclasses.replace(named, names=renamed) if set(renamed) <= set(names) else named
    return named


def _read(
    values: Any, names: tuple[str, ...], needed: Sequence[str], option: str
) -> tuple[Any, tuple[str, ...], tuple[str, ...]]:
    """Read a vector, and return it with the model's name for each entry and any Series' labels."""
    named = _labelled(values, names)
    if named is None or set(named.names).isdisjoint(names):
        values = _as_series(values)
    is_series = is_labelled(values) and values.ndim == 1
    labels = tuple(map(label_of, values.index)) if is_series else ()
    if named is None or set(named.names).isdisjoint(names):
        named = _labelled(values := _by_entry(values, names, needed), names)
    has_text = is_labelled(values) and any(isinstance(x, str | tuple) for x in values.index)
    is_by_name = isinstance(values, Mapping) or (has_text and not are_unnamed(names))
    if named is not None and (is_by_name or set(named.names) <= set(names)):
        for name in named.names:
            if name not in names:
                raise UnknownNameError(
                    f"The model has no moment {name!r}. {suggestion(name, names)}"
                )
        if absent := [name for name in needed if name not in named.names]:
            raise InputError(f"{option} lacks {quoted(absent)}. Give a number for each moment.")
        return named.values if is_traced(named) else np.asarray(named.values), named.names, labels
    vector = as_array(values).ravel()
    if kind_of(vector) == "text":
        raise InputError(
            f"{option} holds {value_at_fault(vector)}. Give one number for each moment."
        )
    if len(vector) not in (len(names), len(needed)):
        raise InputError(
            f"{option} has {len(vector)} entries, and the model has {len(names)} moments. Give one "
            "number for each."
        )
    given = names if len(vector) == len(names) else tuple(needed)
    if is_labelled(values):
        _note_unmatched(values, given, option)
    return vector, given, labels
