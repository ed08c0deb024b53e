"""What a study compiles: nothing if it is short, and otherwise as few programs as will serve."""

from collections.abc import Iterable, Mapping

from jgmm.execution.sharing.batches import runs_in_turn
from jgmm.execution.sharing.blocks import power_of_two
from jgmm.execution.switches import is_on
from jgmm.problems.base import ModelProblem
from jgmm.studies.defining.cells import Cell
from jgmm.studies.defining.template import Template

# All are judgements of speed.
_MOST_HOSTED = 256  # two-step fits on the host, which take about as long as compiling
_LONGER = 3  # times as long as such a fit: with more steps, and again with a simulation
_MOST_PADDING = 32  # times a problem's own rows
_MOST_EVALUATED = 1.25  # and the same on an accelerator, which evaluates all of the padding
_FEWEST_PADDED, _MOST_PADDED = 2**10, 2**17  # rows; beyond the second, fitting outlasts compiling


def padded_lengths(templates: Iterable[Template]) -> dict[int, int]:
    """For each number of rows that can share programs with another, the length that they share."""
    sizes = sorted({size for each in templates for size in each.sizes.values()})
    sizes = [size for size in sizes if size <= _MOST_PADDED and is_on("padding")]
    lengths: dict[int, int] = {}
    while sizes:
        if runs_in_turn():  # where a fit skips most of its padding
            length = power_of_two(2 * sizes[-1] - 1, _FEWEST_PADDED, _MOST_PADDED)
            alike = [x for x in sizes if length <= max(_MOST_PADDING * x, _FEWEST_PADDED)]
        else:
            length = sizes[-1]
            alike = [x for x in sizes if length <= _MOST_EVALUATED * x]
        lengths |= dict.fromkeys(alike, length) if len(alike) > 1 else {}
        sizes = sizes[: -len(alike)]
    return lengths


def has_several_methods(templates: Iterable[Template]) -> bool:
    """Say whether the models take their weighting steps in different ways."""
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
    if has_users_code or not problems or not (runs_in_turn() and is_on("short-studies")):
        return False
    if not all(problem.load.is_cheap(1) for problem, _ in problems):
        return False
    return sum(count * _host_cost(problem) for problem, count in problems) <= _MOST_HOSTED
