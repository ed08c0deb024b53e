"""The linear model of a solver without derivatives, and where its differences are placed."""

import copy
from typing import Any, NamedTuple, Self

from jax import Array

from jgmm.execution import journal
from jgmm.execution.driver import branch, diagonal, dot, while_loop, xp
from jgmm.execution.precision import epsilon, real
from jgmm.numerics.linalg import Orthogonal, inverse, lengths, nonzero
from jgmm.solvers import differences, trust_region
from jgmm.solvers.criterion import Box, Local, Sampling, Start, first_order, typical_size
from jgmm.solvers.differences import Ellipse, Site, Stencil

# Every number here is a judgement, unless it says otherwise.
FORWARD_WIDTH = 2.0  # in standard errors, the least over which jumps leave a fair slope
PRECISION = 1 / 40  # the last step worth taking, as a share of the width of central differences
MOST_ROUGHNESS = 3.0  # a probe that finds more, or an infinite one, counts as this
_TOLERANCE = 1e-4  # the default for smooth moments, in standard errors
_LEAST_WIDTH_POWER = 0.4  # a difference of this relative width still keeps over half of the digits
_VICINITY = 2  # in units of `step`: S and G are taken to change little within it
_PROBE_VICINITIES = 4  # the way after which roughness is probed again
_WAY_PARTS = 8  # a forward difference spans one such part of the way that is left
_FORWARD_SHARE = 0.05  # of a parameter's size, in a forward difference far from the minimum
WIDTH_PER_ROUGHNESS = 100.0  # then the jags put an error of about 0.1% into the slopes
_REACH = 0.3  # of a parameter's size, which a difference exceeds only to span its own errors
_MOST_STRETCH = 2.0  # of `step`, among jags as large as a standard error
_CLOSER = 1 / 8  # the span of a second probe
_BEND_FALL = 16  # there the share of a bend falls 512 times in theory; this much is taken as one
_MOST_MISFIT = 2.5  # between the ellipse that placed the differences and the one that they give
_MOST_GROWTH = 1e4  # of a size at once, since a flat region makes errors look huge
_MOST_ROUNDS = 4  # at one point


class View(NamedTuple):
    """The criterion that the slopes imply. `orthogonal` and `free` leave out what bounds hold."""

    local: Local
    whitener: Array
    orthogonal: Orthogonal
    whole: Ellipse
    free: Ellipse

    @property
    def full_step(self) -> Array:
        return -dot(self.orthogonal.coordinates, self.orthogonal.combinations)

    def errors(self, change: Array) -> Array:
        """The length of a change in the parameters, in standard errors."""
        return lengths(dot(change, self.local.slopes, self.whole.gauge.T))

    def merit(self, residual: Array) -> Array:
        """The criterion, with the part that a step can remove measured in standard errors.

        Under the optimal weight this is the criterion itself. Under another, the jags of the
        largest moments would hide all progress in the rest (compare Deuflhard's natural level).
        """
        rest = residual - dot(self.orthogonal.basis, residual, self.orthogonal.basis)
        return lengths(dot(self.free.gauge, residual)) ** 2 + dot(rest, rest) / self.free.leftover


class LinearModel(NamedTuple):
    site: Site
    value: Array
    slopes: Array
    view: Any
    stencil: Stencil  # of the last differences
    anchor: Array  # where they were taken
    noise_anchor: Array
    is_central: Array
    is_misfit: Array
    roughness: Array  # infinite until a probe has been made


class _Plan(NamedTuple):
    """Where the next differences go."""

    model: LinearModel
    axes: Array
    steps: Array
    wanted: Array  # the errors by which each step should move the moments


