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
from jgmm.inputs.columns import as_array, kind_of, library_of
from jgmm.inputs.matrices import (
    is_asymmetric,
    labels_of,
    order_by_labels,
    require_size,
    root_of,
    square_matrix,
)
from jgmm.inputs.rows import has_missing
from jgmm.inputs.structure import Named, is_labelled, named_vector


@pytree
class GivenMoments:
    """Both cover all the model's statistics, with NaN for any that is neither given nor needed."""

    values: Any
    cov: Any

    @classmethod
    def of(
        cls,
        values: Any,
        cov: Any,
        errors: Any,
        names: tuple[str, ...],
        needed: Sequence[str],
        strict: bool,
    ) -> Self:
        """`errors` are standard errors, in place of `cov`."""
        vector, given, labels = _read(values, names, needed, "values")
        places = np.array([given.index(name) if name in given else -1 for name in names])
        vector, is_needed = _placed(vector, places), np.isin(names, needed)
        if strict and not is_traced(vector) and not np.isfinite(vector[is_needed]).all():
            bad = np.array(names)[~np.isfinite(vector) & is_needed]
            raise InputError(f"The values of {quoted(bad)} are not finite. Give finite numbers.")
        if errors is not None:
            errors, own, _ = _read(errors, given, given, "std_errors")
            if strict and not is_traced(errors) and not (errors > 0).all():
                raise InputError("std_errors must be positive. Give one for each of the values.")
            cov = library_of(errors).diag(errors[np.array(list(map(own.index, given)))] ** 2)
        if cov is None:
            return cls(values=vector, cov=None)
        require_size(matrix := square_matrix(cov, "cov"), len(given), "cov")
        order = order_by_labels(labels_of(cov), given, "cov")
        if order is None and labels:  # the values' labels may place it, if the model's cannot
            order = order_by_labels(labels_of(cov), labels, "cov")
        matrix = matrix if order is None else matrix[np.ix_(order, order)]
        matrix = _placed(_placed(matrix, places).T, places).T
        if strict:
            root_of(matrix[np.ix_(is_needed, is_needed)], "cov")
        return cls(values=vector, cov=matrix)

    def is_unfit(self, kept: tuple[int, ...] | None) -> Any:
        """Whether a strict call would have refused these for their values."""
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

    def omega(self, covariance: Covariance, key: Any) -> LongRun | None:
        return None if self.cov is None else LongRun.of(self.cov)

    def for_errors(self) -> Self:
        return self


@pytree
class Summary:
    """All that a search needs of some data, in a form that does not depend on their size."""

    values: Any
    omegas: tuple[LongRun | None, ...]  # for the weights, and then for the errors if they differ

    @classmethod
    def of(cls, observed: Any, covariances: Sequence[Covariance], key: Any) -> Self:
        sources = zip((observed, observed.for_errors()), covariances, strict=False)
        omegas = tuple(source.omega(covariance, key) for source, covariance in sources)
        return cls(values=observed.statistics(), omegas=omegas)

    def statistics(self) -> Array:
        return self.values

    def omega(self, covariance: Covariance, key: Any) -> LongRun | None:
        return self.omegas[0]

    def for_errors(self) -> Self:
        return dataclasses.replace(self, omegas=self.omegas[-1:])


def _placed(array: Any, places: np.ndarray) -> Any:
    found = array[places].astype(real())
    return found if places.min() >= 0 else library_of(found).where(places >= 0, found.T, np.nan).T


def _as_series(values: Any) -> Any:
    """A table with one row or one column, as `read_csv` gives it."""
    if not hasattr(values, "columns") or 1 not in values.shape:
        return values
    if hasattr(values, "iloc"):
        return values.iloc[:, 0] if len(values) > 1 else values.iloc[0]
    return values if len(values) > 1 else {name: values[name][0] for name in values.columns}


def _labelled(values: Any, names: tuple[str, ...]) -> Named | None:
    """Under the name for unnamed numbers that the model's own have."""
    if not (isinstance(values, Mapping) or is_labelled(values)):
        return None
    stem = "statistic" if any(name.startswith("statistic") for name in names) else "moment"
    return named_vector(values, stem)


def _read(
    values: Any, names: tuple[str, ...], needed: Sequence[str], option: str
) -> tuple[Any, tuple[str, ...], tuple[str, ...]]:
    """A vector, the model's name for each entry, and any labels that are not those names."""
    named = _labelled(values, names)
    if named is None or set(named.names).isdisjoint(names):
        named = _labelled(values := _as_series(values), names)
    has_text = is_labelled(values) and any(isinstance(x, str | tuple) for x in values.index)
    is_unnamed = all(name.partition("[")[0] in ("moment", "statistic") for name in names)
    is_by_name = isinstance(values, Mapping) or (has_text and not is_unnamed)
    if named is not None and (is_by_name or set(named.names) <= set(names)):
        for name in named.names:
            if name not in names:
                raise UnknownNameError(
                    f"The model has no moment {name!r}. {suggestion(name, names)}"
                )
        if absent := [name for name in needed if name not in named.names]:
            raise InputError(f"{option} lacks {quoted(absent)}. Give a number for each moment.")
        return named.values if is_traced(named) else np.asarray(named.values), named.names, ()
    vector = as_array(values).ravel()
    if kind_of(vector) == "text" or len(vector) not in (len(names), len(needed)):
        raise InputError(
            f"{option} has {len(vector)} entries, and the model has {len(names)} moments. Give one "
            "number for each."
        )
    given = names if len(vector) == len(names) else tuple(needed)
    return vector, given, named.names if named and has_text else ()
