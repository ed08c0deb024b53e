"""Simulated problems that differ only in their data and simulations, and so share a solver.

The data enter by their statistics, the number of draws is a value, and each form of simulator is a
branch of the one program.
"""

import collections
import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

from jgmm.estimation.matching_problems import SimulatedProblem
from jgmm.estimation.problem import Problem
from jgmm.evaluators.matching.alternatives import Alternatives, Simulation
from jgmm.evaluators.matching.given import Summary
from jgmm.execution import cache
from jgmm.execution.precision import real
from jgmm.execution.sharing.batches import Each, for_each, runs_in_turn
from jgmm.execution.sharing.blocks import power_of_two
from jgmm.execution.switches import is_on

Family = tuple[Simulation, ...]

# All are judgements of speed or memory.
_LANES = 16  # draws in a block, which run within a sixth of the speed of 48
_SPARE_SHARE, _SPARE_OPERATIONS = 1 / 4, 2**20  # in a last block: of the draws, or in all
_FEWEST_BLOCKS, _MOST_DRAWS = 4, 2**10  # beyond the second, fitting outlasts compiling
_MOST_SIMULATIONS = 8  # in one program
# A fit clears room for the shocks of its whole family: so many times its own, within these bytes.
_MOST_ROOM, _FREE_BYTES, _MOST_BYTES = 16, 2**21, 2**27


def _form(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(np.shape(each) for each in leaves)


def _kin(problem: SimulatedProblem) -> Hashable | None:
    """What problems must have in common. None for one that keeps a program of its own."""
    plan, parts = problem.plan, jax.tree.leaves((problem.simulator, problem.shocks))
    is_fixed = all(isinstance(each, np.ndarray | np.generic | jax.Array) for each in parts)
    if plan.copies_missing or plan.draws > _MOST_DRAWS or not is_fixed:
        return None
    rest = problem.replace(observed=None, like_data=None, simulator=None, shocks=None, plan=None)
    plan = dataclasses.replace(plan, draws=0, lanes=0, cost=None, stores=False, length_ratio=1.0)  # type: ignore[arg-type]
    return _form(rest), plan, problem.all_names, problem.shocks.mirror is None


def _simulation(problem: SimulatedProblem) -> Simulation:
    """With standard blocks, unless their spare draws would cost too much."""
    plan, lanes = problem.plan, min(problem.plan.lanes, _LANES)
    spare, draws = -plan.draws % lanes, plan.draws
    if spare <= _SPARE_SHARE * draws or spare * plan.cost.operations <= _SPARE_OPERATIONS:
        draws = lanes * power_of_two(2 * -(-draws // lanes) - 1, _FEWEST_BLOCKS, _MOST_DRAWS)
    else:
        lanes = min(plan.lanes, draws)
    plan = dataclasses.replace(plan, draws=draws, length_ratio=1.0)
    return Simulation(simulator=problem.simulator, shocks=problem.shocks, plan=plan, lanes=lanes)


def _kernel(each: Simulation) -> Hashable:
    return _form((each.simulator, each.shocks)), each.lanes


def _joined(family: Family, new: Simulation) -> Family:
    """One of the same kernel serves for it, given room for the draws of both."""
    others = [each for each in family if _kernel(each) != _kernel(new)]
    if len(others) == len(family):
        return (*family, new)
    return tuple(
        each if each in others or each.plan.draws >= new.plan.draws else new for each in family
    )


def _suits(family: Family, each: Simulation) -> bool:
    room = min(max(_MOST_ROOM * each.stored_bytes, _FREE_BYTES), _MOST_BYTES)
    return len(family) <= _MOST_SIMULATIONS and sum(x.stored_bytes for x in family) <= room


def _grouped(kin: Hashable, simulations: list[Simulation]) -> list[Family | None]:
    """Each one's family. Those of earlier studies stay, since their programs are compiled."""
    found: list[Family | None] = [None] * len(simulations)
    family, members = Family(), list[int]()
    for place in sorted(range(len(found)), key=lambda place: simulations[place].stored_bytes):
        each = simulations[place]
        known = cache.get((_grouped, kin, _kernel(each)))
        if known and _joined(known, each) == known and _suits(known, each):
            found[place] = known
            continue
        if not (members and _suits(_joined(family, each), simulations[members[0]])):
            family, members = (), []
        if _suits(family := _joined(family, each), each):
            members.append(place)
        for member in members:
            found[member] = family
    for family in filter(None, found):
        size = sum(each.nbytes for each in jax.tree.leaves(family))
        for each in family:
            cache.keep((_grouped, kin, _kernel(each)), family, 0, size)
    return found


def families_of(problems: Iterable[Problem]) -> dict[Problem, Family]:
    """For each problem that is to share programs with one of another form."""
    by_kin, found = collections.defaultdict(list), dict[Problem, Family]()
    for each in problems if runs_in_turn() and is_on("families") else ():
        if isinstance(each, SimulatedProblem):
            by_kin[_kin(each)].append(each)
    for kin, alike in by_kin.items():
        if kin is None or len(set(map(_form, alike))) == 1:
            continue
        grouped = _grouped(kin, list(map(_simulation, alike)))
        found |= {each: family for each, family in zip(alike, grouped, strict=True) if family}
    return found


def _summary(_: Any, observed: Any, key: Any, covariances: Any) -> Summary:
    return Summary.of(observed, covariances, key)


def in_family(problem: SimulatedProblem, family: Family, count: int, number: Each) -> Problem:
    """A chunk's problem, in the form that the whole family has."""
    covariances = problem.settings.covariances
    summary = for_each(
        _summary, count, number, problem.observed, problem.key, covariances=covariances
    )
    kernel, plan = _kernel(_simulation(problem)), problem.plan
    chosen = [_kernel(each) for each in family].index(kernel)
    simulations = list(family)  # one that stands for this may have captured other numbers
    simulations[chosen] = dataclasses.replace(
        family[chosen], simulator=problem.simulator, shocks=problem.shocks
    )
    return problem.replace(
        observed=summary,
        like_data=None,
        simulator=Alternatives(
            simulations=tuple(simulations), chosen=np.int32(chosen), draws=np.int32(plan.draws)
        ),
        shocks=family[0].shocks,
        plan=family[0].plan,
        shared_sizes=(real()(plan.draws), real()(plan.length_ratio)),
    )
