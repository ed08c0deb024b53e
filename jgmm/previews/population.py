"""G and S at the true parameters, as means over many samples."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jgmm.core.settings import Settings
from jgmm.execution.pytrees import pytree, static
from jgmm.inference.description import Description


@dataclasses.dataclass(frozen=True)
class Facts:
    """What is known of a preview before any sample is drawn."""

    description: Description
    settings: Settings
    notes: tuple[str, ...]  # the warnings that a fit would give on its input
    by_differences: bool  # whether G comes from differences, since derivatives would be wrong
    draws: int | None  # of a simulated model, where an antithetic pair counts as one
    is_antithetic: bool


@pytree
class Place:
    """The true parameters, and the room around them."""

    values: jax.Array  # of all parameters
    allowed: jax.Array  # the same after any constraints are imposed, which should change nothing
    lower: jax.Array  # the bounds of the free parameters
    upper: jax.Array
    theta: jax.Array  # the solver's coordinates
    turns: jax.Array | None  # the slopes of the free parameters in those, under constraints


@pytree
class Population:
    """The samples come in groups of equal size, whose scatter measures the noise in their mean."""

    facts: Facts = static()
    samples: int = static()
    place: Place
    group_slopes: jax.Array  # G transposed, for each group
    group_moments: jax.Array  # g for each group, from the draws alone if the model is simulated
    covariance: jax.Array  # S as the weighting matrix uses it
    errors_cov: jax.Array  # S as the standard errors use it
    moments: jax.Array  # the mean of g, which is zero if the model holds at the truth
    statistics: jax.Array | None = None  # the model's, where g is the data's less those
    scatter: jax.Array | None = None  # n times the covariance of g over the samples of a dgp
    draws_cov: jax.Array | None = None  # the part of S that the model's draws add
    weight: jax.Array | None = None  # W, if it does not come from S
    gram: jax.Array | None = None  # or the matrix whose inverse is W, as in 2SLS
    share: jax.Array | None = None  # by which `Shrunk()` would choose to shrink S
    penalty: tuple[jax.Array, jax.Array] | None = None  # r and its slopes, both over sqrt(n)

    @property
    def n(self) -> int:
        return self.facts.description.n

    @property
    def slopes(self) -> jax.Array:
        return self.group_slopes.mean(axis=0)

    @property
    def slope_noise(self) -> jax.Array:
        """A deviation for each group. Their squares add up to the variance of `slopes`."""
        count = len(self.group_slopes)
        return (self.group_slopes - self.slopes) / (count * (count - 1)) ** 0.5

    def among(self, places: Sequence[int]) -> "Population":
        """The population of the moments at these places alone. Its facts stay those of all."""
        kept = np.array(places)
        vectors = "group_slopes", "group_moments", "moments", "statistics"
        matrices = "covariance", "errors_cov", "scatter", "draws_cov", "weight", "gram"
        changes = {
            name: found[..., kept] if name in vectors else found[kept[:, None], kept]
            for name in vectors + matrices
            if (found := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, **changes)
