"""S for the user's own array."""

from typing import Any

import numpy as np
from jax import Array

from jgmm.covariance.covariance import (
    TERMS,
    Covariance,
    Custom,
    checked_covariance,
    groupings_of,
    long_run_of,
    without_labels,
)
from jgmm.covariance.sample import Sample
from jgmm.errors import InputError, warn
from jgmm.execution.compilation import compiled
from jgmm.execution.driver import on_host, xp
from jgmm.execution.precision import real, require_precision, rounding_margin
from jgmm.execution.pytrees import is_traced
from jgmm.execution.state import is_tracing
from jgmm.inputs.data.columns import as_array, kind_of, not_numbers
from jgmm.inputs.data.indexes import require_same_order
from jgmm.inputs.data.labels import checked_labels
from jgmm.inputs.data.rows import check_weights, cluster_codes
from jgmm.inputs.data.table import count_rows, find_incomplete


def long_run_covariance(x: Any, spec: Any, *, weights: Any = None) -> Any:
    """S for any n x m array, so that the variance of its column means is S / n.

    It works under `jax.jit` and `jax.vmap`. Give `Cluster` the labels themselves.
    Example: `jgmm.long_run_covariance(x, jgmm.HAC(lags=4, center=True))`.
    """
    require_precision()
    spec = checked_covariance("spec", spec, TERMS)
    if isinstance(spec, Custom):
        raise InputError(
            "spec is your own covariance function, so jgmm has nothing to compute. Call it "
            "directly."
        )
    require_same_order([x, weights, *groupings_of(spec)])
    x = as_array(x)
    if kind_of(x) == "text":
        raise not_numbers("x", x)
    if x.ndim not in (1, 2):
        raise InputError(f"x has shape {x.shape}. Give it one row for each observation.")
    if any(isinstance(each, str) for each in groupings_of(spec)):
        raise InputError('x has no named columns. Pass the labels, as in Cluster(data["firm"]).')
    labels = {f"cluster {i + 1}": as_array(each) for i, each in enumerate(groupings_of(spec))}
    labels = {name: checked_labels(each, name) for name, each in labels.items()}
    extra = {} if weights is None else {"weights": check_weights(as_array(weights))}
    n = count_rows({"x": x, **labels, **extra})
    for note in spec._notes(n, 1):
        warn(note)
    remedy = "Remove or fill those rows."
    find_incomplete({**labels, **extra}, remedy)
    codes, context = spec._sample_parts(list(labels.values()), cluster_codes(labels.values()))
    sample = Sample(
        rows=n, counted=n, weights=extra.get("weights"), clusters=codes, context=context
    )
    compute = compiled(_matrix) if is_tracing() else on_host(_matrix)
    matrix: Any = compute(x.astype(real(), copy=False), sample, spec=without_labels(spec))
    if is_traced(matrix):
        return matrix
    matrix = np.array(matrix, real())
    if not np.isfinite(matrix).all():
        find_incomplete({"x": x}, remedy)
        raise InputError(
            "The covariance matrix is not finite. Rescale x if its values are huge. With "
            "prewhitening, remove any collinear columns."
        )
    _warn_if_indefinite(matrix)
    return matrix


def _matrix(x: Array, sample: Sample, spec: Covariance) -> Array:
    return long_run_of(spec, xp.atleast_2d(x.T), sample.normalized()).matrix


def _warn_if_indefinite(matrix: np.ndarray) -> None:
    scale = np.sqrt(np.abs(np.diagonal(matrix)))
    scale[scale == 0] = 1
    if np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < -rounding_margin():
        warn(
            "The covariance matrix has a negative eigenvalue, which can happen with the truncated "
            "and Tukey-Hanning kernels and with two-way clusters. Use the Bartlett, Parzen or QS "
            "kernel, or one-way clusters."
        )
