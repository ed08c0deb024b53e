"""g, G and S as sums over blocks of rows, so that no large n x m x k array exists."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Protocol, Self, cast

import jax
import numpy as np
from jax import Array

from jgmm.core.criteria import WeightedPoint
from jgmm.covariance.covariance import (
    Covariance,
    LongRun,
    groupings_of,
    long_run_of,
    shortcuts_of,
    traits_of,
)
from jgmm.covariance.sample import Sample
from jgmm.evaluators.alternatives import Vectorized, VectorizedFunctions
from jgmm.evaluators.staged import DataFunction
from jgmm.evaluators.terms import SCALE, Terms
from jgmm.execution.compilation import beside_its_data
from jgmm.execution.derivatives import Point
from jgmm.execution.driver import group_sums, may, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.sharing.batches import Each
from jgmm.execution.sharing.blocks import Cost, padded
from jgmm.inputs.arguments import Arguments
from jgmm.numerics.linalg import nonzero, whiten
from jgmm.numerics.slopes import slopes_by_steps
from jgmm.problems import covariance_slopes, row_resampling, separable
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts import blindness
from jgmm.problems.doubts.blindness import Blindness
from jgmm.problems.family import Family, Member, form_of, is_constant

# Both are judgements of speed. Each fit in a family sums over the rows of its largest member.
_MOST_FAMILY_FITS, _FAMILY_ROWS = 2**14, (2**10, 2**14)


class Prelude(Protocol):
    """Work that each resample must repeat: a fit that comes first, or a sweep of fixed effects."""

    @property
    def is_traceable(self) -> bool: ...

    @property
    def can_be_padded(self) -> bool: ...

    def resized(self, function: Callable[["RowProblem"], "RowProblem"], rows: int) -> "Prelude":
        """The prelude for so many rows. `function` pads or cuts any problem that it holds."""

    def mapped(self, function: Callable[["RowProblem"], "RowProblem"]) -> "Prelude":
        """The prelude of a resample. `function` resamples any problem that it holds."""

    def preliminary(self, problem: "RowProblem") -> "RowProblem | None": ...
    def done(self, problem: "RowProblem") -> "RowProblem": ...


@pytree
class RowProblem(ModelProblem):
    """A problem whose g is a mean over rows."""

    sample: Sample
    terms: Terms
    data: dict[str, Any]
    cost: Cost = static()
    shift: Any = None  # taken off every row's own moments, to recentre a bootstrap
    prelude: Prelude | None = None
    rows: Any = None  # the data in blocks, once prepared
    stage_steps: Array | None = (
        None  # rows of about one standard error in a first stage's parameters
    )
    stage_shares: Any = None  # how many of each step a row moves those, times n
    spans_rows: bool = static(False)  # whether the user's function gets whole columns
    is_order_free: Array | None = (
        None  # whether its rows then follow any reordering, if that is known
    )
    units: dict[str, tuple[np.ndarray, np.generic]] | None = (
        None  # by column, each row's unit within its cluster, and the least label
    )
    gram: Any = None  # the mean of h h', whose inverse is the natural weight
    is_resample: bool = static(False)  # whose errors stand even if blind, for percentile-t
    may_separate: bool = static(True)  # whether it may take the shortcut in `separable.py`
    data_part: separable.DataPart | None = None

    @property
    def n(self) -> Any:
        return self.sample.n

    @property
    def inputs(self) -> object:
        arguments, solver = self.evaluator.arguments, self.evaluator.solver
        return self.sample, arguments, self.data, solver and arguments

    @property
    def is_traceable(self) -> bool:
        parts = self.evaluator, self.prelude, self.sample.context, self.sample.se_context
        return all(getattr(each, "is_traceable", True) for each in parts)

    @property
    def has_borrowed_error(self) -> bool:
        return self.space.fixed_root is not None or self.evaluator.arguments.first is not None

    def after(self, first: Array) -> Self:
        """The unprepared problem at these values of a first stage's parameters."""
        return self.with_arguments(dataclasses.replace(self.evaluator.arguments, first=first))

    def with_arguments(self, arguments: Arguments) -> Self:
        problem = self.with_terms(arguments=arguments, known_instruments=None)
        return problem.replace(evaluator=dataclasses.replace(self.evaluator, arguments=arguments))

    @property
    def pieces(self) -> Any:
        return self.rows

    @property
    def load(self) -> Cost:
        numbers, operations, shared = self.cost
        rows = self.sample.rows  # a whole function's operations already cover them all
        return Cost(
            rows * numbers, operations * (1 if self.terms.function.is_whole else rows), shared
        )

    @property
    def is_cheap(self) -> bool:
        return not self.terms.function.is_whole and self.load.is_cheap(1)

    def with_sample(self, **changes: Any) -> Self:
        return self.replace(sample=dataclasses.replace(self.sample, **changes), data_part=None)

    def with_terms(self, **changes: Any) -> Self:
        return self.replace(terms=dataclasses.replace(self.terms, **changes), data_part=None)

    def with_blocks(self) -> Self:
        rows = self.terms.in_blocks(self.data, self.sample, self.cost, self.devices)
        terms = dataclasses.replace(self.terms, mix=self.basis and self.basis.mix)
        if rows.is_one_block and terms.instruments is not None:
            known = terms.instruments_of(Point(values=self.space.values, moving=()), self.data)
            terms = dataclasses.replace(terms, known_instruments=known)
        sample = self.sample.normalized()
        if self.settings.small_sample:
            sample = dataclasses.replace(sample, observations=terms.observations(rows))
        return self.replace(
            rows=rows, terms=terms, sample=sample, evaluator=self.evaluator.renewed()
        )

    def preliminary(self) -> "RowProblem | None":
        return self.prelude.preliminary(self) if self.prelude else None

    def prepared(self) -> Self:
        if self.prelude is not None:
            return cast(Self, self.prelude.done(self).prepared())
        problem = self.with_blocks()
        if not self.has_natural_weight:
            return problem.replace(data_part=separable.data_part(problem))
        identity = np.eye(self.terms.equations, dtype=real())
        return problem._with_gram(problem.mean(Terms.sandwiched, problem._anywhere, identity))

    @property
    def _anywhere(self) -> Point:
        return Point(values=self.space.values, moving=())

    def _with_gram(self, gram: Array) -> Self:
        whitening = whiten(gram)
        whitener = xp.where(whitening.is_regular, whitening.matrix, np.nan)
        if self.basis is not None and not self.terms.mixes_gram:
            whitener = whitener @ self.basis.unmix
        return self.replace(gram=gram, natural_whitener=whitener)

    @property
    def by_rows(self) -> Self:
        return self

    @property
    def small_sample_factor(self) -> Array | float:
        """It is NaN if there is one cluster, which gives no standard error."""
        sample = (self if self.settings.se_covariance is None else self.for_errors()).sample
        correction = sample.correction(self.space.count) if self.settings.small_sample else 1.0
        return xp.where(sample.groups > 1, correction, np.nan) if sample.clusters else correction

    def blindness(
        self, point: WeightedPoint, bread: Array, errors_cov: Array, is_flat: Array
    ) -> Blindness | None:
        return blindness.of_errors(self, point, bread, errors_cov, is_flat)

    def covariance_slopes(self, theta: Array) -> Array:
        return covariance_slopes.of_rows(self, theta)

    def slopes_along(self, theta: Array, direction: Array) -> Array:
        return covariance_slopes.along(self, theta, direction)

    def shared_slopes(self, theta: Array, direction: Array, bandwidth: Array | None) -> Array:
        return covariance_slopes.shared(self, theta, direction, bandwidth)

    def slopes_and_residuals(self, theta: Array) -> Array:
        """For one equation: a row for its slope in each parameter, and then one for itself."""
        point = self.point(theta, has_slopes=True)
        stack = self.rows.map(Terms.with_slopes, self.terms, point)[0][:, 0]
        return xp.concatenate([self.slopes_in(point, theta, stack[1:]), stack[:1]])

    def thinned(self) -> Self | None:
        rows = self.rows.thinned() if self.data_part is None else None
        return rows and self.replace(rows=rows)

    def as_written(self) -> Self:
        """For the check of a compiled fit, which must not take its shortcuts."""
        return self.replace(may_separate=False)

    def for_errors(self) -> Self:
        return ModelProblem.for_errors(
            self.replace(sample=self.sample.for_errors(), data_part=None)
        )

    @property
    def error_groups(self) -> tuple[Any, ...] | None:
        if self.is_resample:
            return None
        sample, settings = self.sample, self.settings
        clusters = sample.clusters if settings.se_covariance is None else sample.se_clusters
        if self.terms.row_is_unit and not clusters:
            return (np.arange(sample.rows, dtype=np.int32),)
        return settings.covariances[-1]._summed_within(clusters)

    @property
    def error_group(self) -> str:
        spec = self.settings.covariances[-1]
        if self.errors_take_rows:
            return "row"
        return (
            "unit" if self.terms.row_is_unit and not groupings_of(spec) else traits_of(spec).group
        )

    @property
    def errors_take_rows(self) -> bool:
        is_pooled = traits_of(self.settings.covariances[-1]).is_homoskedastic
        return not (self.is_resample or is_pooled) and self.error_groups is None

    def with_multipliers(self, multipliers: Array) -> Self:
        """The problem whose g is the sum of `multipliers` times the rows' moments, over n."""
        return self.with_sample(weights=multipliers, frequency=None)

    def with_rows(self, rows: Array) -> Self:
        """The problem on these of its rows, before it is prepared."""

        def picked(tree: Any, rows: Array = rows) -> Any:
            return jax.tree.map(lambda each: xp.asarray(each)[rows], tree)

        problem = self.with_sample(weights=picked(self.sample.weights))
        if not self.terms.function.is_whole:
            return problem.replace(data=picked(self.data))
        # Where order matters, what it returns is picked, so that no lag reaches across a seam.
        if self.is_order_free is None or not may(self.is_order_free):
            return problem.with_terms(selection=rows)
        order = xp.arange(len(rows), dtype=rows.dtype)
        given, returned = (xp.where(self.is_order_free, *x) for x in ((rows, order), (order, rows)))
        return problem.with_data(picked(self.data, given)).with_terms(selection=returned)

    def with_data(self, data: dict[str, Any]) -> Self:
        """Put other values in the same columns, also in the copy that plain Python holds."""
        function: Any = self.terms.function
        function = function.holding(data) if hasattr(function, "held") else function
        return self.replace(data=data).with_terms(function=function)

    @property
    def can_be_padded(self) -> bool:
        is_by_row = self.terms.row_axis is not None
        return (
            is_by_row
            and self.ignores_spare_rows
            and (not self.prelude or self.prelude.can_be_padded)
        )

    @property
    def ignores_spare_rows(self) -> bool:
        """Whether its sample can be told how many rows count."""
        is_full = self.sample.counted == self.sample.rows
        has_context = self.sample.context is not None or self.sample.se_context is not None
        is_offered = all(shortcuts_of(x).ignores_zero_rows for x in self.settings.covariances)
        return is_full and is_offered and not has_context

    def padded(self, rows: int, pad: Callable[[Any, int], Any]) -> Self:
        filled = np.full((), self.sample.rows, real())
        return self._resized(lambda each: pad(each, rows), rows, filled)

    def unpadded(self, rows: int) -> Self:
        if self.sample.filled is None:
            return self
        return self._resized(lambda each: each[:rows], rows, None)

    def _resized(self, resize: Callable[[Any], Any], rows: int, filled: np.ndarray | None) -> Self:
        data = jax.tree.map(
            lambda x: resize(x.T).T if self.terms.row_axis else resize(x), self.data
        )
        bare = dataclasses.replace(self.sample, filled=None, absorbed=None)
        prelude = self.prelude and self.prelude.resized(
            lambda first: first._resized(resize, rows, filled), rows
        )
        return self.replace(
            data=data, sample=jax.tree.map(resize, bare), prelude=prelude
        ).with_sample(rows=rows, counted=rows, filled=filled, absorbed=self.sample.absorbed)

    def mean(self, summand: Callable[..., Any], *operands: object, **constants: object) -> Any:
        """Average a method of `Terms` over the rows, as this problem's terms override it."""
        constants.setdefault("shares", self.sample.multipliers)
        own = getattr(type(self.terms), summand.__name__)
        total = self.rows.sum(own, self.terms, *operands, **constants)
        return tuple(x / self.n for x in total) if isinstance(total, tuple) else total / self.n

    @property
    def _shift(self) -> Any:
        return (
            self.shift if self.shift is None or self.basis is None else self.basis.mix @ self.shift
        )

    def _shifted(self, moments: Array) -> Array:
        return moments if self.shift is None else (moments.T - self._shift).T

    def moments(self, theta: Array) -> Array:
        return self._shifted(separable.totals(self, self.point(theta), has_slopes=False)[0])

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        point = self.point(theta, has_slopes=True)
        both = separable.totals(self, point, has_slopes=True)
        return self._shifted(both[0]), self.slopes_in(point, theta, both[1:])

    def log_likelihood(self, theta: Array) -> Array:
        return self.mean(Terms.log_likelihood, self.point(theta))

    def series(self, theta: Array, stays: bool = False) -> Array:
        """The unweighted moments, with one column for each row."""
        own, point = type(self.terms).series, self.point(theta)
        return self._shifted(
            self.rows.map(own, self.terms, point, stays=stays and self.shift is None)
        )

    def row_slopes(self, theta: Array) -> Iterator[Array] | None:
        """The slopes of `series` in each parameter, if those of every row are at hand."""
        if not self.rows.uses_numpy or self.space.chart is not None:
            return None
        own, point = type(self.terms).slope_series, self.point(theta, has_slopes=True)
        places = map(point.moving.index, self.space.layout.free)
        return (self.rows.map(own, self.terms, point, place) for place in places)

    def paired_slopes(self, summand: Callable[..., Any], theta: Array, direction: Array) -> Array:
        """One of the two halves of the slopes of S @ direction, if S sums the rows' own squares."""
        point, shares = self.point(theta, has_slopes=True), self.sample.amplitudes
        found = self.mean(summand, point, direction, self._shift, shares=shares)
        return self.slopes_in(point, theta, found)

    def influences(self, theta: Array) -> Array:
        """The series, with each row's effect on g by way of any first stage (Newey 1984)."""
        if self.stage_steps is None:
            return self.series(theta, stays=True)
        first = self.evaluator.arguments.first
        changes = slopes_by_steps(
            lambda at: self.after(at).with_blocks().moments(theta), first, self.stage_steps, True
        )
        return self.series(theta) + changes.T @ self.stage_shares

    @property
    def has_terms(self) -> bool:
        return True

    def independent_terms(self, theta: Array) -> tuple[Array, Array]:
        """Rows count as independent unless they are clustered."""
        sample, series = self.sample, self.influences(theta)
        counts = xp.ones(sample.rows, real()) if sample.repeats is None else sample.repeats
        if sample.weights is not None:
            counts = counts * (sample.weights > 0)
        is_used, shares = counts > 0, counts if sample.multipliers is None else sample.multipliers
        series = xp.where(is_used, series, 0)
        series = (series - (series @ shares)[:, None] / shares.sum()) * is_used
        series = series if sample.weights is None else series * sample.weights
        if not sample.clusters:
            return series, counts
        by_row = xp.concatenate([series, xp.stack([counts, is_used.astype(real())])])
        sums = group_sums(by_row, sample.clusters[0]).T.astype(real())
        return sums[:-2], sums[-2] / nonzero(sums[-1])

    def own_covariance(self, theta: Array, moments: Array) -> LongRun:
        part = self.data_part
        if part and part.long_run and part.covariance == self.settings.covariance:
            return part.long_run
        if self.stage_steps is not None:
            return self.long_run(theta, self.settings.covariance)
        return self.settings.covariance._of_rows(self, theta, moments)

    def long_run(self, theta: Array, covariance: Covariance) -> LongRun:
        unmix = None if self.basis is None else self.basis.unmix
        return _long_run(self.influences(theta), self.sample, unmix, covariance=covariance)

    def spread(self, theta: Array, moments: Array) -> Array:
        return xp.sqrt(self.squares(theta, moments, is_full=False))

    def squares(self, theta: Array, center: Any, is_full: bool = True) -> Array:
        if self.shift is not None:
            center = self._shift if center is None else self._shift + center
        shares = self.sample.amplitudes
        return self.mean(Terms.squares, self.point(theta), center, shares=shares, is_full=is_full)

    def _with_variance(self, sigma: Array) -> Array:
        sigma = sigma * (self.n / self.sample.size)
        if self.terms.equations == 1:
            return sigma * self.gram
        return self.mean(Terms.sandwiched, self._anywhere, sigma)

    def homoskedastic(self, theta: Array) -> Array:
        point = self.point(theta)
        return self._with_variance(self.mean(Terms.residual_squares, point, has_slopes=False))

    def homoskedastic_slopes(self, theta: Array) -> Array:
        point = self.point(theta, has_slopes=True)
        halves = self.mean(Terms.residual_squares, point, has_slopes=True)[1:]
        halves = self.slopes_in(point, theta, halves)
        return xp.stack([self._with_variance(half + half.T) for half in halves])

    @property
    def has_one_residual(self) -> bool:
        """Whether g is instruments times one residual, which has an `error_variance`."""
        is_plain = not (self.has_borrowed_error or SCALE in self.data)
        return self.has_natural_weight and self.terms.equations == 1 and is_plain

    def error_variance(self, theta: Array) -> Array:
        return self.terms.error_variance(self.mean, self.point(theta), self.sample)

    @property
    def is_of_one_row(self) -> bool:
        return not self.terms.function.is_whole

    @property
    def resamples_blocks(self) -> bool:
        return self.settings.is_serial or row_resampling.timeline_of(self) is not None

    @property
    def other_resamples(self) -> tuple[str, ...]:
        return ("wild",) * (self.settings.se.assumes_true_model and not self.resamples_blocks)

    scheme = row_resampling.scheme_of
    for_resampling = row_resampling.for_resampling
    resampled = row_resampling.resampled

    def family_key(self, fits: int) -> Hashable | None:
        """In a family, the columns of a vectorized function are padded to the longest."""
        function, sample = self.terms.function, self.sample
        if not (isinstance(function, DataFunction) and function.is_whole and is_constant(function)):
            return None
        is_plain = self.prelude is None and self.data.keys() == dict(function.columns).keys()
        if not (is_plain and self.ignores_spare_rows) or fits > _MOST_FAMILY_FITS:
            return None
        rest = self.replace(data=None, sample=None, cost=None, weigher=None)
        return (
            form_of(rest.with_terms(function=None)),
            jax.tree.structure(dataclasses.replace(sample, rows=0, counted=0)),
            *((name, dtype, self.data[name].shape[1:]) for name, dtype in function.columns),
        )

    def as_member(self) -> Member:
        function = cast(DataFunction, self.terms.function)
        columns = (self.data[name] for name, _ in function.columns)
        lengths = (x.values.shape[1] if isinstance(x, Each) else x.shape[0] for x in columns)
        own = Vectorized(function=function, lengths=tuple(lengths))
        return Member(own, form_of(own), own.size, own.size, _FAMILY_ROWS, sizes_add=False)

    def in_family(self, family: Family, place: int, for_each: Callable[..., Any]) -> Self:
        branches = [each.function for each in family]
        branches[place] = self.as_member().function  # which may have captured other numbers
        functions = VectorizedFunctions(functions=tuple(branches), chosen=np.int32(place))
        data, sample = for_each(_padded, self.data, self.sample, length=functions.rows)
        problem = self.replace(cost=Cost(1, 1), weigher=None, data=data, sample=sample)
        return problem.with_terms(function=functions)


def _padded(
    _: Array, data: dict[str, Array], sample: Sample, length: int
) -> tuple[dict[str, Array], Sample]:
    data, whole = jax.tree.map(lambda each: padded(each, length), (data, sample))
    return data, dataclasses.replace(whole, rows=length, counted=length, filled=real()(sample.rows))


@beside_its_data
def _long_run(
    series: Array, sample: Sample, unmix: Array | None, covariance: Covariance
) -> LongRun:
    return long_run_of(covariance, series, sample, unmix=unmix)
