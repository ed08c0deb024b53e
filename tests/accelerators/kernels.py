"""Count the kernels and the round trips to the host in an optimised CUDA program."""

import re
from typing import NamedTuple

# They only name values. Any other instruction outside a fusion is a launch or a copy.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")


class Count(NamedTuple):
    kernels: int
    round_trips: int  # the host reads a condition: at each branch, and at each test of an open loop


class Listing:
    """An open loop is one of unknown length. Within a count, each takes `turns` and ends."""

    def __init__(self, compiled, turns=0):
        self._turns = turns
        found = _COMPUTATION.findall(compiled.as_text())
        self._entry = next(name for is_entry, name, _ in found if is_entry)
        self._lines = {
            name: [(_OPERATION.search(line)[1], line) for line in body.splitlines()]
            for _, name, body in found
        }

    def whole(self):
        return self._count(self._entry)

    def iteration(self):
        """One turn of the solver, the costliest open loop inside that of the weighting steps."""
        inner = (x for line in self._open(self._entry) for x in self._open(_named("body", line)))
        return max(map(self._turn, inner))

    def _open(self, name):
        for operation, line in self._lines[name]:
            if operation == "while" and _length(line) is None:
                yield line

    def _turn(self, line):
        return _sum([self._test(line), self._count(_named("body", line))])

    def _test(self, line):
        return Count(self._count(_named("condition", line)).kernels, 1)

    def _count(self, name):
        return _sum(self._of(*each) for each in self._lines[name] if each[0] not in _FREE)

    def _of(self, operation, line):
        if operation == "while":
            if (length := _length(line)) is None:
                return _sum([self._test(line), *(self._turn(line) for _ in range(self._turns))])
            return Count(*(length * each for each in self._count(_named("body", line))))
        if operation == "conditional":
            branches = re.search(r"branch_computations=\{(.*?)\}", line)[1]
            return _sum([max(map(self._count, re.findall(r"%([^\s,]+)", branches))), Count(0, 1)])
        return self._count(_named("to_apply", line)) if operation == "call" else Count(1, 0)


def _named(role, line):
    return re.search(rf"{role}=%([^\s,]+)", line)[1]


def _length(line):
    found = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return found and int(found[1])


def _sum(counts):
    return Count(*map(sum, zip(Count(0, 0), *counts, strict=True)))
