"""What a plain `solve_model` has returned, kept so that its next call cannot change it."""

import copy
import io
import os
import pickle
import types
from typing import Any, ClassVar

import jax
import numpy as np

from jgmm.errors import on_trial
from jgmm.execution.cache import Memo


class _Inspector(pickle.Pickler):
    """It goes through all that an object holds, and stops at anything that a copy would share."""

    def persistent_id(self, part: object) -> int | None:
        if isinstance(part, types.FunctionType):
            raise pickle.PicklingError
        is_numbers = isinstance(part, jax.Array | np.ndarray) and part.dtype != object
        return 0 if is_numbers or isinstance(part, type) else None


def _own_copy(solution: object) -> tuple[Any] | None:
    """Copy a solution, or return None if its state may lie in a closure, a file or a global."""
    if isinstance(solution, str | os.PathLike | None):
        return None
    with on_trial("copying a solution"):  # a refusal only means solving again
        _Inspector(io.BytesIO()).dump(solution)
        return (copy.deepcopy(solution),)
    return None


class Solutions:
    """The solutions at recent points. One that cannot be copied is kept only until the next.

    Each is wrapped in a tuple, which is empty for a model without `solve_model`.
    """

    _turn: ClassVar[object] = None  # of the latest in any fit, since models may share an object

    def __init__(self) -> None:
        self._copies = Memo()
        self._latest: tuple[Any, Any] = None, None

    def get(self, values: np.ndarray) -> tuple[Any, ...] | None:
        mark, solution = self._latest
        return solution if mark == (Solutions._turn, values.tobytes()) else self._copies.get(values)

    def keep(self, values: np.ndarray, solution: tuple[Any, ...]) -> None:
        if not solution:
            return
        Solutions._turn = turn = object()
        self._latest = (turn, values.tobytes()), solution
        if (own := _own_copy(*solution)) is not None:
            self._copies.keep(values, own)
