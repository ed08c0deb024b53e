"""Estimates that follow from a fit, alike for a `Result` and an `Estimate`."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jgmm.errors import (
    NotApplicableError,
    UsageError,
    check_choice,
    check_count,
    require_callable,
    suggests_options,
)
from jgmm.execution.driver import final, hosting
from jgmm.execution.pytrees import is_traced
from jgmm.inference import delta, selection
from jgmm.inference.specification import SpecificationTests
from jgmm.problems.base import ModelProblem
from jgmm.results.record import FitRecord
from jgmm.results.tables.selection import MomentSelection
from jgmm.results.transformed import Transformed


class Derived(SpecificationTests):
    _warnings: tuple[str, ...] = ()

    def __init__(self, record: FitRecord) -> None:
        super().__init__(record.description, record.outcome, record.problem)
        self._record, self._extras = record, record.extras

    def transform(self, function: Callable[[Any], Any]) -> Transformed:
        """Any function of the parameters, with delta-method standard errors and intervals.

        One that jumps or is plain Python gets its slopes from differences.
        """
        bound, layout = delta.on_parameters(function, self._layout, False, self._values)
        found = self._by_delta(delta.delta, bound)
        values, cov = final(found) if self._is_hosted else found
        return Transformed(
            layout, values, cov, self._warnings, omits_errors=self._explains_omitted_errors
        )

    @suggests_options
    def select_moments(
        self, criterion: str = "bic", certain: Sequence[str | int] = (), n_obs: int | None = None
    ) -> MomentSelection:
        """Which moments hold in the data (Andrews 1999): the best sets, and `.selected`.

        Each set is fitted again. Its criterion is J less, for each degree of freedom, log n
        ("bic"), 2 ("aic") or 2.01 log log n ("hqic"). Every set holds the `certain` moments. Up to
        1,024 sets are all tried, and beyond that moments are dropped one at a time. Give `n_obs`
        if the fit does not know n. Example: `result.select_moments(certain=["const"]).selected`.
        """
        check_choice("criterion", criterion, selection.CRITERIA)
        problem = self._with_efficient_weights("select_moments", or_else="")
        names = self.moment_names
        if not self._description.j_df:
            raise NotApplicableError(
                "The model is just identified, so the data cannot say which moments hold. Add "
                "moments."
            )
        n = self.n_obs if n_obs is None else check_count("n_obs", n_obs, least=3)
        reward = selection.reward(criterion, n)
        places = self._moment_places(certain) if np.size(certain) else ()
        return MomentSelection(
            _tried=self._driven(selection.tried_sets)(problem, certain=places),
            _names=names,
            _free=problem.space.count,
            _criterion=criterion,
            _reward=reward,
            _tries_all=selection.tries_all(len(names), problem.space.count, places),
            _warnings=self._warnings,
        )

    @suggests_options
    def counterfactual(
        self,
        outcomes: Callable[[Any], Any],
        params: Any = None,
        args: tuple[Any, ...] | None = None,
    ) -> Transformed:
        """For `SMM`: the mean of `outcomes(simulated data)` before and after a change.

        `params(estimate)` returns the changed parameters, or some of them, and `args` replace those
        of the fit. Both sides use the fit's shocks. The keys are "baseline", "changed" and
        "difference", and the errors count the estimate's and the simulation's.
        Example: `result.counterfactual(outcomes, lambda p: {"wage": 0.9 * p["wage"]})`.
        """
        require_callable(outcomes, "outcomes")
        if params is None and args is None:
            raise UsageError(
                "A counterfactual needs something to change. Give params, as a function of the "
                "estimate, or give new args."
            )
        is_known = not is_traced(self._outcome)
        fit = Derived(self._record._replace(outcome=final(self._outcome))) if is_known else self
        with hosting() if is_known else contextlib.nullcontext():
            fitted = self._with_data("A counterfactual"), fit._outcome, fit._uncertainty
            found = self._extras.counterfactual(*fitted, outcomes, params, args)
        return Transformed(*found, self._warnings, "Counterfactual", self._explains_omitted_errors)


def record_of(fit: Derived) -> FitRecord:
    return fit._record


def problem_of(fit: Derived, purpose: str) -> ModelProblem:
    """Return the fit's problem for a refit, or raise an error that names the `purpose`."""
    return fit._with_data(purpose)
