"""A study's design: its cells, and the user's functions of their keywords."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax

from jgmm.errors import InputError, TooLargeError, UsageError, quoted
from jgmm.inputs.arguments import required

_FORM = (
    'design must be a dict of lists, such as {"n": [100, 500]}, or a list of cells, such as '
    '[{"n": 100}, {"n": 500}].'
)
MOST_POINTS = 10**6  # of a design and a grid together, each of which becomes a study of its own


def require_few_points(what: str, *lengths: int) -> None:
    if math.prod(lengths) > MOST_POINTS:
        raise TooLargeError(
            f"The {what} has at least {math.prod(lengths):,} combinations of values, over the "
            f"limit of {MOST_POINTS:,}. Use fewer values, or draw them at random in dgp."
        )


def cells_of(design: object) -> list[dict[str, Any]]:
    if design is None:
        return [{}]
    if isinstance(design, Mapping) and design:
        if not all(isinstance(x, Iterable) and not isinstance(x, str) for x in design.values()):
            raise UsageError(_FORM)
        axes = [list(itertools.islice(each, MOST_POINTS + 1)) for each in design.values()]
        require_few_points("design", *map(len, axes))
        design = [dict(zip(design, x, strict=True)) for x in itertools.product(*axes)]
    if not isinstance(design, Sequence) or not all(isinstance(x, Mapping) and x for x in design):
        raise UsageError(_FORM)
    if not design:
        raise InputError("design has no cell. Give each of its names one or more values.")
    if any(set(each) != set(design[0]) for each in design) or not all(
        isinstance(x, str) for x in design[0]
    ):
        raise InputError(
            f"Every cell of design needs the same names, as text: {quoted(design[0])}."
        )
    cells = [{name: _value(name, each[name]) for name in design[0]} for each in design]
    if len({tuple(each.values()) for each in cells}) < len(cells):
        raise InputError("design has the same cell twice. Give each once.")
    return cells


def _value(name: str, value: Any) -> object:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, list | tuple):
        return tuple(_value(name, each) for each in value)
    if not isinstance(value, str | int | float | None) or value != value:
        raise UsageError(
            f"design gives {name!r} the value {value!r}. Its values label the table, so they must "
            "be numbers or text. Give each choice a name, and look it up in your function."
        )
    return value


class Keywords:
    """It calls functions with those of a cell's values that they take, and notes which they do."""

    def __init__(self) -> None:
        self.taken: set[str] = set()

    def bound(self, function: Callable[..., Any], cell: Mapping[str, Any]) -> Callable[..., Any]:
        if not cell:
            return function
        parameters = inspect.signature(function).parameters
        takes_all = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
        given = {name: value for name, value in cell.items() if takes_all or name in parameters}
        self.taken.update(given)
        return functools.partial(function, **given)

    def value(self, given: object, cell: Mapping[str, Any], role: str) -> object:
        """`given` itself, unless it is a function of the design. A module of arrays is none."""
        holds_arrays = any(hasattr(leaf, "shape") for leaf in jax.tree.leaves(given))
        if not callable(given) or (holds_arrays and not isinstance(given, functools.partial)):
            return given
        if lacking := required(function := self.bound(given, cell)):
            raise UsageError(
                f"{role} is a function of {quoted(lacking)}, which the design lacks. Its arguments "
                "must be names in the design. For a function of the data, use "
                "jgmm.Estimator(function)."
            )
        return function()
