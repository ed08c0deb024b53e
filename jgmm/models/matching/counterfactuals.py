"""Outcomes of a fitted simulation before and after a change, on the shocks of the fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jgmm.core.bread import bread_of
from jgmm.core.outcome import Outcome
from jgmm.core.variances.variance import Variance
from jgmm.errors import UsageError
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.matching.given import GivenMoments
from jgmm.evaluators.matching.simulators import Simulator
from jgmm.evaluators.plain import own
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import is_traced
from jgmm.fitting.posed import Call
from jgmm.fitting.repeatability import agree
from jgmm.inference import delta
from jgmm.inputs.arguments import Arguments, in_order_of_index
from jgmm.inputs.data.indexes import Index
from jgmm.inputs.parameters import Layout
from jgmm.models.matching.covariates import with_rows
from jgmm.problems.simulated import SimulatedProblem
from jgmm.results.extras import Extras

_SAMPLES = 400  # that measure the simulation's noise; a judgement
_KEYS = ("baseline", "changed", "difference")


@dataclasses.dataclass(frozen=True)
class SimulatedExtras(Extras):
    bind: Callable[
        ..., tuple[Binder, Simulator]
    ]  # from statistics, a call and an auxiliary estimate
    arguments: Arguments
    index: Index | None = dataclasses.field(default=None, compare=False)  # of the data's rows

    def _simulating(
        self, problem: SimulatedProblem, outcomes: Any, args: Any, values: Any
    ) -> SimulatedProblem:
        """A prepared problem whose g is minus the mean of the outcomes."""
        call = Call(None if problem.is_traceable else values, args)
        auxiliary = None if outcomes else problem.evaluator.arguments.auxiliary
        binder, simulator = self.bind(outcomes, call, auxiliary)
        if outcomes is None and (rows := getattr(problem.simulator, "rows", None)):
            simulator = with_rows(simulator, rows)
        given = problem.shocks.make is None
        count = (
            problem.plan.draws
            if given
            else min(problem.plan.covariance_draws or _SAMPLES, _SAMPLES)
        )
        plan = dataclasses.replace(problem.plan, covariance_draws=count, copies_missing=False)
        return problem.replace(
            simulator=simulator,
            evaluator=binder.evaluator,
            names=simulator.names,
            kept=None if outcomes else problem.kept,
            observed=GivenMoments(values=np.zeros(len(simulator.names), real()), cov=None),
            space=problem.space.unconstrained(),
            settings=dataclasses.replace(problem.settings.without_derivatives(), se=Variance()),
            plan=plan,
            shift=None,
            draws=None,
        ).prepared()

    def counterfactual(
        self, problem: Any, outcome: Outcome, uncertainty: delta.Uncertainty, *request: Any
    ) -> tuple[Layout, Any, Any]:
        """With D the slopes and K those of the estimate in the simulated statistics s, the
        covariance is D'VD + (Var(o) + D'K Cov(s, o) + its transpose) / H, for H draws of the
        outcomes o.
        """
        (outcomes, change, args), layouts = request, list[Layout]()
        values, layout, own_args = outcome.values, problem.space.layout, self.arguments.unpack()

        def recorded(data: object) -> Any:
            found = outcomes(data)
            layouts.append(Layout.of(found, "value"))
            return found

        def changed(values: Array) -> Array:
            if change is None:
                return values
            given = (
                change(layout.params(values, (lambda x: x) if is_traced(values) else own))
                if callable(change)
                else change
            )
            return layout.vector(given, "params", values, strict=False).astype(real())

        def at(some: SimulatedProblem, values: Any) -> tuple[SimulatedProblem, Any]:
            return some.replace(space=(space := some.space.with_values(values))), space.start

        def means(values: Array) -> Array:
            first, second = (
                -x.moments(theta) for x, theta in (at(before, values), at(after, changed(values)))
            )
            return xp.concatenate([first, second, second - first])

        def by_draw(some: SimulatedProblem, values: Array) -> Array:
            some, theta = at(some, values)
            found = some.by_draw(theta, some.plan.covariance_draws)[1]
            return found - found.mean(axis=1, keepdims=True)

        original = self._simulating(problem, None, own_args, values)
        _require_unchanged(*at(original, values), outcome)
        before = self._simulating(problem, recorded, own_args, values)
        args = in_order_of_index(self.index, args)
        after = before if args is None else self._simulating(problem, recorded, args, values)
        value, slopes = delta.linearize_by_steps(means, values, uncertainty)
        first, second = by_draw(before, values), by_draw(after, changed(values))
        noise = xp.concatenate([first, second, second - first])
        shared = (
            slopes[np.array(layout.free)].T
            @ bread_of(outcome)
            @ by_draw(original, values)
            @ noise.T
        )
        shared = shared * (outcome.loadings is None)  # a worst case has no room for it
        added = (noise @ noise.T + shared + shared.T) / ((noise.shape[1] - 1) * problem.plan.draws)
        zeros = layouts[0].unflatten(np.zeros(len(layouts[0].names)))
        return (
            Layout.of(dict.fromkeys(_KEYS, zeros)),
            value,
            delta.variance(slopes, uncertainty) + added,
        )


def _require_unchanged(problem: SimulatedProblem, theta: Array, outcome: Outcome) -> None:
    if is_traced(outcome) or not np.isfinite(outcome.moments).all():
        return
    if not agree(-problem.moments(theta), outcome.target - outcome.moments):
        raise UsageError(
            "A counterfactual runs your functions again, and they no longer give the moments of "
            "this fit. Undo the change to them or to what they read, or fit again."
        )
