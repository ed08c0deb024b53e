"""Draw the samples of a preview, and average what the model makes of them.

One program measures a group of samples. The host runs it once for each group, and under the user's
own `jit`, `vmap` or `grad` it is the body of a loop. Plain Python runs the same code untraced.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jgmm.core.bread import errors_covariance
from jgmm.core.criteria import WeightedPoint
from jgmm.core.weightings.shrinkage import estimated_share
from jgmm.core.weights import stated_whitener
from jgmm.covariance.covariance import traits_of
from jgmm.errors import InputError, NotApplicableError, UsageError, quoted
from jgmm.evaluators.matching.simulators import DrawPlan
from jgmm.execution.derivatives import value_and_slopes
from jgmm.execution.driver import each, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.execution.state import is_tracing
from jgmm.execution.tracing.staging import stage
from jgmm.fitting.posed import Posed
from jgmm.inputs.keys import other_key, stream
from jgmm.inputs.space import ParameterSpace
from jgmm.previews.population import Facts, Place, Population
from jgmm.previews.theory import constant, errors_alone
from jgmm.problems.base import ModelProblem
from jgmm.problems.matching import MatchingProblem
from jgmm.problems.simulated import SimulatedProblem
from jgmm.solvers.criterion import clip, typical_size

T = TypeVar("T")

# All are judgements.
GROUPS, _FEW_GROUPS = 50, 5  # whose scatter measures noise; and that choose steps or draw a curve
_FIRST_STEP, _WIDEST_STEP = 0.02, 0.2  # of a difference, as shares of its parameter
_DATA_SETS = 200  # each of which gives a whole S
# B samples give a standard error to about 1 / sqrt(2 B), and understate it by about m / 2 B.
_SIMULATIONS, _PER_STATISTIC = 2000, 50


def true_values(space: ParameterSpace, truth: object) -> Array:
    """The values of all parameters. A dict need not repeat those that the model fixes."""
    layout = space.layout
    fixed = [place for place in range(len(layout.names)) if place not in layout.free]
    if isinstance(truth, Mapping):
        truth = {**{layout.names[place]: space.values[place] for place in fixed}, **truth}
    values = layout.vector(truth, "truth")
    if not is_traced((values, space.values)):
        is_other = ~np.isclose(values[fixed], space.values[fixed], atol=0)
        if is_other.any():
            raise InputError(
                f"truth and the model's fixed give different values to "
                f"{quoted(np.array(layout.names)[fixed][is_other])}. Make them agree. "
                "result.sensitivity(to='fixed') shows what a wrong calibration does."
            )
    return values.astype(real())


def _covariance(samples: Array) -> Array:
    """Over the first two axes, which hold the groups and the samples in each."""
    flat = samples.reshape(-1, samples.shape[-1])
    flat = flat - flat[:1]  # so that a constant has a variance of exactly zero
    flat = flat - flat.mean(axis=0)
    return flat.T @ flat / (len(flat) - 1)


class _Seen(NamedTuple):
    """What one sample shows, or a group of them. Each kind of sampler fills its own fields."""

    place: Place
    slopes: Array
    weight: Array | None
    penalty: tuple[Array, Array] | None
    moments: Array | None = None  # g for each sample
    targets: Array | None = None  # the data's statistics for each sample
    covariance: Array | None = None
    errors_cov: Array | None = None
    gram: Array | None = None
    share: Array | None = None
    draws: Array | None = None  # for each draw, its statistics alone and with any antithetic twin
    fixed_changes: Array | None = None  # of g, with the errors of calibrated parameters


@dataclasses.dataclass
class Sampler:
    """For a model that takes S from its data. Posing any sample sets `facts`."""

    pose: Callable[[object], Posed]
    generate: Callable[[Array], object]  # one data set from a key
    truth: object
    key: Array
    samples: int | None
    is_traceable: bool
    weighting: Callable[[Array], Array] | None  # the user's function from S to W
    facts: Facts = dataclasses.field(init=False)

    @property
    def groups(self) -> int:
        return min(self.samples or GROUPS, GROUPS)

    @property
    def size(self) -> int:
        """The number of samples in each group."""
        return math.ceil((self.samples or _DATA_SETS) / self.groups)

    def problem(self, number: Array) -> ModelProblem:
        """The problem of one data set, whose start is the truth."""
        posed = self.pose(self.generate(stream(self.key, "data", number)))
        problem = posed.problem
        if not problem.has_covariance:
            raise InputError("dgp gives values without their covariance. Return (values, cov).")
        by_differences = posed.is_likely_to_jump or problem.settings.is_derivative_free
        self.facts = Facts(
            posed.description, problem.settings, posed.notes, by_differences, None, False
        )
        return problem.starting_at(true_values(problem.space, self.truth))

    def _linearized(
        self, function: Callable[[Array], Array], problem: ModelProblem, steps: Array | None
    ) -> tuple[Array, Array]:
        theta = problem.space.start
        if not self.facts.by_differences:
            return value_and_slopes(function, theta) if is_tracing() else problem.linearize(theta)
        moves = xp.diag(_FIRST_STEP * typical_size(constant(theta)) if steps is None else steps)
        upper, lower = clip(theta + moves, problem.box), clip(theta - moves, problem.box)
        found = each(function, xp.concatenate([theta[None], upper, lower]).astype(real()))
        above, below = xp.split(found[1:], 2)
        return found[0], ((above - below).T / xp.diagonal(upper - lower)).T

    def _one(self, steps: Array | None, number: Array) -> _Seen:
        problem = self.problem(number).prepared()
        theta, rows = problem.space.start, problem.by_rows
        moments, slopes = self._linearized(problem.moments, problem, steps)
        long_run = problem.covariance(theta, moments)
        is_natural = problem.settings.is_one_step and problem.has_natural_weight
        is_natural &= problem.root is None and problem.scaled_at is None
        return _Seen(
            _place_of(problem.space),
            slopes,
            None if is_natural else _given_weight(problem),
            _penalty(problem),
            moments,
            problem.target,
            long_run.matrix,
            errors_covariance(problem, WeightedPoint(theta, moments, slopes, slopes, long_run)),
            rows.gram if rows and is_natural else None,
            self._share(lambda: problem.independent_terms(theta), problem.has_terms),
        )

    def _share(self, terms: Callable[[], tuple[Array, Array]], has_terms: bool) -> Array | None:
        """The share of `Shrunk()`, if that is the weighting and leaves it to be estimated."""
        settings = self.facts.settings
        if settings.is_one_step or self.weighting or settings.weighting.diagonal_share is not None:
            return None
        if not settings.weighting.estimates_share:
            raise NotApplicableError(
                f"A preview cannot foresee the weighting {settings.weighting.name!r}. Give "
                "weighting as a function of the covariance of the moments, or use monte_carlo."
            )
        return estimated_share(*terms()) if has_terms else xp.ones((), real())

    def _weighted(self, population: Population) -> Population:
        if self.weighting is None or self.facts.settings.is_one_step:
            return population
        weight = xp.asarray(self.weighting(population.covariance), real())
        return dataclasses.replace(population, weight=weight)

    def _numbers(self, index: Array) -> Array:
        return index * self.size + xp.arange(self.size, dtype=np.int32)

    def group(self, index: Array, steps: Array | None = None) -> _Seen:
        seen = each(functools.partial(self._one, steps), self._numbers(index))
        means = jax.tree.map(lambda x: x.mean(axis=0), seen)
        return means._replace(place=_first(seen.place), moments=seen.moments)

    def combined(self, seen: _Seen) -> Population:
        means, moments = jax.tree.map(lambda x: x.mean(axis=0), seen), cast(Array, seen.moments)
        mean = moments.mean(axis=(0, 1))
        return Population(
            facts=self.facts,
            samples=len(moments) * self.size,
            place=_first(seen.place),
            group_slopes=seen.slopes,
            group_moments=moments.mean(axis=1),
            covariance=means.covariance,
            errors_cov=means.errors_cov,
            moments=mean,
            statistics=None if seen.targets is None else means.targets - mean,
            scatter=self.facts.description.n * _covariance(moments),
            weight=means.weight,
            gram=means.gram,
            share=means.share,
            penalty=means.penalty,
        )

    def moments_at(self, index: Array, values: Array) -> Array:
        """A group's mean of g, up to a constant, at other values of all parameters."""

        def one(number: Array) -> Array:
            problem = _unconstrained(self.problem(number), values).prepared()
            return problem.moments(problem.space.start)

        return each(one, self._numbers(index)).mean(axis=0)

    def _program(self, function: Callable[..., T], *args: object) -> Callable[..., T]:
        """`function`, compiled if it can be. Code that cannot be traced runs on the host."""
        if self.is_traceable:
            try:
                return stage(function, *args)
            except UsageError:  # the host meets it again, unless only tracing is at fault
                if is_tracing():
                    raise
                self.is_traceable = False
        if is_tracing():
            raise UsageError("With jit=False a preview cannot run under jit, vmap or grad.")
        return function

    def population(self) -> Population:
        """Differences span a standard error each way, which a few groups measure beforehand."""

        def measured(program: Callable[..., _Seen], count: int, *steps: Array) -> Population:
            def group(index: Array) -> _Seen:
                return program(index, *steps)

            # A gradient would otherwise keep the whole history of every sample.
            body = jax.checkpoint(group, prevent_cse=False) if is_tracing() else group
            return self.combined(each(body, np.arange(count, dtype=np.int32)))

        def steps_from(rough: Population) -> Array:
            rough = jax.tree.map(constant, rough)
            if self.facts.draws:  # too few to tell the correlations of many statistics
                rough = dataclasses.replace(rough, covariance=xp.diag(rough.covariance.diagonal()))
            widest = _WIDEST_STEP * typical_size(rough.place.theta)
            return xp.fmin(errors_alone(rough), widest).astype(real())

        program, few = self._program(self.group, np.int32(0)), min(self.groups, _FEW_GROUPS)
        if not self.is_traceable:
            self.problem(xp.int32(0))
        if not self.facts.by_differences:
            return self._weighted(measured(program, self.groups))
        steps = steps_from(measured(program, few))
        program = self._program(self.group, np.int32(0), steps)
        steps = steps_from(measured(program, few, steps))
        return self._weighted(measured(program, self.groups, steps))

    def curve(self, points: np.ndarray) -> np.ndarray:
        """On the host, g up to a constant at each row of `points`, from a few groups."""
        program = self._program(self.moments_at, np.int32(0), points[0])
        groups = np.arange(min(self.groups, _FEW_GROUPS), dtype=np.int32)
        return np.array([np.mean([program(i, at) for i in groups], axis=0) for at in points])


