"""SMM: the model gives its statistics as a mean over simulated samples, called draws."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self, cast

import jax
import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.covariance.covariance import Covariance, LongRun, groupings_of, traits_of
from jgmm.covariance.drift import drift_notes
from jgmm.errors import NotApplicableError
from jgmm.evaluators.alternatives import Simulation, Simulations
from jgmm.evaluators.computed_args import cannot_resample
from jgmm.evaluators.matching.given import Summary
from jgmm.evaluators.matching.observed import ObservedData
from jgmm.evaluators.matching.shocks import Shocks, Stream, require_renewable
from jgmm.evaluators.matching.simulators import DrawPlan, DrawSet, Samples, Simulator
from jgmm.execution.driver import cross, each, entry, xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree, static
from jgmm.execution.sharing.blocks import Cost, power_of_two
from jgmm.inputs.keys import other_key
from jgmm.problems.base import ModelProblem
from jgmm.problems.doubts import draw_noise, shock_faults
from jgmm.problems.doubts.cautions import FAR_RESAMPLES, FEW_DRAWS, Cautioned
from jgmm.problems.family import Family, Member, form_of, is_constant
from jgmm.problems.matching import MatchingProblem
from jgmm.problems.resampling import Scheme

# B samples give a standard error to about 1 / sqrt(2 B), here an eighth: enough to size a step.
_ROUGH_SAMPLES, _ROUGH_SAMPLES_PER_PARAMETER = 32, 4
_WHOLE = 1e-9  # so that the rounding in 1 / ratio adds no sample
# The rest are judgements of speed or memory in a family.
_LANES, _FEWEST_BLOCKS = 16, 4  # so many draws in a block run within a sixth of the speed of 48
_SPARE_SHARE, _SPARE_OPERATIONS = 1 / 2, 2**22  # in a last block: of the draws, or in all
_MOST_DRAWS, _MOST_WORK = 2**10, 2**33  # a family's fits are slower, which a long study feels
_FAMILY_BYTES = 2**21, 2**27  # each fit clears room for the shocks of its whole family

_STATISTICS = Scheme(
    unit="statistics",
    words="statistics from a normal distribution around the fitted ones, with the covariance of g",
    draws_fixed=False,  # whose error that covariance holds
)
_SHOCKS = Scheme(
    unit="shocks",
    words="new shocks on the same data, which measures simulation noise only",
    draws_fixed=False,
)
_NEW_DATA = Scheme(
    unit="simulated",
    words="new data and new shocks from the fitted model, which measures all sampling error",
)


@pytree
class SimulatedProblem(MatchingProblem):
    simulator: Simulator
    shocks: Shocks
    plan: DrawPlan = static()
    draws: Any = None  # in blocks, once prepared
    samples: Any = None  # the draws that give a simulated Omega
    like_data: object = None  # the statistics of the part of a sample that is shaped like the data
    shared_sizes: tuple[np.floating, np.floating] | None = (
        None  # in place of the plan's draws and length_ratio, in a shared program
    )
    checks_draws: bool = static(True)  # unless a study knows the truth, and so the coverage

    @property
    def _sizes(self) -> tuple[Any, Any]:
        """The number of draws, and the length of each over that of the data."""
        return self.shared_sizes or (self.plan.draws, self.plan.length_ratio)

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.simulator.names

    @property
    def knows_covariance(self) -> bool:
        return self.plan.starts_at_omega and not traits_of(self.settings.covariance).is_simulated

    @property
    def has_constant_covariance(self) -> bool:
        return self.plan.scales_omega

    @property
    def known_covariance(self) -> Array:
        draws, ratio = self._sizes
        return (1 + 1 / (draws * ratio)) * cast(LongRun, self.omega).matrix

    @property
    def inputs(self) -> object:
        arguments, solver = self.evaluator.arguments, self.evaluator.solver
        return self.observed, arguments, self.key, self.shocks, solver and arguments

    @property
    def pieces(self) -> Any:
        return self.draws

    @property
    def load(self) -> Cost:
        (numbers, operations, shared), draws = self.plan.cost, self.plan.draws
        return Cost(draws * numbers, draws * operations, shared)

    @property
    def is_cheap(self) -> bool:
        return self.draws.is_cheap

    @property
    def draw_counts(self) -> list[int]:
        return [self.plan.draws, self.plan.covariance_draws]

    def prepared(self) -> Self:
        def drawn(name: str, count: int, devices: Any, plan: DrawPlan) -> DrawSet | None:
            stream = Stream.of(self.shocks, self.key, name)
            return self.simulator.drawn(stream, count, plan, devices) if count else None

        problem, plan = MatchingProblem.prepared(self), self.plan
        if self.draws is not None:
            return problem.replace(evaluator=self.evaluator)
        # Shocks that are not stored are drawn only if a solver or a test should ask for S.
        settings = self.settings
        is_used = settings.se.is_computed or not (settings.is_one_step or self.is_root)
        lazily = plan if is_used else dataclasses.replace(plan, stores=False)
        samples = drawn("covariance", plan.covariance_draws, (), lazily)
        return problem.replace(
            draws=drawn("draws", plan.draws, self.devices, plan), samples=samples
        )

    def thinned(self) -> Self | None:
        return (draws := self.draws.thinned()) and self.replace(draws=draws)

    @property
    def has_fixed_shocks(self) -> bool:
        return self.shocks.make is None

    @property
    def _half(self) -> np.ndarray:
        """The places of half the draws, repeated to make up their number."""
        return np.arange(self.plan.draws) % (self.plan.draws // 2)

    def redrawn(self, index: Array, count: int) -> Self:
        """The prepared problem on one of `count` other sets of draws, by the same programs.

        Fixed shocks have no others, so they give a random half of themselves.
        """
        shocks, draws = self.shocks, self.plan.draws
        if self.has_fixed_shocks:
            orders = np.random.default_rng(0).random((count, draws)).argsort(axis=1)
            picked = entry(orders[:, self._half].astype(np.int32), index)
            given = jax.tree.map(lambda x: xp.asarray(x)[picked], shocks.given)
            shocks = dataclasses.replace(shocks, given=given)
        stream = Stream.of(shocks, other_key(xp.asarray(self.key), index), "draws")
        return self.replace(draws=self.simulator.drawn(stream, draws, self.plan, self.devices))

    @property
    def redrawn_variance(self) -> float:
        """The variance of a `redrawn` mean, given the shocks, over that of the fit's own mean."""
        if not self.has_fixed_shocks:
            return 1.0
        return float((np.bincount(self._half) ** 2).sum() / self.plan.draws - 1)

    def for_errors(self) -> Self:
        problem = ModelProblem.for_errors(self)
        return problem.replace(observed=self.observed.for_errors()).prepared()

    def _statistics(self, with_missing: object = None) -> Samples:
        return Samples(
            simulator=self.simulator,
            mirror=self.shocks.mirror,
            arguments=self.evaluator.arguments,
            with_missing=with_missing,
        )

    def moments(self, theta: Array) -> Array:
        is_shared = self.draws.has_one_program
        point = self.point(theta) if is_shared else self.evaluator.point(self.space.full(theta))
        return self.target - self.targeted(self.draws.mean(self._statistics(), point))

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        point = self.point(theta, has_slopes=True)
        mean, slopes = self.draws.mean(self._statistics(), point, has_slopes=True)
        return self.target - self.targeted(mean), -self.targeted(
            self.slopes_in(point, theta, slopes)
        )

    def new_sample(self, values: Any, key: Any, index: Any) -> tuple[Any, dict[str, Any]]:
        """The statistics and the columns of a sample that no fit has used."""
        stream, evaluator = Stream.of(self.shocks, key, "data"), self.evaluator
        return self.simulator.new_sample(
            stream, index, evaluator.point(values), evaluator.arguments
        )

    def own_covariance(self, theta: Array, moments: Array) -> LongRun:
        return self.from_draws(theta, self.plan.covariance_draws)

    def rough_covariance(self, theta: Array, moments: Array) -> Array:
        count = max(_ROUGH_SAMPLES, _ROUGH_SAMPLES_PER_PARAMETER * self.space.count)
        return self.from_draws(theta, min(count, self.plan.covariance_draws)).matrix

    def by_draw(self, theta: Array, count: int) -> Array:
        """The statistics of samples like the data and then of whole draws, with the draws last."""
        like = (self.like_data or self.observed) if self.plan.copies_missing else None
        found = self.samples.map(self._statistics(like), self.point(theta), count)
        return found if self.kept is None else found[:, np.array(self.kept)]

    @property
    def has_terms(self) -> bool:
        return traits_of(self.settings.covariance).is_simulated

    def independent_terms(self, theta: Array) -> tuple[Array, Array]:
        count = self.plan.covariance_draws
        return self.by_draw(theta, count)[0], xp.ones(count, real())

    def from_draws(self, theta: Array, count: int) -> LongRun:
        """Var(g) = Omega + V / H, for H draws whose statistics each have the covariance V.

        A draw that is r times as long as the data has V = Omega / r, so Var(g) is
        (1 + 1 / (H r)) Omega (Lee and Ingram 1991). Where that fails, as with antithetic pairs,
        V comes from `count` simulated samples. So does Omega, unless the data give it.
        """
        plan, (draws, ratio) = self.plan, self._sizes
        if self.omega is not None and plan.scales_omega:
            return self.omega._replace(matrix=self.known_covariance)
        samples = self.by_draw(theta, count)
        samples = samples - samples[..., :1]  # so that a constant has a variance of exactly zero
        samples = samples - samples.mean(axis=-1, keepdims=True)
        single, noise = (cross(x, x) / (count - 1) for x in samples)
        if self.omega is not None:
            return self.omega._replace(matrix=self.omega.matrix + noise / draws)
        if self.shocks.mirror is None and not plan.copies_missing:
            noise = single
        return LongRun.of(ratio * single + noise / draws)

    def simulated_covariances(self, theta: Array) -> Iterator[Array]:
        most, count = self.plan.covariance_draws, len(self.names)
        if most > count + 1:
            for draws in (min(2 * count + 2, most), most):  # rare events can coincide in a few
                yield self.from_draws(theta, draws).matrix

    def _most_drift(self) -> Array | None:
        """The drift of the resamples behind either covariance, if there are any."""
        has_two = self.settings.se_covariance is not None
        drifts = [self.drift, self.for_errors().drift if has_two else None]
        found = [x for x in drifts if x is not None]
        return xp.stack(found).max(axis=0) if found else None

    def with_cautions(self, found: Cautioned, seen: Outcome) -> Cautioned:
        noise = draw_noise.measured(self, seen)
        marks = found.marks + np.int32(FEW_DRAWS) * noise.is_too_large
        if (drift := self._most_drift()) is not None:
            marks += np.int32(FAR_RESAMPLES) * drift.any()
        return Cautioned(draw_noise.without_false_rank(self, found.outcome, noise), marks, noise)

    def caution_notes(self, found: Cautioned) -> list[str]:
        notes = []
        if found.noise is not None and found.noise.is_too_large:
            notes.append(draw_noise.in_words(self, found.noise))
        if found.marks & FAR_RESAMPLES:
            notes += drift_notes(self.names, self._most_drift())
        return notes

    @property
    def other_resamples(self) -> tuple[str, ...]:
        return ("shocks",)

    @property
    def _has_auxiliary(self) -> bool:
        return self.evaluator.arguments.auxiliary is not None

    def scheme(self, outcome: Outcome, resample: str, block_length: int | None) -> Scheme:
        is_survey = any(map(groupings_of, self.settings.covariances))
        lacks_data = self._has_auxiliary and not self.observed.can_be_cut_from(
            self.simulator.columns
        )
        if resample == "data" and (is_survey or self.plan.is_measured or lacks_data):
            if not self.settings.se.is_computed:
                raise NotApplicableError(
                    "This bootstrap draws the statistics from a normal distribution, so it needs "
                    'their covariance, which se="none" leaves out. Fit with se="sandwich".'
                )
            return _STATISTICS  # since no simulated sample is like the data
        require_renewable(self.has_fixed_shocks)
        return _SHOCKS if resample == "shocks" else _NEW_DATA

    def for_resampling(self, scheme: Scheme, outcome: Outcome) -> tuple[Self, list[str]]:
        if scheme.unit != _NEW_DATA.unit:
            return self, []
        if computed := self.computed_args:
            simulated, observed = self.simulator.columns, self.observed
            is_alike = observed.matches(simulated) and getattr(self.simulator, "rows", None) is None
            shared = computed.columns.keys() & simulated.keys()
            if not is_alike or any(simulated[x].shape != computed.columns[x].shape for x in shared):
                raise cannot_resample(
                    "the rows of a simulated sample do not match those of the data"
                )
        return self, shock_faults.balance_notes(self.shocks, shock_faults.IN_DATA)

    def resampled(self, scheme: Scheme, outcome: Outcome, key: Array) -> Self:
        if scheme.unit == _STATISTICS.unit:
            return self.with_normal_targets(outcome.errors_cov, outcome, key)
        if scheme.unit == _SHOCKS.unit:
            return self.replace(key=key)
        problem = self
        if self.computed_args or self._has_auxiliary:
            columns = self.new_sample(outcome.values, key, 0)[1]  # with the fit's own args
            problem = self.with_args_for(columns)
            if self._has_auxiliary:
                return problem._on_new_data(columns, key)
        return problem.replace(key=key, observed=self._new_data(outcome.values, key))

    def _on_new_data(self, columns: dict[str, Any], key: Array) -> Self:
        """The problem for a simulated data set, whose own auxiliary estimate both sides take."""
        observed = self.observed.as_new_data(columns)
        arguments = dataclasses.replace(self.evaluator.arguments, auxiliary=observed.arguments)
        return self.replace(
            key=key,
            observed=observed,
            evaluator=dataclasses.replace(self.evaluator, arguments=arguments),
            simulator=self.simulator.for_data(observed),
        )

    def _new_data(self, values: Array, key: Array) -> object:
        sample = functools.partial(self.new_sample, values, key)
        observed = self.observed
        if isinstance(observed, ObservedData) and observed.matches(self.simulator.columns):
            return observed.with_columns(sample(0)[1])
        # Samples of another length are combined into statistics with the data's variance.
        ratio = self.plan.length_ratio
        count = math.ceil(1 / ratio - _WHOLE)
        found = each(lambda index: sample(index)[0], xp.arange(count + 2))
        spread = math.sqrt(max(ratio - 1 / count, 0) / 2) * (found[-1] - found[-2])
        return _Retargeted(values=found[:count].mean(axis=0) + spread, original=observed)

    def family_key(self, fits: int) -> Hashable | None:
        """In a family the data enter by their statistics, and the number of draws is a value."""
        plan: Any = self.plan
        work = fits * max(plan.draws, self.as_member().function.lanes) * plan.cost.operations
        if work > _MOST_WORK or plan.draws > _MOST_DRAWS or plan.copies_missing:
            return None
        # The halves of fixed shocks, which measure their noise, differ in size.
        if self.has_fixed_shocks or not is_constant((self.simulator, self.shocks)):
            return None
        rest = self.replace(observed=None, like_data=None, simulator=None, shocks=None, plan=None)
        plan = dataclasses.replace(
            plan, draws=0, lanes=0, cost=None, stores=False, length_ratio=1.0
        )
        return form_of(rest), plan, self.all_names, self.shocks.mirror is None

    def as_member(self) -> Member:
        """Its draws fill standard blocks, unless the spare ones would cost too much."""
        plan, lanes = self.plan, min(self.plan.lanes, _LANES)
        spare, draws = -plan.draws % lanes, plan.draws
        if spare <= _SPARE_SHARE * draws or spare * plan.cost.operations <= _SPARE_OPERATIONS:
            draws = lanes * power_of_two(2 * -(-draws // lanes) - 1, _FEWEST_BLOCKS, _MOST_DRAWS)
        else:
            lanes = min(plan.lanes, draws)
        plan = dataclasses.replace(plan, draws=draws, length_ratio=1.0)
        own = Simulation(simulator=self.simulator, shocks=self.shocks, plan=plan, lanes=lanes)
        kernel = form_of((self.simulator, self.shocks)), lanes
        return Member(own, kernel, draws, own.size, _FAMILY_BYTES, sizes_add=True)

    def in_family(self, family: Family, place: int, for_each: Callable[..., Any]) -> Self:
        branches, plan = [member.function for member in family], self.plan
        # The member that stands for this problem may have captured other numbers.
        branches[place] = dataclasses.replace(self.as_member().function, plan=branches[place].plan)
        return self.replace(
            observed=for_each(_summary, self.observed, self.key, of=self.settings.covariances),
            like_data=None,
            simulator=Simulations(
                simulations=tuple(branches), chosen=np.int32(place), draws=np.int32(plan.draws)
            ),
            shocks=family[0].function.shocks,
            plan=family[0].function.plan,
            shared_sizes=(real()(plan.draws), real()(plan.length_ratio)),
        )


def _summary(_: Array, observed: Any, key: Array, of: tuple[Covariance, ...]) -> Summary:
    return Summary.of(observed, of, key)


@pytree
class _Retargeted:
    """New statistics, with the Omega of the original data."""

    values: Array
    original: Any

    def statistics(self) -> Array:
        return self.values

    def omega(self, covariance: Covariance, key: Array) -> LongRun | None:
        return self.original.omega(covariance, key)

    def for_errors(self) -> "_Retargeted":
        return _Retargeted(values=self.values, original=self.original.for_errors())
