"""What every model shares: its options, and the two ways to run it."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import jax
import jax.numpy as jnp

from jgmm.core.outcome import failed
from jgmm.core.settings import Settings
from jgmm.core.steps import origin
from jgmm.covariance.covariance import Covariance, groupings_of
from jgmm.errors import InputError, UsageError, check_choice, require_callable, suggests_options
from jgmm.evaluators.binding import Binder, PlainBinder, trace_once
from jgmm.evaluators.computed_args import ComputedArgs, Posing, form_of
from jgmm.evaluators.evaluator import Evaluator
from jgmm.evaluators.of_options import Penalty, weight_function
from jgmm.evaluators.of_tables import OfTable
from jgmm.execution.debugging import own_settings
from jgmm.execution.driver import hosting
from jgmm.execution.journal import recording
from jgmm.execution.machine import checked_devices, on_only
from jgmm.execution.precision import real, require_precision
from jgmm.execution.programs.rejection import Rejected
from jgmm.execution.pytrees import is_traced
from jgmm.execution.sharing import executors
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.recipes import noting_recipes
from jgmm.fitting.intake import following_gaps, with_notes
from jgmm.fitting.posed import Call, Posed
from jgmm.fitting.repeatability import require_workers_agree
from jgmm.fitting.second_looks import fit_and_explain, settled, status_after
from jgmm.inputs.arguments import Arguments, matched_to
from jgmm.inputs.data.rows import MISSING
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.matrices import labels_of, order_by_labels, require_size, root_of, square_matrix
from jgmm.inputs.space import ParameterSpace
from jgmm.models.previewing import sampler_of
from jgmm.models.remaking import Construction, remembering
from jgmm.previews.preview import Preview, preview_of
from jgmm.problems import program
from jgmm.results.estimate import Estimate, HostedEstimate
from jgmm.results.record import FitRecord
from jgmm.results.result import Result
from jgmm.storage.archive import PathLike
from jgmm.storage.fit_checkpoint import needs_old_steps


class _Traces(dict[Any, Any]):
    """Pickled empty, since the recipe of a trace may lead back to the model that holds it."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Traces, ()


