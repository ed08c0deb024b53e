"""What happens round the posing of any fit: its notes are kept, and gaps in `args` are followed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jgmm.core.steps import origin
from jgmm.errors import InputError, first_few, on_trial, quoted
from jgmm.execution.driver import on_host
from jgmm.execution.journal import recording
from jgmm.execution.pytrees import is_traced
from jgmm.fitting.posed import Call, Posed
from jgmm.inputs.data.columns import as_array
from jgmm.inputs.data.containers import is_from_table
from jgmm.inputs.data.gaps import counts_gaps, fillings, has_gaps
from jgmm.inputs.notes import collecting_notes, note
from jgmm.inputs.structure import flatten
from jgmm.problems.base import ModelProblem


def with_notes(pose: Callable[[Call], Posed], call: Call) -> Posed:
    """The posed fit, with the warnings that came up while its input was read."""
    with collecting_notes() as notes:
        posed = pose(call)
    return posed.noting(*(each for each in notes if each not in posed.notes))


@on_host
def _at_start(problem: ModelProblem) -> np.ndarray:
    with recording(None):
        return np.asarray(problem.prepared().moments(origin(problem.space)))


def following_gaps(pose: Callable[[Call], Posed], call: Call) -> Posed:
    """Refuse gaps in `args` that reach the moments, and warn of nulls that pass for values.

    A function may allow for NaN, so only trying other values there shows what it does.
    """
    posed, (leaves, structure) = pose(call), flatten(() if callable(call.args) else call.args)
    arrays = {place: as_array(x) for place, x in enumerate(leaves) if not isinstance(x, str)}
    gapped = {place: array for place, array in arrays.items() if has_gaps(array)}
    if not gapped or is_traced(posed.problem):
        return posed
    found = _at_start(posed.problem)
    has_nulls = any(np.ma.isMaskedArray(leaves[x]) or is_from_table(leaves[x]) for x in gapped)
    if np.isfinite(found).all() and not has_nulls:
        return posed

    def with_values(filled: dict[int, Any]) -> np.ndarray:
        args = structure.build(_like(x, filled.get(place)) for place, x in enumerate(leaves))
        return _at_start(pose(call._replace(args=args)).problem)

    filled = None
    with on_trial("your function with the gaps in args filled"), collecting_notes():
        filled = [with_values(each) for each in fillings(gapped)]
    if filled is None:  # the function need not run on values that the user never gave
        return posed
    paths, names = structure.paths("args"), np.array(posed.problem.names)
    places = first_few(_gaps_in(paths[place], array) for place, array in gapped.items())
    if (is_lost := ~np.isfinite(found) & np.isfinite(filled).all(axis=0)).any():
        raise InputError(
            f"The moments are not finite at the start, since args have missing values: {places} "
            f"(counting from 0). They affect {quoted(names[is_lost], most=4)}. Fill them in, or "
            "take those rows out of both the data and args."
        )
    if (is_counted := counts_gaps(found, filled)).any():
        note(
            f"args have missing values: {places} (counting from 0). Your function gets them as "
            f"NaN, but {quoted(names[is_counted], most=4)} treats them as known values, as happens "
            "in a comparison such as x > 0. Fill them in, or take those rows out of both the data "
            "and args."
        )
    return posed


def _like(leaf: Any, values: np.ndarray | None) -> Any:
    """The leaf with other values, and with any index that it has."""
    if values is None:
        return leaf
    return type(leaf)(values, leaf.index) if hasattr(leaf, "iloc") else values


def _gaps_in(name: str, array: np.ndarray) -> str:
    gaps = np.isnan(np.atleast_1d(array))
    return f"{gaps.sum():,} in {name}, first at row {np.argwhere(gaps)[0, 0]}"