class Differencer:
    """Takes differences `step` standard errors wide, and keeps the model that they give."""

    def __init__(
        self,
        step: float,
        tolerance: float | None,
        sampling: Sampling,
        box: Box | None,
        keeps_old_steps: bool,
    ) -> None:
        self.keeps_old_steps, self._reach = keeps_old_steps, 1.0 if keeps_old_steps else _REACH
        self.step, self.box, self._sampling = step, box, sampling
        self.samples = journal.side_by_side(sampling.sample, (0, 0), sampling.at_each)
        self._noise = journal.watched(sampling.noise, 0)
        self._narrowest = (tolerance or max(_TOLERANCE, epsilon(_LEAST_WIDTH_POWER))) / PRECISION
        self.vicinity = _VICINITY * step

    def within(self, box: Box | None) -> Self:
        """The same, with other bounds."""
        other = copy.copy(self)
        other.box = box
        return other

    def _vectors(self, thetas: Array, count: Any = None) -> Array:
        return self.samples(thetas, count)[1]

    def length(self, model: LinearModel, change: Array) -> Array:
        """In standard errors. A change that is large beside the parameters is never short."""
        relative = lengths(change / model.site.size)
        return xp.fmax(model.view.errors(change), self.step * relative)

    def distance(self, model: LinearModel) -> Array:
        """From the minimum of the model."""
        return self.length(model, model.view.full_step)

    def width(self, model: LinearModel) -> Array:
        """Of central differences."""
        widest = self.step * xp.clip(model.roughness, 1, _MOST_STRETCH)
        return xp.clip(WIDTH_PER_ROUGHNESS * model.roughness, self._narrowest, widest)

    def viewed(self, model: LinearModel) -> LinearModel:
        site, box = model.site, self.box
        local, whitener = self._sampling.model(model.value, site.vector, model.slopes)
        orthogonal = first_order(site.theta, local, None, 0.0).orthogonal
        whole = free = differences.ellipse(orthogonal, whitener, site.noise)
        if box is not None:
            orthogonal = first_order(site.theta, local, box, 0.0).orthogonal
            step = -dot(orthogonal.coordinates, orthogonal.combinations)
            blocked = trust_region.within(site.theta, step, box)[1]
            orthogonal = first_order(site.theta, local, box, 0.0, blocked).orthogonal
            free = differences.ellipse(orthogonal, whitener, site.noise)
        return model._replace(view=View(local, whitener, orthogonal, whole, free))

    def first(self, start: Start) -> LinearModel:
        theta, no = start.theta, xp.bool_(False)

        def sampled() -> Any:
            value, vector = (each[0] for each in self.samples(theta[None]))
            return value, vector, xp.zeros((len(theta), len(vector)), real())

        def known() -> Any:
            vector, slopes = start.measured
            return self._sampling.model(None, vector, slopes)[0].value, vector, slopes

        is_new = start.is_known is False
        value, vector, slopes = sampled() if is_new else branch(start.is_known, known, sampled)
        size = typical_size(theta)
        if self.box is not None:
            size = xp.minimum(size, self.box.upper - self.box.lower)
        site, square = Site(theta, vector, self._noise(theta, vector), size), xp.diag(size)
        stencil, rough = Stencil(square, square, slopes), xp.asarray(start.roughness, real())
        return self.viewed(
            LinearModel(site, value, slopes, None, stencil, theta, theta, no, no, rough)
        )

    def sized(self, model: LinearModel) -> LinearModel:
        """Near the minimum, no parameter is taken to be smaller than several of its errors."""
        site, view = model.site, model.view
        wanted = self.vicinity / lengths(model.slopes / site.spread)
        grows = (view.errors(view.full_step) < self.vicinity) & xp.isfinite(wanted)
        size = xp.where(grows, xp.clip(wanted, site.size, _MOST_GROWTH * site.size), site.size)
        return model._replace(site=site._replace(size=size))

    def _axes(self, model: LinearModel, width: Any) -> Array:
        """Those of the ellipse or, where it has none or bounds hem it in, of the parameters."""
        site, axes = model.site, model.view.whole.axes
        alone = 1 / lengths(model.slopes / site.spread)
        alone = xp.diag(xp.where(xp.isfinite(alone), alone, _FORWARD_SHARE * site.size / width))
        is_poor = xp.isnan(axes.sum()) | differences.is_cornered(site.theta, width * axes, self.box)
        axes = xp.where(is_poor, alone, axes)
        # Along a weak direction several errors are so far that the moments bend.
        reach = xp.clip(self.step * diagonal(alone), self._reach * site.size, site.size)
        return axes / xp.maximum(self.step * lengths(axes / reach), 1)[:, None]

    def renewed(self, model: LinearModel, is_central: Any, radius: Any) -> LinearModel:
        """The model with new differences, which are central or forward."""
        model, axes, steps, wanted = branch(
            is_central, lambda: self._central(model), lambda: self._forward(model, radius)
        )
        site, width = model.site, self.width(model)
        stencil = differences.differences(self._vectors, site, steps, self.box, wanted, is_central)
        model = model._replace(slopes=stencil.slopes, stencil=stencil, anchor=site.theta)
        model = self.viewed(model._replace(is_central=xp.bool_(is_central)))

        def with_misfit() -> LinearModel:
            new_axes = self._axes(self.sized(model), width)
            change = dot(new_axes / site.size, inverse(axes / site.size))
            misfit = xp.maximum(lengths(change).max(), lengths(inverse(change)).max())
            return model._replace(is_misfit=misfit > _MOST_MISFIT)

        def with_sizes() -> LinearModel:
            """A start of zero says nothing of a parameter's size, but the width used does."""
            reached = abs(stencil.upper - stencil.lower).max(axis=0)
            size = xp.minimum(site.size, reached / _FORWARD_SHARE)
            size = xp.maximum(xp.where(site.theta == 0, size, site.size), reached)
            return model._replace(site=site._replace(size=size))

        return branch(is_central, with_misfit, with_sizes)

    def _forward(self, model: LinearModel, radius: Any) -> _Plan:
        """Forward differences, about an eighth as wide as the way that is left."""
        site, axes = model.site, self._axes(model, FORWARD_WIDTH)
        widest = xp.minimum(_FORWARD_SHARE, radius) / lengths(axes / site.size)
        widths = xp.fmax(xp.minimum(self.distance(model) / _WAY_PARTS, widest), FORWARD_WIDTH)
        steps = axes * widths[:, None]
        # Moments that move together may each move little along an axis, and that is no fault.
        wanted = xp.fmin(nonzero(lengths(dot(steps, model.slopes) / site.spread)), FORWARD_WIDTH)
        return _Plan(model, axes, steps, wanted)

    def _central(self, model: LinearModel) -> _Plan:
        """Central differences, as wide as the roughness of the moments calls for."""
        site = (model := self.sized(model)).site
        travelled = self.length(model, site.theta - model.noise_anchor)

        def with_new_noise() -> LinearModel:
            noisy = site._replace(noise=self._noise(site.theta, site.vector))
            return self.viewed(model._replace(site=noisy, noise_anchor=site.theta))

        model = branch(travelled > self.vicinity, with_new_noise, lambda: model)
        is_due = xp.isinf(model.roughness) | (travelled > _PROBE_VICINITIES * self.vicinity)
        is_due |= model.is_misfit & (self.width(model) < self.step)
        roughness = branch(is_due, lambda: self._roughness(model), lambda: model.roughness)
        width = self.width(model := model._replace(roughness=roughness))
        axes = self._axes(model, width)
        # A perfect fit has no errors to go by.
        least = epsilon(_LEAST_WIDTH_POWER) / lengths(axes / site.size)
        steps = axes * xp.maximum(width, least)[:, None]
        wanted = lengths(dot(steps, model.slopes) / model.site.spread)
        return _Plan(model, axes, steps, wanted)

    def _roughness(self, model: LinearModel) -> Array:
        """A probe that finds little is followed by a closer one, to tell bends from luck."""
        step, view = self.step, model.view
        axes, gauge = self._axes(model, step), dot(view.whole.gauge, view.whitener)

        def probe(carry: Any) -> Any:
            count, first = carry
            unit = xp.where(count == 0, 1, _CLOSER).astype(real())
            found = differences.roughness(
                self._vectors, model.site, unit * axes, self.box, gauge, step
            )
            # Nearer, the share of a bend falls with the cube, and that of jags rises with the root.
            is_bend = found < first / _BEND_FALL
            both = xp.where(is_bend, unit * found, xp.maximum(first, unit**0.5 * found))
            return count + 1, xp.minimum(both, MOST_ROUGHNESS)

        return while_loop(
            lambda carry: (carry[0] < 2) & (WIDTH_PER_ROUGHNESS * carry[1] < step),
            probe,
            (xp.int32(0), real()(0)),
        )[1]

    def stencil_at(self, theta: Array) -> tuple[Array, Stencil]:
        """The vector at `theta`, and the central differences that a fit ending there would take."""
        model = while_loop(
            lambda carry: (carry[0] < 2) | carry[1].is_misfit & (carry[0] <= _MOST_ROUNDS),
            lambda carry: (carry[0] + 1, self.renewed(carry[1], carry[0] > 0, 1.0)),
            (xp.int32(0), self.first(Start(theta, None, False))),
        )[1]
        return model.site.vector, model.stencil
