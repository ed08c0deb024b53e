"""The cores and memory of the machine. What cannot fit is refused at once."""

import functools
import os
from pathlib import Path

import jax

from jgmm.errors import TooLargeError

_UNKNOWN_MEMORY = 64 * 2**30


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def host_memory() -> int:
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return _UNKNOWN_MEMORY
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    return min(physical, int(limit)) if limit.isdigit() else physical


@functools.cache
def device_memory() -> int:
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory()


def require_memory(needed: float, available: int, what: str, remedy: str) -> None:
    if needed > available:
        raise TooLargeError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and "
            f"{available / 2**30:,.1f} GiB exist. {remedy}"
        )
