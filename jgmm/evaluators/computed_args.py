"""`args` that a function computes from the data, and so computes again for each resample."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jgmm.errors import NotApplicableError, UsageError
from jgmm.evaluators.of_tables import OfTable
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.table import DataTable

if TYPE_CHECKING:
    from jgmm.problems.base import ModelProblem


def cannot_resample(reason: str) -> NotApplicableError:
    return NotApplicableError(
        "args is a function of the data, and the bootstrap cannot call it on each resample, since "
        f"{reason}. If args may stay fixed, fit with the tuple itself. Otherwise use monte_carlo "
        "with a dgp."
    )


def _as_arguments(output: object) -> Arguments:
    if not isinstance(output, tuple):
        raise UsageError(
            f"The args function returned {type(output).__name__}, and must return a tuple. For one "
            'argument write args=lambda data: (data["x"],).'
        )
    return Arguments.of(output)


def form_of(arguments: Arguments) -> tuple[object, ...]:
    """All that the trace of a function which takes these arguments depends on."""
    return arguments.form, *((np.shape(each), each.dtype) for each in arguments.arrays)


@jax.tree_util.register_static
class Posing:
    """It poses a plain Python model with other args, which that model's functions have built in."""

    def __init__(self, pose: Callable[[tuple[Any, ...]], "ModelProblem"]) -> None:
        self.pose = pose


@pytree
class ComputedArgs:
    """The user's function, with its own copy of the columns that it reads."""

    table: OfTable
    posing: Posing | None = None

    @classmethod
    def of(cls, function: Callable[[Any], Any], data: object, jit: bool) -> "ComputedArgs":
        table, role = DataTable(data), "The args function"
        return cls(table=OfTable.of(lambda _, x: function(x), table, (), role, _as_arguments, jit))

    @property
    def is_traceable(self) -> bool:
        return self.table.is_traceable

    @property
    def columns(self) -> dict[str, Any]:
        return self.table.columns

    @property
    def reads_text(self) -> bool:
        return len(self.table.function.columns) > len(self.columns)

    def __call__(self, columns: Mapping[str, Any] | None = None) -> Arguments:
        """Call the function, with these `columns` in place of the data's."""
        given = {name: (columns or {}).get(name, own) for name, own in self.columns.items()}
        found: Any = dataclasses.replace(self.table, columns=given)(real()(0))
        return found

    def renewed(self, old: Arguments, columns: Mapping[str, Any]) -> Arguments:
        """A problem's arguments for a resample. Any parameters of a first stage stay."""
        new = self(columns)
        forms = [(x.form.constants, [np.shape(each) for each in x.arrays]) for x in (old, new)]
        if forms[0] != forms[1]:
            raise UsageError(
                "The args function returns different shapes or text for a resample than for the "
                "data. Return the same shapes and text every time."
            )
        return dataclasses.replace(old, arrays=new.arrays)
