"""How a model was made, so that `replace` can make it again with other options."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jgmm.inputs.structure import is_labelled


class Construction(NamedTuple):
    """A constructor, and the arguments that it was given, by name."""

    make: Callable[..., object]
    arguments: Mapping[str, object]

    @classmethod
    def of(cls, make: Callable[..., object], arguments: Mapping[str, object]) -> "Construction":
        """Later edits of a dict or an array cannot reach it. Shocks are too large to copy."""
        return cls(make, {k: x if k == "shocks" else _copied(x) for k, x in arguments.items()})

    def again(self, changes: Mapping[str, object]) -> object:
        return self.make(**{**self.arguments, **changes})


def _copied(value: object) -> object:
    if type(value) is dict:
        return {key: _copied(each) for key, each in value.items()}
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return copy.copy(value) if isinstance(value, np.ndarray) or is_labelled(value) else value


def remembering(constructor: Callable[..., None]) -> Callable[..., None]:
    """An `__init__` that leaves its `Construction` on the model."""
    names = list(inspect.signature(constructor).parameters)[1:]

    @functools.wraps(constructor)
    def construct(model: object, *args: object, **options: object) -> None:
        constructor(model, *args, **options)
        given = dict(zip(names, args, strict=False)) | options
        vars(model)["_construction"] = Construction.of(type(model), given)

    return construct
