"""What a study compiles: nothing if it is short, and otherwise as few programs as will serve."""

import collections
from collections.abc import Iterable, Mapping

from jgmm.execution.sharing.batches import has_many_cores, runs_in_turn, spare_numbers
from jgmm.execution.sharing.blocks import power_of_two
from jgmm.execution.switches import is_on
from jgmm.problems.base import ModelProblem
from jgmm.studies.defining.cells import Cell
from jgmm.studies.defining.template import Template

# All are judgements of speed.
_MOST_HOSTED = 256  # two-step fits on the host, which take about as long as compiling
_LONGER = 3  # times as long as such a fit: with more steps, and again with a simulation
_MOST_PADDING = 32  # times a problem's own rows
_MOST_EVALUATED = 1.25  # and the same on an accelerator, unless it has time to spare
_FEWEST_PADDED, _MOST_PADDED = 2**10, 2**17  # rows; beyond the second, fitting outlasts compiling


def padded_lengths(templates: Mapping[Cell, Template], fits: Mapping[Cell, int]) -> dict[int, int]:
    """For each number of rows that can share programs with another, the length that they share."""
    loads = collections.Counter[int]()  # the numbers that all fits of a size handle in one pass
    for cell, each in templates.items():
        for index, size in each.sizes.items():
            loads[size] += fits[cell] * each.posed[index].problem.load.numbers
    sizes = [size for size in sorted(loads) if size <= _MOST_PADDED and is_on("padding")]
    lengths: dict[int, int] = {}
    while sizes:
        if runs_in_turn():  # where a fit skips most of its padding
            length = power_of_two(2 * sizes[-1] - 1, _FEWEST_PADDED, _MOST_PADDED)
            alike = [x for x in sizes if length <= max(_MOST_PADDING * x, _FEWEST_PADDED)]
        else:
            length = sizes[-1]
            alike = [x for x in sizes if _is_worth_evaluating(length / x, loads[x])]
        lengths |= dict.fromkeys(alike, length) if len(alike) > 1 else {}
        sizes = [x for x in sizes if x not in alike]
    return lengths


def _is_worth_evaluating(growth: float, load: int) -> bool:
    """Say whether an accelerator, which evaluates all padding, does so sooner than it compiles."""
    is_spare = load * (growth - 1) <= spare_numbers() and growth <= _MOST_PADDING
    return growth <= _MOST_EVALUATED or is_spare


def has_several_methods(templates: Iterable[Template]) -> bool:
    """Say whether the models differ in their weighting steps, or in having a diagonal weight."""
    schedules = {x.problem.schedule for each in templates for x in each.posed.values()}
    return len(schedules) > 1 and is_on("shared-methods")


def _host_cost(problem: ModelProblem) -> int:
    settings = problem.settings
    is_plain = settings.method.keeps_first_step and settings.is_usual
    return (1 if is_plain else _LONGER) * (_LONGER if problem.is_simulated else 1)


def is_short(templates: Mapping[Cell, Template], sizes: Mapping[Cell, int]) -> bool:
    """Say whether the host would finish this study before the compiler, whatever ran earlier."""
    problems = [
        (x.problem, sizes[cell]) for cell, each in templates.items() for x in each.posed.values()
    ]
    has_users_code = any(
        cell.collect or any(each.own and each.is_traceable for each in cell.entries)
        for cell in templates
    )
    may_host = is_on("short-studies") and (runs_in_turn() or has_many_cores())
    if has_users_code or not problems or not may_host:
        return False
    if not all(problem.load.is_cheap(1) for problem, _ in problems):
        return False
    return sum(count * _host_cost(problem) for problem, count in problems) <= _MOST_HOSTED
