"""Watch a user's estimator, to learn whether its SMM fits take the same shocks on all data sets."""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jgmm.errors import holding_warnings, on_trial
from jgmm.execution.driver import hosting
from jgmm.execution.tracing import fingerprints

SHARED = (
    "The Estimator fits an SMM model with the same shocks in every replication, so the simulation "
    "error appears as bias and is missing from the spread of the estimates. Pass the SMM model "
    "itself to the study. Or give your function a second argument, replication, and fit with "
    "key=replication.key."
)

_listener = contextvars.ContextVar[Callable[[Any], None] | None]("shocks", default=None)


class _Heard(BaseException):
    """It ends a trial run before the fit begins, past any handler of the user's."""


def announce(source: object) -> None:
    """An SMM fit is about to take its shocks from this key, or from these arrays."""
    if listener := _listener.get():
        listener(source)


@contextlib.contextmanager
def _listening(listener: Callable[[Any], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class Watched:
    """The function of an `Estimator`. One that has never fitted by SMM is never run on trial."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._simulates = function, False

    def __call__(self, data: object) -> Any:
        with _listening(lambda _: setattr(self, "_simulates", True)):
            return self._function(data)

    @hosting()
    def _source_on(self, data: object) -> str | None:
        def stop(source: object) -> None:
            raise _Heard(fingerprints.of_arrays(jax.tree.leaves(source)))

        try:
            with _listening(stop), holding_warnings(), on_trial("an Estimator"):
                self._function(data)
        except _Heard as heard:
            return str(heard)
        return None

    def shares_shocks(self, data_sets: Iterable[Any]) -> bool:
        sources = list(filter(None, map(self._source_on, data_sets))) if self._simulates else []
        return len(sources) > len(set(sources)) == 1
