"""A program whose trace jgmm cannot read in full, as one built on diffrax or with a callback.

It is never tuned. No fingerprint can show that two such traces are the same, so each is lowered,
and those that lower to the same text share one compilation. The text calls Python's callbacks by
number, so each run puts its own behind those numbers.
"""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax

from jgmm.execution import cache, jax_private
from jgmm.execution.programs import rejection
from jgmm.execution.programs.plain import Leaves, PlainProgram
from jgmm.execution.sharing.compile_ahead import begin_compiling

Callbacks = Sequence[Callable[..., Any]]


class _Shared:
    """One compilation. Runs with the same callbacks may overlap, and any other waits its turn."""

    def __init__(self, lowered: jax.stages.Lowered, arguments: dict[str, Any]) -> None:
        self._callbacks: Callbacks = ()
        self._runs, self._turn = 0, threading.Condition()
        places = range(len(arguments.get("host_callbacks", ())))
        arguments["host_callbacks"] = [functools.partial(self._call, at) for at in places]
        self.job = begin_compiling(lowered)

    def _call(self, place: int, *args: object) -> object:
        return self._callbacks[place](*args)

    @contextlib.contextmanager
    def calling(self, callbacks: Callbacks) -> Iterator[jax.stages.Compiled]:
        with self._turn:
            self._turn.wait_for(lambda: not self._runs or self._callbacks is callbacks)
            self._callbacks, self._runs = callbacks, self._runs + 1
        try:
            yield self.job.result()
        finally:
            with self._turn:
                self._runs -= 1
                self._turn.notify_all()


class OpaqueProgram(PlainProgram):
    def __init__(
        self,
        jitted: jax.stages.Wrapped,
        shapes: object,
        size: int,
        reject: rejection.Classes,
        gives_nan: bool,
    ) -> None:
        """Where it raises one of `reject`, it either `gives_nan` or raises `Rejected`."""
        super().__init__(jitted, shapes)
        self._size, self._reject, self._gives_nan = size, reject, gives_nan
        self._by_place: dict[Hashable, tuple[_Shared, Callbacks]] = {}
        self._lock = threading.Lock()

    def _shared(self, leaves: Leaves) -> tuple[_Shared, Callbacks]:
        tied = (x.sharding if getattr(x, "committed", False) else None for x in leaves)
        place = jax.default_device.value, *tied
        with self._lock:
            if place not in self._by_place:
                self._by_place[place] = self._found(self.jitted.trace(*leaves).lower(), place)
        return self._by_place[place]

    def _found(self, lowered: jax.stages.Lowered, place: Hashable) -> tuple[_Shared, Callbacks]:
        if (arguments := jax_private.compile_arguments(lowered)) is None:
            return _Shared(lowered, {}), ()
        text = f"{lowered.in_avals}{lowered.as_text()}"
        key = hashlib.sha256(text.encode()).digest(), place
        callbacks = arguments["host_callbacks"]
        shared = cache.get(key)
        if shared is None or (shared.job.done() and shared.job.exception()):
            cache.keep(key, shared := _Shared(lowered, arguments), self._size, 0)
        return shared, callbacks

    def _begin_compiling(self, leaves: Leaves) -> None:
        self._shared(leaves)

    def executable(self, leaves: Leaves) -> jax.stages.Compiled:
        return self._shared(leaves)[0].job.result()

    def _answer(self, leaves: Leaves, branch: Hashable = None) -> object:
        shared, callbacks = self._shared(leaves)
        try:
            with rejection.watching(self._reject), shared.calling(callbacks) as executable:
                found = jax.block_until_ready(executable(*leaves))
        except rejection.Rejected:
            if not self._gives_nan:
                raise
            return rejection.results_like(self.shapes)
        # The first of the programs that share the compilation gave its result's structure.
        return jax.tree.unflatten(jax.tree.structure(self.shapes), jax.tree.leaves(found))
