"""Estimates that follow from a fit, alike for a `Result` and an `Estimate`."""

import contextlib
from collections.abc import Callable
from typing import Any

from jgmm.errors import UsageError, require_callable, suggests_options
from jgmm.execution.driver import final, hosting
from jgmm.execution.pytrees import is_traced
from jgmm.inference import delta
from jgmm.inference.specification import SpecificationTests
from jgmm.problems.base import ModelProblem
from jgmm.results.record import FitRecord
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
        return Transformed(layout, values, cov, self._warnings)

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
                "Nothing is changed. Give params, a function of the estimate, or args."
            )
        is_known = not is_traced(self._outcome)
        fit = Derived(self._record._replace(outcome=final(self._outcome))) if is_known else self
        with hosting() if is_known else contextlib.nullcontext():
            fitted = self._with_data("A counterfactual"), fit._outcome, fit._uncertainty
            found = self._extras.counterfactual(*fitted, outcomes, params, args)
        return Transformed(*found, self._warnings, "Counterfactual")


def record_of(fit: Derived) -> FitRecord:
    return fit._record


def problem_of(fit: Derived, purpose: str) -> ModelProblem:
    """Return the fit's problem for a refit, or raise an error that names the `purpose`."""
    return fit._with_data(purpose)
