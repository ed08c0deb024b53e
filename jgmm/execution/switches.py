"""Turn mechanisms for speed off, to test them against plain JAX and to measure what each gains.

`JGMM_WITHOUT=rewrites` in the environment turns off every rewrite for the CPU. It also takes a
list of single mechanisms, with commas.
"""

import contextlib
import os
from collections.abc import Iterator

from jgmm.errors import check_choice

REWRITES = (
    "compaction",
    "fusion",
    "running-sums",
    "unrolling",
    "random-bits",
    "small-algebra",
    "long-paths",
    "single-draws",
    "separation",
    "xla-options",
)
MECHANISMS = (
    *REWRITES,
    "checks",  # not for speed: it is turned off only to measure what checking costs
    "compile-ahead",
    "thinning",
    "numpy-sums",
    "shared-draws",
    "padding",
    "families",
    "shared-methods",
    "lifted-numbers",
    "short-studies",
    "joining",
)
_REMOVED = ("spare-buffers",)  # Scripts may still name these, which has no effect.


def _named(*given: str) -> frozenset[str]:
    names = [name for name in given if name not in _REMOVED]
    for name in names:
        check_choice("JGMM_WITHOUT", name, ("rewrites", *MECHANISMS))
    return frozenset([*names, *REWRITES * ("rewrites" in names)])


_off = _named(*os.environ.get("JGMM_WITHOUT", "").replace(",", " ").split())


def is_on(mechanism: str) -> bool:
    return mechanism not in _off


def rewrites_off() -> frozenset[str]:
    """The rewrites that are turned off, which are part of a compiled program's key."""
    return _off and _off.intersection(REWRITES)


@contextlib.contextmanager
def without(*names: str) -> Iterator[None]:
    """Turn some mechanisms off for a while, in every thread."""
    global _off
    before, _off = _off, _off | _named(*names)
    try:
        yield
    finally:
        _off = before
