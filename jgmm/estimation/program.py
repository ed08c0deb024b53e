"""The whole fit as one compiled, differentiable function of the problem."""

from typing import Any

import jax
from jax import lax

from jgmm.estimation.implicit import differentiable
from jgmm.estimation.outcome import Outcome, conclude
from jgmm.estimation.problem import Problem
from jgmm.estimation.search import search
from jgmm.numerics.compilation import Tuning, compiled, full_precision, tuned
from jgmm.numerics.derivatives import sparse_jvp
from jgmm.numerics.kernels import single_kernel


def _solved(prepared: Problem) -> Outcome:
    return conclude(prepared, search(prepared))


@jax.custom_jvp
def _fit(problem: Problem) -> Outcome:
    solved = single_kernel(_solved) if tuned.value == Tuning.STUDY else _solved
    return solved(problem.prepared())


@full_precision
def _fit_jvp(primals: Any, tangents: Any) -> Any:
    # The solver's loop is never differentiated: only the conditions that hold at its end.
    def concluded(problem: Problem) -> Outcome:
        prepared = problem.prepared()
        return conclude(prepared, differentiable(prepared, found))

    with tuned(Tuning.NONE):
        found = search(lax.stop_gradient(primals[0]).prepared())
        return sparse_jvp(concluded, primals, tangents)


_fit.defjvp(_fit_jvp, symbolic_zeros=True)


@compiled
def fit(problem: Problem) -> Outcome:
    # A program that spans devices is split by XLA, which a fused kernel would prevent.
    with tuned(tuned.value if problem.mesh is None else Tuning.NONE):
        return _fit(problem)
