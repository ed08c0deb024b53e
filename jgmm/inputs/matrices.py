"""Weight and covariance matrices that the user supplies."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgmm.errors import InputError, quoted
from jgmm.execution.precision import epsilon, zero_tolerance
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.columns import as_array, kind_of, value_at_fault
from jgmm.inputs.data.containers import column_names
from jgmm.inputs.data.indexes import index_of
from jgmm.inputs.notes import note
from jgmm.inputs.structure import label_of
from jgmm.numerics.arrays import EitherArray

_PRINTED = 1e-6  # the rounding that a matrix copied from a table may carry; a judgement
_COMPUTED_POWER = 0.6  # and one that was computed, which is the larger in float32; a judgement


def square_matrix(given: object, option: str) -> Any:
    """Read a square matrix of numbers, with its rows in the order of its columns' labels."""
    matrix, (rows, columns) = as_array(given), _axes_of(given)
    if kind_of(matrix) == "text":
        raise InputError(
            f"{option} must be a matrix of numbers, and holds {value_at_fault(matrix)}."
        )
    if rows != columns and sorted(rows) == sorted(columns):
        matrix = matrix[[rows.index(label) for label in columns]]
    elif rows != columns and len(rows) == len(columns) and _are_set(rows) and _are_set(columns):
        note(
            f"The rows of {option} are labelled {quoted(rows, most=4)}, and its columns "
            f"{quoted(columns, most=4)}. jgmm takes both to be in one order. Label them alike."
        )
    matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{option} has shape {matrix.shape}. Give a square matrix with one row for each "
            "moment; np.diag makes one from a diagonal."
        )
    return matrix if is_traced(matrix) else np.array(matrix, dtype=float)


def _axes_of(matrix: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
    rows = () if (index := index_of(matrix)) is None else index
    return tuple(map(label_of, rows)), tuple(map(label_of, column_names(matrix)))


def _are_set(labels: tuple[str, ...]) -> bool:
    """Whether the user chose these labels, which are otherwise the defaults of pandas or polars."""
    return any(each not in (str(place), f"column_{place}") for place, each in enumerate(labels))


def labels_of(matrix: object) -> tuple[str, ...]:
    """The labels of what `square_matrix` returns: those of the columns, or else of the rows."""
    rows, columns = _axes_of(matrix)
    are_in_rows = columns and _are_set(rows) and not _are_set(columns) and set(rows) != set(columns)
    return rows if are_in_rows else columns


def are_unnamed(names: tuple[str, ...]) -> bool:
    """Whether the model only numbers its moments."""
    return all(name.partition("[")[0] in ("moment", "statistic") for name in names)


def entries_of(names: tuple[str, ...]) -> tuple[str, ...]:
    """What stands in the brackets of each name, as "30" does in "wealth[30]"."""
    return tuple(name.rpartition("[")[2].removesuffix("]") for name in names)


def order_by_labels(
    labels: tuple[str, ...], names: tuple[str, ...], option: str, aliases: tuple[str, ...] = ()
) -> list[int] | None:
    """The place of each moment among a table's labels, or None if it goes by position.

    The labels may be the moments' names, their `aliases`, or what the names have in brackets.
    """
    for known in (names, aliases, entries_of(names)):
        if labels and len(set(known)) == len(known) and sorted(labels) == sorted(known):
            if labels != known and not _are_set(labels):
                note(
                    f"{option} is labelled 0, 1 and so on, and the moments come as "
                    f"{quoted(known, most=4)}, so jgmm has reordered it to match. Pass it in their "
                    "order, or as .to_numpy() to go by position."
                )
            places = {label: place for place, label in enumerate(labels)}
            return [places[each] for each in known]
    if not _are_set(labels):
        return None
    for known in (names, aliases * _are_set(aliases)):
        if set(labels) & set(known):
            raise InputError(
                f"{option} is labelled {quoted(labels)}, and the moments are {quoted(known)}. "
                "Label it with exactly those, or pass a bare array in their order."
            )
    note_if_doubtful(labels, names, option)
    return None


def note_if_doubtful(labels: tuple[str, ...], names: tuple[str, ...], option: str) -> None:
    """Warn if labels that match no moment suggest another order than the model's.

    Rising numbers do not, and nor does text where the model only numbers its moments.
    """
    try:
        numbers = [tuple(map(float, re.split(r"[\[,]", each.rstrip("]")))) for each in labels]
    except ValueError:
        is_doubtful = len(names) > 1 and not all(x.isdecimal() for x in entries_of(names))
    else:
        own = tuple(x for x in entries_of(names) if x.replace(".", "").lstrip("-").isdecimal())
        is_labelled = len(own) == len(set(own)) == len(names) and _are_set(own)
        is_doubtful = numbers != sorted(numbers) or (is_labelled and _are_set(labels))
    if is_doubtful:
        note_by_position(labels, names, option)


def note_by_position(labels: tuple[str, ...], names: tuple[str, ...], option: str) -> None:
    note(
        f"The labels of {option} ({quoted(labels, most=4)}) are not the model's "
        f"({quoted(names, most=4)}), so its entries are taken in the order in which they come. "
        "Put them in the model's order, as with .sort_index(), and pass .to_numpy()."
    )


def require_size(matrix: EitherArray, count: int, option: str) -> None:
    if len(matrix) != count:
        raise InputError(
            f"{option} is {len(matrix)} x {len(matrix)}, and there are {count} moments. Give it "
            f"{count} rows and columns, in the order of the moments."
        )


def is_asymmetric(matrix: Array) -> Array:
    sizes = abs(matrix.diagonal()) ** 0.5
    return (abs(matrix - matrix.T) > _PRINTED * sizes * sizes[:, None]).any()


def root_of(matrix: EitherArray, option: str) -> Any:
    """Find R with R'R = `matrix`, which must be symmetric and positive semi-definite."""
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


def semidefinite_root(matrix: EitherArray) -> Array:
    """A traceable Cholesky factor that skips zero pivots, and is NaN for an indefinite matrix."""
    floors = zero_tolerance() * jnp.abs(jnp.diagonal(matrix))

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        is_null = jnp.abs(pivot) <= floors[index]
        row = jnp.where(is_null, 0, rest[index] / jnp.sqrt(jnp.where(is_null, 1, pivot)))
        return rest - jnp.outer(row, row), row

    return jax.lax.scan(eliminate, (matrix + matrix.T) / 2, jnp.arange(len(matrix)))[1]
