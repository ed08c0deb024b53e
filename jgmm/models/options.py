"""The options that models share. Editors read their types here, and `help()` their defaults."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar, cast, get_args

from jgmm.core.weightings.shrinkage import Shrunk
from jgmm.covariance.robust import Robust
from jgmm.errors import require_callable
from jgmm.solvers.gauss_newton import UNNAMED
from jgmm.solvers.solver import Solver

F = TypeVar("F", bound=Callable[..., None])


class Options(TypedDict, total=False):
    method: str
    initial_weight: Any
    weighting: str | Shrunk | Callable[[Any], Any]
    se: str
    bounds: Mapping[Any, Any] | None
    fixed: Mapping[Any, Any] | None
    solver: Solver
    starts: int
    constraints: Sequence[Any] | None
    fixed_cov: Any
    penalty: Callable[[Any], Any] | None


class RowOptions(Options, total=False):
    covariance: Any
    se_covariance: Any
    small_sample: bool


_OF_SPACE = ("bounds", "fixed", "constraints", "fixed_cov")
_DEFAULTS: dict[str, Any] = {
    "method": "two-step",
    "initial_weight": None,
    "weighting": "optimal",
    "se": "sandwich",
    "bounds": None,
    "fixed": None,
    "solver": UNNAMED,
    "starts": 1,
    "constraints": None,
    "fixed_cov": None,
    "penalty": None,
    "covariance": Robust(),
    "se_covariance": None,
    "small_sample": False,
}


def spelled_out(constructor: F) -> F:
    """Show the `**options: Unpack[...]` of a signature one by one, and fill in their defaults."""
    signature = inspect.signature(constructor)
    *own, rest = signature.parameters.values()
    shared = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=_DEFAULTS[name], annotation=kind)
        for name, kind in get_args(rest.annotation)[0].__annotations__.items()
    ]

    @functools.wraps(constructor)
    def filled(*args: Any, **given: Any) -> None:
        constructor(*args, **{each.name: each.default for each in shared} | given)

    vars(filled)["__signature__"] = signature.replace(parameters=[*own, *shared])
    return cast(F, filled)


def of_settings(options: Options) -> dict[str, Any]:
    """The options that go to `Settings` as they are."""
    elsewhere = ("initial_weight", "penalty", "covariance", "se_covariance", *_OF_SPACE)
    return {name: value for name, value in options.items() if name not in elsewhere}


def of_functions(options: Options) -> dict[str, Any]:
    """The options that are functions of the user's, which a model binds anew for each fit."""
    if (penalty := options.get("penalty")) is not None:
        require_callable(penalty, "penalty")
    weighting = options["weighting"]
    return {"penalty": penalty, "weighting": weighting if callable(weighting) else None}


def of_space(options: Mapping[str, Any]) -> Any:
    """The options that follow the start in `ParameterSpace.of`."""
    return tuple(options[name] for name in _OF_SPACE)
