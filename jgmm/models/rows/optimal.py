"""Chamberlain's optimal instruments, D(x)' Sigma(x)^-1."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.covariance.specs import Robust
from jgmm.errors import InputError, UsageError, suggests_options
from jgmm.estimation import program
from jgmm.inputs.functions import Arguments, DataFunction, require_callable
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import Named
from jgmm.inputs.table import Table
from jgmm.models.rows import regression
from jgmm.models.rows.instruments import checked_instruments, of_row
from jgmm.models.rows.products import ProductProblem
from jgmm.models.rows.row_model import stage_on_rows
from jgmm.numerics.derivatives import value_and_slopes
from jgmm.numerics.floats import real
from jgmm.numerics.linalg import whiten
from jgmm.numerics.pytrees import pytree
from jgmm.status import is_converged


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


def stage_optimal(
    spec: OptimalInstruments, table: Table, layout: Layout, arguments: Arguments, equations: int
) -> dict[str, Any]:
    def matrix(function: Any, name: str, shape: tuple[int, int]) -> DataFunction | None:
        def flat(values: Array, row: Any, arguments: Arguments) -> Array:
            output = jnp.asarray(function(layout.params(values), row, *arguments.unpack()), real())
            if output.shape != shape and (shape[0] > 1 or output.size != shape[1]):
                raise UsageError(f"{name} returned the shape {output.shape}. Return {shape}.")
            return output.reshape(shape)

        return function and stage_on_rows(flat, table, layout, arguments, f"The {name} function")

    basis = spec.basis and stage_on_rows(of_row(spec.basis), table, layout, arguments, "The basis")
    if basis and not isinstance(basis.staged.output, Named):
        raise UsageError("The basis returned a matrix. Return a vector of functions of x.")
    if basis and len(basis.staged.output.names) * equations < len(layout.free):
        raise InputError(
            f"The basis has {len(basis.staged.output.names)} function(s), too few for a first fit "
            f"of {len(layout.free)} parameters. Add more."
        )
    return {
        "instruments": basis,
        "derivative": matrix(spec.derivative, "derivative", (equations, len(layout.names))),
        "variance": matrix(spec.variance, "variance", (equations, equations)),
    }


@pytree
class OptimalProblem(ProductProblem):
    """`instruments` is the basis, if there is one, until `prepared` puts h in its place."""

    derivative: DataFunction | None
    variance: DataFunction | None

    def _at(self, values: Array) -> ProductProblem:
        return self.with_column("instruments", jnp.moveaxis(self._optimal(values), -1, 0))

    @property
    def bytes_per_thread(self) -> int | None:
        return None  # the instruments depend on all rows

    def preliminary(self) -> ProductProblem | None:
        if self.instruments is not None:
            count = len(self.instruments.staged.output.names) * self.equations
            first = self.plain(names=tuple(f"basis[{index}]" for index in range(count)))
        elif any(
            each and each.staged.program.parameters for each in (self.derivative, self.variance)
        ):
            first = self._at(self.space.values)
        else:
            return None
        return first.replace(root=None, basis=None, shift=None).with_settings(
            method="one-step",
            weighting="optimal",
            covariance=Robust(),
            se="sandwich",
            se_covariance=None,
        )

    def prepared(self) -> Any:
        values = self.space.values
        if (first := self.preliminary()) is not None:
            found = program.fit(first)
            values = jnp.where(is_converged(found.status), found.values, jnp.nan)
        return self._at(values).prepared()

    def _optimal(self, values: Array) -> Array:
        space, data = self.space.with_values(values), self.data
        if self.instruments is not None:
            basis = self.over_rows(self.instruments, values, data)
            multipliers = self.sample.normalized().multipliers
            shares = jnp.ones(self.sample.rows) if multipliers is None else multipliers
            space_of_x = regression.span(
                jnp.concatenate([jnp.ones_like(basis[:1]), basis]), shares / self.n
            )
            residuals, slopes = value_and_slopes(
                lambda theta: self.block_residuals(space.full(theta), data), space.start
            )
        if self.derivative is None:
            derivative = space_of_x.fitted(slopes)
        else:
            given = self.over_rows(self.derivative, values, data)
            derivative = given.swapaxes(0, 1)[np.array(space.layout.free)]
        if self.variance is None:
            whitener = regression.conditional_whitener(residuals, space_of_x)
        else:
            sigma = self.over_rows(self.variance, values, data)
            whitener = jax.vmap(lambda each: whiten(each).matrix, -1, -1)(sigma)
        return jnp.einsum("kan,ban,bqn->kqn", derivative, whitener, whitener)