class Model:
    """Subclasses turn data into a problem in `_pose`."""

    _settings: Settings
    _space: ParameterSpace
    _root: Any
    _weight_labels: tuple[str, ...]
    _weight: Any = None  # "diagonal" or a function of the data, if the first weight is no matrix
    _weighting: Callable[[Any], Any] | None = None  # the user's function from S to W
    _penalty: Callable[[Any], Any] | None = None
    _covariances: tuple[Covariance, ...] = ()  # of the weights and the errors, with their labels
    _reject: tuple[type[BaseException], ...] = ()
    _solve_model: Callable[..., Any] | None = None
    _jit: bool = True
    _has_fixed_names: bool = True  # or else the data's values can add or remove a parameter
    _traces: dict[Any, Any] | None = None
    _construction: Construction

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = remembering(cls.__init__)  # type: ignore[method-assign]

    def replace(self, **options: Any) -> Self:
        """A copy of the model with these options changed. The model itself stays as it is.

        Any argument of its constructor can be named, and the new value takes the place of the whole
        old one. Example: `model.replace(weighting="diagonal", fixed={"beta": 0.99}).fit(data)`.
        """
        return cast(Self, self._construction.again(options))

    def _configure(self, settings: Settings, initial_weight: object, **parts: Any) -> None:
        if parts.get("solve_model") is not None:
            require_callable(parts["solve_model"], "solve_model")
        root, reject = None, parts.get("reject", ())
        parts["reject"] = reject = tuple(reject) if isinstance(reject, list | tuple) else (reject,)
        if not all(isinstance(each, type) and issubclass(each, Exception) for each in reject):
            raise UsageError("reject must list exception classes, as in (np.linalg.LinAlgError,).")
        if isinstance(initial_weight, str):
            check_choice("initial_weight", initial_weight, ("diagonal",))
        if isinstance(initial_weight, str) or callable(initial_weight):
            parts["weight"] = initial_weight
        elif initial_weight is not None:
            root = root_of(square_matrix(initial_weight, "initial_weight"), "initial_weight")
        parts |= {"settings": settings, "root": root, "weight_labels": labels_of(initial_weight)}
        for name, value in parts.items():
            object.__setattr__(self, f"_{name}", value)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model cannot be changed. Make a new one with model.replace(...).")

    def __repr__(self) -> str:
        settings = self._settings
        return f"<{type(self).__name__}: {settings.method.name}, covariance {settings.covariance}>"

    @suggests_options
    def preview(
        self,
        truth: Any,
        dgp: Callable[..., Any] | None = None,
        *,
        args: tuple[Any, ...] | Callable[[Any], Any] = (),
        key: Any = 0,
        samples: int | None = None,
    ) -> Preview:
        """What this model would achieve at `truth`, by large-sample theory, with no data or fit.

        `dgp(key)` or `dgp(key, truth)` returns one data set, which SMM can simulate by itself. G
        and S are means over many `samples`. It is pure, so it works under `jax.jit`, `vmap` and
        `grad`. Example: `model.preview({"rho": 0.9}, dgp).std_errors`.
        """
        require_precision()
        return preview_of(sampler_of(self, truth, dgp, args, key, samples))

    def _changed(self, **parts: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update({f"_{name}": value for name, value in parts.items()})
        return changed

    def _frozen(self) -> Self:
        """A copy that traces its functions once, and that later edits cannot reach."""
        return self._changed(
            traces=_Traces(), covariances=tuple(map(_with_own_labels, self._covariances))
        )

    def _with_old_steps(self) -> Self:
        """Take the solver steps of an earlier release, so that its checkpoint can be resumed."""
        return self._changed(settings=dataclasses.replace(self._settings, keeps_old_steps=True))

    @property
    def _groupings(self) -> list[tuple[Any, ...]]:
        """The columns or labels of each covariance."""
        return [groupings_of(each) for each in self._covariances]

    @property
    def _label_columns(self) -> set[str]:
        return {x for some in self._groupings for x in some if isinstance(x, str)}

    def _traced(self, part: str, trace: Callable[[], Any]) -> Any:
        return trace_once(self._traces, part, trace)

    def _for_data_like(self, first: Callable[[], Any]) -> Self:
        """Return the model for a study, with whatever it takes from the `first` data set."""
        return self

    @property
    def _assumed(self) -> tuple[Any, ...]:
        """What the model took from that data set and another could break, as a dropped column."""
        return ()

    def _reads_labels(self, data: object, table: DataTable) -> bool:
        """Whether the fit depends on more of these data than their bare arrays."""
        is_disordered = table.disorder() is not None
        return is_disordered or bool(table.time_order_notes(self._settings.is_serial))

    def _receive(self, data: Any, call: Call) -> Posed:
        """Pose the problem from what the user handed in."""
        if not callable(call.args):
            return self._pose_given(data, call)
        computed = ComputedArgs.of(call.args, data, self._jit)
        posed = self._pose(data, call._replace(args=computed().unpack()))
        if not self._jit:
            own, bare = copy.deepcopy(data), call._replace(pool=executors.Pool())
            posing = Posing(lambda args: self._pose(own, bare._replace(args=args)).problem)
            computed = dataclasses.replace(computed, posing=posing)
        return posed._replace(problem=posed.problem.replace(computed_args=computed))

    def _pose_given(self, data: Any, call: Call) -> Posed:
        """The same, where `args` are the user's own tuple."""
        return self._pose(data, call)

    def _pose(self, data: Any, call: Call) -> Posed:
        raise NotImplementedError

    def _binder(self, call: Call) -> Binder:
        parts = Arguments.of(call.args).after(call.first), self._solve_model
        if self._jit:
            # Computed args may have other shapes in each of a study's data sets.
            traces = (
                self._traces
                if self._traces is None
                else self._traces.setdefault(form_of(parts[0]), {})
            )
            return Binder(self._space, *parts, traces, self._reject)
        space = self._space.starting_at(call.start, call.is_strict)
        return PlainBinder(space, *parts, call.pool, space.full(origin(space)), self._reject)

    def _fit(
        self,
        pose: Callable[[Any, Call], Posed],
        call: Call,
        progress: bool | None,
        checkpoint: PathLike | None,
        workers: object,
    ) -> Result:
        if workers is not None and self._jit:
            raise UsageError(
                "workers is only for models with jit=False. A model that JAX compiles already uses "
                "every core, so leave workers out."
            )
        if call.devices is not None and not self._jit:
            raise UsageError(
                "devices is only for models that JAX compiles. With jit=False, use workers."
            )

        def checked() -> Posed:
            model = self._with_old_steps() if needs_old_steps(checkpoint) else self
            own = functools.partial(pose, model)
            posed = with_notes(functools.partial(following_gaps, own), call._replace(pool=pool))
            if pool.is_apart:
                require_workers_agree(posed.problem, pool)
            return posed

        with executors.pool_of(workers) as pool, on_only(call.devices), own_settings():
            return fit_and_explain(checked, progress, checkpoint)

    def _common(
        self, names: tuple[str, ...], call: Call, evaluator: Evaluator, data: Any
    ) -> dict[str, Any]:
        """The fields that every problem has. `data` may be an `OfTable` that gives the weight."""
        root = self._root
        labels = self._weight_labels
        space = self._space.starting_at(call.start, call.is_strict)
        if callable(self._weight):
            with explained("The initial_weight function", "It receives the data."):
                given = data(real()(0)) if isinstance(data, OfTable) else self._weight(data)
            root = root_of(square_matrix(given, "initial_weight"), "initial_weight")
            labels = labels_of(given)
        if root is not None:
            require_size(root, len(names), "initial_weight")
            order = order_by_labels(labels, names, "initial_weight")
            root = (root if order is None else root[:, order]).astype(real())
        settings, count = self._settings, self._space.count
        solver = self._traced(
            type(settings.solver).__name__, functools.partial(settings.solver._frozen, count)
        )
        if solver is not settings.solver:
            settings = dataclasses.replace(settings, solver=solver)
        return {
            "space": space,
            "scaled_at": space.full(origin(space)) if self._weight == "diagonal" else None,
            "weigher": data if isinstance(data, OfTable) else None,
            "settings": settings,
            "names": names,
            "evaluator": evaluator,
            "root": root,
            "devices": checked_devices(call.devices),
            "weight_function": self._bound_weighting(len(names)),
            "penalty": self._bound_penalty(space),
        }

    def _bound_weighting(self, count: int) -> object:
        if self._weighting is None:
            return None
        bind = functools.partial(weight_function, self._weighting, count, self._jit)
        return self._traced(f"the weighting of {count} moments", bind)

    def _bound_penalty(self, space: ParameterSpace) -> Penalty | None:
        if self._penalty is None:
            return None
        if not self._jit:
            return Penalty.plain(self._penalty, space.layout, space.full(origin(space)))
        bind = functools.partial(Penalty.traced, self._penalty, space.layout)
        return self._traced(f"the penalty on {space.layout.names}", bind)


def _with_own_labels(covariance: Covariance) -> Covariance:
    return copy.deepcopy(covariance) if groupings_of(covariance) else covariance


class DataModel(Model):
    def _pose_given(self, data: Any, call: Call) -> Posed:
        return self._pose(data, call._replace(args=matched_to(data, call.args)))

    @suggests_options
    def fit(
        self,
        data: Any,
        *,
        start: Any = None,
        args: tuple[Any, ...] | Callable[[Any], Any] = (),
        weights: Any = None,
        missing: str = "raise",
        devices: Sequence[Any] | None = None,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        workers: object = None,
    ) -> Result:
        """Check the input, estimate, and explain any failure.

        `data` is a DataFrame, a dict of columns or any pytree with rows first. `args` go on to your
        function: they are a tuple, or a function of the data that returns one.
        `weights` are sampling weights or their column's name. `missing="drop"` leaves
        out incomplete rows, and "pairwise" averages each moment over the rows that have it.
        `devices` shares the rows or the draws among them. A long fit shows its
        `progress` in a terminal or a notebook, and resumes from the folder `checkpoint`. With
        `jit=False`, `workers` is a number of processes, an executor or a Dask `Client`.
        Example: `model.fit(data, start={"gamma": 2.0}, missing="drop")`.
        """
        require_precision()
        check_choice("missing", missing, MISSING)
        call = Call(start, args, weights, missing, devices)
        return self._fit(
            lambda model, call: model._receive(data, call), call, progress, checkpoint, workers
        )

    @suggests_options
    def estimate(
        self,
        data: Any,
        *,
        start: Any = None,
        args: tuple[Any, ...] | Callable[[Any], Any] = (),
        weights: Any = None,
        devices: Sequence[Any] | None = None,
    ) -> Estimate:
        """The same fit as a pure function for `jax.jit`, `jax.vmap` and `jax.grad`.

        It never raises on values, so look at `status`. Under a trace it cannot try again as `fit`
        does, and reports such a fit as failed.
        Example: `jax.vmap(model.estimate)(stacked_data).params`.
        """
        require_precision()
        return estimate_posed(
            functools.partial(self._receive, data), Call(start, args, weights, None, devices)
        )


def estimate_posed(pose: Callable[[Call], Posed], call: Call) -> Estimate:
    with on_only(call.devices), own_settings():
        with noting_recipes() as recipes:
            posed = pose(call)
        record, kind = _estimated(posed)
    return kind(record._replace(extras=posed.extras, recipes=recipes))


def _estimated(posed: Posed) -> tuple[FitRecord, type[Estimate]]:
    """Where the values are at hand, a doubtful fit takes the route of `fit`."""
    problem, outcome = posed.problem, None
    with contextlib.suppress(Rejected):  # the host's solver can step back from such a point
        if problem.is_traceable:
            outcome, is_doubtful = program.estimate(problem)
            if is_traced((problem, outcome)) or not is_doubtful or problem.fault:
                record = FitRecord(posed.description, outcome, problem, is_doubtful=is_doubtful)
                return record, Estimate
    try:
        with recording(None):
            posed, outcome = settled(posed)
    except UsageError:
        raise
    except InputError as error:
        with hosting():
            outcome = failed(outcome or program.fit(problem), status_after(error))
    if not problem.is_traceable:
        return FitRecord(posed.description, outcome, posed.problem), HostedEstimate
    return FitRecord(posed.description, jax.tree.map(jnp.asarray, outcome), posed.problem), Estimate
