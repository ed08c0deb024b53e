"""What every model shares: its options, and the two ways to run it."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

from jgmm.errors import UsageError, check_choice, require_callable, suggests_options
from jgmm.estimation import program
from jgmm.estimation.settings import Settings
from jgmm.estimation.steps import origin
from jgmm.execution import pool
from jgmm.execution.machine import checked_devices
from jgmm.execution.pool import Pool
from jgmm.execution.precision import real, require_precision
from jgmm.inference.estimate import Estimate
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.matrices import labels_of, order_by_labels, require_size, root_of, square_matrix
from jgmm.inputs.parameters import ParameterSpace
from jgmm.models.fitting import fit_and_explain
from jgmm.models.plain import Plain
from jgmm.models.posed import Posed
from jgmm.models.solving import Solving, stage_solution
from jgmm.results.result import Result
from jgmm.solvers.specs import Optax
from jgmm.solvers.with_optax import identified


class Call(NamedTuple):
    """The arguments of one fit. With `missing` None, no value is checked."""

    start: Any = None
    args: Any = ()
    weights: Any = None
    missing: str | None = None
    devices: Any = None
    pool: Pool = Pool()

    @property
    def is_strict(self) -> bool:
        return self.missing is not None


class Model:
    """Subclasses turn data into a problem in `_pose`."""

    _settings: Settings
    _space: ParameterSpace
    _root: Any
    _weight_labels: tuple[str, ...]
    _groupings: tuple[Any, ...] = ()  # cluster columns or labels, of the weights and of the errors
    _solve_model: Callable[..., Any] | None = None
    _jit: bool = True
    _traces: dict[str, Any] | None = None

    def _configure(self, settings: Settings, initial_weight: Any, **parts: Any) -> None:
        if parts.get("solve_model") is not None:
            require_callable(parts["solve_model"], "solve_model")
        root = None
        if initial_weight is not None:
            root = root_of(square_matrix(initial_weight, "initial_weight"), "initial_weight")
        parts |= {"settings": settings, "root": root, "weight_labels": labels_of(initial_weight)}
        for name, value in parts.items():
            object.__setattr__(self, f"_{name}", value)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A model cannot be changed. Make a new one with the other options.")

    def __repr__(self) -> str:
        settings = self._settings
        return f"<{type(self).__name__}: {settings.method}, covariance {settings.covariance}>"

    def _replace(self, **parts: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update({f"_{name}": value for name, value in parts.items()})
        return changed

    def _frozen(self) -> Self:
        """A copy that traces its functions once, and that later edits cannot reach."""
        return self._replace(traces={}, groupings=copy.deepcopy(self._groupings))

    def _traced(self, part: str, trace: Callable[[], Any]) -> Any:
        if self._traces is None:
            return trace()
        if part not in self._traces:
            self._traces[part] = trace()
        return self._traces[part]

    def _with_key(self, key: Any) -> Self:
        """The model with other random draws, if it has any."""
        return self

    def _for_data_like(self, first: Callable[[], Any]) -> Self:
        """The model for a study, with whatever it takes from the values of the `first` data set."""
        return self

    def _pose(self, data: Any, call: Call) -> Posed:
        raise NotImplementedError

    def _solving(self, arguments: Arguments) -> Solving | None:
        if (solve_model := self._solve_model) is None:
            return None
        trace = functools.partial(stage_solution, solve_model, self._space.layout, arguments)
        return Solving(function=self._traced("solution", trace), arguments=arguments)

    def _plain(self, arguments: Arguments, call: Call) -> Plain:
        return Plain(self._solve_model, self._space.layout, arguments, call.pool)

    def _start_values(self, call: Call) -> Any:
        """Those of all parameters at the solver's first point."""
        space = self._space.starting_at(call.start, call.is_strict)
        return space.full(origin(space))

    def _fit(
        self,
        pose: Callable[[Call], Posed],
        call: Call,
        progress: bool | None,
        checkpoint: Any,
        workers: Any,
    ) -> Result:
        if workers is not None and self._jit:
            raise UsageError(
                "workers serves models with jit=False. A traced model uses every core by itself, "
                "so leave it out."
            )
        if call.devices is not None and not self._jit:
            raise UsageError("devices serves traced models. With jit=False, use workers.")
        with pool.opened(workers) as opened:
            return fit_and_explain(lambda: pose(call._replace(pool=opened)), progress, checkpoint)

    def _common(self, names: tuple[str, ...], call: Call) -> dict[str, Any]:
        """The fields that every problem has."""
        if (root := self._root) is not None:
            require_size(root, len(names), "initial_weight")
            order = order_by_labels(self._weight_labels, names, "initial_weight")
            root = (root if order is None else root[:, order]).astype(real())
        settings, count = self._settings, self._space.count
        if isinstance(solver := settings.solver, Optax):
            solver = self._traced("optimizer", functools.partial(identified, solver, count))
            settings = dataclasses.replace(settings, solver=solver)
        return {
            "space": self._space.starting_at(call.start, call.is_strict),
            "settings": settings,
            "names": names,
            "root": root,
            "devices": checked_devices(call.devices),
        }


class DataModel(Model):
    @suggests_options
    def fit(
        self,
        data: Any,
        *,
        start: Any = None,
        args: tuple[Any, ...] = (),
        weights: Any = None,
        missing: str = "raise",
        devices: Sequence[Any] | None = None,
        progress: bool | None = None,
        checkpoint: Any = None,
        workers: Any = None,
    ) -> Result:
        """Check the input, estimate, and explain any failure.

        `data` is a DataFrame, a dict of columns or any pytree with rows first. `args` go on to your
        function, and `weights` are sampling weights or their column's name. `missing="drop"` leaves
        out incomplete rows. `devices` shares the rows or the draws among them. A long fit shows its
        `progress` in a terminal or a notebook, and resumes from the folder `checkpoint`. With
        `jit=False`, `workers` is a number of processes or a `concurrent.futures` executor.
        Example: `model.fit(data, start={"gamma": 2.0}, missing="drop")`.
        """
        require_precision()
        check_choice("missing", missing, ("raise", "drop"))
        call = Call(start, args, weights, missing, devices)
        return self._fit(functools.partial(self._pose, data), call, progress, checkpoint, workers)

    @suggests_options
    def estimate(
        self,
        data: Any,
        *,
        start: Any = None,
        args: tuple[Any, ...] = (),
        weights: Any = None,
        devices: Sequence[Any] | None = None,
    ) -> Estimate:
        """The same fit as a pure function for `jax.jit`, `jax.vmap` and `jax.grad`.

        It never raises on values, so look at `status`.
        Example: `jax.vmap(model.estimate)(stacked_data).params`.
        """
        require_precision()
        return estimate_posed(self._pose(data, Call(start, args, weights, None, devices)))


def estimate_posed(posed: Posed) -> Estimate:
    return Estimate(posed.description, program.estimate(posed.problem), posed.problem)
