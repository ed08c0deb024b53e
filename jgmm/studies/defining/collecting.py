"""Run the user's `collect` on one replication's estimate."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jgmm.execution.state import current_trace
from jgmm.execution.tracing.advice import explained
from jgmm.inference.hypothesis import HypothesisTest
from jgmm.inference.strength import WeakInstruments
from jgmm.inference.testing import Tried
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import named_vector
from jgmm.results.estimate import Estimate
from jgmm.results.record import FitRecord
from jgmm.results.transformed import Transformed
from jgmm.studies.records import STEM, map_entries


class Replication:
    """What `collect` may know as `fit.replication`, and an `Estimator` as its second argument.

    `data` is its data set, and `key` a random stream of its own that all models share. `truth` has
    the true values, `design` is the cell's dict, and `model` is the model's name.
    """

    def __init__(
        self,
        data: Callable[[], Any],
        key: Callable[[], Any],
        truth: object,
        design: Mapping[str, object],
        model: str | None,
    ) -> None:
        self._data, self._key = functools.cache(data), key
        self.truth, self.design, self.model = truth, dict(design), model
        self._trace = current_trace()
        self._is_doubtful: Array | np.bool_ = np.False_

    @property
    def data(self) -> Any:
        """The data set of this replication."""
        return self._data()

    @property
    def key(self) -> Array:
        """A JAX random key that nothing else in the study uses."""
        return self._key()

    def _doubt(self, is_doubtful: Array | bool) -> None:
        """Have the replication run again on the host, where a fit within it may end otherwise."""
        if current_trace() is self._trace:
            self._is_doubtful = self._is_doubtful | is_doubtful


class Collected(NamedTuple):
    """What `collect` has returned for one replication."""

    values: Any  # as one flat array
    layout: Layout
    tests: tuple[tuple[str, str, int | None], ...]  # each test's place, name and degrees of freedom
    tried: Tried


def collected(
    collect: Callable[[Estimate], Any], record: FitRecord, kind: type[Estimate]
) -> Collected:
    """Run `collect` on an estimate of that `kind`. The record holds its `Replication`."""
    tests, tried = [], Tried()

    def as_number(place: str, leaf: object) -> object:
        if not isinstance(leaf, HypothesisTest):
            return leaf.params if isinstance(leaf, Transformed) else leaf
        tests.append((place, leaf.name, leaf.df))
        return leaf.statistic

    with explained(
        "The collect function", "It receives an Estimate, and returns numbers or tests."
    ):
        output = map_entries(as_number, map_entries(_opened, collect(kind(record, tried))))
    return Collected(
        named_vector(output, STEM).values, Layout.of(output, STEM), tuple(tests), tried
    )


def _opened(place: str, leaf: object) -> object:
    return dict(vars(leaf)) if isinstance(leaf, WeakInstruments) else leaf


def require_some_apply(found: Sequence[Collected]) -> None:
    """A test that applies to no model is a mistake."""
    applied = {
        (at, name) for each in found for at, (name, error) in enumerate(each.tried) if not error
    }
    for each in found:
        for at, (name, error) in enumerate(each.tried):
            if error and (at, name) not in applied:
                raise error
