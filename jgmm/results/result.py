"""The result of `model.fit`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jgmm.core.outcome import Outcome
from jgmm.errors import (
    InputError,
    NotApplicableError,
    UsageError,
    check_choice,
    check_confidence,
    check_flag,
    suggests_options,
    warn,
)
from jgmm.execution.compilation import compiled
from jgmm.execution.driver import final, hosting
from jgmm.execution.precision import real
from jgmm.execution.state import is_tracing
from jgmm.execution.tracing.recipes import Recipes
from jgmm.execution.whole_fits import for_evaluations
from jgmm.inference import surfaces, weak
from jgmm.inference.description import NONE_GIVEN, Description
from jgmm.inference.hypothesis import HypothesisTest, chi_squared_tail
from jgmm.inference.testing import C_TEST, D_TEST, LM_TEST, ROBUST_TESTS, WALD
from jgmm.problems import program
from jgmm.problems.base import ModelProblem
from jgmm.results import encoding, moment_fit
from jgmm.results.confidence_set import ConfidenceSet
from jgmm.results.diagnosis import CAUSES, SEARCH, START, advice
from jgmm.results.extras import R_SQUARED, WITHIN_R_SQUARED, Extras, FirstStage, Stored
from jgmm.results.figures import moment_curves, plots
from jgmm.results.figures.criterion_plots import Landscape
from jgmm.results.record import FitRecord
from jgmm.results.sensitivity import FixedSensitivity, Sensitivity
from jgmm.results.specific import ModelSpecific
from jgmm.results.tables import first_stages, summaries
from jgmm.results.tables.numbers import decimals
from jgmm.results.tables.rendering import Content
from jgmm.results.tables.table import Summarized, Table
from jgmm.status import Status
from jgmm.storage import archive

_CHANGE = 1e-3  # of a standard error, which is more than an inner solver's tolerance explains
_SEARCH_EVALUATIONS = 30  # about what one fit under a null costs
_BY_REFITS = (D_TEST, LM_TEST, C_TEST, *ROBUST_TESTS.values())  # which work under se="none"
_MOST_GRID_POINTS = 10**8  # near a gigabyte for each parameter


class Result(ModelSpecific, Summarized, archive.Saved):
    """A fitted model, in NumPy values. `warnings` says whatever should not be trusted.

    Example: `print(result.summary())`, `result.params["beta"]`, `result.j_test().p_value`.
    """

    _is_hosted = True

    def __init__(
        self,
        description: Description,
        outcome: Outcome,
        problem: ModelProblem | None,
        warnings: Sequence[str],
        extras: Extras,
        recipes: Recipes | None = None,
    ) -> None:
        super().__init__(FitRecord(description, outcome, problem, extras, recipes))
        self._warnings = tuple(warnings)

    def __reduce__(self) -> tuple[object, ...]:
        stored = Stored(self._first_stage, self._statistics)
        return Result, (self._description, final(self._outcome), None, self._warnings, stored)

    @property
    def _explains_omitted_errors(self) -> bool:
        return self._description.omits_errors

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the fit, which also head every table."""
        return self._warnings

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(int(self._outcome.status))

    @property
    def iterations(self) -> int:
        """The solver's trial points, over all weighting steps."""
        return int(self._outcome.iterations)

    @property
    def minima(self) -> list[tuple[Any, float]]:
        """With `starts`, the last step's distinct minima as (params, criterion), lowest first."""
        found = summaries.distinct_minima(self._outcome, self._layout.free)
        return [(self._layout.unflatten(row[:-1]), float(row[-1])) for row in found]

    @property
    def evaluations(self) -> int | None:
        """At how many parameter points g was computed; None if a loaded result does not say."""
        count = self._outcome.evaluations
        return None if count is None else int(count)

    @property
    def history(self) -> list[tuple[Any, float]]:
        """(params, criterion) at each accepted point. Each weighting step has its own criterion."""
        rows = () if self._outcome.history is None else self._outcome.history
        return [(self._layout.unflatten(row[3:].copy()), float(row[2])) for row in rows]

    def criterion(self, params: Any) -> Any:
        """What the last step minimised, on the scale of J, at `params` shaped like `start`.

        Parameters that a dict leaves out stay at the estimate. It runs under `jax.jit`, `vmap` and
        `grad` if the model can be traced. Example: `result.criterion({"beta": 0.95})`.
        """
        values = self._layout.vector(params, "params", self._values, strict=False).astype(real())
        if is_tracing() and self._on_device is not None:
            problem = self._on_device
            problem = problem.replace(space=problem.space.with_values(values))
            at = compiled(surfaces.criterion_at)
            return at(problem, self._outcome.whitener, problem.space.start[None])[0]
        problem = self._prepared
        if not problem.is_traceable and is_tracing():
            raise UsageError("With jit=False the criterion cannot run under jit, vmap or grad.")
        space = problem.space.with_values(values)
        if (space.values != problem.space.full(space.start)).any():  # a fixed one has moved
            problem = problem.replace(space=space)
        return float(self._criterion_at(space.start[None], problem)[0])

    @functools.cached_property
    def _prepared(self) -> ModelProblem:
        problem = program.prepare(self._with_data("The criterion"))
        return problem.replace(space=problem.space.unconstrained())

    @functools.cached_property
    def _on_device(self) -> ModelProblem | None:
        if not (problem := self._with_data("The criterion")).is_traceable:
            return None
        with hosting():
            return compiled(type(problem).prepared)(problem).replace(
                space=problem.space.unconstrained()
            )

    def _criterion_at(self, thetas: Any, problem: ModelProblem | None = None) -> Any:
        with hosting():
            return surfaces.criterion_at(problem or self._prepared, self._outcome.whitener, thetas)

    def _with_data(self, what: str) -> Any:
        """Plain Python cannot be copied, so it must show that it still gives the fitted moments."""
        problem, outcome = super()._with_data(what), self._outcome
        if problem.is_traceable:
            return problem
        problem.evaluator.forget()
        with hosting():
            theta = problem.space.free_in(outcome.values)
            moments = program.prepare(problem.replace(basis=None)).moments(theta)
        errors = np.sqrt(np.nan_to_num(outcome.moment_cov.diagonal()) / problem.n)
        if (abs(moments - outcome.moments) > _CHANGE * (errors + abs(moments))).any():
            raise UsageError(
                f"{what} runs your functions again, and they no longer give the moments of this "
                "fit. Undo the change to them or to what they read, or fit again."
            )
        return problem

    def _report(
        self, name: str, statistic: Any, df: int | None, values: Any = None, status: Any = None
    ) -> HypothesisTest:
        values, status = final(values), status or 0
        test = super()._report(name, float(statistic), df, values)
        if status == Status.SINGULAR_COVARIANCE and name in (WALD, D_TEST, LM_TEST):
            raise InputError(
                "The restrictions are redundant, or one of them has a zero derivative in the free "
                "parameters at the estimate, or has no sampling variance, as when a single cluster "
                "determines it. Give each restriction once, in a form whose derivative is not zero."
            )
        if not np.isnan(statistic):
            return test
        lacks_covariance = np.isnan(self._outcome.moment_cov).all()
        if self.status != Status.CONVERGED and name not in ROBUST_TESTS.values():
            reason = f"the fit has the status {CAUSES[self.status]!r}."
        elif status:
            reason = f"the fit under the null failed ({CAUSES[Status(int(status))]})."
        elif name in (D_TEST, C_TEST) and self._outcome.conditioning > 0:
            reason = (
                "the fit is not the global minimum, since the refit for the test found a lower "
                "criterion."
            )
            reason += advice([START, SEARCH], self._with_data("A refit"))
        elif self._description.covariance == NONE_GIVEN:
            reason = "it needs the covariance of the values. Pass cov to fit_moments."
        elif self._description.omits_errors and (
            name not in _BY_REFITS or (name in (D_TEST, LM_TEST) and lacks_covariance)
        ):
            reason = 'it needs a variance that se="none" leaves out. Fit with se="sandwich".'
        else:
            reason = "a matrix that it needs is singular or not finite."
        return dataclasses.replace(test, reason=reason)

    def summary(self, level: float = 0.95) -> Table:
        """Warnings, settings, estimates with intervals at `level`, and the model's tests."""
        description, outcome = self._description, self._outcome
        fixed = set(self.names) - set(self.free_names)
        grid, frame = summaries.estimates_grid(self.names, self._values, self._errors, level, fixed)
        grids = [grid]
        if self._first_stage:
            grids.append(first_stages.strength_grid(self._first_stage))
        if self._is_panel and description.j_df and (groups := self.difference_in_hansen()):
            grids.append(summaries.differences_grid(groups))
        if len(minima := summaries.distinct_minima(outcome, self._layout.free)) > 1:
            grids.append(summaries.minima_grid(self.names, minima))
        facts = summaries.settings_facts(description, outcome.bandwidths)
        shares = (name for name in (R_SQUARED, WITHIN_R_SQUARED) if name in self._statistics)
        facts += [(name, decimals(self._statistics[name], 4)) for name in shares]
        facts.append(summaries.status_fact(outcome))
        tests = [*map(str, self._summary_tests()), *first_stages.weakness_notes(self._first_stage)]
        return Table(Content(description.title, grids, self.warnings, facts, tests), frame)

    def fit_table(self) -> Table:
        """Each statistic in the data and in the model, with the t-ratio of the gap.

        The gap's variance is M S M', with M = I - G(G'WG)^-1 G'W. For GMM the gap is g itself.
        Statistics outside `targets` follow as untargeted.
        """
        return moment_fit.table(self._description, self._outcome, self.warnings)

    def sensitivity(self, to: str = "moments") -> Any:
        """How each estimate depends on each moment or, with `to="fixed"`, each fixed parameter."""
        check_choice("to", to, ("moments", "fixed"))
        if to == "moments":
            return Sensitivity(self._description, self._outcome, self.warnings)
        return FixedSensitivity(self._with_data("This sensitivity"), self._outcome, self.warnings)

    def implied_probabilities(self) -> np.ndarray:
        """For EL and ET, each row's probability; under them the moments average exactly zero."""
        self._require_tilted("implied probabilities")
        return np.array(surfaces.implied_probabilities(self._with_data("This"), self._outcome))

    @suggests_options
    def confidence_set(
        self, grid: Mapping[str, Any], *, test: str = "s", level: float = 0.95
    ) -> ConfidenceSet:
        """The points of `grid` that the S or K test does not reject.

        `grid` gives increasing values for each parameter of interest; the others are concentrated
        out. Example: `result.confidence_set({"gamma": np.linspace(-2, 8, 201)}, test="k")`.
        """
        check_choice("test", test, ("s", "k"))
        check_confidence(level)
        axes = self._grid_axes(grid)
        problem, null, df = self._robust_null(test, {name: each[0] for name, each in axes.items()})
        last = {name: each[-1] for name, each in axes.items()}
        problem.space.holding(self._held(last))  # refuses a grid beyond the bounds
        points = self._points(null.values, axes)
        count = len(points) * (_SEARCH_EVALUATIONS if null.count else 1)
        run = for_evaluations(weak.at_points, count if problem.is_traceable else 0)
        statistics = np.array(run(problem, null, points, test=test).statistic)
        p_values = chi_squared_tail(statistics, df).reshape([len(each) for each in axes.values()])
        found = ConfidenceSet(test, level, axes, p_values)
        if found.warnings:
            warn(" ".join(found.warnings))
        return found

    def _place(self, name: str, option: str) -> int:
        places = self._layout.indices(name, option)
        if len(places) > 1 or places[0] not in self._layout.free:
            raise InputError(
                f"{option} must name single free parameters, such as {self.free_names[0]!r}, not "
                f"{name!r}."
            )
        return places[0]

    def _grid_axes(self, grid: object) -> dict[str, np.ndarray]:
        if not isinstance(grid, Mapping) or not grid:
            raise UsageError('grid must be a dict such as {"gamma": np.linspace(0, 5, 101)}.')
        axes = {
            self.names[self._place(name, "grid")]: np.array(each, dtype=float)
            for name, each in grid.items()
        }
        for name, values in axes.items():
            if values.ndim != 1 or len(values) < 2 or not (np.diff(values) > 0).all():
                raise InputError(f"The grid of {name!r} must be two or more increasing numbers.")
        if (count := np.prod([float(len(each)) for each in axes.values()])) > _MOST_GRID_POINTS:
            raise InputError(
                f"The grid has {count:,.0f} points, over the limit of {_MOST_GRID_POINTS:,}. Use "
                "fewer points."
            )
        return axes

    def _points(self, base: ArrayLike, axes: Mapping[str, np.ndarray]) -> np.ndarray:
        """One copy of `base` for each point of the grid."""
        mesh = np.meshgrid(*axes.values(), indexing="ij")
        points = np.tile(np.asarray(base, real()), (mesh[0].size, 1))
        points[:, [self.names.index(name) for name in axes]] = np.reshape(mesh, (len(axes), -1)).T
        return points

    def _landscape(self, names: Sequence[str]) -> tuple[Landscape, list[int]]:
        problem = self._with_data("A plot of the criterion")
        places = [self._layout.free.index(self._place(name, "The plot")) for name in names]
        return Landscape(self._description, self._outcome, problem, self._criterion_at), places

    def plot_criterion(
        self,
        names: Sequence[str] | None = None,
        ax: "plots.SomeAxes | None" = None,
        *,
        ranges: moment_curves.Ranges | None = None,
        profile: bool = False,
    ) -> np.ndarray:
        """Draw the criterion along each parameter, the others held at the estimate.

        With `profile`, they are fitted again at each point. `ranges` is a dict of (low, high).
        Under the optimal weight, lines mark the chi-squared levels. `ax` has one axes for each
        name, and the array of them is returned.
        """
        check_flag("profile", profile)
        names = self.free_names if names is None else [names] if isinstance(names, str) else names
        landscape, places = self._landscape(names)
        return landscape.plot(places, ranges, profile, ax)

    def plot_criterion_pair(
        self,
        first: str,
        second: str,
        ax: "plots.Axes | None" = None,
        *,
        ranges: moment_curves.Ranges | None = None,
    ) -> "plots.Axes":
        """Draw the criterion's contours over two parameters, the others held at the estimate.

        Under the optimal weight the contours are chi-squared levels. It returns the axes.
        """
        if first == second:
            raise InputError("Name two different parameters, or use plot_criterion for one.")
        landscape, places = self._landscape([first, second])
        return landscape.plot_pair(places, ranges, ax)

    def elasticities(self) -> Table:
        """The elasticity of each of the model's targeted statistics in each free parameter.

        GMM's moments have mean zero, so there the table gives their change, in their own standard
        errors, for one standard error of the parameter.
        """
        parts = self._description, self._outcome, self.jacobian, self.warnings
        return moment_curves.elasticities(*parts)

    def plot_moments(
        self,
        names: Sequence[str] | None = None,
        ranges: moment_curves.Ranges | None = None,
        ax: "plots.SomeAxes | None" = None,
    ) -> np.ndarray:
        """Draw each moment against each parameter, with the data's value and its 95% band.

        `names` picks parameters, moments or both, and `ranges` is a dict of (low, high). Beyond 10
        moments or 6 parameters, each parameter has one panel for all moments. It returns the axes.
        """
        problem = self._with_data("A plot of the moments")
        space, moments_at = (
            problem.space.unconstrained(),
            functools.partial(surfaces.moments_at, problem),
        )
        bounds = np.array([space.lower, space.upper])
        return moment_curves.plot(
            self._description, self._outcome, moments_at, bounds, names, ranges, ax
        )

    def plot_history(self, ax: "plots.SomeAxes | None" = None) -> np.ndarray:
        """Draw the criterion and each parameter against the evaluations; return the axes."""
        if (history := self._outcome.history) is None:
            raise NotApplicableError("This result was saved without its history. Fit again.")
        columns = [2, *(3 + place for place in self._layout.free)]
        return plots.history(
            history[:, 0], history[:, 1], history[:, columns].T, ["criterion", *self.free_names], ax
        )

    def plot_fit(
        self,
        level: float = 0.95,
        ax: "plots.SomeAxes | None" = None,
        *,
        standardize: bool = False,
        against: Any = None,
    ) -> "plots.Axes":
        """Draw the data's moments -+ z * sqrt(Var(g)) against the model's; return the first axes.

        `standardize` draws their differences in standard errors. Each group of statistics, such as
        an array under one name, gets a panel if there are over 24 in all, or if you give `against`:
        the ages or horizons of all groups, or a dict of them by group. `.figure.axes` has them all.
        """
        return moment_fit.plot(self._description, self._outcome, level, standardize, against, ax)

    def save(self, path: archive.PathLike) -> None:
        """Write the result, without its data or functions, for `jgmm.load`."""
        stage = self._first_stage
        header = {
            "description": encoding.encode_description(self._description),
            "warnings": self.warnings,
            "first_stage": stage and stage._asdict(),
            "statistics": self._statistics,
        }
        arrays = {name: each for name, each in self._outcome._asdict().items() if each is not None}
        archive.write(path, "result", header, arrays)


def with_warning(result: Result, warning: str) -> Result:
    fit, warnings = result._record, (*result.warnings, warning)
    return Result(fit.description, fit.outcome, fit.problem, warnings, fit.extras, fit.recipes)


def restore_result(header: dict[str, Any], arrays: Mapping[str, Any]) -> Result:
    stage = header["first_stage"] and FirstStage(**header["first_stage"])
    outcome = Outcome(**{name: each[()] for name, each in arrays.items()})
    description = encoding.decode_description(header["description"])
    return Result(
        description, outcome, None, header["warnings"], Stored(stage, header.get("statistics", {}))
    )
