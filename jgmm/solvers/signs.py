"""The signs that a search without derivatives may have converged short of a minimum.

None costs an evaluation, and a model that fits its data seldom shows any.
"""

import numpy as np
from jax import Array

from jgmm.execution.driver import dot, xp
from jgmm.numerics.linalg import lengths
from jgmm.solvers.criterion import Box
from jgmm.solvers.linear_model import LinearModel

# All are judgements.
_CLEAR_GAIN = 2.0  # in the units of J
_FAR_MISFIT = 8  # standard deviations of the criterion above its mean under a true model
_LARGE_JAGS = 8  # in the units of J
_HUG = 1e-3  # of a parameter's size


def _whitened_noise(model: LinearModel) -> Array:
    return dot(model.view.whitener, model.site.noise, model.view.whitener.T)


def clear_gain(model: LinearModel) -> Array:
    """The drop in the criterion that overrules a search. Under any weight it is like 2 in J."""
    noise = _whitened_noise(model)
    return _CLEAR_GAIN / 2 * (noise**2).sum() / xp.trace(noise)


def has_large_jags(model: LinearModel) -> Array:
    """Whether the criterion's jumps, about the moments' roughness times the root of J, are big."""
    jags = model.roughness * lengths(model.view.local.residual)
    return jags**2 > _LARGE_JAGS**2 * clear_gain(model)


def may_mislead(model: LinearModel, lowest: Array, box: Box | None, is_jagged: Array) -> Array:
    """Whether a gain is left, a parameter has no slope, or a misfit magnifies the jags."""
    view, noise = model.view, _whitened_noise(model)
    left = lengths(view.orthogonal.coordinates) ** 2 / 2 + model.value - lowest
    usual = xp.trace(noise) + _FAR_MISFIT * xp.sqrt(2 * (noise**2).sum())
    is_far = lengths(view.local.residual) ** 2 > usual
    is_flat = ~lengths(model.slopes).all()
    return (left > clear_gain(model)) | is_flat | is_far & is_jagged | _hugs_a_bound(model, box)


def _hugs_a_bound(model: LinearModel, box: Box | None) -> Array | np.bool_:
    """A search ends just off a bound if that is a cliff, which would then pass for a slope."""
    if box is None:
        return np.False_
    room = abs(xp.stack(box) - model.site.theta).min(axis=0)
    reach = abs(model.stencil.upper - model.stencil.lower).max(axis=0)
    return ((room > 0) & (room < xp.minimum(reach, _HUG * model.site.size))).any()
