"""The cores, devices and memory of the machine. What cannot fit is refused at once."""

import contextlib
import functools
import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import jax

from jgmm.errors import TooLargeError, UsageError

_UNKNOWN_MEMORY = 64 * 2**30  # generous, so that a guess seldom refuses a fit; a judgement
_LIMIT_FILES = ("memory.max", "memory.limit_in_bytes")

_share: int | None = None


def platform() -> str:
    """The kind of device on which JAX computes by default, such as "cpu" or "gpu"."""
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else str(getattr(chosen, "platform", chosen))


def on_cpu() -> bool:
    return platform() == "cpu"


def local_devices() -> list[Any]:
    """The devices of this process that a study may use."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def checked_devices(devices: object) -> tuple[Any, ...]:
    """The devices that share a fit; none if it runs on the default one."""
    if devices is None:
        return ()
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise UsageError(f"devices must be a list such as jax.local_devices(), not {devices!r}.")
    return tuple(devices) if len(devices) > 1 else ()


def on_only(devices: object) -> AbstractContextManager[object]:
    """Make the device the default, if the user has listed just one for a fit."""
    if isinstance(devices, Sequence) and len(devices) == 1 and not checked_devices(devices):
        return jax.default_device(devices[0])
    return contextlib.nullcontext()


def core_count() -> int:
    """The number of cores that this process may use, within any limit of SLURM or a container."""
    return _share or _cores_within(tuple(getattr(os, "sched_getaffinity", lambda _: ())(0)))


@contextlib.contextmanager
def keeping_to(cores: int) -> Iterator[None]:
    """Limit `core_count`, for a worker that shares its machine with others."""
    global _share
    before, _share = _share, min(cores, core_count())
    try:
        yield
    finally:
        _share = before


@functools.cache
def _cores_within(affinity: tuple[int, ...]) -> int:
    import loky

    return int(loky.cpu_count())


@functools.cache
def host_memory() -> int:
    """The bytes of the machine's memory, or less if a control group limits this process."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return _UNKNOWN_MEMORY
    return min([physical, *memory_limits(Path("/"))])


def memory_limits(root: Path) -> Iterator[int]:
    """The limits on this process's control groups and their parents, in either Linux layout."""

    def words(path: Path) -> list[str]:
        try:
            return path.read_text().split()
        except OSError:
            return []

    for line in words(root / "proc/self/cgroup") or ["0::/"]:
        _, controllers, place = [*line.split(":", 2), "", ""][:3]
        if not controllers or "memory" in controllers.split(","):
            own, groups = Path(place.lstrip("/")), root / "sys/fs/cgroup" / controllers
            for folder, name in itertools.product((own, *own.parents), _LIMIT_FILES):
                yield from map(int, filter(str.isdigit, words(groups / folder / name)))


def device_cores() -> int:
    """The multiprocessors of a GPU. A device that reports none, such as a TPU, counts as one."""
    return _cores_of(local_devices()[0])


def _cores_of(device: jax.Device) -> int:
    return int(getattr(device, "core_count", 1))


def device_memory() -> int:
    return _memory_of(local_devices()[0])


@functools.cache
def _memory_of(device: jax.Device) -> int:
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def require_memory(needed: float, what: str, remedy: str, on_host: bool = False) -> None:
    available = host_memory() if on_host else device_memory()
    if needed > available:
        raise TooLargeError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and "
            f"{available / 2**30:,.1f} GiB exist. {remedy}"
        )
