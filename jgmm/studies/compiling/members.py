"""A problem as a member of a family, whose one program serves several sizes.

Under SMM the data enter by their statistics, and the number of draws is a value. The columns of a
vectorized function are padded.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jgmm.covariance.sample import Sample
from jgmm.evaluators.alternatives import Simulation, Simulations, Vectorized, VectorizedFunctions
from jgmm.evaluators.matching.given import Summary
from jgmm.evaluators.staged import DataFunction
from jgmm.execution.precision import real
from jgmm.execution.sharing.batches import Each, for_each
from jgmm.execution.sharing.blocks import Cost, padded, power_of_two
from jgmm.problems.base import ModelProblem
from jgmm.problems.matching import SimulatedProblem
from jgmm.problems.rows import RowProblem

Member = Simulation | Vectorized
Family = tuple[Any, ...]  # of one kind of member

# All are judgements of speed or memory.
_LANES, _FEWEST_BLOCKS = 16, 4  # so many draws in a block run within a sixth of the speed of 48
_SPARE_SHARE, _SPARE_OPERATIONS = 1 / 2, 2**22  # in a last block: of the draws, or in all
# Fits take about half as long again in a family, which a long study does not repay: by its draws,
# by the operations in one evaluation of every fit, or by the fits of a vectorized function.
_MOST_DRAWS, _MOST_WORK, _MOST_FITS = 2**10, 2**33, 2**14
# A fit clears room for the shocks of its whole family, or sums over the rows of the largest member.
_MOST_ROOM = 16  # times its own, within these limits
_BYTES, _ROWS = (2**21, 2**27), (2**10, 2**14)


def form_of(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(np.shape(each) for each in leaves)


def _is_fixed(tree: Any) -> bool:
    """Whether it is the same in every replication."""
    return all(isinstance(x, np.ndarray | np.generic | jax.Array) for x in jax.tree.leaves(tree))


def kin_of(problem: ModelProblem, fits: int) -> Hashable | None:
    """What the members of a family have in common. None for a problem that joins none."""
    if isinstance(problem, SimulatedProblem):
        work = fits * max(problem.plan.draws, _LANES) * problem.plan.cost.operations
        return _simulated_kin(problem) if work <= _MOST_WORK else None
    return (
        _vectorized_kin(problem) if isinstance(problem, RowProblem) and fits <= _MOST_FITS else None
    )


def _simulated_kin(problem: SimulatedProblem) -> Hashable | None:
    plan: Any = problem.plan
    parts = problem.simulator, problem.shocks
    if plan.copies_missing or plan.draws > _MOST_DRAWS or not _is_fixed(parts):
        return None
    if problem.has_fixed_shocks:  # whose halves, which measure their noise, differ in size
        return None
    rest = problem.replace(observed=None, like_data=None, simulator=None, shocks=None, plan=None)
    plan = dataclasses.replace(plan, draws=0, lanes=0, cost=None, stores=False, length_ratio=1.0)
    return form_of(rest), plan, problem.all_names, problem.shocks.mirror is None


def _vectorized_kin(problem: RowProblem) -> Hashable | None:
    function, sample = problem.terms.function, problem.sample
    if not (isinstance(function, DataFunction) and function.is_whole and _is_fixed(function)):
        return None
    is_plain = problem.prelude is None and problem.data.keys() == dict(function.columns).keys()
    if not (is_plain and problem.ignores_spare_rows):
        return None
    rest = problem.replace(data=None, sample=None, cost=None, weigher=None)
    return (
        form_of(rest.with_terms(function=None)),
        jax.tree.structure(dataclasses.replace(sample, rows=0, counted=0)),
        *((name, dtype, problem.data[name].shape[1:]) for name, dtype in function.columns),
    )


def member_of(problem: Any) -> Member:
    if isinstance(problem, SimulatedProblem):
        return _simulation(problem)
    function = problem.terms.function
    lengths = (_shape(problem.data[name])[0] for name, _ in function.columns)
    return Vectorized(function=function, lengths=tuple(lengths))


def _shape(column: Any) -> tuple[int, ...]:
    return column.values.shape[1:] if isinstance(column, Each) else column.shape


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


def kernel_of(member: Member) -> Hashable:
    """Members that are alike in this need one branch between them."""
    if isinstance(member, Vectorized):
        return form_of(member)
    return form_of((member.simulator, member.shocks)), member.lanes


def bears(member: Member, family: Family) -> bool:
    """Whether its fits lose little speed in that family."""
    total, limits = (sum, _BYTES) if isinstance(member, Simulation) else (max, _ROWS)
    return bool(total([each.size for each in family]) <= np.clip(_MOST_ROOM * member.size, *limits))


def in_family(problem: Any, family: Family, count: int, number: Each) -> ModelProblem:
    """A chunk's problem, in the form that the whole family has."""
    own, members = member_of(problem), list(family)
    chosen = np.int32(list(map(kernel_of, family)).index(kernel_of(own)))
    # The member that stands for it may have captured other numbers.
    if isinstance(own, Vectorized):
        members[chosen] = own
        functions = VectorizedFunctions(functions=tuple(members), chosen=chosen)
        bare = problem.replace(cost=Cost(1, 1), weigher=None).with_terms(function=functions)
        rows = bare.data, bare.sample
        data, sample = for_each(_padded, count, number, *rows, length=functions.rows)
        return bare.replace(data=data, sample=sample)
    members[chosen] = dataclasses.replace(own, plan=family[chosen].plan)
    plan, covariances = problem.plan, problem.settings.covariances
    return problem.replace(
        observed=for_each(_summary, count, number, problem.observed, problem.key, of=covariances),
        like_data=None,
        simulator=Simulations(
            simulations=tuple(members), chosen=chosen, draws=np.int32(plan.draws)
        ),
        shocks=family[0].shocks,
        plan=family[0].plan,
        shared_sizes=(real()(plan.draws), real()(plan.length_ratio)),
    )


def _summary(_: Any, observed: Any, key: Any, of: Any) -> Summary:
    return Summary.of(observed, of, key)


def _padded(_: Any, data: Any, sample: Sample, length: int) -> Any:
    data, whole = jax.tree.map(lambda each: padded(each, length), (data, sample))
    return data, dataclasses.replace(whole, rows=length, counted=length, filled=real()(sample.rows))
