"""Data sets from a random process: the user's `dgp`, or an SMM model's own simulator."""

import copy
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from jgmm.errors import UsageError, holding_warnings, on_trial, quoted
from jgmm.evaluators.plain import is_repeated
from jgmm.execution.driver import hosting
from jgmm.execution.machine import require_memory
from jgmm.execution.pytrees import is_traced
from jgmm.execution.rewrites.numbers import with_numbers_lifted
from jgmm.execution.tracing import fingerprints, key_uses
from jgmm.execution.tracing.advice import explained
from jgmm.execution.tracing.fingerprints import UNKNOWN
from jgmm.execution.tracing.staging import Staged, stage
from jgmm.inputs.arguments import Arguments, required
from jgmm.inputs.data.table import DataTable, columns_of
from jgmm.inputs.keys import stream
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import flatten
from jgmm.models.studied import StudiedModel
from jgmm.problems.doubts.shock_faults import KEY_REUSED
from jgmm.studies.defining.cells import Inputs, Source
from jgmm.studies.defining.truths import TO_DESIGN, Truths

# From the replication's own key and the true values, to one data set.
Generate = Callable[[Any, Any], Any]
_UNUSED = "dgp does not use its key, so all replications have the same data. Draw them from it."


def _with_truth(dgp: Callable[..., Any], truths: Truths) -> Callable[[Any, Any], Any] | None:
    """With a grid, or if it asks for them by name, `dgp` also receives the true values."""
    if "truth" in required(dgp)[1:]:
        return lambda key, truth: dgp(key, truth=truth)
    return dgp if truths.grid else None


def calling(dgp: Callable[..., Any], truths: Truths) -> Generate:
    """For a `dgp` that is plain Python, and so may write to the true values that it gets."""
    if (call := _with_truth(dgp, truths)) is None:
        return lambda random, _: dgp(random)
    return lambda random, values: call(random, truths.shaped(values.copy()))


def from_dgp(dgp: Callable[..., Any], truths: Truths) -> Generate:
    """For a `dgp` that takes a JAX key. Its errors under a trace are explained."""
    advice = (
        "It receives a JAX key, then the true values if there is a grid, and returns one data set. "
        'For a NumPy generator in place of the key, pass generator="numpy".'
    )
    call = _with_truth(dgp, truths) or (lambda key, _: dgp(key))

    def generate(key: jax.Array, values: ArrayLike) -> object:
        try:
            with explained("The dgp function", advice):
                return call(key, truths.shaped(values))
        except UsageError:
            if truths.grid and _runs_on_integers(call, truths):
                raise UsageError(
                    f"dgp uses a value of grid ({quoted(truths.grid)}) where it needs a plain "
                    "Python number, such as a sample size. A grid holds only true values of "
                    f"parameters. {TO_DESIGN}"
                ) from None
            raise

    return generate


def _runs_on_integers(call: Callable[..., Any], truths: Truths) -> bool:
    def as_python(leaf: np.ndarray) -> object:
        return leaf if leaf.ndim else int(leaf) if leaf == int(leaf) else float(leaf)

    with on_trial("dgp on Python's own numbers"), hosting():
        call(jax.random.key(0), cast(Layout, truths.layout).params(truths.values[0], as_python))
        return True
    return False


class Simulating:
    """It generates data from an SMM model's own simulator, where a study has no `dgp`."""

    def __init__(self, model: StudiedModel, args: object) -> None:
        (self._new_data, self.notes), self._args = model.simulator(), Arguments.of(args).unpack()

    def __call__(self, key: jax.Array, values: ArrayLike) -> object:
        with explained(
            "The simulate function", "It receives the parameters and one draw's shocks."
        ):
            return self._new_data(values, jax.random.key_data(key), self._args)


