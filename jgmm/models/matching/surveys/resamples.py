"""Resamples of whole clusters within strata. Their lengths differ, so the host draws."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from jgmm.errors import InputError

# Traced statistics are compiled for each length. So a few clusters are drawn again to bring it to a
# multiple of a third of its standard deviation, which changes its variance by under 1%.
_STEPS_PER_DEVIATION, _MOST_REDRAWS = 3, 400
_ALIKE = 0.05  # the range of the strata's own factors within which one serves all; a judgement


def _drawn(
    sizes: np.ndarray, strata: np.ndarray, count: int, random: np.random.Generator, omits_one: bool
) -> Iterator[np.ndarray]:
    """The clusters of each resample, which are numbered stratum by stratum."""

    def picked(slots: Any) -> Any:
        places = random.integers(choices[slots] - omits_one)
        return firsts[slots] + places + (places >= omitted[slots])

    members = np.bincount(strata)
    firsts, choices = (np.cumsum(members) - members)[strata], members[strata]
    spread = np.linalg.norm(sizes - (np.bincount(strata, sizes) / members)[strata])
    unit = int(np.gcd.reduce(sizes - sizes[firsts])) or 1
    step = unit * max(round(spread / _STEPS_PER_DEVIATION / unit), 1)
    for _ in range(count):
        omitted = random.integers(members)[strata] if omits_one else choices
        drawn = picked(slice(None))
        excess = int(sizes[drawn].sum() - sizes.sum())
        excess -= step * round(excess / step)
        slots = random.integers(len(sizes), size=_MOST_REDRAWS if excess else 0)
        for slot, other in zip(slots, picked(slots), strict=True):
            if abs(left := excess + sizes[other] - sizes[drawn[slot]]) < abs(excess):
                drawn[slot], excess = other, left
            if not excess:
                break
        yield drawn


def resampled_statistics(
    statistics: Callable[[np.ndarray, np.ndarray], Any],
    clusters: Any,
    strata: Any,
    count: int,
    key: Array,
) -> tuple[np.ndarray, float]:
    """Those of each resample, and the factor that makes Omega of their covariance.

    `statistics` takes a resample's rows, and for each row a new number of its cluster. A stratum of
    n clusters loses the share 1 / n of its variance to its own mean. If those shares differ, each
    resample draws its n clusters from a random n - 1, which gives a total its whole variance.
    """
    is_stratified, strata = (
        strata is not None,
        np.zeros_like(clusters) if strata is None else strata,
    )
    order = np.lexsort((clusters, strata))
    starts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
    sizes, strata = np.diff(starts, append=len(order)), strata[order][starts]
    if lone := np.count_nonzero((members := np.bincount(strata)) == 1):
        raise InputError(
            f"{lone} of {len(members)} strata hold a single cluster, from which no variance can be "
            "estimated. Merge each with a similar stratum."
        )
    found, random = [], np.random.default_rng(np.asarray(key).tolist())
    omits_one = bool(np.ptp(members / (members - 1)) > _ALIKE)
    for drawn in _drawn(sizes, strata, count, random, omits_one):
        numbers = np.repeat(np.arange(len(drawn)), sizes[drawn])
        offsets = starts[drawn] - (np.cumsum(sizes[drawn]) - sizes[drawn])
        found.append(statistics(order[np.arange(len(numbers)) + offsets[numbers]], numbers))
    is_scaled = is_stratified and not omits_one
    return np.array(found), len(sizes) / (len(sizes) - len(members)) if is_scaled else 1.0
