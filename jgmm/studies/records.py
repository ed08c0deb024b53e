"""What a replication leaves behind: one row of numbers for each estimator."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from jgmm.core.outcome import Outcome
from jgmm.execution.driver import diagonal, xp
from jgmm.execution.precision import real
from jgmm.inference.description import Description
from jgmm.inference.hypothesis import HypothesisTest
from jgmm.inputs.parameters import Layout
from jgmm.status import Status, is_converged

# Checkpoints store rows, so these places never change. The values, the errors and what was
# collected follow them, and last come J's degrees of freedom and the remarks.
STATUS, ITERATIONS, J_STATISTIC, _VALUES = range(4)
_TRAILER = 2
WARNED, RETRIED = 1, 2  # the remarks, which add up with the marks of `problems/doubts/cautions.py`
STEM = "collected"


class Records(NamedTuple):
    """Replications are on the first axis. These names are stored in files."""

    status: np.ndarray
    iterations: np.ndarray
    j_statistic: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    collected: np.ndarray
    j_df: np.ndarray
    remarks: np.ndarray


@dataclasses.dataclass(frozen=True)
class RowSchema:
    """The schema says which number is where in one estimator's row, and holds its notes."""

    description: Description
    collected: Layout | None = None
    tests: tuple[tuple[str, str, int | None], ...] = ()  # each one's place, name and df
    notes: tuple[str, ...] = ()  # warnings on the model
    skipped_tests: tuple[str, ...] = ()  # why each collected test that does not apply was skipped

    @property
    def collected_names(self) -> tuple[str, ...]:
        return self.collected.names if self.collected else ()

    @property
    def width(self) -> int:
        return (
            _VALUES + 2 * len(self.description.layout.names) + len(self.collected_names) + _TRAILER
        )

    def read(self, rows: np.ndarray) -> Records:
        count = len(self.description.layout.names)
        values, errors, collected = np.split(rows[:, _VALUES:-_TRAILER], [count, 2 * count], axis=1)
        status, iterations, *trailer = rows[:, [STATUS, ITERATIONS, -2, -1]].T.astype(np.int32)
        return Records(
            status, iterations, rows[:, J_STATISTIC], values, errors, collected, *trailer
        )

    def trailers(self, count: int) -> np.ndarray:
        """Give the last two columns of `count` rows: J's usual degrees of freedom, no remarks."""
        return np.tile(np.array([self.description.j_df, 0], real()), (count, 1))

    def failure(self, status: Status) -> np.ndarray:
        row = np.full(self.width, np.nan, real())
        row[[STATUS, ITERATIONS]], row[-_TRAILER:] = (status, 0), self.trailers(1)[0]
        return row

    def unflatten_collected(self, values: np.ndarray) -> object:
        tests = {place: (name, df) for place, name, df in self.tests}

        def restore(place: str, leaf: object) -> object:
            if place not in tests:
                return leaf
            return HypothesisTest(name=tests[place][0], statistic=leaf, df=tests[place][1])

        return self.collected and map_entries(restore, self.collected.unflatten(values))


def map_entries(function: Callable[[str, Any], Any], tree: object, place: str = "") -> object:
    if not isinstance(tree, Mapping):
        return function(place or STEM, tree)
    prefix = f"{place}." if place else ""
    return {key: map_entries(function, each, f"{prefix}{key}") for key, each in tree.items()}


def head_of(outcome: Outcome, layout: Layout) -> Array:
    """Build the head of a row, which is all that comes before what was collected."""
    facts = [
        xp.asarray(x, real()) for x in (outcome.status, outcome.iterations, outcome.j_statistic)
    ]
    # The point where a failed fit stopped must not pass for an estimate.
    values = xp.where(
        is_converged(outcome.status), outcome.values, xp.full_like(outcome.values, np.nan)
    )
    errors = layout.spread_out(xp.sqrt(abs(diagonal(outcome.cov))), xp.zeros_like(values))
    return xp.concatenate([xp.stack(facts), values, errors]).astype(real())


def records_in(heads: np.ndarray) -> Records:
    """Read the heads of rows. The fields that a head lacks are None."""
    values, errors = xp.split(heads[:, _VALUES:], 2, axis=1)
    status, iterations = heads[:, STATUS].astype(np.int32), heads[:, ITERATIONS].astype(np.int32)
    return Records(
        status, iterations, heads[:, J_STATISTIC], values, errors, *[cast(Any, None)] * 3
    )


def offsets_of(schemas: Sequence[RowSchema]) -> list[int]:
    """Where each estimator's part of a row begins, and then the row's width."""
    return np.cumsum([0, *(schema.width for schema in schemas)]).tolist()


def records_of(rows: np.ndarray, schemas: Sequence[RowSchema]) -> list[Records]:
    parts = np.split(rows, offsets_of(schemas)[1:], axis=1)  # the last is a narrow cell's padding
    return [schema.read(part) for schema, part in zip(schemas, parts[:-1], strict=True)]


def from_version_1(schemas: Sequence[RowSchema], rows: np.ndarray) -> np.ndarray:
    """Add the trailers that the rows of a version 1 checkpoint lack."""
    parts = np.split(rows, np.cumsum([schema.width - _TRAILER for schema in schemas])[:-1], axis=1)
    pairs = zip(parts, schemas, strict=True)
    return np.hstack([np.hstack([part, schema.trailers(len(rows))]) for part, schema in pairs])
