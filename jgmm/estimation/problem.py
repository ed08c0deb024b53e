"""What a model hands to the engine: g and S as pure functions of the free parameters.

Slopes are G transposed, with one row for each parameter. The variance of g is S / n.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jgmm.covariance.long_run import LongRun, long_run
from jgmm.covariance.sample import Sample
from jgmm.covariance.specs import HAC, Homoskedastic, is_automatic
from jgmm.estimation.settings import Settings
from jgmm.inputs.parameters import ParameterSpace
from jgmm.numerics.blocks import Portion
from jgmm.numerics.derivatives import slopes_in_turn, value_and_slopes
from jgmm.numerics.pytrees import pytree, static
from jgmm.solvers.criterion import Box


@pytree
class Basis:
    """The engine works on `mix @ g` where the user's own moments are nearly collinear."""

    mix: Any
    unmix: Any


@pytree
class Problem:
    space: ParameterSpace
    settings: Settings = static()
    names: tuple[str, ...] = static()
    root: Any = None  # of the initial weight, which is root' root
    basis: Basis | None = None
    target: Any = None  # the data's own statistics, where g is those less the model's
    mesh: Any = static(None)
    is_likelihood: bool = static(False)
    portion: Portion | None = None  # of the rows or draws, if g is to come from no others

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_settings(self, **changes: Any) -> Self:
        return self.replace(settings=dataclasses.replace(self.settings, **changes))

    @property
    def box(self) -> Box | None:
        return Box(self.space.lower, self.space.upper) if self.space.bounded else None

    @property
    def is_just_identified(self) -> bool:
        return len(self.names) == self.space.count

    @property
    def n(self) -> int:
        return 1

    @property
    def may_jump(self) -> bool:
        """Whether the moments can be discontinuous in the parameters."""
        raise NotImplementedError

    @property
    def whole_blocks(self) -> int:
        """How many blocks each evaluation of g adds up."""
        return 1

    @property
    def is_linear(self) -> bool:
        """Whether g follows from the constant means, with no further pass over the rows."""
        return False

    @property
    def has_mean_covariance(self) -> bool:
        """Whether S, like g, is the mean of what the portions give."""
        return False

    @property
    def bytes_per_thread(self) -> int | None:
        """The memory that one block needs; None if g is too little work to share among cores."""
        return None

    def on_portion(self, first: Any, stride: Any) -> Self:
        """The problem whose g comes from every `stride`-th block, from block `first` on."""
        raise NotImplementedError

    def for_thread(self, index: int, count: int) -> Self:
        """The problem of one among `count` threads, on its own portion."""
        raise NotImplementedError

    def prepared(self) -> Self:
        """The same problem, with the work done that does not depend on the parameters.

        That work has three parts, and each returns the fields that it fills.
        """
        problem = self.replace(**self.constants())
        return problem.replace(**problem.constant_means(), **problem.constant_draws())

    def constants(self) -> dict[str, Any]:
        """What all portions share."""
        return {}

    def constant_means(self) -> dict[str, Any]:
        """Means over the rows, which a portion gives for its own."""
        return {}

    def constant_draws(self) -> dict[str, Any]:
        """Shocks, which each portion keeps for itself."""
        return {}

    def preliminary(self) -> "Problem | None":
        """The problem that `prepared` fits first, if there is one."""
        return None

    def moments(self, theta: Array) -> Array:
        raise NotImplementedError

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        """g and its slopes, as fast as possible. Differentiate `moments`, never this."""
        return value_and_slopes(self.moments, theta)

    def log_likelihood(self, theta: Array) -> Array:
        raise NotImplementedError

    def covariance(self, theta: Array, moments: Array) -> LongRun:
        raise NotImplementedError

    def for_errors(self) -> Self:
        """The problem whose covariance the standard errors use."""
        return self.with_settings(covariance=self.settings.se_covariance, se_covariance=None)

    def spread(self, theta: Array, moments: Array) -> Array:
        """The rough size of each moment's noise, on the scale of the root of S."""
        return jnp.sqrt(jnp.abs(jnp.diagonal(self.covariance(theta, moments).matrix)))

    def natural_whitener(self) -> Array | None:
        """The first weight, where the model has a better one than the identity."""
        return None

    def variance_factor(self) -> Any:
        """The small-sample correction if one is asked for; NaN if there is one cluster."""
        return 1.0

    def k_test_obstacle(self) -> str | None:
        """Why `shared_slopes` is not all of cov(G, g), if it is not."""
        return None

    def shared_slopes(self, theta: Array, direction: Array, bandwidth: Array | None) -> Array:
        """cov(G, g) @ direction, or at least its symmetric part, from the slopes of S."""

        def pulled(theta: Array) -> Array:
            return self.covariance(theta, self.moments(theta)).matrix @ direction / 2

        return slopes_in_turn(pulled, theta)


@pytree
class RowProblem(Problem):
    """A problem whose g is a mean over rows."""

    sample: Sample
    shift: Any = None  # taken off every row's moments, to recentre a bootstrap

    @property
    def n(self) -> int:
        return self.sample.n

    def series(self, theta: Array) -> Array:
        """The unweighted moments, with one column for each row of the data."""
        raise NotImplementedError

    def with_multipliers(self, multipliers: Array) -> Self:
        """The problem whose g is the sum of `multipliers` times the rows' moments, over n."""
        return self.replace(
            sample=dataclasses.replace(self.sample, weights=multipliers, frequency=None)
        )

    def with_rows(self, rows: Array) -> Self:
        """The problem on these rows of its data, before it is prepared."""
        raise NotImplementedError

    def with_frequency(self, frequency: Array) -> Self:
        return self.replace(sample=dataclasses.replace(self.sample, frequency=frequency))

    def for_errors(self) -> Self:
        sample = dataclasses.replace(self.sample, clusters=self.sample.se_clusters)
        return Problem.for_errors(self).replace(sample=sample)  # type: ignore[return-value]

    def variance_factor(self) -> Any:
        sample = self.sample
        factor = sample.correction(self.space.count) if self.settings.small_sample else 1.0
        return jnp.where(sample.groups > 1, factor, jnp.nan) if sample.clusters else factor

    def k_test_obstacle(self) -> str | None:
        return (
            "a prewhitened covariance"
            if getattr(self.settings.covariance, "prewhiten", False)
            else None
        )

    def shared_slopes(self, theta: Array, direction: Array, bandwidth: Array | None) -> Array:
        spec = self.settings.covariance
        is_adaptive = isinstance(spec, HAC) and (
            spec.prewhiten or (is_automatic(spec) and bandwidth is None)
        )
        if is_adaptive or isinstance(spec, Homoskedastic):
            return Problem.shared_slopes(self, theta, direction, bandwidth)

        # S is a quadratic form in the rows, so the answer is one reweighted mean of their slopes.
        def half_variance(combined: Array) -> Array:
            return long_run(combined[None], spec, self.sample, bandwidth=bandwidth).matrix[0, 0] / 2

        shares = jax.grad(half_variance)(direction @ self.series(theta))
        return self.with_multipliers(self.n * shares).linearize(theta)[1]
