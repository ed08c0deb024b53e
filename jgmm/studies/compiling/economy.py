"""What a study compiles: nothing if it is short, and otherwise as few programs as will serve."""

import dataclasses
from collections.abc import Iterable, Mapping

import jax

from jgmm.execution import cache
from jgmm.execution.sharing.batches import runs_in_turn
from jgmm.execution.sharing.blocks import power_of_two
from jgmm.execution.switches import is_on
from jgmm.execution.tracing import fingerprints
from jgmm.problems.base import ModelProblem
from jgmm.studies.compiling.pipeline import Posing
from jgmm.studies.defining.cells import Cell

# All are judgements of speed.
_MOST_HOSTED = 256  # two-step fits on the host, which take about as long as compiling
_LONGER = 3  # times as long as such a fit: with more steps, and again with a simulation
_MOST_PADDING = 32  # times a problem's own rows
_FEWEST_PADDED, _MOST_PADDED = 2**10, 2**17  # rows; beyond the second, fitting outlasts compiling


def padded_lengths(posings: Iterable[Posing]) -> dict[int, int]:
    """For each number of rows that can share programs with another, the length that they share."""
    sizes = sorted({size for each in posings for size in each.sizes.values()})
    sizes = [size for size in sizes if size <= _MOST_PADDED and is_on("padding")]
    lengths: dict[int, int] = {}
    while sizes:
        length = power_of_two(2 * sizes[-1] - 1, _FEWEST_PADDED, _MOST_PADDED)
        alike = [x for x in sizes if length <= max(_MOST_PADDING * x, _FEWEST_PADDED)]
        lengths |= dict.fromkeys(alike, length) if len(alike) > 1 else {}
        sizes = sizes[: -len(alike)]
    return lengths


def has_methods(posings: Iterable[Posing]) -> bool:
    """Whether the models take their weighting steps in different ways."""
    schedules = {x.problem.schedule for each in posings for x in each.posed.values()}
    return len(schedules) > 1 and is_on("shared-methods")


@dataclasses.dataclass
class _Account:
    """Of the studies of one form of problem."""

    spent: int = 0  # on the host, in two-step fits
    hosted: set[str] = dataclasses.field(default_factory=set)


def _host_cost(problem: ModelProblem) -> int:
    settings = problem.settings
    is_plain = settings.method.keeps_first_step and settings.is_usual
    return (1 if is_plain else _LONGER) * (_LONGER if problem.is_simulated else 1)


def is_short(posings: Mapping[Cell, Posing], sizes: Mapping[Cell, int]) -> bool:
    """Whether the host would be done before the compiler.

    Many short studies add up, and then compile. But one that is repeated takes the route that it
    took before, and so gives the same digits.
    """
    problems = [
        (x.problem, sizes[cell]) for cell, each in posings.items() for x in each.posed.values()
    ]
    has_users_code = any(
        cell.collect or any(each.own and each.is_traceable for each in cell.entries)
        for cell in posings
    )
    if has_users_code or not problems or not (runs_in_turn() and is_on("short-studies")):
        return False
    if not all(problem.load.is_cheap(1) for problem, _ in problems):
        return False
    cost = sum(count * _host_cost(problem) for problem, count in problems)
    key = is_short, jax.tree.structure([problem for problem, _ in problems])
    if (account := cache.get(key)) is None:
        cache.keep(key, account := _Account(), 0, 0)
    if cost > _MOST_HOSTED:
        account.spent, account.hosted = _MOST_HOSTED, set()
        return False
    study = "".join(
        f"{x.fingerprint()}{fingerprints.of_arrays(x.inputs)}" for x in posings.values()
    )
    if study not in account.hosted and account.spent + cost > _MOST_HOSTED:
        account.spent = _MOST_HOSTED
        return False
    account.spent += cost * (study not in account.hosted)
    account.hosted.add(study)
    return True
