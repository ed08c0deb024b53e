"""Call the user's plain Python (`jit=False`) with floats and NumPy arrays of its own."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np

from jgmm.errors import InputError, UsageError
from jgmm.evaluators.evaluator import Evaluator, Function
from jgmm.evaluators.solutions import Solutions
from jgmm.execution.cache import Memo
from jgmm.execution.derivatives import Point
from jgmm.execution.precision import epsilon, real
from jgmm.execution.pytrees import is_key, pytree, static
from jgmm.execution.sharing.executors import Pool, Shipment
from jgmm.execution.state import is_tracing
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import Named, array_in, flatten, in_order, with_array
from jgmm.numerics.arrays import EitherArray

T = TypeVar("T")
Rejected = tuple[type[BaseException], ...]  # the exceptions that mark a point as infeasible
# Each call gives new copies: of the parameters, and of the arguments that follow the data.
GetParams = Callable[[], object]
GetArgs = Callable[[], tuple[object, ...]]
Work = Callable[..., Any]  # takes those two functions, and then whatever a call adds
# Two runs agree within these shares of each number, and of the largest. Both are judgements.
_RELATIVE_POWER, _ABSOLUTE_POWER = 0.4, 0.6


def require_untraced() -> None:
    if is_tracing():
        raise UsageError(
            "A model with jit=False cannot run under jit, vmap or grad. Call it outside them, and "
            "use jgmm.fit_many for many data sets."
        )


def own(array: EitherArray) -> Any:
    """A copy that the user's code may overwrite; a Python number if it is a single one."""
    if is_key(array):
        return array
    return np.array(array) if np.ndim(array) else np.asarray(array).item()


def is_repeated(first: EitherArray, second: EitherArray) -> bool:
    """Whether two runs agree, up to the rounding that threads or a warm start may bring."""
    if np.shape(first) != np.shape(second):
        return False
    size = np.nan_to_num(np.abs(first), posinf=0).max(initial=0)
    return np.allclose(
        first, second, epsilon(_RELATIVE_POWER), epsilon(_ABSOLUTE_POWER) * size, equal_nan=True
    )


def copied(tree: object, mapping: Function = dict) -> Any:
    """A copy of a pytree that the user's code may overwrite."""
    leaves, structure = flatten(tree)
    return structure.build((x if isinstance(x, str) else own(x) for x in leaves), mapping)


def detached(output: Any) -> Any:
    """A `Named` or an array that the user's next call cannot change."""
    return with_array(output, np.array(array_in(output)))


@contextlib.contextmanager
def _naming(layout: Layout, values: np.ndarray) -> Iterator[None]:
    """Add the parameter values to any exception from the user's code, and let it go on."""
    try:
        yield
    except Exception as error:
        pairs = map("{} = {!r}".format, layout.names, values.tolist())
        error.add_note(
            f"jgmm called your function at the parameters {', '.join(pairs)}. If the model has no "
            "solution there, exclude such values with bounds, return NaN, or give the model "
            f"reject=({type(error).__name__},)."
        )
        raise


@dataclasses.dataclass(frozen=True)
class _Job:
    """One call of the user's code at a point. It can be pickled, and so sent to a worker."""

    solve_model: Function | None
    layout: Layout
    args: tuple[Any, ...]
    first: Layout | None  # of a first stage, whose values follow the model's own
    reject: Rejected

    def __call__(
        self, work: Work, values: np.ndarray, known: tuple[object, ...] | None, *extra: object
    ) -> tuple[Any, Any]:
        """Solve the model unless `known`, do the work, and return any new solution and result."""

        def params() -> object:
            return self.layout.params(values, own)

        def args() -> tuple[Any, ...]:
            if self.first is None:
                return copied(self.args)
            return self.first.params(values[len(self.layout.names) :], own), *copied(self.args[1:])

        with _naming(self.layout, values):
            try:
                solution = known
                if solution is None:
                    solve = self.solve_model
                    solution = () if solve is None else (solve(params(), *args()),)
                found = work(params, lambda: (*solution, *args()), *extra)
            except self.reject as error:
                return None, _Rejection(repr(error))
        return solution if known is None else None, found


class _Rejection(str):
    """What a job returns in place of a result at a rejected point: the exception's repr."""


class RejectedError(InputError):
    """A point at which the user's code has raised one of the exceptions in `reject`."""


def _unless_rejected(found: T) -> T:
    if isinstance(found, _Rejection):
        raise RejectedError(
            f"At the starting values the model raised an error that is listed in reject: {found}. "
            "Choose other starting values."
        )
    return found


class Calls:
    """Runs plain Python at parameter points, here or on workers, solving the model once at each."""

    def __init__(
        self,
        solve_model: Function | None,
        layout: Layout,
        arguments: Arguments,
        pool: Pool,
        reject: Rejected,
    ) -> None:
        require_untraced()
        self._job = _Job(
            solve_model, layout, copied(arguments.unpack()), arguments.form.first, reject
        )
        self.pool, self._solutions, self._results = pool, Solutions(), Memo()

    def shipment(self, work: Work) -> Shipment:
        """Wrap some work with the model and its arguments, for sending to workers once."""
        return Shipment(functools.partial(self._job, work))

    def run(
        self, shipment: Shipment, values: EitherArray, *extra: object, is_here: bool = False
    ) -> Any:
        return _unless_rejected(self._run(shipment, values, extra, is_here))

    def _run(
        self,
        shipment: Shipment,
        values: EitherArray,
        extra: tuple[object, ...] = (),
        is_here: bool = False,
    ) -> Any:
        require_untraced()
        values = np.asarray(values, real())
        pool = Pool() if is_here else self.pool
        solution, found = pool.run(shipment, values, self._solutions.get(values), *extra)
        if solution is not None:
            self._solutions.keep(values, solution)
        return found

    def recalled(self, shipment: Shipment, values: EitherArray) -> Any:
        """Like `run`, but the result is kept for a later call at the same point."""
        values = np.asarray(values, real())
        known = self._results.get(values)
        if known is None or known[0] is not shipment:
            known = self._results.keep(values, (shipment, self._run(shipment, values)))
        return _unless_rejected(known[1])

    def forget(self) -> None:
        self._solutions, self._results = Solutions(), Memo()


@pytree
class PlainEvaluator(Evaluator):
    """The evaluator of plain Python. With no callbacks, exceptions and Ctrl-C work as usual."""

    calls: Calls = static()

    is_traceable: ClassVar[bool] = False

    def forget(self) -> None:
        self.calls.forget()

    def at_each(
        self, function: Callable[[Any], T], thetas: Sequence[Any], pieces: object
    ) -> list[T]:
        return self.calls.pool.at_each(function, thetas)


def _of_parameters(function: Callable[..., Named], params: GetParams, args: GetArgs) -> Named:
    return function(params(), *args())


@jax.tree_util.register_static
class PlainParameterFunction:
    """A `ParameterFunctionLike` in plain Python. It has no slopes, and is NaN if rejected."""

    traces = ()

    def __init__(self, calls: Calls, function: Callable[..., Named], values: EitherArray) -> None:
        self._calls = calls
        self._shipment = calls.shipment(functools.partial(_of_parameters, function))
        self.names = calls.recalled(self._shipment, values).names

    def at(self, arguments: Arguments, point: Point) -> tuple[Any, None]:
        try:
            found = self._calls.recalled(self._shipment, point.values)
        except RejectedError:
            return np.full(len(self.names), np.nan, real()), None
        return in_order(found, self.names, "The model's moments"), None
