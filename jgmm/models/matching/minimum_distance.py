"""Match moments that the model gives in closed form."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from jgmm.covariance.covariance import Given
from jgmm.errors import (
    InputError,
    NotApplicableError,
    UsageError,
    require_callable,
    suggests_options,
)
from jgmm.evaluators.matching.given import GivenMoments
from jgmm.execution.precision import require_precision
from jgmm.fitting.posed import Call, Posed, pose
from jgmm.inference.description import NONE_GIVEN
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.space import ParameterSpace
from jgmm.inputs.structure import Named, named_vector
from jgmm.models.matching.moments import values_and_cov
from jgmm.models.matching.options import (
    TargetChoice,
    Targets,
    checked_targets,
    matching_settings,
    with_errors_alone,
)
from jgmm.models.model import Model, estimate_posed
from jgmm.models.options import Options, of_functions, of_settings, of_space, spelled_out
from jgmm.problems.distance import DistanceProblem
from jgmm.results.estimate import Estimate
from jgmm.results.result import Result


@suggests_options
class MinimumDistance(Model):
    """Minimise g'Wg with g = values - `model_moments(params, *args)`.

    In a study, each data set is the pair (values, cov).
    Example: `jgmm.MinimumDistance(f, {"a": 1.0}).fit_moments(values, cov)`.
    """

    _model_moments: Callable[..., Any]
    _targets: TargetChoice = None

    @spelled_out
    def __init__(
        self,
        model_moments: Callable[..., Any],
        start: Any,
        *,
        solve_model: Callable[..., Any] | None = None,
        jit: bool = True,
        reject: Any = (),
        targets: TargetChoice = None,
        **options: Unpack[Options],
    ) -> None:
        require_callable(model_moments, "model_moments")
        if options["se"] == "windmeijer":
            raise NotApplicableError(
                'se="windmeijer" corrects for an estimated weighting matrix, so it does not apply '
                'to a given covariance. Use se="sandwich".'
            )
        settings = matching_settings(
            "MinimumDistance",
            covariance=Given(),
            se_covariance=None,
            jit=jit,
            **of_settings(options),
        )
        space = ParameterSpace.of(start, *of_space(options))
        self._configure(
            settings,
            options["initial_weight"],
            model_moments=model_moments,
            space=space,
            solve_model=solve_model,
            reject=reject,
            targets=checked_targets(targets),
            jit=jit,
            **of_functions(options),
        )

    def __getattr__(self, name: str) -> Any:
        hint = f" It takes no data: call {name}_moments(values, cov)." * (
            name in ("fit", "estimate")
        )
        raise AttributeError(f"MinimumDistance has no attribute {name!r}.{hint}")

    @suggests_options
    def fit_moments(
        self,
        values: Any,
        cov: Any = None,
        *,
        std_errors: Any = None,
        start: Any = None,
        args: tuple[Any, ...] = (),
        progress: bool | None = None,
        checkpoint: Any = None,
        workers: Any = None,
    ) -> Result:
        """Fit to `values`, an array or a dict by name, whose sampling covariance is `cov`.

        `cov` is in the order of `values`, or a DataFrame labelled by name. Without it there is no
        optimal weight and no standard error. If only `std_errors` are known, the weight is diagonal
        and the errors are the worst case. `values` may also be what `moments_of` returns, or a list
        of those. The other options are those of `GMM.fit`.
        Example: `model.fit_moments([0.3, 1.2], np.diag([0.01, 0.04]))`.
        """
        require_precision()
        call = Call(start, args, missing="raise")
        return self._fit(
            lambda model, call: model._pose_moments(values, cov, std_errors, call),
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
        start: Any = None,
        args: tuple[Any, ...] = (),
    ) -> Estimate:
        """`fit_moments` as a pure function. Example: `jax.vmap(model.estimate_moments)(v, c)`."""
        require_precision()
        return estimate_posed(
            functools.partial(self._pose_moments, values, cov, std_errors), Call(start, args)
        )

    def _reads_labels(self, data: Any, table: DataTable) -> bool:
        return any(hasattr(each, "loc") or isinstance(each, Mapping) for each in data)

    def _pose(self, data: object, call: Call) -> Posed:
        if not isinstance(data, tuple) or len(data) != 2 or call.weights is not None:
            raise UsageError(
                "MinimumDistance takes the pair (values, cov) as data, and no weights."
            )
        return self._pose_moments(data[0], data[1], None, call)

    def _pose_moments(self, values: object, cov: object, errors: object, call: Call) -> Posed:
        values, cov, _ = values_and_cov(values, cov, errors)
        binder = self._binder(call)
        function = binder.of_parameters(
            functools.partial(_named_moments, self._model_moments),
            "The model_moments function",
            "It receives the parameters, and returns the moments.",
        )
        targets = Targets.among(function.names, self._targets)
        observed = GivenMoments.of(
            values, cov, errors, function.names, targets.names, call.is_strict
        )
        model = (
            self if errors is None else self._changed(settings=with_errors_alone(self._settings))
        )
        problem = DistanceProblem(
            **model._common(targets.names, call, binder.evaluator, (values, cov)),
            kept=targets.kept,
            observed=observed,
            function=function,
            has_covariance=observed.cov is not None,
        )
        is_weighted = not self._settings.is_one_step and not problem.is_just_identified
        if is_weighted and not problem.has_covariance:
            raise InputError(
                "The optimal weighting matrix needs the covariance of the values. Pass cov, or use "
                'method="one-step".'
            )
        return pose(
            problem,
            call,
            model="Minimum distance",
            traces=function.traces,
            untargeted=targets.others,
            covariance=str(problem.settings.covariance) if problem.has_covariance else NONE_GIVEN,
            is_unfit=None if call.is_strict else observed.is_unfit(targets.kept),
        )


def _named_moments(model_moments: Callable[..., Any], *inputs: object) -> Named:
    return named_vector(model_moments(*inputs), "moment")
