"""Which problems share a solver though their own functions must be compiled for each size.

Each form of simulator or vectorized function is a branch of the family's program. `members.py` says
what a problem brings to it.
"""

import collections
from collections.abc import Hashable, Mapping

import jax

from jgmm.execution import cache
from jgmm.execution.sharing.batches import runs_in_turn
from jgmm.execution.switches import is_on
from jgmm.problems.base import ModelProblem
from jgmm.studies.compiling.members import (
    Family,
    Member,
    bears,
    form_of,
    kernel_of,
    kin_of,
    member_of,
)

_MOST_MEMBERS = 8  # in one program; a judgement of the compiler's speed


def families_of(fits: Mapping[ModelProblem, int]) -> dict[ModelProblem, Family]:
    """For each problem that is to share programs with one of another form, given its fits."""
    by_kin, found = collections.defaultdict(list), dict[ModelProblem, Family]()
    for each in fits if runs_in_turn() and is_on("families") else ():
        by_kin[kin_of(each, fits[each])].append(each)
    for kin, alike in by_kin.items():
        if kin is not None and len(set(map(form_of, alike))) > 1:
            grouped = _grouped(kin, list(map(member_of, alike)))
            found |= {each: family for each, family in zip(alike, grouped, strict=True) if family}
    return found


def _grouped(kin: Hashable, members: list[Member]) -> list[Family]:
    """Each one's family, if any. Those of earlier studies stay, since they are compiled."""
    found, family, places = [Family()] * len(members), Family(), list[int]()
    for place in sorted(range(len(members)), key=lambda place: members[place].size):
        each = members[place]
        known = cache.get((_grouped, kin, kernel_of(each)))
        if known and _joined(known, each) == known and bears(each, known):
            found[place] = known
            continue
        family = _joined(family, each)
        if not (places and len(family) <= _MOST_MEMBERS and bears(members[places[0]], family)):
            family, places = (each,), []
        places += [place] * bears(each, family)
        for one in places:
            found[one] = family
    for family in dict.fromkeys(found):
        size = sum(each.nbytes for each in jax.tree.leaves(family))
        for each in family:
            cache.keep((_grouped, kin, kernel_of(each)), family, 0, size)
    return found


def _joined(family: Family, new: Member) -> Family:
    """Of two with one kernel, the larger serves for both."""
    kernels = list(map(kernel_of, family))
    if kernel_of(new) not in kernels:
        return (*family, new)
    place = kernels.index(kernel_of(new))
    larger = max(family[place], new, key=lambda each: each.room)
    return (*family[:place], larger, *family[place + 1 :])
