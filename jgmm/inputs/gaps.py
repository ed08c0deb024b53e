"""Trial values for gaps, which show whether a function takes a missing value for a known one."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

Key = TypeVar("Key")


def has_gaps(array: object) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.kind == "f" and bool(np.isnan(array).any())


def fillings(arrays: Mapping[Key, np.ndarray]) -> list[dict[Key, np.ndarray]]:
    """With each array's least value in its gaps, then its greatest, and then a mix of all."""
    found = [dict(arrays) for _ in range(3)]
    for name, array in arrays.items():
        if not has_gaps(array) or (gaps := np.isnan(array)).all():
            continue
        known = np.unique(array[~gaps])
        mixed = np.resize(np.roll(known, -(len(known) // 2)), gaps.sum())
        for filled, values in zip(found, (known[0], known[-1], mixed), strict=True):
            filled[name] = array.copy()
            filled[name][gaps] = values
    return found


def _varies(filled: Sequence[np.ndarray]) -> np.ndarray:
    first, *others = filled
    return np.any([~np.isclose(first, x) & np.isfinite(first + x) for x in others], axis=0)


def hides_gaps(terms: np.ndarray, filled: Sequence[np.ndarray]) -> np.ndarray:
    """Which of the rows' terms are numbers, although they depend on a missing value."""
    return np.isfinite(terms) & _varies(filled)


def counts_gaps(values: np.ndarray, filled: Sequence[np.ndarray]) -> np.ndarray:
    """Which statistics depend on the gaps, and are just what some value there would make them."""
    is_alike = [np.isclose(values, each, rtol=1e-9, atol=0) for each in filled]
    return np.any(is_alike, axis=0) & _varies(filled)
