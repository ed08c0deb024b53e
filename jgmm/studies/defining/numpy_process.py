"""Data sets from a `dgp` in plain Python, which draws from a NumPy generator.

The host runs the `dgp` and stacks its arrays, which are then inputs of the compiled fits. So cells
whose data have the same shapes share every program. A data set that is not shaped like the cell's
first is fitted on the host.
"""

import copy
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jgmm.execution.sharing.batches import runs_in_turn
from jgmm.execution.threads import lock_of
from jgmm.inputs.keys import stream_code
from jgmm.models.studied import StudiedModel
from jgmm.studies.defining.cells import Inputs
from jgmm.studies.defining.sources import Process, calling
from jgmm.studies.defining.stacks import Stack, stacks_of
from jgmm.studies.defining.truths import Truths

Arrays = list[np.ndarray]  # the numeric columns of one data set

_SAMPLED = 4  # further data sets, which show whether the shapes vary


def _name_of(function: Callable[..., Any]) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(function, "__code__", None)
    return f"{code.co_filename}:{code.co_firstlineno}" if code else type(function).__qualname__


def _form_of(data: Any, arrays: Arrays) -> object:
    """Describe dicts and tuples of NumPy arrays, and copy those to `arrays`. All else gives None.

    This is far quicker than reading the data as a table, which can outlast a small fit.
    """
    kind = type(data)
    if kind is np.ndarray or kind in (float, int) or isinstance(data, np.number):
        arrays.append(array := np.array(data))
        return array.shape, array.dtype
    if kind is not dict and kind is not tuple:
        return None
    forms = [_form_of(each, arrays) for each in (data.values() if kind is dict else data)]
    return None if None in forms else (list(data) if kind is dict else None, forms)


class NumpyProcess(Process):
    """Its items are the true values and then the data's arrays.

    `inputs` has the first data set's arrays in every place, which serves to trace and compile.
    Only `filled` draws the tasks' own.
    """

    _REMEDY = (
        "Draw only from the generator that dgp receives, as in random.normal(), and pass it to "
        "SciPy as random_state=random."
    )

    def __init__(
        self,
        dgp: Callable[..., Any],
        key: jax.Array,
        truths: Truths,
        first: int,
        count: int,
        models: Sequence[StudiedModel],
        indexed: Sequence[object],
    ) -> None:
        super().__init__(calling(dgp, truths), key, truths, first, count)
        self._name, self._models, self._indexed = _name_of(dgp), models, indexed
        self._seed = [*np.asarray(key).tolist(), int(stream_code("data"))]
        self._plain_form: object = None  # of data that the device can take as they are
        self._ahead: dict[int, Arrays | None] = {}  # by task, until its chunk takes it

    @functools.cached_property
    def notes(self) -> list[str]:
        return []

    def prepare(self, are_traceable: list[bool]) -> None:
        """The first data set gives the shapes for which the fits are compiled."""
        self._require_repeatable()
        self._stack = self._as_stack(data := self.data(self._first))
        self._usual = [each[0] for each in self._stack.numeric.values()]
        form = _form_of(data, arrays := list[np.ndarray]())
        if [each.dtype for each in arrays] == [each.dtype for each in self._usual]:
            self._plain_form = form
        later = self._first + self._count * np.arange(1, 1 + _SAMPLED)
        others = [self.data(task) for task in later.tolist()]
        are_usual = [self._arrays_of(each) is not None for each in others]
        unusual = (x for x, is_usual in zip(others, are_usual, strict=True) if not is_usual)
        self.has_unequal_sizes = any(
            self._as_stack(each).shapes != self._stack.shapes for each in unusual
        )
        self.is_traceable = any(are_traceable) and self._stack.is_traceable and any(are_usual)

    def _as_stack(self, data: object) -> Stack:
        return stacks_of([data], self._models, self._truths, self._indexed)[0]

    def _drawn_at(self, task: int) -> object:
        """Call the `dgp`. The caller must hold its lock."""
        number, point = divmod(task, self._count)
        random = np.random.default_rng(np.array([*self._seed, number], np.uint32))
        return self._generate(random, self._truths.values[point - self._first])

    def _arrays_of(self, data: object) -> Arrays | None:
        """Copy the data for the device, unless the compiled fits cannot take them."""
        arrays: Arrays = []
        if self._plain_form is not None and _form_of(data, arrays) == self._plain_form:
            return arrays
        stack = self._as_stack(data)
        is_usual = stack.is_traceable and stack.form == self._stack.form
        return [each[0] for each in stack.numeric.values()] if is_usual else None

    def data(self, task: int) -> object:
        with lock_of(self._name):
            return copy.deepcopy(self._drawn_at(int(task)))  # the dgp may write to its arrays again

    def arrays(self, task: int) -> object:
        return self._as_stack(self.data(task)).arrays(0)

    def inputs(self, tasks: np.ndarray, capacity: int) -> Inputs:
        numbers, item = super().inputs(tasks, capacity)
        return numbers, [*item, *(np.broadcast_to(x, (capacity, *x.shape)) for x in self._usual)]

    def draw_ahead(self, tasks: Iterable[int]) -> None:
        for task in tasks:
            with lock_of(self._name), np.errstate(all="ignore"):  # as in the threads of chunks
                self._ahead[task] = self._taken(task)

    def _taken(self, task: int) -> Arrays | None:
        if task in self._ahead:
            return self._ahead.pop(task)
        return self._arrays_of(self._drawn_at(task))

    def filled(self, tasks: np.ndarray, capacity: int) -> tuple[Inputs, np.ndarray]:
        with lock_of(self._name):
            found = list(map(self._taken, tasks.tolist()))
        numbers, item = super().inputs(tasks, capacity)
        for place, usual in enumerate(self._usual):
            item.append(stacked := np.zeros((capacity, *usual.shape), usual.dtype))
            for at, arrays in enumerate(found):
                stacked[at] = (arrays or self._usual)[place]
            if not runs_in_turn():  # an accelerator fits the spare places too
                stacked[len(found) :] = usual
        return (numbers, item), np.array([arrays is None for arrays in found])

    def traced(self, number: ArrayLike, item: list[Any]) -> object:
        return self._stack.traced(number, item[1:])
