"""A program with rewrites or XLA's options. It gives no answer until it has passed a check.

If it fails the check and the same program passes without tuning, the tuning is at fault. The plain
program then takes its place for good, and the user is warned.
"""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jgmm.execution.checking.claims import Claim, Expectation, are_close, numbers_in, report_fault
from jgmm.execution.programs.plain import Leaves, PlainProgram
from jgmm.execution.rewrites.options import is_unknown_option
from jgmm.execution.switches import is_on

_MOST_TRIES = 4  # calls that are checked, while each gives only zeros and NaN; a judgement

Run = Callable[[Leaves], Any]


class TunedProgram(PlainProgram):
    def __init__(
        self,
        jitted: jax.stages.Wrapped,
        shapes: object,
        plain: jax.stages.Wrapped,
        claim: Callable[[Run, Leaves], Claim],
        expectation: Callable[[Claim], Expectation],
    ) -> None:
        super().__init__(jitted, shapes)
        self._plain, self._claim, self._expectation = plain, claim, expectation
        self._tries = collections.Counter[Hashable]()
        self._passed: set[Hashable] = set()  # the branches that an informative check has met
        self._turn = threading.RLock()

    @property
    def is_tuned(self) -> bool:
        return self.jitted is not self._plain

    def is_sound(self, branch: Hashable) -> bool:
        return branch in self._passed or not self.is_tuned

    def _is_due(self, branch: Hashable) -> bool:
        return self._tries[branch] < _MOST_TRIES and not self.is_sound(branch)

    def _answer(self, leaves: Leaves, branch: Hashable = None) -> object:
        if self._is_due(branch) and is_on("checks"):
            with self._turn:
                if self._is_due(branch):
                    return self._checked(leaves, branch)
        return super()._answer(leaves)

    def _checked(self, leaves: Leaves, branch: Hashable) -> object:
        if is_on("compile-ahead"):  # so that the reference can run meanwhile
            self._begin_compiling(leaves)
        tuned, plain = _once_for(leaves, super()._answer), _once_for(leaves, self._by_plain)
        try:
            claim = self._claim(tuned, leaves)
            expected, found = self._expectation(claim), numbers_in(claim.reported())
        except jax.errors.JaxRuntimeError as error:
            if not is_unknown_option(error):
                raise
            self.jitted = self._plain
            return plain(leaves)
        if not expected.is_met_by(found):
            second = self._claim(plain, leaves)
            again = numbers_in(second.reported())
            if not are_close(found, again):
                self.jitted = self._plain
                # Where neither meets the reference, nothing shows which is right.
                if self._expectation(second).is_met_by(again):
                    report_fault()
                return plain(leaves)
        self._tries[branch] += 1
        if expected.is_informative:
            self._passed.add(branch)
        return tuned(leaves)

    def _by_plain(self, leaves: Leaves) -> object:
        return self._plain(*leaves)


def _once_for(first: Leaves, run: Run) -> Run:
    """`run`, which keeps its result for the `first` leaves."""
    kept: list[Any] = []

    def call(leaves: Leaves) -> object:
        if leaves is not first:
            return run(leaves)
        if not kept:
            kept.append(run(leaves))
        return kept[0]

    return call
