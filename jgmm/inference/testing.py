"""Tests of restrictions. All of them can be traced, so a study can collect them."""

import collections
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from jax import Array

from jgmm.errors import (
    FixedError,
    InputError,
    NotApplicableError,
    UnknownNameError,
    UsageError,
    quoted,
    suggestion,
)
from jgmm.execution.compilation import compiled
from jgmm.execution.driver import on_host
from jgmm.inference import delta, refits, weak
from jgmm.inference.fitted import Fitted
from jgmm.inference.hypothesis import HypothesisTest
from jgmm.inference.strength import weak_instruments_of
from jgmm.inputs.data.columns import library_of
from jgmm.inputs.space import ParameterSpace
from jgmm.problems.base import ModelProblem
from jgmm.status import Status

F = TypeVar("F", bound=Callable[..., Any])
_OR_WALD = ", or use wald_test"
_SEVERAL = "difference_in_hansen"  # which returns a dict of tests
Restriction = Callable[[Any], Any] | str
Tried = list[tuple[str, Exception | None]]  # each test that was called, and why it did not apply
WALD, D_TEST, LM_TEST, C_TEST = "Wald test", "D test", "LM test", "C test"
ROBUST_TESTS = {"s": "S test", "k": "K test"}
_ROUNDING = 1e-4  # a difference of criteria this far below zero is taken as zero


def may_not_apply(test: F) -> F:
    """In a study of several models, a test that does not apply to one has no statistic for it."""

    @functools.wraps(test)
    def tolerant(fit: "Testable", *args: object, **options: object) -> object:
        if (tried := fit._tried) is None:
            return test(fit, *args, **options)
        tried.append((test.__name__, None))
        try:
            return test(fit, *args, **options)
        except (NotApplicableError, UnknownNameError, FixedError) as error:
            tried[-1] = test.__name__, error
            absent = HypothesisTest(name=test.__name__, statistic=np.nan, df=0, reason=str(error))
        if test.__name__ == "weak_instruments":
            return weak_instruments_of([np.nan] * 3 + [collections.defaultdict(lambda: np.nan)])
        return collections.defaultdict(lambda: absent) if test.__name__ == _SEVERAL else absent

    return cast(F, tolerant)


