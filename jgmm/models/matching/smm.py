"""The simulated method of moments."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, Unpack

from jax import Array

from jgmm.covariance.bootstrap import Bootstrap
from jgmm.covariance.covariance import Given, traits_of, without_labels
from jgmm.errors import (
    InputError,
    NotApplicableError,
    require_callable,
    suggests_options,
)
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.matching.auxiliary import Auxiliary
from jgmm.evaluators.matching.frames import is_frame
from jgmm.evaluators.matching.given import GivenMoments
from jgmm.evaluators.matching.markov import Averages
from jgmm.evaluators.matching.shocks import Shocks, Stream, require_renewable
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.execution.precision import require_precision
from jgmm.fitting.posed import Call, Posed, pose
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.table import row_index
from jgmm.inputs.keys import raw_key
from jgmm.inputs.notes import note
from jgmm.inputs.space import ParameterSpace
from jgmm.models.matching import planning, shared_shocks
from jgmm.models.matching.auxiliary import auxiliary_of
from jgmm.models.matching.counterfactuals import SimulatedExtras
from jgmm.models.matching.covariates import on_the_datas_rows
from jgmm.models.matching.moments import values_and_cov
from jgmm.models.matching.options import (
    TargetChoice,
    Targets,
    checked_targets,
    for_statistics,
    matching_settings,
    with_errors_alone,
)
from jgmm.models.matching.reading import Reading, read_data, read_moments
from jgmm.models.model import DataModel, estimate_posed
from jgmm.models.options import Options, of_functions, of_settings, of_space, spelled_out
from jgmm.problems.doubts import shock_faults
from jgmm.problems.simulated import SimulatedProblem
from jgmm.results.estimate import Estimate
from jgmm.results.result import Result
from jgmm.storage.archive import PathLike

_AGAINST_SINGULARITY = (
    "Remove the redundant statistics. If they are redundant only in the model, as with fewer "
    "shocks than observed series (stochastic singularity), add shocks or measurement error, or use "
    'another weighting matrix, such as weighting="diagonal".'
)

DRAWS = "Draws"  # the label of a detail


@suggests_options
class SMM(DataModel):
    """Minimise g'Wg with g = statistics(data) - the mean over draws of statistics(simulated data).

    `simulate(params, shocks, *args)` makes one data set from one draw's shocks. `shocks` is a shape
    (standard normals), a function of a key, or your own arrays with the draws first. With H `draws`
    as long as the data, Var(g) = (1 + 1/H) Omega. With an `auxiliary` function of the real data,
    `statistics(data, that)` gets its result on both sides, as in EMM. `docs/smm.md` has the rest.
    Example: `jgmm.SMM(simulate, statistics, {"b": 0.1}, shocks=(1001,), draws=10).fit(y)`.
    """

    _simulate: Callable[..., Any]
    _statistics: Callable[[Any], Any]
    _drawing: planning.Drawing
    _key: Any
    _length_ratio: float | None
    _targets: TargetChoice = None
    _auxiliary: Callable[[Any], Any] | None = None

    @spelled_out
    def __init__(
        self,
        simulate: Callable[..., Any],
        statistics: Callable[[Any], Any],
        start: Any,
        *,
        shocks: Any,
        draws: int | None = None,
        key: Any = 0,
        covariance_draws: int | None = None,
        antithetic: bool | Callable[[Any], Any] = False,
        store_shocks: bool | None = None,
        covariance: Any = "simulated",
        se_covariance: Any = None,
        solve_model: Callable[..., Any] | None = None,
        jit: bool = True,
        length_ratio: float | None = None,
        reject: Any = (),
        targets: TargetChoice = None,
        auxiliary: Callable[[Any], Any] | None = None,
        **options: Unpack[Options],
    ) -> None:
        require_callable(simulate, "simulate")
        require_callable(statistics, "statistics")
        if auxiliary is not None:
            require_callable(auxiliary, "auxiliary")
        if length_ratio is not None and not 0 < length_ratio < math.inf:
            raise InputError(
                "length_ratio is the size of a simulated sample divided by that of the data. Give "
                f"a positive number, not {length_ratio!r}."
            )
        covariance = for_statistics("covariance", covariance, statistics)
        se_covariance = se_covariance and for_statistics("se_covariance", se_covariance, statistics)
        settings = matching_settings(
            "SMM",
            covariance=without_labels(covariance),
            se_covariance=se_covariance and without_labels(se_covariance),
            jit=jit,
            **of_settings(options),
        )
        self._configure(
            settings,
            options["initial_weight"],
            simulate=simulate,
            length_ratio=length_ratio and float(length_ratio),
            solve_model=solve_model,
            reject=reject,
            targets=checked_targets(targets),
            **of_functions(options),
            jit=jit,
            statistics=statistics,
            auxiliary=auxiliary,
            space=ParameterSpace.of(start, *of_space(options)),
            drawing=planning.Drawing.of(shocks, draws, covariance_draws, antithetic, store_shocks),
            key=raw_key(key),
            covariances=(covariance, *filter(None, [se_covariance])),
        )

    @suggests_options
    def fit(
        self,
        data: Any,
        *,
        start: Any = None,
        args: Any = (),
        weights: Any = None,
        missing: str = "raise",
        devices: Sequence[Any] | None = None,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        workers: object = None,
        key: Any = None,
    ) -> Result:
        """Check the input, estimate, and explain any failure.

        `key` seeds the shocks of this fit, in place of the model's key. The other options are
        those of `GMM.fit`. Example: `model.fit(data, key=1)`.
        """
        return DataModel.fit(
            self._for_call(key),
            data,
            start=start,
            args=args,
            weights=weights,
            missing=missing,
            devices=devices,
            progress=progress,
            checkpoint=checkpoint,
            workers=workers,
        )

    @suggests_options
    def estimate(
        self,
        data: Any,
        *,
        start: Any = None,
        args: Any = (),
        weights: Any = None,
        devices: Sequence[Any] | None = None,
        key: Any = None,
    ) -> Estimate:
        """The same fit as a pure function for `jax.jit`, `jax.vmap` and `jax.grad`.

        It never raises on values, so look at `status`. The `key` may be traced.
        Example: `jax.vmap(lambda key: model.estimate(data, key=key))(keys).params`.
        """
        return DataModel.estimate(
            self._for_call(key), data, start=start, args=args, weights=weights, devices=devices
        )

    @suggests_options
    def fit_moments(
        self,
        values: Any,
        cov: Any = None,
        *,
        std_errors: Any = None,
        n_obs: int | None = None,
        start: Any = None,
        args: tuple[Any, ...] = (),
        devices: Sequence[Any] | None = None,
        progress: bool | None = None,
        checkpoint: Any = None,
        workers: Any = None,
        key: Any = None,
    ) -> Result:
        """Fit to the statistics alone, given as an array or a dict by name.

        `cov` is their sampling covariance Omega, in the order of `values` or as a DataFrame
        labelled by name; it is simulated if left out. Give `n_obs` if the data were not as long as
        one simulated sample. `std_errors` and what `moments_of` returns are taken as in
        `MinimumDistance.fit_moments`. The other options are those of `fit`.
        Example: `model.fit_moments({"mean": 0.4, "variance": 1.3})`.
        """
        require_precision()
        call = Call(start, args, None, "raise", devices)
        return self._for_call(key)._fit(
            lambda model, call: model._pose_moments(values, cov, std_errors, n_obs, call),
            call,
            progress,
            checkpoint,
            workers,
        )

    @suggests_options
    def estimate_moments(
        self,
        values: Any,
        cov: Any = None,
        *,
        std_errors: Any = None,
        n_obs: int | None = None,
        start: Any = None,
        args: tuple[Any, ...] = (),
        devices: Sequence[Any] | None = None,
        key: Any = None,
    ) -> Estimate:
        """`fit_moments` as a pure function. Example: `jax.vmap(model.estimate_moments)(values)`."""
        require_precision()
        return estimate_posed(
            functools.partial(self._for_call(key)._pose_moments, values, cov, std_errors, n_obs),
            Call(start, args, None, None, devices),
        )

    def _for_call(self, key: object) -> Self:
        """The model with the `key` of one call, if that has one."""
        if key is None:
            return self
        if self._drawing.is_given and not any(isinstance(x, Bootstrap) for x in self._covariances):
            raise NotApplicableError(
                "This model has fixed arrays of shocks, so key would change nothing. Leave it out, "
                "or give shocks as a shape or as a function of a key."
            )
        return self._changed(key=raw_key(key))

    def _with_key(self, key: Array) -> Self:
        require_renewable(self._drawing.is_given)
        return self._changed(key=key)

    def _as_source(self) -> tuple[Callable[..., Any], list[str]]:
        """`_new_data`, and any warnings on the data sets that it gives."""
        return self._new_data, shock_faults.balance_notes(self._shocks, shock_faults.IN_DATA)

    def _new_data(self, values: Array, key: Array, args: tuple[Any, ...]) -> Any:
        """One data set, simulated from `key` at the flat `values`."""
        require_renewable(self._drawing.is_given)
        stream = Stream.of(self._shocks, key, "data")
        return self._binder(Call(args=args)).simulated(self._simulate, stream, values)

    @property
    def _shocks(self) -> Shocks:
        drawing = self._drawing
        return self._traced("shocks", lambda: Shocks.of(drawing.source, drawing.antithetic))

    @property
    def _draws(self) -> Stream:
        return Stream.of(self._shocks, self._key, "draws")

    def _bound(self, binder: Binder) -> tuple[Binder, Shocks, Simulator]:
        stream = self._draws
        return binder, stream.shocks, binder.simulator(self._simulate, self._statistics, stream)

    def _with_statistics(
        self, statistics: Any, call: Call, auxiliary: Arguments | None
    ) -> tuple[Binder, Simulator]:
        """Bound anew. Without `statistics`, it has its own."""
        model = self._changed(statistics=statistics or self._statistics, traces=None)
        (binder := model._binder(call)).give_to_statistics(auxiliary)
        return binder, model._bound(binder)[2]

    def _auxiliary_of(self, data: object, binder: Binder, call: Call) -> Auxiliary | None:
        """Estimate it from the data, and hand it to the binder for the statistics."""
        if self._auxiliary is None:
            return None
        may_take_frame = is_frame(data) and not isinstance(self._statistics, Averages)
        takes_frame = may_take_frame and binder.simulates_frames(self._simulate, self._draws)
        found = auxiliary_of(self._auxiliary, data, binder, call, takes_frame)
        binder.give_to_statistics(found.value)
        return found

    def _pose(self, data: object, call: Call) -> Posed:
        auxiliary = self._auxiliary_of(data, binder := self._binder(call), call)
        binder, shocks, simulator = self._bound(binder)
        covariances, settings = self._covariances, self._settings
        if not settings.keeps_old_steps:
            covariances = tuple(
                each._for_moment_count(len(simulator.names)) for each in covariances
            )
            own, *others = (without_labels(each) for each in covariances)
            settings = dataclasses.replace(
                settings, covariance=own, se_covariance=next(iter(others), None)
            )
        reading = read_data(
            data,
            self._statistics,
            simulator,
            binder,
            covariances,
            call,
            self._length_ratio,
            self._key,
            functools.partial(on_the_datas_rows, self._simulate, simulator, shocks, binder),
            auxiliary,
        )
        bound = binder, shocks, reading.simulator or simulator
        return self._changed(settings=settings)._pose_reading(reading, data, call, *bound)

    def _pose_moments(
        self, values: object, cov: object, errors: object, n_obs: int | None, call: Call
    ) -> Posed:
        if self._auxiliary is not None:
            raise NotApplicableError(
                "This model takes an auxiliary estimate from the data, and fit_moments has no "
                "data. Call fit, or write the estimate's values into the statistics and drop "
                "auxiliary."
            )
        values, cov, are_apart = values_and_cov(values, cov, errors)
        settings, is_given = self._settings, cov is not None or errors is not None
        if settings.se_covariance is not None or not (is_given or settings.simulates_omega):
            raise InputError(
                "This model estimates the covariance of the statistics (Omega) from the data, and "
                'fit_moments has no data. Pass cov, use covariance="simulated" without '
                "se_covariance, or call fit."
            )
        *_, simulator = bound = self._bound(self._binder(call))
        targets = Targets.among(simulator.names, self._targets)
        observed = GivenMoments.of(
            values, cov, errors, simulator.names, targets.names, call.is_strict
        )
        if is_given:
            settings = dataclasses.replace(settings, covariance=Given())
        model = self._changed(settings=settings if errors is None else with_errors_alone(settings))
        reading = read_moments(observed, simulator, n_obs, self._length_ratio, are_apart)
        is_unfit = None if call.is_strict else observed.is_unfit(targets.kept)
        return model._pose_reading(reading._replace(is_unfit=is_unfit), (values, cov), call, *bound)

    def _pose_reading(
        self,
        reading: Reading,
        data: Any,
        call: Call,
        binder: Binder,
        shocks: Shocks,
        simulator: Simulator,
    ) -> Posed:
        index = None if isinstance(reading.observed, GivenMoments) else row_index(data)
        targets = Targets.among(simulator.names, self._targets)
        settings, drawing = self._settings, self._drawing
        shared_shocks.announce(shocks.given if drawing.is_given else self._key)
        faults = functools.partial(
            shock_faults.notes_on, shocks, simulator, drawing.count, settings.simulates_omega
        )
        for each in self._traced("faults of the shocks", faults):
            note(each)
        plan = drawing.plan(
            shocks,
            simulator,
            self._space,
            reading,
            settings.simulates_omega,
            call.weights is not None,
        )
        problem = SimulatedProblem(
            **self._common(targets.names, call, binder.evaluator, data),
            kept=targets.kept,
            like_data=reading.like_data,
            observed=reading.observed,
            key=self._key,
            simulator=simulator,
            shocks=shocks,
            plan=plan,
            k_test_obstacle="SMM",
        )
        if traits_of(settings.covariance).is_simulated:
            problem = problem.replace(against_redundancy=_AGAINST_SINGULARITY)
        covariance, terms = str(settings.covariance), reading.terms
        if traits_of(settings.covariance).is_simulated:
            covariance = f"simulated from {plan.covariance_draws:,} samples"
            terms = (plan.covariance_draws, "covariance draws")
        return pose(
            problem,
            call,
            model="SMM",
            traces=[*simulator.traces, *filter(None, [shocks.make])] * bool(simulator.traces),
            covariance=covariance,
            terms=terms,
            is_unfit=reading.is_unfit,
            n_obs=reading.n_obs,
            n_dropped=reading.n_dropped,
            details=((DRAWS, drawing.describe(plan)),),
            notes=reading.notes,
            untargeted=targets.others,
        )._replace(extras=SimulatedExtras(self._with_statistics, binder.arguments, index))
