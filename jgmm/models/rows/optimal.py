"""Chamberlain's optimal instruments, D(x)' Sigma(x)^-1."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jax import Array

from jgmm.core.presets import in_one_step
from jgmm.core.sampling import slopes_of
from jgmm.covariance.robust import Robust
from jgmm.errors import InputError, UsageError, require_callable, suggests_options
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.staged import RowFunction
from jgmm.evaluators.terms import Columns, Terms
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.execution.pytrees import pytree
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.structure import Named
from jgmm.models.rows import regression
from jgmm.models.rows.instruments import bind_instruments, checked_instruments
from jgmm.models.rows.row_model import Bound
from jgmm.problems import program
from jgmm.problems.rows import RowProblem
from jgmm.status import is_converged

_ADDED = "\0added"  # no user's column has this name


@suggests_options
@dataclasses.dataclass(frozen=True)
class OptimalInstruments:
    """For `IV`: h = D' Sigma^-1, with D = E[du / dtheta' | x] and Sigma = Var(u | x).

    `derivative(params, row)` returns D, q x k in the order of `start`, and `variance(params, row)`
    returns Sigma. Whichever is left out is estimated by regression on `basis`, which is column
    names or a function of `row`. Both are taken at a first estimate.
    Example: `jgmm.OptimalInstruments(lambda r: jnp.array([1, r["z"], r["z"] ** 2]))`.
    """

    basis: Any = None
    _: dataclasses.KW_ONLY
    derivative: Callable[..., Any] | None = None
    variance: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name in ("derivative", "variance"):
            if getattr(self, name) is not None:
                require_callable(getattr(self, name), name)
            elif self.basis is None:
                raise InputError(f"OptimalInstruments needs {name}, or a basis to estimate it on.")
        if self.basis is not None:
            object.__setattr__(self, "basis", checked_instruments(self.basis, "basis"))


def with_optimal_instruments(
    bound: Bound, spec: OptimalInstruments, binder: Binder, table: DataTable
) -> Bound:
    """The instruments are the basis, if there is one, until `prepared` puts h in their place."""
    layout, equations = binder.layout, bound.terms.equations

    def matrix(
        function: Callable[..., Any] | None, name: str, shape: tuple[int, int]
    ) -> RowFunction | None:
        convert = functools.partial(_matrix, name, shape)
        return function and binder.of_row(function, convert, table, f"The {name} function")

    basis = spec.basis and bind_instruments(spec.basis, binder, table, "The basis")
    if basis and not isinstance(basis.output, Named):
        raise UsageError("The basis returned a matrix. Return a vector of functions of x.")
    if basis and len(basis.output.names) * equations < binder.space.count:
        raise InputError(
            f"The basis has {len(basis.output.names)} function(s), too few for a first fit of "
            f"{len(layout.free)} parameters. Add more."
        )
    derivative = matrix(spec.derivative, "derivative", (equations, len(layout.names)))
    variance = matrix(spec.variance, "variance", (equations, equations))
    prelude = _Optimal(derivative=derivative, variance=variance)
    return bound._replace(
        names=binder.space.names,
        terms=dataclasses.replace(bound.terms, instruments=basis),
        functions=[*bound.functions, *filter(None, (basis, derivative, variance))],
        title="IV with optimal instruments",
        fields={"has_natural_weight": True, "prelude": prelude},
    )


def _matrix(name: str, shape: tuple[int, int], output: object) -> Array:
    output = xp.asarray(output, real())
    if output.shape != shape and (shape[0] > 1 or output.size != shape[1]):
        raise UsageError(f"{name} returned the shape {output.shape}. Return {shape}.")
    return output.reshape(shape)


def _ignores_parameters(function: RowFunction | None) -> bool:
    return function is None or any(not each.program.parameters for each in function.traces)


@pytree
class _Optimal:
    derivative: RowFunction | None
    variance: RowFunction | None

    is_traceable = True

    can_be_padded = False

    def mapped(self, function: Callable[[RowProblem], RowProblem], *_: int) -> "_Optimal":
        return self

    resized = mapped

    def preliminary(self, problem: RowProblem) -> RowProblem | None:
        if (basis := problem.terms.instruments) is not None:
            count = len(basis.output.names) * problem.terms.equations
            first = problem.replace(names=tuple(f"basis[{index}]" for index in range(count)))
        elif all(map(_ignores_parameters, (self.derivative, self.variance))):
            return None
        else:
            first = self._at(problem, problem.space.values)
        settings = dataclasses.replace(in_one_step(problem.settings), covariance=Robust())
        return first.replace(
            settings=settings,
            prelude=None,
            root=None,
            scaled_at=None,
            basis=None,
            shift=None,
            fault=None,
            shared_schedule=None,
        )

    def done(self, problem: RowProblem) -> RowProblem:
        values = problem.space.values
        if (first := self.preliminary(problem)) is not None:
            found = program.fit_within(first)
            values = xp.where(is_converged(found.status), found.values, np.nan)
        return self._at(problem, values)

    def _at(self, problem: RowProblem, values: Array) -> RowProblem:
        there = problem.replace(space=problem.space.with_values(values), basis=None)
        column = xp.moveaxis(self._instruments(there.with_blocks()), -1, 0)
        problem = problem.replace(data={**problem.data, _ADDED: column}, prelude=None)
        return problem.with_terms(instruments=Columns(names=(_ADDED,), keeps_shape=True))

    def _instruments(self, problem: RowProblem) -> Array:
        free, terms, theta = problem.space.layout.free, problem.terms, problem.space.start

        def values_of(function: RowFunction, at: Array = theta) -> Array:
            point = problem.evaluator.point(problem.space.full(at))
            return problem.rows.map(Terms.own, dataclasses.replace(terms, function=function), point)

        if terms.instruments is not None and problem.is_traceable:
            point = problem.point(theta, has_slopes=True)
            stack, basis = problem.rows.map(Terms.with_slopes, terms, point)
            residuals, slopes = stack[0], problem.slopes_in(point, theta, stack[1:])
        elif terms.instruments is not None:
            residuals, basis = values_of(terms.function), values_of(terms.instruments)
            first = cast(RowProblem, self.preliminary(problem)).prepared()
            slopes = slopes_of(functools.partial(values_of, terms.function), first, theta)
        if terms.instruments is not None:
            multipliers = problem.sample.multipliers
            shares = xp.ones(problem.sample.rows) if multipliers is None else multipliers
            basis = xp.concatenate([xp.ones_like(basis[:1]), basis])
            space_of_x = regression.span(basis, shares / problem.n)
        if self.derivative is None:
            derivative = space_of_x.fitted(slopes)
        else:
            derivative = values_of(self.derivative).swapaxes(0, 1)[np.array(free)]
            derivative = problem.space.chained(theta, derivative)
        if self.variance is None:
            whitener = regression.conditional_whitener(residuals, space_of_x)
        else:
            whitener = regression.whiten_rows(values_of(self.variance))
        return xp.einsum("kan,ban,bqn->kqn", derivative, whitener, whitener).astype(real())
