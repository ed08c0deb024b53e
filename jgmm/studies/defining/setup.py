"""From the user's models and options to the cells of a study."""

import contextlib
import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from jgmm.errors import InputError, UsageError, check_choice, holding_warnings, require_callable
from jgmm.execution.driver import hosting
from jgmm.execution.precision import real
from jgmm.fitting.intake import with_notes
from jgmm.fitting.posed import Call, Posed
from jgmm.fitting.second_looks import jump_report
from jgmm.inputs.arguments import Arguments, indexed_in
from jgmm.inputs.data.rows import MISSING
from jgmm.inputs.keys import stream
from jgmm.models.model import Model
from jgmm.models.studied import StudiedModel
from jgmm.problems import program
from jgmm.problems.doubts import jumps
from jgmm.results.estimate import Estimate
from jgmm.studies.defining.cells import Cell, Entry, PoseFunction, Source
from jgmm.studies.defining.estimator import Estimator, of_replication
from jgmm.studies.defining.template import template_of
from jgmm.studies.defining.truths import Truths

SAMPLED = 8  # data sets of a point, which settle the columns of its models; a judgement
Estimators = dict[str | None, StudiedModel | Estimator]  # by name; a single one has none


def checking_draws(posed: Posed, checks: bool = True) -> Posed:
    """Turn on or off the check that a simulation has enough draws."""
    problem = posed.problem
    if not problem.is_simulated:
        return posed
    return posed._replace(problem=problem.replace(checks_draws=checks))


class GridPoint(NamedTuple):
    """One point of the grid in one cell of the design."""

    cell: Cell
    truths: Truths
    place: int  # among those true values


class Setup:
    """What all replications share. It holds copies, so that later edits cannot reach a study."""

    def __init__(
        self,
        key: jax.Array,
        args: tuple[Any, ...] | Callable[[Any], Any],
        weights: object,
        collect: Callable[[Estimate], Any] | None,
        missing: str,
        keeps_old_steps: bool,
        renews_shocks: bool = True,
        checks_draws: bool = True,
    ) -> None:
        check_choice("missing", missing, MISSING)
        if collect is not None:
            require_callable(collect, "collect")
        self.key, self.arguments, self._collect = (
            key,
            Arguments.of(() if callable(args) else args),
            collect,
        )
        self.args = args if callable(args) else self.arguments.unpack()
        self._renews_shocks = renews_shocks
        given = copy.deepcopy(args) if indexed_in(args) else self.args  # to match each data set
        self._call = Call(args=given, weights=copy.deepcopy(weights), missing=missing)
        self.indexed = indexed_in((given, self._call.weights))
        self.missing, self._keeps_old_steps = missing, keeps_old_steps
        self._checks_draws = checks_draws
        self._frozen: dict[Model, StudiedModel] = {}

    def estimators(self, given: object, resolve: Callable[..., object] | None = None) -> Estimators:
        """Read the argument `model`. `resolve` calls an entry that is a function of the design."""
        models: dict[str | None, Any]
        models = dict(given) if isinstance(given, Mapping) else {None: given}
        if resolve is not None:
            models = {name: resolve(x, role=f"The model {name!r}") for name, x in models.items()}
        is_named = not isinstance(given, Mapping) or all(isinstance(name, str) for name in models)
        are_known = all(isinstance(each, Model | Estimator) for each in models.values())
        if not (models and is_named and are_known):
            raise UsageError(
                "model must be a jgmm model, such as jgmm.GMM(...), a jgmm.Estimator, or a dict of "
                "them by name."
            )
        for each in models.values():  # one that serves several cells is traced once for them all
            if isinstance(each, Model) and each not in self._frozen:
                self._frozen[each] = StudiedModel.of(each, self._keeps_old_steps)
        return {name: self._frozen[x] if isinstance(x, Model) else x for name, x in models.items()}

    def _pose(self, model: StudiedModel, data: object, number: ArrayLike, is_strict: bool) -> Posed:
        key = None
        if self._renews_shocks and model.simulates:
            key = jax.random.key_data(stream(self.key, "shocks", number))
        call = self._call if is_strict else self._call._replace(missing=None)
        posed = with_notes(functools.partial(model.pose, data, key=key), call)
        return checking_draws(posed, self._checks_draws)

    def _cell(
        self, source: Source, models: Estimators, design: Mapping[str, object], first: int
    ) -> Cell:
        entries = [
            Entry(name, x.jit, functools.partial(self._pose, x), has_fixed_names=x.has_fixed_names)
            if isinstance(x, StudiedModel)
            else Entry(name, x.jit, own=of_replication(x.function))
            for name, x in models.items()
        ]
        return Cell(source, entries, self.key, self._collect, first, design)

    def points(
        self,
        source: Source,
        models: Estimators,
        truths: Truths,
        design: Mapping[str, object],
        tasks: np.ndarray,
    ) -> list[GridPoint]:
        """`tasks` are some of the first point's, and each later point's follow them.

        Points share a cell if they share their solvers, and what the models take from their data.
        """
        cells, points = dict[Any, Cell](), []
        for place in range(len(truths.values)):
            own, data = (tasks + place).tolist(), functools.cache(source.data)
            ready = {
                name: _for_data_like(x, data, own) if isinstance(x, StudiedModel) else x
                for name, x in models.items()
            }
            assumed = tuple(x.assumed for x in ready.values() if isinstance(x, StudiedModel))
            if (usual := (assumed, frozenset[int]())) not in cells:
                cells[usual] = self._cell(source, ready, design, own[0])
            posed = template.posed if (template := template_of(cells[usual])) else {}
            rough = frozenset(
                index
                for index, each in posed.items()
                if each.problem.may_jump
                and not each.problem.settings.is_derivative_free
                and _is_rough(cells[usual], index, own[0], truths, place)
            )
            if (assumed, rough) not in cells:
                switched = {
                    name: cast(StudiedModel, each).without_derivatives() if index in rough else each
                    for index, (name, each) in enumerate(ready.items())
                }
                cells[assumed, rough] = self._cell(source, switched, design, own[0])
            points.append(GridPoint(cells[assumed, rough], truths, place))
        return points


def _for_data_like(
    model: StudiedModel, data: Callable[[int], object], tasks: list[int]
) -> StudiedModel:
    """Settle the model on whichever of these data sets leads it to assume least of the others."""
    found: list[StudiedModel] = []
    for task in tasks:
        with contextlib.suppress(InputError), holding_warnings():  # its own fit reports these
            found.append(model.for_data_like(functools.partial(data, task)))
        if found and not found[-1].assumed:
            break
    return min(found, key=lambda each: len(each.assumed), default=model)


@hosting()
def _is_rough(cell: Cell, index: int, task: int, truths: Truths, place: int) -> bool:
    """Whether a point's first replication, near the true values, calls for doing without slopes.

    If not, any other that does goes to the host, which is slower but ends as `fit` does.
    """
    pose = cast(PoseFunction, cell.entries[index].pose)
    problem = pose(cell.source.data(task), cell.inputs(task)[0], False).problem
    truth = truths.for_layout(problem.space.layout, place, is_strict=False)
    theta = problem.space.free_in(
        np.where(np.isnan(truth), problem.space.values, truth).astype(real())
    )
    findings = jumps.examine(program.prepare(problem), theta, not problem.may_switch)
    if findings.jumps.any() and not problem.may_switch:
        raise InputError(jump_report(problem, findings))
    return findings.is_rough and problem.may_switch
