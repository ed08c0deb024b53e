"""The labels that a name stands for, as "beta" stands for "beta[0]" and "beta[1]"."""

import itertools
import re
from collections.abc import Sequence

_NESTED = re.compile(r"\[[^\[\]]*\]|\([^()]*\)")


def _factors(name: str) -> list[str]:
    """The factors of an interaction such as "C(g)[T.1]:x", without their spaces."""
    masked, count = name, 1
    while count:
        masked, count = _NESTED.subn(lambda found: "_" * len(found[0]), masked)
    cuts = [-1, *(at for at, sign in enumerate(masked) if sign == ":"), len(name)]
    return [name[start + 1 : stop].replace(" ", "") for start, stop in itertools.pairwise(cuts)]


def _covers(factors: list[str], others: list[str]) -> bool:
    return len(factors) == len(others) and all(
        any(other == each or other.startswith((each + "[", each + ".")) for other in others)
        for each in factors
    )


def covered_by(name: str, labels: Sequence[str]) -> list[int]:
    """The place of the label `name`, or else those of the array, group or term of that name.

    A term never stands for its interactions, and the order of an interaction's factors is free.
    """
    if name in labels:
        return [labels.index(name)]
    factors = _factors(name)
    found = [place for place, each in enumerate(labels) if _covers(factors, _factors(each))]
    # Outside formulas, a colon is a sign like any other.
    return found or [place for place, each in enumerate(labels) if each.startswith(name + ".")]


def spellings(labels: Sequence[str]) -> set[str]:
    """Every name that stands for some of the labels."""
    found = set(labels)
    for label in labels:
        found.update(label[: at.start()] for at in re.finditer(r"[.\[]", label))
        if 1 < len(factors := _factors(label)) <= 4:  # beyond that, use backticks
            for order in itertools.permutations(factors):
                choices = ({each, each.partition("[")[0]} for each in order)
                found.update(map(":".join, itertools.product(*choices)))
    return found - {""}