class Testable(Fitted):
    _is_hosted = False
    _tried: Tried | None = None  # filled inside a study's `collect`

    def _driven(self, function: F) -> F:
        """`function` under the driver that made this fit."""
        return on_host(function) if self._is_hosted else compiled(function)

    def _by_delta(self, method: Callable[..., Any], function: object) -> Any:
        is_plain = inspect.isfunction(function)
        return (on_host if is_plain else self._driven)(method)(
            function, self._values, self._uncertainty
        )

    def _report(
        self, name: str, statistic: Any, df: int | None, values: Any = None, status: Any = None
    ) -> HypothesisTest:
        """`values` and `status` are those of the fit under the null, if there is one."""
        params = None if values is None else self._layout.unflatten(values)
        return HypothesisTest(name=name, statistic=statistic, df=df, params=params)

    @may_not_apply
    def wald_test(
        self, restriction: Restriction | None = None, *, fixed: Mapping[str, Any] | None = None
    ) -> HypothesisTest:
        """R'(D V D')^-1 R, for a function R of the parameters that is zero under the null.

        Give R as text, as a function or as values. Example: `result.wald_test("c = 0, a = 2 * b")`,
        `wald_test(lambda p: p["a"] * p["b"] - 1)`, or `wald_test(fixed={"a": 1})`.
        """
        _require_one_null("The Wald test", restriction, fixed)
        null: Any
        if restriction is None:
            df = len(null := self._held(fixed))
        else:
            null, layout = delta.on_parameters(restriction, self._layout, True, self._values)
            df = len(layout.names)
        if df > 1 and self._outcome.loadings is not None:
            raise NotApplicableError(
                "jgmm has no worst-case joint test for statistics with unknown correlations. Test "
                "one restriction at a time, with a Bonferroni correction."
            )
        statistic, is_singular = self._by_delta(delta.wald, null)
        status = is_singular * int(Status.SINGULAR_COVARIANCE)
        return self._report(WALD, statistic, df, status=status)

    @may_not_apply
    def d_test(
        self, restriction: Restriction | None = None, *, fixed: Mapping[str, Any] | None = None
    ) -> HypothesisTest:
        """The rise in n g'Wg under the null, at this fit's optimal W (Newey and West 1987).

        Give a `restriction` as for `wald_test`, or values, as in `d_test(fixed={"gamma": 2})`.
        The test's `params` is the estimate under those constraints.
        """
        found, df = self._restricted("The D test", restriction, fixed)
        return self._report_refit(D_TEST, _at_least_zero(found.distance), df, found)

    @may_not_apply
    def lm_test(
        self, restriction: Restriction | None = None, *, fixed: Mapping[str, Any] | None = None
    ) -> HypothesisTest:
        """n g'WG (G'WG)^-1 G'Wg at the estimate under the null. Arguments are those of `d_test`."""
        found, df = self._restricted("The LM test", restriction, fixed)
        return self._report_refit(LM_TEST, found.score, df, found)

    @may_not_apply
    def c_test(self, suspect: Sequence[str | int] | str | int) -> HypothesisTest:
        """J less the J of a fit without the `suspect` moments, given by name or position.

        That fit is weighted by the inverse of its block of W^-1, so C is never negative.
        """
        problem = self._with_efficient_weights("The C test", or_else="")
        places = self._moment_places(suspect)
        if len(places) > self._description.j_df:
            raise NotApplicableError(
                f"Without {len(places)} moment(s), only {len(self.moment_names) - len(places)} are "
                f"left for {len(self.free_names)} parameters. Name at most "
                f"{self._description.j_df} as suspect."
            )
        found = self._driven(refits.without_moments)(problem, self._outcome, suspect=places)
        return self._report_refit(C_TEST, _at_least_zero(found.distance), len(places), found)

    @may_not_apply
    def s_test(self, *, fixed: Mapping[str, Any]) -> HypothesisTest:
        """Stock and Wright's test of the values in `fixed`, valid under weak identification.

        S = min n g'S^-1 g over the other parameters. Its degrees of freedom are m less those.
        """
        return self._robust_test("s", fixed)

    @may_not_apply
    def k_test(self, *, fixed: Mapping[str, Any]) -> HypothesisTest:
        """Kleibergen's test of the values in `fixed`, valid under weak identification.

        K = n g'S^-1 D (D'S^-1 D)^-1 D'S^-1 g, where D is G less its projection on g.
        """
        return self._robust_test("k", fixed)

    def _robust_test(self, test: str, fixed: Mapping[str, Any] | None) -> HypothesisTest:
        problem, null, df = self._robust_null(test, fixed)
        found = self._driven(weak.at_points)(problem, null, null.values[None], test=test)
        statistic, values, status = (each[0] for each in found)
        return self._report(ROBUST_TESTS[test], statistic, df, values, status)

    def _robust_null(
        self, test: str, fixed: Mapping[str, Any] | None
    ) -> tuple[Any, ParameterSpace, int]:
        self._require_plain_criterion(f"The {test.upper()} test")
        problem = self._with_data(f"The {test.upper()} test")
        if test == "k" and (obstacle := problem.k_test_obstacle):
            raise NotApplicableError(
                "The K test needs the covariance between the moments and their Jacobian, which is "
                f"not available with {obstacle}. Use the S test."
            )
        null = problem.space.holding(self._held(fixed))
        df = (len(self.moment_names) if test == "s" else problem.space.count) - null.count
        return problem, null, df

    def _held(self, fixed: Mapping[str, Any] | None) -> dict[int, Any]:
        held = self._layout.assigned(fixed, "fixed")
        if not held:
            raise InputError('fixed is empty. Give the values to test, as in {"gamma": 2.0}.')
        if already := [self.names[index] for index in held if index not in self._layout.free]:
            raise FixedError(
                f"The model already fixes {quoted(already)}. Test free parameters only."
            )
        return held

    def _require_plain_criterion(self, what: str, or_else: str = _OR_WALD) -> None:
        """`or_else` ends the remedy. It is empty where a Wald test cannot stand in for `what`."""
        if self._description.is_penalized:
            raise NotApplicableError(
                f"{what} does not apply under a penalty, which changes the distribution of its "
                f"statistic. Fit without the penalty{or_else}."
            )
        if self._description.has_few_terms:
            raise NotApplicableError(
                f"{what} does not apply with more moments than observations, clusters or simulated "
                f"samples, since it inverts the moments' covariance. Use fewer moments{or_else}."
            )

    def _with_efficient_weights(self, what: str, or_else: str = _OR_WALD) -> ModelProblem:
        self._require_plain_criterion(what, or_else)
        need = f"{what} needs the optimal weighting matrix for its statistic to be chi-squared"
        if not self._description.is_efficient:
            is_other = self._description.weighting != "optimal"
            change = 'weighting="optimal"' if is_other else 'method="two-step"'
            change = "the whole cov" if self._outcome.loadings is not None else change
            raise NotApplicableError(
                f"{need}, and this fit did not use it. Fit with {change}{or_else}."
            )
        problem = self._with_data(what)
        if problem.settings.se_covariance is not None:
            raise NotApplicableError(
                f"{need}, and se_covariance says that this fit's is not optimal. Pass that "
                f"covariance as covariance instead{or_else}."
            )
        return problem

    def _restricted(
        self, what: str, restriction: Restriction | None, fixed: Mapping[str, Any] | None
    ) -> tuple[refits.Restricted, int]:
        _require_one_null(what, restriction, fixed)
        problem = self._with_efficient_weights(what)
        null: Any
        if restriction is None:
            space = problem.space.with_values(self._start_under_null(problem))
            null = space.holding(self._held(fixed))
            df = space.count - null.count
        else:
            null, layout = delta.stage_restriction(restriction, self._layout)
            df = len(layout.names)
        return self._driven(refits.restricted_fit)(problem, self._outcome, null), df

    def _start_under_null(self, problem: ModelProblem) -> Array:
        values = self._values
        return library_of(values).where(self.converged, values, problem.space.values)

    def _report_refit(
        self, name: str, statistic: Array, df: int, found: refits.Restricted
    ) -> HypothesisTest:
        is_valid = (found.status == Status.CONVERGED) & (self._outcome.status < Status.PERFECT_FIT)
        is_valid &= self._outcome.conditioning > 0
        statistic = library_of(statistic).where(is_valid, statistic, math.nan)
        return self._report(name, statistic, df, found.values, found.status)

    def _moment_places(self, given: Sequence[str | int] | str | int) -> tuple[int, ...]:
        names, places = self.moment_names, set()
        for each in [given] if isinstance(given, str | int | np.integer) else given:
            if isinstance(each, int | np.integer) and not isinstance(each, bool):
                found = [int(each) % len(names)] if -len(names) <= each < len(names) else []
            else:
                found = [
                    i for i, name in enumerate(names) if name == each or name.startswith(f"{each}[")
                ]
            if not found:
                raise UnknownNameError(f"There is no moment {each!r}. {suggestion(each, names)}")
            places.update(found)
        if not places:
            raise InputError("No moment is named. Give the names or positions of those to test.")
        return tuple(sorted(places))


def _require_one_null(what: str, restriction: object, fixed: object) -> None:
    if (restriction is None) == (fixed is None) or isinstance(restriction, Mapping):
        raise UsageError(
            f'{what} takes one of: text such as "a = 0", a function of the parameters, or '
            'fixed={"name": value}.'
        )


def _at_least_zero(difference: Array) -> Array:
    """A clearly negative difference shows that the fit is not the global minimum."""
    xp = library_of(difference)
    return xp.where(difference > -_ROUNDING, xp.maximum(difference, 0), math.nan)
