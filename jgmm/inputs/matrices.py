"""Weight and covariance matrices that the user supplies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jgmm.errors import InputError, quoted
from jgmm.execution.precision import epsilon, zero_tolerance
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.columns import as_array, kind_of
from jgmm.inputs.structure import label_of

_PRINTED = 1e-6  # the rounding that a matrix copied from a table may carry; a judgement
_COMPUTED_POWER = 0.6  # and one that was computed, which is the larger in float32; a judgement


def square_matrix(given: Any, option: str) -> Any:
    if hasattr(given, "loc") and given.ndim == 2 and set(given.index) == set(given.columns):
        given = given.loc[given.columns]  # the rows in the order of the columns
    matrix = as_array(given)
    if kind_of(matrix) == "text":
        raise InputError(f"{option} must be a matrix of numbers, not {given!r}.")
    matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{option} has shape {matrix.shape}. Give a square matrix with one row for each "
            "moment; np.diag makes one from a diagonal."
        )
    return matrix if is_traced(matrix) else np.array(matrix, dtype=float)


def labels_of(matrix: Any) -> tuple[str, ...]:
    return tuple(map(label_of, getattr(matrix, "columns", ())))


def order_by_labels(labels: tuple[str, ...], names: tuple[str, ...], option: str) -> Any:
    """The place of each moment in a DataFrame; None if its labels are not the moments' names."""
    if set(labels) == set(names):
        return [labels.index(name) for name in names]
    if set(labels) & set(names):
        raise InputError(
            f"{option} is labelled {quoted(labels)}, and the moments are {quoted(names)}. Label it "
            "with exactly those, or pass a bare array in their order."
        )
    return None


def require_size(matrix: Any, count: int, option: str) -> None:
    if len(matrix) != count:
        raise InputError(
            f"{option} is {len(matrix)} x {len(matrix)}, and there are {count} moments. Give it "
            f"{count} rows and columns, in the order of the moments."
        )


def is_asymmetric(matrix: Any) -> Any:
    sizes = abs(matrix.diagonal()) ** 0.5
    return (abs(matrix - matrix.T) > _PRINTED * sizes * sizes[:, None]).any()


def root_of(matrix: Any, option: str) -> Any:
    """R with R'R = `matrix`, which must be symmetric and positive semi-definite."""
    if is_traced(matrix):
        return semidefinite_root(matrix)
    if not np.isfinite(matrix).all():
        raise InputError(f"{option} holds NaN or infinity. Give finite numbers.")
    sizes = np.sqrt(np.abs(np.diagonal(matrix)))
    scale = np.where(sizes == 0, 1, sizes)
    scaled = matrix / scale / scale[:, None]
    incomplete = np.abs(scaled - scaled.T)
    if incomplete.max() > _PRINTED:
        i, j = np.unravel_index(incomplete.argmax(), incomplete.shape)
        raise InputError(
            f"{option} is not symmetric: entry [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is "
            f"{matrix[j, i]:g}. Correct it or, if that is rounding, pass (A + A.T) / 2."
        )
    scaled = (scaled + scaled.T) / 2
    values, vectors = np.linalg.eigh(scaled)
    rounding = max(epsilon(_COMPUTED_POWER), _PRINTED)
    if values[0] < -rounding * values[-1] or np.any(matrix[sizes == 0]):
        raise InputError(
            f"{option} is indefinite: scaled to a unit diagonal, it has the eigenvalue "
            f"{values[0]:.3g}. Give a positive semi-definite matrix."
        )
    # The bound of np.linalg.matrix_rank.
    is_null = values <= len(values) * np.finfo(float).eps * values[-1]
    if not is_null.any():  # triangular, so that moments of very different size stay apart
        return np.linalg.cholesky(scaled).T * sizes
    if not np.any(scaled - np.diag(np.diagonal(scaled))):
        return np.diag(sizes)
    return (vectors * np.sqrt(np.where(is_null, 0, values))).T * sizes


def semidefinite_root(matrix: Any) -> Any:
    """Cholesky that passes over zero pivots, and gives NaN for an indefinite matrix."""
    floors = zero_tolerance() * jnp.abs(jnp.diagonal(matrix))

    def eliminate(rest: Any, index: Any) -> Any:
        pivot = rest[index, index]
        is_null = jnp.abs(pivot) <= floors[index]
        row = jnp.where(is_null, 0, rest[index] / jnp.sqrt(jnp.where(is_null, 1, pivot)))
        return rest - jnp.outer(row, row), row

    return jax.lax.scan(eliminate, (matrix + matrix.T) / 2, jnp.arange(len(matrix)))[1]
