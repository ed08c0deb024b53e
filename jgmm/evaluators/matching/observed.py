"""The data's side of a match: the statistics and, if the data give it, their covariance Omega."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.covariance.covariance import Covariance, LongRun
from jgmm.covariance.sample import Sample, moving_blocks
from jgmm.errors import InputError, UnknownNameError, quoted, suggestion
from jgmm.evaluators.staged import DataFunction
from jgmm.execution.compilation import evaluation
from jgmm.execution.derivatives import Point, linearized
from jgmm.execution.driver import counted, xp
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced, pytree
from jgmm.execution.tracing.staging import Staged
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.columns import as_array, kind_of
from jgmm.inputs.keys import stream
from jgmm.inputs.matrices import (
    is_asymmetric,
    labels_of,
    order_by_labels,
    require_size,
    root_of,
    square_matrix,
)
from jgmm.inputs.rows import has_missing
from jgmm.inputs.structure import named_vector

_RESAMPLED_NUMBERS = 2**16  # rows in one batch of resamples, to stay in the cache; a judgement
_RESAMPLE_COPIES = 4  # of their statistics that are alive at once; an estimate


@pytree
class GivenMoments:
    values: Any
    cov: Any

    @classmethod
    def of(cls, values: Any, cov: Any, names: tuple[str, ...], strict: bool) -> Self:
        values = _as_series(values)
        labels = _labels(values)
        vector, order = _in_model_order(values, labels, names)
        if strict and not is_traced(vector) and not np.isfinite(vector).all():
            bad = np.array(names)[~np.isfinite(vector)]
            raise InputError(f"The values of {quoted(bad)} are not finite. Give finite numbers.")
        if cov is None:
            return cls(values=vector.astype(real()), cov=None)
        matrix = square_matrix(cov, "cov")
        require_size(matrix, len(names), "cov")
        own = order_by_labels(labels_of(cov), names, "cov")
        if own is None and labels:  # the values' labels may place it, if the model's cannot
            own = order_by_labels(labels_of(cov), tuple(labels[place] for place in order), "cov")
        order = own or order
        if strict:
            root_of(matrix, "cov")
        return cls(values=vector.astype(real()), cov=matrix[np.ix_(order, order)].astype(real()))

    def is_unfit(self) -> Any:
        """Whether a strict call would have refused these for their values."""
        found = has_missing(jax.tree.leaves(self))
        return found if self.cov is None else found | is_asymmetric(self.cov)

    def statistics(self) -> Array:
        return self.values

    def omega(self, covariance: Covariance, key: Any) -> LongRun | None:
        return None if self.cov is None else LongRun.of(self.cov)

    def for_errors(self) -> Self:
        return self


def _as_series(values: Any) -> Any:
    """A table with one row or one column, as `read_csv` gives it."""
    if not hasattr(values, "columns") or 1 not in values.shape:
        return values
    if hasattr(values, "iloc"):
        return values.iloc[:, 0] if len(values) > 1 else values.iloc[0]
    return values if len(values) > 1 else {name: values[name][0] for name in values.columns}


def _labels(values: Any) -> tuple[str, ...]:
    index = values.index if hasattr(values, "iloc") else ()
    return tuple(map(str, index)) if any(isinstance(each, str) for each in index) else ()


def _in_model_order(
    values: Any, labels: tuple[str, ...], names: tuple[str, ...]
) -> tuple[Any, list[int]]:
    """The values as a vector, and the place of each moment among those given."""
    is_unnamed = all(name.partition("[")[0] in ("moment", "statistic") for name in names)
    if (labels and not is_unnamed) or set(map(str, getattr(values, "keys", tuple)())) & set(names):
        values = values if isinstance(values, Mapping) else values.to_dict()
    if not isinstance(values, Mapping):
        vector = as_array(values).ravel()
        if kind_of(vector) == "text" or len(vector) != len(names):
            raise InputError(
                f"values has {len(vector)} entries, and the model has {len(names)} moments. Give "
                "one number for each."
            )
        return vector, list(range(len(names)))
    named = named_vector(values, "moment")
    for name in named.names:
        if name not in names:
            raise UnknownNameError(f"The model has no moment {name!r}. {suggestion(name, names)}")
    if absent := [name for name in names if name not in named.names]:
        raise InputError(f"values lacks {quoted(absent)}. Give a number for each moment.")
    order = [named.names.index(name) for name in names]
    return (named.values if is_traced(named) else np.asarray(named.values))[np.array(order)], order


def _resampled_rows(key: Any, index: Any, count: int, length: int) -> Array:
    return moving_blocks(stream(key, "resamples", index), count, length)


@pytree
class Finish:
    """From the means of `Averages` to its statistics."""

    staged: Staged

    @property
    def size(self) -> int:
        return self.staged.output.size

    def __call__(self, means: Array) -> Array:
        return self.staged(means)

    def slopes(self, means: Array, errors: Array) -> Array:
        return linearized(self.staged, Point(values=means, moving=tuple(range(len(means)))))[1]


@pytree
class ObservedData:
    """`function` gives the statistics or, if there is a `finish`, the terms of their means."""

    function: DataFunction
    finish: Finish | None
    columns: dict[str, Any]
    sample: Sample  # of the terms

    def matches(self, simulated: dict[str, Any]) -> bool:
        return all(
            name in simulated and simulated[name].shape == each.shape
            for name, each in self.columns.items()
        )

    def with_columns(self, simulated: dict[str, Any]) -> Self:
        """Simulated data, with the real data's missing values, weights and clusters."""
        return dataclasses.replace(self, columns={name: simulated[name] for name in self.columns})

    def _output(self, columns: Any) -> Array:
        return jax.tree.leaves(self.function(real()(0), columns, Arguments.of(())))[0]

    def _mean(self, series: Array, sample: Sample) -> Array:
        shares = sample.normalized().multipliers
        return series.mean(axis=1) if shares is None else series @ shares / sample.n

    def statistics(self) -> Array:
        output = self._output(self.columns)
        return output if self.finish is None else self.finish(self._mean(output, self.sample))

    def for_errors(self) -> Self:
        sample = dataclasses.replace(self.sample, clusters=self.sample.se_clusters)
        return dataclasses.replace(self, sample=sample)

    def omega(self, covariance: Covariance, key: Any) -> LongRun | None:
        return covariance._of_statistics(self, key)

    def delta_method(self, covariance: Covariance) -> LongRun:
        """For a function f of means it is F S F' / n, with F the Jacobian of f."""
        series, n = self._output(self.columns), self.sample.n
        found = covariance._of_series(series, self.sample.normalized())
        errors = xp.sqrt(abs(xp.diagonal(found.matrix)) / n)
        slopes = cast(Finish, self.finish).slopes(self._mean(series, self.sample), errors)
        return found._replace(matrix=slopes.T @ found.matrix @ slopes / n)

    def resampled(self, key: Any, count: int, block_length: int) -> Array:
        """The statistics of `count` resamples."""
        needed = 8.0 * _RESAMPLE_COPIES * count * self.statistics().size
        require_memory(needed, f"The statistics of {count:,} resamples", "Use fewer.", on_host=True)
        if self.function.traces:
            return self._in_batches(key, count=count, length=block_length)
        one, sizes = self._of_rows(), {"count": self.sample.rows, "length": block_length}
        rows: Any = functools.partial(evaluation(_resampled_rows), key, **sizes)
        return cast(Array, np.array([one(rows(np.int32(index))) for index in range(count)]))

    def _of_rows(self) -> Callable[[Array], Array]:
        """The statistics of a resample, from its row numbers."""
        if (finish := self.finish) is None:
            return lambda rows: self._output(jax.tree.map(lambda each: each[rows], self.columns))
        series, sample = self._output(self.columns), self.sample

        def of_windows(rows: Array) -> Array:
            # Whole windows are resampled, so that no lag reaches across the seam of two blocks.
            counts = counted(rows, sample.rows)
            return finish(self._mean(series, dataclasses.replace(sample, frequency=counts)))

        return of_windows

    @evaluation
    def _in_batches(self, key: Any, count: int, length: int) -> Array:
        sample, of_rows = self.sample, self._of_rows()

        def one(index: Array) -> Array:
            return of_rows(_resampled_rows(key, index, sample.rows, length))

        batch = min(max(_RESAMPLED_NUMBERS // sample.rows, 1), count)
        batches = -(-count // batch)
        found = lax.map(jax.vmap(one), jnp.arange(batches * batch).reshape(batches, batch))
        return found.reshape(batches * batch, -1)[:count]
