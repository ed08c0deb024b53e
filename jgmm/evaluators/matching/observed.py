"""The data's side of a match: the statistics and, if the data give it, their covariance Omega."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgmm.covariance.covariance import Covariance, LongRun, long_run_of
from jgmm.covariance.sample import Sample, moving_blocks
from jgmm.evaluators.matching.auxiliary import Auxiliary
from jgmm.evaluators.staged import DataFunction
from jgmm.execution.compilation import evaluation
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import counted, xp
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.tracing.staging import Staged, linearized
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.keys import stream
from jgmm.inputs.structure import in_order

_RESAMPLED_NUMBERS = 2**16  # rows in one batch of resamples, to stay in the cache; a judgement
RESAMPLE_COPIES = 4  # of their statistics that are alive at once; an estimate


def cut_to(array: Array, shape: tuple[int, ...]) -> Array:
    """Keep the last entries on each axis, which are those that follow any burn-in."""
    cuts = [slice(-size, None) for size in shape] + [-1] * (array.ndim - len(shape))
    return array if array.shape == shape else array[tuple(cuts)]


def _resampled_rows(key: Array, index: Array | np.integer, count: int, length: int) -> Array:
    return moving_blocks(stream(key, "resamples", index), count, length)


@pytree
class Finish:
    """The traced function that turns the means of `Averages` into its statistics."""

    staged: Staged

    @property
    def names(self) -> tuple[str, ...]:
        return self.staged.output.names

    def __call__(self, means: Array) -> Array:
        return self.staged(means).values

    def slopes(self, means: Array, errors: Array) -> Array:
        return linearized(self.staged, Point(values=means, moving=tuple(range(len(means)))))[1]


@pytree
class ObservedData:
    """The data of an SMM fit, from which their statistics and Omega are computed."""

    function: DataFunction  # gives the statistics or, with a `finish`, the terms of their means
    finish: Finish | None
    columns: dict[str, Any]
    sample: Sample  # of the terms
    names: tuple[str, ...] = static()  # of the statistics, in the model's order
    is_pairwise: bool = static(False)  # whether a term that is NaN is left out of its mean
    known: Array | None = None  # Omega, where only the host can resample
    se_known: Array | None = None  # the same for the standard errors
    auxiliary: Auxiliary | None = None  # held fixed in whatever gives Omega

    @property
    def arguments(self) -> Arguments:
        """What the statistics get after the data."""
        return Arguments.of(()) if self.auxiliary is None else self.auxiliary.value

    def can_be_cut_from(self, simulated: dict[str, Any]) -> bool:
        """Whether a sample holds all that the statistics and the auxiliary function read."""
        if self.auxiliary is None or self.auxiliary.function is None:
            return False
        shapes = [*self.auxiliary.shapes, *((name, x.shape) for name, x in self.columns.items())]
        return all(
            name in simulated
            and len(other := simulated[name].shape) == len(shape)
            and all(map(operator.ge, other, shape))
            for name, shape in shapes
        )

    def as_new_data(self, simulated: dict[str, Any]) -> Self:
        """Like `with_columns`, but the simulated data also get their own auxiliary estimate."""
        auxiliary = cast(Auxiliary, self.auxiliary)
        columns = {name: cut_to(simulated[name], shape) for name, shape in auxiliary.shapes}
        own = auxiliary.of_columns(columns)
        return dataclasses.replace(self.with_columns(simulated), auxiliary=own)

    def matches(self, simulated: dict[str, Any]) -> bool:
        """Whether a simulated sample has each of the data's columns, in the same shape."""
        return all(
            name in simulated and simulated[name].shape == each.shape
            for name, each in self.columns.items()
        )

    def with_columns(self, simulated: dict[str, Any]) -> Self:
        """Simulated data, with the real data's shapes, missing values, weights and clusters."""
        columns = {name: cut_to(simulated[name], x.shape) for name, x in self.columns.items()}
        return dataclasses.replace(self, columns=columns)

    def _output(self, columns: Mapping[str, Any]) -> Array:
        found = self.function(real()(0), columns, self.arguments)
        if self.finish is None:
            return in_order(found, self.names, "The statistics")
        if not self.is_pairwise:
            return found[0]
        # These have the means of the terms that exist, and each row's influence on those means.
        exists = ~xp.isnan(found[0])
        series, shares = (
            xp.where(exists, found[0], 0),
            self._mean(exists.astype(real()), self.sample)[:, None],
        )
        means = self._mean(series, self.sample)[:, None] / shares
        return means + exists * (series - means) / shares

    def _mean(self, series: Array, sample: Sample) -> Array:
        shares = sample.normalized().multipliers
        return series.mean(axis=1) if shares is None else series @ shares / sample.n

    def statistics(self) -> Array:
        output = self._output(self.columns)
        found = output if self.finish is None else self.finish(self._mean(output, self.sample))
        if self.auxiliary is None:
            return found
        # A comparison with a cut point that is NaN would give a number.
        return xp.where(self.auxiliary.has_failed, np.nan, found)

    def for_errors(self) -> Self:
        """These data as the standard errors see them, if those have their own covariance."""
        return dataclasses.replace(self, sample=self.sample.for_errors(), known=self.se_known)

    def omega(self, covariance: Covariance, key: Array) -> LongRun | None:
        return (
            covariance._of_statistics(self, key) if self.known is None else LongRun.of(self.known)
        )

    def delta_method(self, covariance: Covariance) -> LongRun:
        """Omega of a function f of means, which is F S F' / n with F the Jacobian of f."""
        series, n = self._output(self.columns), self.sample.n
        found = long_run_of(covariance, series, self.sample.normalized())
        errors = xp.sqrt(abs(xp.diagonal(found.matrix)) / n)
        slopes = cast(Finish, self.finish).slopes(self._mean(series, self.sample), errors)
        return found._replace(matrix=slopes.T @ found.matrix @ slopes / n)

    def resampled(self, key: Array, count: int, block_length: int) -> Array:
        """The statistics of `count` resamples."""
        needed = 8.0 * RESAMPLE_COPIES * count * self.statistics().size
        require_memory(needed, f"The statistics of {count:,} resamples", "Use fewer.", on_host=True)
        if self.function.traces:
            return self._in_batches(key, count=count, length=block_length)
        one, draw = self.of_rows(), evaluation(_resampled_rows)
        rows = functools.partial(draw, key, count=self.sample.rows, length=block_length)
        return cast(Array, np.array([one(rows(np.int32(index))) for index in range(count)]))

    def of_rows(self) -> Callable[[Array], Array]:
        """Make a function that gives the statistics of a resample from its row numbers."""
        if (finish := self.finish) is None:
            return lambda rows: self._output(jax.tree.map(lambda each: each[rows], self.columns))
        series, sample = self._output(self.columns), self.sample

        def of_windows(rows: Array) -> Array:
            # Whole windows are resampled, so that no lag reaches across the seam of two blocks.
            counts = counted(rows, sample.rows)
            return finish(self._mean(series, dataclasses.replace(sample, frequency=counts)))

        return of_windows

    @evaluation
    def _in_batches(self, key: Array, count: int, length: int) -> Array:
        sample, of_rows = self.sample, self.of_rows()

        def one(index: Array) -> Array:
            return of_rows(_resampled_rows(key, index, sample.rows, length))

        batch = min(max(_RESAMPLED_NUMBERS // sample.rows, 1), count)
        batches = -(-count // batch)
        found = lax.map(jax.vmap(one), jnp.arange(batches * batch).reshape(batches, batch))
        return found.reshape(batches * batch, -1)[:count]
