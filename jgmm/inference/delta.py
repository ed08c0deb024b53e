"""The delta method: functions of the parameters, and Wald tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.configuration import require_precision
from jgmm.inputs.functions import explained, require_callable
from jgmm.inputs.parameters import Layout
from jgmm.inputs.staging import Staged, stage
from jgmm.inputs.structure import named_vector
from jgmm.numerics.compilation import compiled
from jgmm.numerics.derivatives import value_and_slopes
from jgmm.numerics.floats import real
from jgmm.numerics.linalg import whiten


class OfParameters(NamedTuple):
    """A user's function of the parameters, on and to flat vectors."""

    staged: Staged
    layout: Layout


def stage_on_parameters(function: Callable[[Any], Any], layout: Layout, role: str) -> OfParameters:
    require_precision()
    require_callable(function, role)

    def flat(values: Array) -> Any:
        output = function(layout.params(values))
        return named_vector(output, "value").values, Layout.of(output, "value")

    with explained(role, "It receives the parameters, shaped like start, and returns numbers."):
        staged = stage(flat, np.zeros(len(layout.names), real()))
    return OfParameters(staged, staged.output[1])


def _delta(function: Staged, values: Array, cov: Array) -> tuple[Array, Array]:
    value, slopes = value_and_slopes(lambda values: function(values)[0], values)
    # A parameter without a standard error spoils only what depends on it.
    unknown = jnp.isnan(jnp.diagonal(cov))
    spoiled = jnp.any((slopes != 0) & unknown[:, None], axis=0)
    matrix = slopes.T @ jnp.where(jnp.isnan(cov), 0, cov) @ slopes
    return value, jnp.where(spoiled | spoiled[:, None], jnp.nan, matrix)


delta = compiled(_delta)


@compiled
def wald(function: Staged, values: Array, cov: Array) -> tuple[Array, Array]:
    """The statistic, and whether the restrictions' covariance is finite yet singular."""
    value, matrix = _delta(function, values, cov)
    whitening = whiten(matrix)
    statistic = jnp.where(whitening.is_regular, jnp.sum((whitening.matrix @ value) ** 2), jnp.nan)
    return statistic, jnp.isfinite(matrix.sum()) & ~whitening.is_regular
