"""A cell: some estimators, and the replications on which they are all run in the same way."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jgmm.errors import InputError, UnknownNameError, UsageError, holding_warnings, quoted
from jgmm.execution.driver import hosting, xp
from jgmm.execution.journal import recording
from jgmm.execution.precision import real
from jgmm.fitting.posed import Posed
from jgmm.fitting.second_looks import Handover, settled, status_after
from jgmm.inputs.data.columns import as_array, for_device, kind_of
from jgmm.inputs.data.table import columns_of
from jgmm.inputs.keys import stream
from jgmm.inputs.structure import flatten
from jgmm.models.matching.shared_shocks import SHARED, Watched
from jgmm.results.estimate import Estimate, HostedEstimate
from jgmm.results.record import FitRecord
from jgmm.status import Status, is_converged
from jgmm.studies.defining.collecting import Collected, Replication, collected
from jgmm.studies.defining.estimator import as_record
from jgmm.studies.records import RETRIED, WARNED, RowSchema, head_of, offsets_of

Inputs = tuple[np.ndarray, list[Any]]  # the numbers of some replications, and their items


class Source:
    """Where data sets come from. Each task has a number and an item, such as its true values."""

    is_traceable: bool

    def inputs(self, tasks: np.ndarray, capacity: int) -> Inputs:
        """Give the tasks' numbers and items, filled up to `capacity` with those of any others."""
        raise NotImplementedError

    def draw_ahead(self, tasks: Iterable[int]) -> None:
        """Make the data of these tasks now, if that needs no compiled program."""

    def filled(self, tasks: np.ndarray, capacity: int) -> tuple[Inputs, np.ndarray]:
        """Give the inputs of a chunk that will run, and flag the tasks that only the host can."""
        return self.inputs(tasks, capacity), np.zeros(len(tasks), bool)

    def traced(self, number: ArrayLike, item: list[Any]) -> object:
        """Give the data set while JAX traces."""
        raise NotImplementedError

    def data(self, task: int) -> object:
        """Give the data set on the host, as the user would pass it to `fit`."""
        raise NotImplementedError

    def arrays(self, task: int) -> object:
        """Give the data set as NumPy arrays, unless that would lose what a model reads."""
        raise NotImplementedError

    def truth(self, item: list[Any]) -> object:
        raise NotImplementedError


# From a data set, the replication's number, and whether bad values may raise.
PoseFunction = Callable[[Any, Any, bool], Posed]


@dataclasses.dataclass(frozen=True)
class Entry:
    """One estimator: a way to pose its problem, or the user's own."""

    label: str | None
    is_traceable: bool
    pose: PoseFunction | None = None
    own: Callable[[Replication], Any] | None = None
    has_fixed_names: bool = True

    def __post_init__(self) -> None:
        if self.own is not None and not isinstance(self.own, Watched):
            object.__setattr__(self, "own", Watched(self.own))


@dataclasses.dataclass(eq=False)
class Cell:
    """Estimators with the source of their data. A study compiles programs for each cell."""

    source: Source
    entries: list[Entry]
    key: jax.Array
    collect: Callable[[Estimate], Any] | None
    first: int  # the first of its tasks
    design: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    schemas: list[RowSchema] = dataclasses.field(default_factory=list)  # one for each entry

    @property
    def flagged_width(self) -> int:
        """The length of a row, with a flag at its end for each fit that the host may redo."""
        return offsets_of(self.schemas)[-1] + len(self.entries)

    def inputs(self, task: int) -> tuple[Any, list[Any]]:
        return jax.tree.map(lambda each: each[0], self.source.inputs(np.array([task]), 1))

    def replication(
        self, entry: Entry, number: ArrayLike, item: list[Any], data: Callable[[], Any]
    ) -> Replication:
        key = functools.partial(stream, self.key, "collect", number)
        return Replication(data, key, self.source.truth(item), self.design, entry.label)


class HostFit(NamedTuple):
    """A replication of one estimator on the host: its fit, or the error that prevented one."""

    fit: FitRecord | None = None
    posed: Posed | None = None
    collected: Collected | None = None
    warnings: tuple[str, ...] = ()
    is_retried: bool = False
    error: Exception | None = None
    marks: int = 0  # of its cautions

    @property
    def schema(self) -> RowSchema:
        fit, found = cast(FitRecord, self.fit), self.collected
        if self.posed is None:
            return with_collected(RowSchema(fit.description), found)
        return with_collected(RowSchema(self.posed.description, notes=self.posed.notes), found)


