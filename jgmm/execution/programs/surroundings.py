"""What a compiled program depends on besides its own function and arguments."""

import functools
import hashlib
import os
import platform
import sys
import time
from pathlib import Path

import jax
import jaxlib
import numpy as np
import scipy

from jgmm.execution import jax_private
from jgmm.execution.machine import core_count, device_memory
from jgmm.execution.programs.descriptions import Indescribable
from jgmm.execution.tracing.fingerprints import Fingerprint

_IMPORTED = time.time()
# These settings say where and whether JAX caches, and change no program.
_OF_CACHES = ("jax_compilation_cache_", "jax_persistent_cache_", "jax_enable_compilation_cache")
_OF_PROCESSOR = ("model name", "flags", "Features", "CPU part")  # lines of /proc/cpuinfo


@functools.cache
def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[2].rglob("*.py"))


@functools.cache
def source_digest() -> str:
    """The digest of all of jgmm's code, which changes with any edit, released or not."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in _sources())).hexdigest()


def surroundings(device: jax.Device) -> tuple[object, ...]:
    """The software, the settings of this thread and the machine, as plain data."""
    digest = source_digest()
    if not _sources() or any(path.stat().st_mtime > _IMPORTED for path in _sources()):
        raise Indescribable("jgmm's files, which have changed since they were imported")
    versions = [each.__version__ for each in (jax, jaxlib, np, scipy)]
    settings = {
        name: repr(value)
        for name, value in sorted(jax.config.values.items())
        if not name.startswith(_OF_CACHES)
    }
    # It adds what is set only by a context, such as a mesh. The digest leaves addresses out.
    context = Fingerprint.of_text(repr(jax_private.trace_context())).digest
    flags = os.environ.get("XLA_FLAGS", ""), [x for x in sys.argv if x.startswith("--xla")]
    machine = _machine(device), core_count(), device_memory()
    return digest, sys.version, versions, settings, context, flags, machine


@functools.cache
def _machine(device: jax.Device) -> tuple[object, ...]:
    """A folder may be shared by the nodes of a cluster, whose processors differ."""
    if (target := jax_private.compiler_target(device)) is None:
        raise Indescribable("the processor")
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else [platform.processor()]
    processor = sorted({x for x in lines if len(lines) == 1 or x.startswith(_OF_PROCESSOR)})
    return target, sys.platform, platform.machine(), processor, device.id, jax.device_count("cpu")
