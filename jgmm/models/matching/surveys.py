"""Omega from resamples of whole clusters within strata. Their lengths differ, so the host draws."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jgmm.errors import InputError

# Traced statistics are compiled for each length. So a few clusters are drawn again to bring it to a
# multiple of a third of its standard deviation, which changes its variance by under 1%.
_STEPS_PER_DEVIATION, _MOST_REDRAWS = 3, 400


def _drawn(sizes: np.ndarray, strata: np.ndarray, count: int, random: Any) -> Iterator[np.ndarray]:
    """The clusters of each resample, which are numbered stratum by stratum."""
    members = np.bincount(strata)
    firsts, choices = (np.cumsum(members) - members)[strata], members[strata]
    spread = np.linalg.norm(sizes - (np.bincount(strata, sizes) / members)[strata])
    unit = int(np.gcd.reduce(sizes - sizes[firsts])) or 1
    step = unit * max(round(spread / _STEPS_PER_DEVIATION / unit), 1)
    for _ in range(count):
        drawn = firsts + random.integers(choices)
        excess = int(sizes[drawn].sum() - sizes.sum())
        excess -= step * round(excess / step)
        slots = random.integers(len(sizes), size=_MOST_REDRAWS if excess else 0)
        for slot, other in zip(slots, firsts[slots] + random.integers(choices[slots]), strict=True):
            if abs(left := excess + sizes[other] - sizes[drawn[slot]]) < abs(excess):
                drawn[slot], excess = other, left
            if not excess:
                break
        yield drawn


def resampled_omega(
    statistics: Callable[[np.ndarray, np.ndarray], Any],
    clusters: Any,
    strata: Any,
    count: int,
    key: Any,
) -> np.ndarray:
    """`statistics` takes a resample's rows, and for each row a new number of its cluster."""
    is_stratified, strata = (
        strata is not None,
        np.zeros_like(clusters) if strata is None else strata,
    )
    order = np.lexsort((clusters, strata))
    starts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
    sizes, strata = np.diff(starts, append=len(order)), strata[order][starts]
    if lone := np.count_nonzero((members := np.bincount(strata)) == 1):
        raise InputError(
            f"{lone} of {len(members)} strata hold a single cluster, which shows no variance. Join "
            "each to a similar stratum."
        )
    found = []
    for drawn in _drawn(sizes, strata, count, np.random.default_rng(np.asarray(key).tolist())):
        numbers = np.repeat(np.arange(len(drawn)), sizes[drawn])
        offsets = starts[drawn] - (np.cumsum(sizes[drawn]) - sizes[drawn])
        found.append(statistics(order[np.arange(len(numbers)) + offsets[numbers]], numbers))
    # Each stratum loses a cluster's worth of variance to its own mean: half of it, if it has two.
    factor = len(sizes) / (len(sizes) - len(members)) if is_stratified else 1
    return factor * np.atleast_2d(np.cov(np.transpose(found)))
