"""The parts of a `Result` that only some models have."""

import copy
import functools
from typing import Any, cast

import numpy as np

from jgmm.errors import NotApplicableError
from jgmm.execution.driver import hosting
from jgmm.inference import panel
from jgmm.inference.hypothesis import HypothesisTest
from jgmm.inference.strength import WeakInstruments, weak_instruments_of
from jgmm.problems.rows import RowProblem
from jgmm.results.derived import Derived
from jgmm.results.extras import FirstStage
from jgmm.results.tables import first_stages
from jgmm.results.tables.table import Table


class ModelSpecific(Derived):
    @functools.cached_property
    def _first_stage(self) -> FirstStage | None:
        return self._extras.first_stage(cast(RowProblem, self._problem))

    @functools.cached_property
    def _statistics(self) -> dict[str, float]:
        return self._extras.statistics(cast(RowProblem, self._problem), self._outcome)

    def _from_data(self, name: str, function: Any, **constants: Any) -> Any:
        if self._is_panel and name in self._statistics:
            return self._statistics[name]
        return super()._from_data(name, function, **constants)

    def _summary_tests(self) -> list[HypothesisTest]:
        tests = [self.j_test()]
        if self._description.j_df and self._description.has_probabilities:
            tests.append(self.lr_test())
        if self._description.j_df and self._is_panel:
            tests.append(self.sargan_test())
        if self._is_panel:
            tests += map(self.ar_test, panel.USUAL_ORDERS)
        if self._first_stage and self._first_stage.endogeneity:
            tests.append(self.endogeneity_test())
        return tests

    def row_moments(self) -> np.ndarray:
        """The moments at the estimate, unweighted: a row for each row used, or unit of a panel."""
        if (problem := self._with_data("row_moments").by_rows) is None:
            raise NotApplicableError(
                "SMM and minimum distance match whole statistics, and have no moments by row. See "
                "fit_table()."
            )
        with hosting():
            theta = problem.space.free_in(self._values)
            series = problem.replace(basis=None).prepared().series(theta)
        return self._extras.used(np.array(series.T))

    def residuals(self) -> np.ndarray:
        """One for each row of the data, in its order, and NaN where a row was not used.

        A system of equations has a column for each. `DynamicPanel` gives the transformed residuals,
        or in system GMM those in levels.
        """
        problem = self._with_data("residuals")
        with hosting():
            return self._extras.residuals(problem, self._values)

    def predict(self, data: Any = None) -> np.ndarray:
        """For `LinearIV`: x'b in each row of `data`, or NaN where a regressor is missing.

        Without `data` these are the fitted values, which are NaN in the rows that were not used.
        """
        problem = self._with_data("predict")
        with hosting():
            return self._extras.predict(problem, self._values, data)

    def _with_first_stage(self, what: str) -> FirstStage:
        if self._first_stage is None:
            raise NotApplicableError(
                f"Only a LinearIV fit with an endogenous regressor has {what}."
            )
        return self._first_stage

    def first_stage(self) -> Table:
        """For `LinearIV`: the regression of each endogenous regressor on all the instruments.

        F and the partial R-squared are those of the excluded instruments. F and the errors use the
        fit's covariance, with the small-sample correction. For a model with `after`, it is the
        summary of that model's fit.
        Example: `result.first_stage().to_frame()["f_statistic"]`.
        """
        if self._extras.earlier is not None:
            return self._extras.earlier.summary()
        return first_stages.table(self._with_first_stage("a first stage"))

    def weak_instruments(self) -> WeakInstruments:
        """For `LinearIV`: measures of the instruments' strength, in the F forms of ivreg2.

        Example: `result.weak_instruments().kleibergen_paap`.
        """
        if (found := self._with_first_stage("weak_instruments").weak) is None:
            raise NotApplicableError(
                "This result was saved without the measures of weak instruments. Fit again."
            )
        return weak_instruments_of(copy.deepcopy(found))

    def endogeneity_test(self) -> HypothesisTest:
        """For `LinearIV`: whether the endogenous regressors are exogenous, so that OLS would do.

        It is the Wald test that the first stage's residuals add nothing to the regression of y on x
        (Hausman 1978; Wooldridge 1995), with the fit's covariance.
        """
        if (found := self._with_first_stage("an endogeneity test").endogeneity) is None:
            raise NotApplicableError("This result was saved without the test. Fit again.")
        return self._report("Endogeneity test", *found)