def with_collected(schema: RowSchema, found: Collected | None) -> RowSchema:
    if found is None:
        return schema
    skipped = (f"{name} does not apply: {error}" for name, error in found.tried if error)
    notes = tuple(dict.fromkeys(skipped))
    return dataclasses.replace(
        schema, collected=found.layout, tests=found.tests, skipped_tests=notes
    )


@hosting()
def on_the_host(cell: Cell, entry: Entry, task: int, handover: Handover = Handover()) -> HostFit:
    """Fit one replication by the route of `fit`, and run `collect` on it."""
    number, item = cell.inputs(task)
    arrays = functools.partial(cell.source.arrays, task)
    given = _given_to(entry, cell, task)
    with recording(None), holding_warnings() as warnings:
        try:
            found = _fitted(entry, given, number, handover)
        except (UsageError, UnknownNameError):
            raise
        except Exception as error:
            if not (isinstance(error, InputError) or (entry.own and not entry.is_traceable)):
                raise
            return HostFit(error=error)
        if cell.collect is not None:
            replication = cell.replication(entry, number, item, arrays)
            record = cast(FitRecord, found.fit)._replace(replication=replication)
            found = found._replace(collected=collected(cell.collect, record, HostedEstimate))
    return found._replace(warnings=(*found.warnings, *warnings))


def notes_on_own(entry: Entry, others: Iterable[tuple[Cell, int]]) -> tuple[str, ...]:
    """Warn if the user's own estimator draws the same shocks in the `others` replications."""
    given = (_given_to(entry, *each) for each in others)
    return (SHARED,) * (isinstance(entry.own, Watched) and entry.own.shares_shocks(given))


def _given_to(entry: Entry, cell: Cell, task: int) -> Replication:
    """The replication on the host, with its data in the form that this estimator takes."""
    is_bare = entry.own and entry.is_traceable
    data = _as_jax(cell.source.arrays(task)) if is_bare else cell.source.data(task)
    return cell.replication(entry, *cell.inputs(task), lambda: data)


def _as_jax(data: object) -> object:
    leaves, structure = flatten(columns_of(data))
    arrays = map(as_array, leaves)
    return structure.build(
        x if kind_of(x) == "text" else jnp.asarray(x, for_device(x)) for x in arrays
    )


def _fitted(entry: Entry, given: Replication, number: ArrayLike, handover: Handover) -> HostFit:
    if entry.pose is None:
        return HostFit(as_record(cast(Watched, entry.own)(given)))
    first = entry.pose(given.data, number, True)
    posed, outcome = settled(first, handover)
    is_retried = posed.first_weight != first.first_weight
    is_retried |= posed.problem.settings != first.problem.settings
    if posed.unknown:
        is_unknown = np.isin(range(len(outcome.values)), posed.unknown)
        outcome = outcome._replace(values=xp.where(is_unknown, np.nan, outcome.values))
    fit = FitRecord(posed.description, outcome, posed.problem, posed.extras)
    return HostFit(fit, first, warnings=posed.notes, is_retried=is_retried, marks=posed.marks)


def row_of(hosted: HostFit, schema: RowSchema) -> np.ndarray:
    if (fit := hosted.fit) is None:
        error = hosted.error
        return schema.failure(
            status_after(error) if isinstance(error, InputError) else Status.NON_FINITE
        )
    layout = fit.description.layout
    if layout.names != schema.description.layout.names:  # as where a data set lacks a category
        return schema.failure(Status.NOT_IDENTIFIED)
    values = np.zeros(0)
    if (found := hosted.collected) is not None:
        if found.layout.names != schema.collected_names:
            raise UsageError(
                f"collect returned {quoted(schema.collected_names)}, and then "
                f"{quoted(found.layout.names)}. Return the same values in every replication."
            )
        # A statistic with other degrees of freedom must not be read against the usual ones.
        others = [place for place, *rest in found.tests if (place, *rest) not in schema.tests]
        values = np.where(np.isin(found.layout.names, others), np.nan, found.values)
    has_warning = is_converged(fit.outcome.status) and not set(hosted.warnings) <= set(schema.notes)
    remarks = WARNED * has_warning + RETRIED * hosted.is_retried + hosted.marks
    with hosting():
        return np.concatenate(
            [head_of(fit.outcome, layout), values, [fit.description.j_df, remarks]]
        ).astype(real())
