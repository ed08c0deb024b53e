"""Which problems of a study share one solver. `problems/family.py` says what a family is."""

import collections
from collections.abc import Mapping

import numpy as np

from jgmm.execution.sharing.batches import Each, for_each, runs_in_turn
from jgmm.execution.switches import is_on
from jgmm.problems.base import ModelProblem
from jgmm.problems.family import Family, Member, form_of

# Both are judgements of speed.
_MOST_MEMBERS = 8  # in one program
_MOST_GROWTH = 16  # the size of a family, over that of its smallest member


def families_of(fits: Mapping[ModelProblem, int]) -> dict[ModelProblem, Family]:
    """The family of each problem that is to share programs, given how often each is fitted."""
    by_key, found = collections.defaultdict(list), dict[ModelProblem, Family]()
    for each in fits if runs_in_turn() and is_on("families") else ():
        by_key[each.family_key(fits[each])].append(each)
    for key, alike in by_key.items():
        if key is not None and len(set(map(form_of, alike))) > 1:
            grouped = _grouped([each.as_member() for each in alike])
            found |= {each: family for each, family in zip(alike, grouped, strict=True) if family}
    return found


def in_family(problem: ModelProblem, family: Family, count: int, number: Each) -> ModelProblem:
    """The problem of a chunk of `count` replications, in the form that the whole family has."""
    place = [each.kernel for each in family].index(problem.as_member().kernel)
    return problem.in_family(
        family, place, lambda function, *x, **y: for_each(function, count, number, *x, **y)
    )


def _grouped(members: list[Member]) -> list[Family]:
    """Each member's family, which is empty if it has none. Families fill from the smallest up."""
    found, family, places = [Family()] * len(members), Family(), list[int]()
    for place in sorted(range(len(members)), key=lambda place: members[place].size):
        each = members[place]
        family = _joined(family, each)
        if not (places and len(family) <= _MOST_MEMBERS and _is_fast(members[places[0]], family)):
            family, places = (each,), []
        places += [place] * _is_fast(each, family)
        for one in places:
            found[one] = family
    return found


def _is_fast(member: Member, family: Family) -> bool:
    """Whether the member's fits lose little speed by carrying the rest of that family."""
    size = (sum if member.sizes_add else max)([each.size for each in family])
    return bool(size <= np.clip(_MOST_GROWTH * member.size, *member.size_limits))


def _joined(family: Family, new: Member) -> Family:
    by_kernel = {each.kernel: each for each in family}
    old = by_kernel.get(new.kernel, new)
    return tuple((by_kernel | {new.kernel: max(old, new, key=lambda x: x.capacity)}).values())
