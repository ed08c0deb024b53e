"""Trial values for gaps, which show whether a function takes a missing value for a known one."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

Key = TypeVar("Key")
_FEW_VALUES = 24  # in a column of codes, each of which is tried; a judgement


def has_gaps(array: object) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.kind == "f" and bool(np.isnan(array).any())


def fillings(arrays: Mapping[Key, np.ndarray]) -> list[dict[Key, np.ndarray]]:
    """Copies of the arrays with their gaps filled: by the least value, the greatest, and mixes."""
    gaps = {name: np.isnan(x) for name, x in arrays.items() if has_gaps(x)}
    known = {name: np.unique(arrays[name][~x]) for name, x in gaps.items() if not x.all()}
    needed = (-(-len(x) // gaps[name].sum()) for name, x in known.items() if len(x) <= _FEW_VALUES)
    mixes = max(needed, default=1)
    found = [dict(arrays) for _ in range(2 + mixes)]
    for name, values in known.items():
        mixed = np.resize(np.roll(values, len(values) // 2), (mixes, gaps[name].sum()))
        for filled, tried in zip(found, (values[0], values[-1], *mixed), strict=True):
            filled[name] = arrays[name].copy()
            filled[name][gaps[name]] = tried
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