@dataclasses.dataclass
class SimulationSampler(Sampler):
    """For SMM, whose G and S come from draws. A dgp, if there is one, gives the data's Omega."""

    has_dgp: bool = False
    _plan: DrawPlan = dataclasses.field(init=False)  # the model's own

    @property
    def size(self) -> int:
        count = len(self.facts.description.moment_names)
        if self.samples is not None and self.samples <= count + 1:
            raise InputError(
                f"{self.samples} samples cannot give the covariance of {count} statistics. Use "
                "many more samples than statistics, or leave samples out."
            )
        return math.ceil((self.samples or max(_SIMULATIONS, _PER_STATISTIC * count)) / self.groups)

    def problem(self, number: Array) -> SimulatedProblem:
        problem = cast(SimulatedProblem, super().problem(number))
        if problem.has_fixed_shocks:
            raise NotApplicableError(
                "A preview draws new shocks, and this model has fixed arrays of them. Give shocks "
                "as a shape or as a function of a key."
            )
        is_antithetic, self._plan = problem.shocks.mirror is not None, problem.plan
        self.facts = dataclasses.replace(
            self.facts, draws=problem.plan.draws, is_antithetic=is_antithetic
        )
        return problem

    def _with_draws(self, index: Array) -> SimulatedProblem:
        """The problem of the first data set, with this group's draws in place of its own."""
        problem, size = self.problem(np.int32(0)), self.size  # type: ignore[arg-type]
        plan = dataclasses.replace(problem.plan, draws=size, covariance_draws=size)
        return problem.replace(plan=plan, key=other_key(xp.asarray(self.key), index))

    def _target(self, number: Array) -> Array:
        problem: MatchingProblem = self.problem(number)
        return problem.targeted(problem.observed.statistics())

    def group(self, index: Array, steps: Array | None = None) -> _Seen:
        problem = self._with_draws(index).prepared()
        space = problem.space
        by_draw = functools.partial(problem.by_draw, count=self.size)
        if is_tracing() or self.facts.by_differences:
            draws, slopes = self._linearized(by_draw, problem, steps)
            slopes = -slopes[:, 1].mean(axis=-1)
        else:
            draws, slopes = by_draw(space.start), problem.linearize(space.start)[1]
        root = space.fixed_root
        return _Seen(
            _place_of(space),
            slopes,
            _given_weight(problem),
            _penalty(problem),
            targets=each(self._target, self._numbers(index)) if self.has_dgp else None,
            draws=xp.moveaxis(draws, -1, 0),
            fixed_changes=None if root is None else problem.changes_by(space.start, root),
        )

    def combined(self, seen: _Seen) -> Population:
        """Var(g) = Omega + V / H, as in `SimulatedProblem.from_draws`."""
        means, draws = jax.tree.map(lambda x: x.mean(axis=0), seen), cast(Array, seen.draws)
        single, pooled = draws[:, :, 0], draws[:, :, 1]
        added = noise = _covariance(pooled) / cast(int, self.facts.draws)
        if seen.fixed_changes is not None:
            added = noise + means.fixed_changes.T @ means.fixed_changes
        simulated = self._plan.length_ratio * _covariance(single)
        omega = simulated if seen.targets is None else _covariance(seen.targets)
        terms = single.reshape(-1, single.shape[-1])[: self._plan.covariance_draws]
        statistics = pooled.mean(axis=(0, 1))
        is_simulated = traits_of(self.facts.settings.covariance).is_simulated
        return Population(
            facts=self.facts,
            samples=len(draws) * self.size,
            place=_first(seen.place),
            group_slopes=seen.slopes,
            group_moments=-pooled.mean(axis=1),
            covariance=(simulated if is_simulated else omega) + added,
            errors_cov=omega + added,
            moments=(statistics if seen.targets is None else means.targets.mean(0)) - statistics,
            statistics=statistics,
            draws_cov=noise,
            share=self._share(lambda: (terms.T, xp.ones(len(terms), real())), is_simulated),
            penalty=means.penalty,
            weight=means.weight,
        )

    def moments_at(self, index: Array, values: Array) -> Array:
        problem = _unconstrained(self._with_draws(index), values).prepared()
        return problem.moments(problem.space.start)


def _first(place: Place) -> Place:
    return jax.tree.map(lambda x: x[0], place)


def _unconstrained(problem: ModelProblem, values: Any) -> ModelProblem:
    return problem.replace(space=problem.space.unconstrained().with_values(values))


def _place_of(space: ParameterSpace) -> Place:
    plain, theta = space.unconstrained(), space.start
    return Place(
        values=space.values,
        allowed=space.full(theta),
        lower=plain.lower,
        upper=plain.upper,
        theta=theta,
        turns=space.turns(theta),
    )


def _penalty(problem: ModelProblem) -> tuple[Array, Array] | None:
    if problem.penalty is None:
        return None
    values, slopes = problem.penalty.linearized(problem.space, problem.space.start)
    return values / problem.n**0.5, slopes / problem.n**0.5


def _given_weight(problem: ModelProblem) -> Array | None:
    """W, if the model keeps its first weighting matrix."""
    if not problem.settings.is_one_step:
        return None
    whitener = stated_whitener(problem)
    return whitener.T @ whitener