class Process(Source):
    """The source of one cell of a design. Its tasks are at `points` from `first` of all `count`."""

    has_unequal_sizes = False  # whether its data sets are known to differ in shape
    _REMEDY = 'Draw from the key, or pass generator="numpy" and draw from that generator.'

    def __init__(
        self, generate: Generate, key: jax.Array, truths: Truths, first: int, count: int
    ) -> None:
        self._generate, self._key, self._truths = generate, key, truths
        self._first, self._count = first, count
        self.is_traceable = False
        self.staged: Staged | None = None
        self._as_written: Staged | None = None

    @functools.cached_property
    def notes(self) -> list[str]:
        """Warnings on the use of the key. A model's own fits give those on its simulator."""
        if isinstance(self._generate, Simulating):
            return self._generate.notes
        inputs, staged = (self._key, np.int32(0), self._truths.values[0]), self._as_written
        if staged is None:
            with on_trial("tracing dgp"), holding_warnings():  # plain Python is run below instead
                staged = stage(lambda *x: flatten(self._drawn(*x))[0], *inputs, is_own=True)
        if staged is not None:
            is_reused, is_unused = key_uses.reuses_a_key(staged), not staged.program.reads[0]
            return [KEY_REUSED.format("dgp")] * is_reused + [_UNUSED] * is_unused
        run = functools.partial(self._generate, stream(self._key, "data", inputs[1]), inputs[2])
        return [KEY_REUSED.format("dgp")] * key_uses.reuses_a_key_as_it_runs(run)

    def _drawn(self, key: jax.Array, number: ArrayLike, values: ArrayLike) -> object:
        return columns_of(self._generate(stream(key, "data", number), values))

    def prepare(self, are_traceable: list[bool]) -> None:
        """Trace the process if an estimator is traced. If one is plain Python, it may be too."""
        try:
            if any(are_traceable):
                return self._freeze()
        except UsageError:
            if all(are_traceable):
                raise
        return self._require_repeatable()

    def _freeze(self) -> None:
        """Trace it once, so that it gives the same data for good."""

        def traced_leaves(*inputs: Any) -> tuple[list[jax.Array], np.ndarray]:
            leaves, self._structure = flatten(self._drawn(*inputs))
            # Columns that are alike in every replication stay on the host, as labels must.
            self.fixed = {i: copy.deepcopy(x) for i, x in enumerate(leaves) if not is_traced(x)}
            # With their digest in the trace, a second one shows any that NumPy drew at random.
            digest = fingerprints.of_arrays(list(self.fixed.values())).encode()
            return [each for each in leaves if is_traced(each)], np.frombuffer(digest, np.uint8)

        inputs = self._key, np.int32(0), self._truths.values[0]
        self._as_written = stage(traced_leaves, *inputs)
        needed = 8.0 * self._as_written.program.largest_array
        require_memory(needed, "One data set from dgp", "Make it smaller.")
        self.staged = with_numbers_lifted(self._as_written, *inputs)
        self.is_traceable = True

    def _require_repeatable(self) -> None:
        """Refuse a plain Python process that gives other data for the same key."""
        first, again = (DataTable(self.data(self._first)) for _ in range(2))
        if not all(is_repeated(first.arrays[name], again.arrays[name]) for name in first.numeric):
            raise UsageError(
                "The data differ between two runs with the same key, so no replication could be "
                f"repeated. {self._REMEDY}"
            )

    def inputs(self, tasks: np.ndarray, capacity: int) -> Inputs:
        numbers, points = np.divmod(np.resize(tasks, capacity), self._count)
        return numbers.astype(np.int32), [self._truths.values[points - self._first]]

    def traced(self, number: ArrayLike, item: list[Any]) -> object:
        leaves = cast(Staged, self.staged)(self._key, number, *item)[0]
        for index, leaf in self.fixed.items():
            leaves.insert(index, copy.copy(leaf))
        return self._structure.build(leaves)

    def data(self, task: int) -> object:
        number, item = jax.tree.map(lambda each: each[0], self.inputs(np.array([task]), 1))
        if self.staged is not None:
            data = self.traced(number, item)
        else:
            data = self._generate(stream(self._key, "data", number), *item)
        if hasattr(data, "columns"):  # a table keeps its categories and its index
            return data
        leaves, structure = flatten(data)
        return structure.build(
            np.array(x) if isinstance(x, jax.Array) else copy.copy(x) for x in leaves
        )

    def arrays(self, task: int) -> object:
        return self.data(task)

    def truth(self, item: list[Any]) -> object:
        return self._truths.shaped(item[0] if self._truths.grid else self._truths.values[0].copy())

    def fingerprint(self) -> str:
        return UNKNOWN if self.staged is None else str(self.staged.fingerprint())
