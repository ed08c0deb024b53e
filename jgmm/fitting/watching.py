"""Follow a fit as it runs: show its progress, and keep its path."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.execution.driver import final
from jgmm.execution.journal import Journal, recording
from jgmm.problems.base import ModelProblem
from jgmm.storage.fit_checkpoint import FitCheckpoint
from jgmm.storage.ownership import owning

_QUIET_SECONDS = 2.0  # a fit that ends sooner shows nothing unless it is asked to


def is_wanted(progress: bool | None) -> bool:
    """By default, progress shows where a person is likely to see it."""
    is_seen = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return is_seen if progress is None else progress


class _Progress:
    def __init__(self, wanted: bool | None, n: int) -> None:
        self._bar: Any = None
        self._began, self._n = time.monotonic(), n
        self._delay = (0 if wanted else _QUIET_SECONDS) if is_wanted(wanted) else np.inf

    def show(self, journal: Journal) -> None:
        if (seconds := time.monotonic() - self._began) < self._delay:
            return
        from tqdm.auto import tqdm

        text = f"step {journal.step or 1}, evaluations {journal.evaluations:,}"
        if journal.history:
            text += f", criterion {2 * self._n * journal.history[-1].value:.6g}"
        text += f", time {tqdm.format_interval(seconds)}"
        with tqdm.get_lock():  # evaluations end on several threads
            if self._bar is None:
                self._bar = tqdm(desc=text, bar_format="{desc}", miniters=1)
            self._bar.set_description_str(text, refresh=False)
            self._bar.update()

    def close(self, journal: Journal) -> None:
        if self._bar is not None:
            self.show(journal)
            self._bar.close()


@contextlib.contextmanager
def watching(problem: ModelProblem, progress: bool | None, checkpoint: Any) -> Iterator[Journal]:
    bar = _Progress(progress, problem.n)
    with contextlib.ExitStack() as stack:
        store = None
        if checkpoint is not None:
            stack.enter_context(owning(folder := Path(checkpoint).expanduser()))
            store = FitCheckpoint(folder, problem)
        journal = Journal(store, bar.show)
        stack.callback(bar.close, journal)
        with recording(journal):
            yield journal


def with_history(outcome: Outcome, problem: ModelProblem, journal: Journal) -> Outcome:
    rows = [
        [each.step, each.evaluations, 2 * problem.n * each.value, *problem.space.full(each.theta)]
        for each in journal.history
    ]
    history = np.array(rows).reshape(-1, 3 + len(outcome.values))
    return outcome._replace(history=final(history), evaluations=np.int32(journal.evaluations))
