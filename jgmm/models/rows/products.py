"""Moments that are residuals times instruments. Only the residuals are differentiated.

With the rows last, residuals are q x n, and instruments are l x n (each meets every residual) or
m x q x n (a matrix applied to the residual vector).
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jgmm.covariance.long_run import LongRun
from jgmm.covariance.specs import Homoskedastic
from jgmm.models.rows.problems import Block, DataProblem, scaled
from jgmm.numerics.derivatives import value_and_slopes
from jgmm.numerics.linalg import cross, whiten
from jgmm.numerics.pytrees import pytree, static


@pytree
class Column:
    """Stands in for a function of the row whose values are already among the data."""

    name: str = static()

    def __call__(self, values: Any, row: Block, arguments: Any) -> Array:
        return row[self.name]


def contract(residuals: Array, instruments: Array) -> Array:
    """The sum over rows of the moments, for each of the leading entries of `residuals`."""
    count = len(residuals)
    if instruments.ndim == 3:
        return cross(residuals.reshape(count, -1), instruments.reshape(len(instruments), -1))
    return cross(residuals.reshape(-1, residuals.shape[-1]), instruments).reshape(count, -1)


@pytree
class ProductProblem(DataProblem):
    residual: Any
    instruments: Any
    equations: int = static(1)
    starts_at_2sls: bool = static(True)
    all_instruments: Any = None  # of every row, kept when the rows are one block
    gram: Any = None  # the mean of h h', whose inverse is the weight of 2SLS

    @property
    def may_jump(self) -> bool:
        return self.residual.staged.program.may_jump

    def constants(self) -> dict[str, Any]:
        found = DataProblem.constants(self)
        if self.sample.rows > self.block or self.mesh is not None:
            return found
        return {**found, "all_instruments": self.block_instruments(self.data)}

    def constant_means(self) -> dict[str, Any]:
        return {"gram": self.sandwiched(jnp.eye(self.equations))} if self.starts_at_2sls else {}

    def with_column(self, role: str, values: Array) -> "ProductProblem":
        """A plain problem in which `values`, rows first, are the residual or the instruments."""
        name = f"\0{role}"  # no user's column has this name
        return self.plain(**{role: Column(name=name)}, data={**self.data, name: values})

    def plain(self, **changes: Any) -> "ProductProblem":
        """The problem without what a subclass adds."""
        names = [field.name for field in dataclasses.fields(ProductProblem)]
        return ProductProblem(**{name: getattr(self, name) for name in names}).replace(**changes)

    def block_residuals(self, values: Array, block: Block) -> Array:
        return self.over_rows(self.residual, values, block)

    def block_instruments(self, block: Block) -> Array:
        if self.all_instruments is not None:
            return self.all_instruments
        instruments = self.over_rows(self.instruments, self.space.values, block)
        if self.basis is None:
            return instruments
        if instruments.ndim == 2 and self.equations > 1:
            mix = self.basis.mix.reshape(-1, self.equations, len(instruments))
            return mix @ instruments
        return jnp.tensordot(self.basis.mix, instruments, 1)

    def block_series(self, values: Array, block: Block) -> Array:
        residuals, instruments = self.block_residuals(values, block), self.block_instruments(block)
        if instruments.ndim == 3:
            return jnp.sum(instruments * residuals, axis=1)
        return self.by_row(
            lambda u, z: (u[:, None] * z).reshape(-1, *u.shape[1:]), residuals, instruments
        )

    def mean_products(self, stack: Any) -> Array:
        """The mean moments of each entry of `stack(block)`, taken as residuals."""

        def summand(block: Block, shares: Array | None) -> Array:
            return contract(scaled(stack(block), shares), self.block_instruments(block))

        return self.mean(summand, self.sample.multipliers)

    def moments(self, theta: Array) -> Array:
        values = self.space.full(theta)
        return self.shifted(self.mean_products(lambda b: self.block_residuals(values, b)[None])[0])

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        def stack(block: Block) -> Array:
            residuals, slopes = value_and_slopes(
                lambda theta: self.block_residuals(self.space.full(theta), block), theta
            )
            return jnp.concatenate([residuals[None], slopes])

        both = self.mean_products(stack)
        return self.shifted(both[0]), both[1:]

    def sandwiched(self, sigma: Array) -> Array:
        """The mean of h sigma h', which for plain instruments is sigma (x) Z'Z / n."""

        def summand(block: Block, shares: Array | None) -> Array:
            instruments = self.block_instruments(block)
            if instruments.ndim == 2:
                return jnp.kron(sigma, cross(scaled(instruments, shares), instruments))
            return contract(scaled(sigma @ instruments, shares), instruments)

        return self.mean(summand, self.sample.multipliers)

    def natural_whitener(self) -> Array | None:
        if not self.starts_at_2sls:
            return None
        whitening = whiten(self.gram)
        return jnp.where(whitening.is_regular, whitening.matrix, jnp.nan)

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        if not isinstance(self.settings.covariance, Homoskedastic):
            return DataProblem.covariance(self, theta, moments)

        def summand(block: Block, shares: Array | None) -> Array:
            residuals = self.block_residuals(self.space.full(theta), block)
            return scaled(residuals, shares) @ residuals.T

        sigma = self.mean(summand, self.sample.multipliers) * (self.n / self.sample.size)
        return LongRun.of(sigma * self.gram if self.equations == 1 else self.sandwiched(sigma))

    def k_test_obstacle(self) -> str | None:
        if isinstance(self.settings.covariance, Homoskedastic) and self.equations > 1:
            return "a homoskedastic system of equations"
        return DataProblem.k_test_obstacle(self)


@pytree
class LinearProblem(ProductProblem):
    """`residual` gives y and then the regressors, whose products with Z are summed only once."""

    crosses: Any = None

    @property
    def may_jump(self) -> bool:
        return False

    @property
    def is_linear(self) -> bool:
        return True

    def constant_means(self) -> dict[str, Any]:
        def summand(block: Block, shares: Array | None) -> dict[str, Any]:
            instruments = self.block_instruments(block)
            weighted = self.by_row(scaled, instruments, shares)
            if self.sample.multipliers is None:  # shares are then 0 or 1, and one array serves
                instruments = weighted
            crosses = cross(self.variables(block), weighted)
            return {"crosses": crosses, "gram": cross(instruments, weighted)}

        return self.mean(summand, self.sample.multipliers)

    def with_multipliers(self, multipliers: Array) -> Self:
        return ProductProblem.with_multipliers(self, multipliers).replace(crosses=None)

    def variables(self, block: Block) -> Array:
        return self.over_rows(self.residual, self.space.values, block)

    def block_residuals(self, values: Array, block: Block) -> Array:
        def residual(*inputs: Any) -> Array:  # row by row, which spares XLA a transpose
            variables = self.residual(*inputs)
            return variables[0] - variables[1:] @ values

        return self.over_rows(residual, values, block)

    def moments(self, theta: Array) -> Array:
        crosses = self.constant_means()["crosses"] if self.crosses is None else self.crosses
        return self.shifted(crosses[0] - self.space.full(theta) @ crosses[1:])

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        return value_and_slopes(self.moments, theta)
