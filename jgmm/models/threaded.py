"""One large fit on every core.

XLA runs a loop over blocks on one core. So here Python runs the loops of `estimation/steps.py` and
`solvers/gauss_newton.py`, from the same compiled pieces, and threads share out the portions of each
sum. CPU devices would not do: XLA aborts the process if one waits too long for another.
"""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jgmm.covariance.long_run import LongRun
from jgmm.estimation import steps
from jgmm.estimation.criteria import weighted_by
from jgmm.estimation.outcome import Outcome, conclude
from jgmm.estimation.problem import Problem
from jgmm.estimation.search import refine
from jgmm.estimation.settings import Settings
from jgmm.numerics.compilation import compiled, is_outermost, on_cpu
from jgmm.numerics.floats import real
from jgmm.numerics.kernels import single_kernel
from jgmm.numerics.machine import core_count, device_memory
from jgmm.solvers import gauss_newton
from jgmm.solvers.criterion import Minimum


def applies(problem: Problem) -> bool:
    is_plain = problem.settings.is_plain and not problem.is_likelihood and problem.mesh is None
    return is_plain and problem.bytes_per_thread is not None and on_cpu() and is_outermost()


def fit(problem: Problem) -> Outcome:
    """What `program.fit` gives, up to rounding."""
    problem, settings = jax.device_put(problem), problem.settings
    with ThreadPoolExecutor(threads := _thread_count(problem)) as pool:
        sums = _Sums(problem, pool, threads)
        step = _first_step(sums.whole)
        while step.is_due:
            step = jax.device_get(step)
            minimum = _minimize(problem, sums, step)
            long_run = step.found.last.long_run  # a thin step needs none
            if not step.is_thin:
                long_run = sums.covariance(minimum.theta, minimum.measured[0])
            step = _next_step(settings, problem.n, step, (minimum, None, long_run))
    return _finish(problem, step.found)


def _minimize(problem: Problem, sums: "_Sums", step: steps.Step) -> Minimum:
    settings, is_thin = problem.settings, bool(step.is_thin)
    start = steps.start_of(settings, step)
    measured = start.measured if start.is_known else sums.linearize(start.theta, is_thin)
    state = _initial(step.whitener, start, problem.box)
    while True:
        state, is_running = _advance(settings, step.whitener, state, measured)
        if not is_running:
            return gauss_newton.report(jax.device_get(state))
        measured = sums.linearize(state.trial, is_thin)


def _thread_count(problem: Problem) -> int:
    """A divisor of the thinning, so that the first thread holds all that a thin step needs."""
    affordable = max(device_memory() // 2 // (problem.bytes_per_thread or 1), 1)
    most = min(affordable, problem.whole_blocks, steps.THINNING)
    return 2 ** min(math.ceil(math.log2(core_count())), math.floor(math.log2(most)))


class _Sums:
    """g, G and S from the portions of a problem."""

    def __init__(self, problem: Problem, pool: Executor, threads: int) -> None:
        self._pool, whole = pool, problem.replace(**_constants(problem))
        portions = [whole.for_thread(index, threads) for index in range(threads)]
        self._shares = [each.portion.share for each in portions if each.portion]
        means, draws = zip(*self._map(_own_constants, portions), strict=True)
        self._portions = [each.replace(**own) for each, own in zip(portions, draws, strict=True)]
        self.whole = whole.replace(**self._mean(means))

    def linearize(self, theta: Any, is_thin: bool) -> Any:
        if self.whole.is_linear:
            return _linearize(self.whole, theta)
        if is_thin:
            return _linearize(self._portions[0].on_portion(0, steps.THINNING), theta)
        return self._mean(self._map(_linearize, self._portions, theta))

    def covariance(self, theta: Any, moments: Any) -> LongRun:
        if not self.whole.has_mean_covariance:
            return _covariance(self.whole, theta, moments)
        return self._mean(self._map(_covariance, self._portions, theta, moments))

    def _map(self, function: Callable[..., Any], portions: Sequence[Problem], *args: Any) -> Any:
        def run(is_double: bool, portion: Problem) -> Any:
            with jax.enable_x64(is_double):  # a scoped choice does not reach other threads
                return jax.block_until_ready(function(portion, *args))

        return list(self._pool.map(functools.partial(run, jax.enable_x64.value), portions))

    def _mean(self, parts: Sequence[Any]) -> Any:
        def mean(*arrays: Any) -> Any:
            with np.errstate(all="ignore"):  # the solver knows what to do with an overflow
                return np.average(arrays, axis=0, weights=self._shares).astype(real())

        return jax.tree.map(mean, *parts)


@compiled
def _constants(problem: Problem) -> dict[str, Any]:
    return problem.constants()


@compiled
def _own_constants(portion: Problem) -> tuple[dict[str, Any], dict[str, Any]]:
    return portion.constant_means(), portion.constant_draws()


@functools.partial(compiled, is_hot=True)
def _linearize(problem: Problem, theta: Any) -> Any:
    return problem.linearize(theta)


@compiled
def _covariance(problem: Problem, theta: Any, moments: Any) -> LongRun:
    return problem.covariance(theta, moments)


@compiled
def _initial(whitener: Any, start: Any, box: Any) -> gauss_newton.State:
    return gauss_newton.initial(weighted_by(whitener), start, box)


@functools.partial(compiled, static=("settings",))
def _advance(settings: Any, whitener: Any, state: Any, measured: Any) -> Any:
    advance = functools.partial(gauss_newton.advance, settings.solver, weighted_by(whitener))
    state = single_kernel(advance)(state, measured)
    return state, gauss_newton.is_running(state)


@functools.partial(compiled, static=("settings", "n"))
def _next_step(settings: Settings, n: int, step: steps.Step, ended: Any) -> steps.Step:
    return single_kernel(functools.partial(steps.next_step, settings, n))(step, ended)


@compiled
def _finish(problem: Problem, found: steps.Search) -> Outcome:
    prepared = problem.prepared()  # XLA drops whatever of this is not used
    return conclude(prepared, refine(prepared, found))


_first_step = compiled(steps.first_step)
