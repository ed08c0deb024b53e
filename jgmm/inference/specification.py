"""The tests of the moments themselves. They can be traced, like the others."""

import dataclasses
from typing import Any

import numpy as np

from jgmm.errors import NotApplicableError, check_count
from jgmm.evaluators.terms import LinearResidual
from jgmm.execution.pytrees import is_traced
from jgmm.inference import panel, strength
from jgmm.inference.hypothesis import HypothesisTest
from jgmm.inference.strength import WeakInstruments
from jgmm.inference.testing import Testable, may_not_apply
from jgmm.problems.base import ModelProblem


class SpecificationTests(Testable):
    @property
    def _is_panel(self) -> bool:
        return self._description.is_panel

    def _require_panel(self, what: str, remedy: str) -> None:
        if not self._is_panel:
            raise NotApplicableError(f"Only a DynamicPanel fit has {what}. {remedy}")

    def _from_data(self, name: str, function: Any, **constants: Any) -> Any:
        return self._driven(function)(self._with_data(f"The {name}"), self._outcome, **constants)

    def _explained(self, test: HypothesisTest, reason: str) -> HypothesisTest:
        """With the `reason` for a statistic that is NaN though the fit is sound."""
        is_lost = (
            not is_traced(test.statistic) and (np.isnan(test.statistic) & self.converged).all()
        )
        return dataclasses.replace(test, reason=reason) if is_lost else test

    def j_test(self) -> HypothesisTest:
        """Hansen's test of the over-identifying restrictions, with m - k degrees of freedom.

        At the optimal weight J = n g'Wg. At any other, J = n g'(MSM')^+ g with
        M = I - G(G'WG)^-1 G'W, which is chi-squared too, and for linear moments is the two-step J.
        Under `Homoskedastic` it is Sargan's test.
        """
        name = panel.SARGAN if self._description.is_homoskedastic else "J test"
        name = "Hansen J test" if self._is_panel else name
        if not self._description.j_df:
            reason = "the model is just identified, with as many moments as parameters."
            if self._description.is_penalized:
                reason = "a penalty pulls the moments away from zero, so J is not chi-squared."
            elif self._description.has_few_terms:
                reason = (
                    "there are too few observations, clusters or simulated samples to invert the "
                    "covariance of the moments."
                )
            return HypothesisTest(name=name, statistic=self.j_statistic, df=0, reason=reason)
        if self._outcome.loadings is not None:
            reason = "the correlations of the statistics are unknown. See fit_table() for each gap."
            return HypothesisTest(name=name, statistic=self.j_statistic, df=0, reason=reason)
        return self._report(name, self.j_statistic, self._description.j_df)

    @may_not_apply
    def lr_test(self) -> HypothesisTest:
        """For EL and ET: 2 sum log(1 - l'g_i) or 2 sum (1 - exp(l'g_i)), in place of J."""
        self._require_tilted("a likelihood-ratio test")
        if not self._description.j_df:
            return dataclasses.replace(self.j_test(), name="LR test")
        statistic = self._outcome.criterion + 0 * self.j_statistic
        return self._report("LR test", statistic, self._description.j_df)

    @may_not_apply
    def sargan_test(self) -> HypothesisTest:
        """The test of the over-identifying restrictions for homoskedastic, uncorrelated errors.

        It is the one-step criterion over the errors' variance, whatever the fit's method. It serves
        `DynamicPanel`, and `LinearIV` and `IV` with one equation.
        """
        if not self._is_panel and not _has_one_residual(self._with_data("The Sargan test")):
            raise NotApplicableError(
                "The Sargan test needs one residual and its instruments, as in IV, LinearIV and "
                "DynamicPanel. Use j_test."
            )
        if not (df := self._description.j_df):
            return dataclasses.replace(self.j_test(), name=panel.SARGAN)
        return self._report(panel.SARGAN, self._from_data(panel.SARGAN, panel.sargan), df)

    @may_not_apply
    def weak_instruments(self) -> WeakInstruments:
        """For `LinearIV`: measures of the instruments' strength, in the F forms of ivreg2.

        Example: `result.weak_instruments().kleibergen_paap`.
        """
        problem = self._with_data("weak_instruments").by_rows
        function = problem and problem.terms.function
        if not (isinstance(function, LinearResidual) and function.endogenous):
            raise NotApplicableError(
                "Only a LinearIV fit with an endogenous regressor has weak_instruments."
            )
        return self._driven(strength.measured)(problem)

    @may_not_apply
    def ar_test(self, order: int) -> HypothesisTest:
        """Arellano and Bond's z test that differenced residuals lack correlation at lag `order`.

        Errors that are uncorrelated in levels reject at order 1 and not at order 2. Rejection at
        order 2 speaks against y at lag 2 as an instrument. Example: `result.ar_test(2).p_value`.
        """
        self._require_panel("AR tests", "For a time series, look at row_moments().")
        name = panel.serial_name(order := check_count("order", order))
        test = self._report(name, self._from_data(name, panel.serial, order=order), None)
        if self._description.omits_errors:  # which is then why it is NaN
            return test
        return self._explained(
            test,
            f"too few differenced residuals lie {order} period(s) apart to estimate its variance.",
        )

    @may_not_apply
    def difference_in_hansen(self) -> dict[str, HypothesisTest]:
        """Hansen's J less that without a group of instruments, which tests that group.

        The groups are "levels" for the GMM-style instruments of the level equation, and "gmm(v)"
        and "iv(v)" for each variable. Example: `result.difference_in_hansen()["levels"].p_value`.
        """
        self._require_panel("groups of instruments", "Name the suspect moments in c_test.")
        description, groups = self._description, dict(self._description.groups)
        if not groups:
            return {}
        found = self._driven(panel.hansen_differences)(
            self._outcome,
            n=description.n,
            groups=tuple(groups.values()),
            is_efficient=description.is_efficient,
        )
        reason = "the other instruments do not identify the parameters."
        return {
            name: self._explained(test, self.j_test().reason or reason)
            for at, (name, group) in enumerate(groups.items())
            for test in [self._report(f"Difference in Hansen, {name}", found[at], len(group))]
        }


def _has_one_residual(problem: ModelProblem) -> bool:
    return problem.by_rows is not None and problem.by_rows.has_one_residual
