"""The real compilers of an A100 and a TPU v5e, which run without those devices."""

import contextlib
import functools
import time
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

import jgmm
from jgmm.execution import cache, machine, switches
from jgmm.execution.programs import plain
from jgmm.execution.sharing import chunks, compaction, compile_ahead
from jgmm.execution.tracing.freshness import trace_number

_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  device_memory_size: 42331013120 memory_bandwidth: 1555200000000 l2_cache_size: 41943040
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
"""


class Target(NamedTuple):
    platform: str
    precision: str
    memory: int  # that JAX takes by default
    cores: int


TARGETS = {
    "a100": Target("gpu", "float64", 30 * 2**30, 108),
    "a100-float32": Target("gpu", "float32", 30 * 2**30, 108),
    "v5e": Target("tpu", "float32", 15 * 2**30, 1),
}


class Program(NamedTuple):
    name: str
    compiled: Any
    seconds: float  # of this process's time, so that a busy machine does not count
    leaves: list[Any]


@functools.cache
def _placement(platform):
    if platform == "tpu":
        topology = topologies.get_topology_desc("v5e:2x2", "tpu")
    else:
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=_A100, topology="1x1x1"
        )
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compile_for(platform, jitted, leaves):
    def placed(leaf):
        kind, there = jax.typeof(leaf), _placement(platform)
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=there
        )

    with trace_number(0):
        lowered = jitted.lower(*map(placed, leaves))
    began = time.process_time()
    return Program(jitted.__name__, lowered.compile(), time.process_time() - began, leaves)


@contextlib.contextmanager
def compiling_for(name):
    """jgmm works as on that device, but on the CPU. The list gets its programs for the device."""
    target, run, found, known = TARGETS[name], plain.PlainProgram.run, [], {}

    def for_target(program, leaves):
        if program.jitted not in known:
            known[program.jitted] = compile_for(target.platform, program.jitted, leaves)
            found.append(known[program.jitted])
        return known[program.jitted].compiled

    def also_for_target(program, leaves, *branch):
        if not compile_ahead.is_dry_run():
            for_target(program, leaves)
        return run(program, leaves, *branch)

    jgmm.set_precision(target.precision)
    try:
        with (
            mock.patch.object(jax, "default_backend", lambda: target.platform),
            mock.patch.object(machine, "_memory_of", lambda _: target.memory),
            mock.patch.object(machine, "_cores_of", lambda _: target.cores),
            switches.without("short-studies"),
            mock.patch.object(cache, "_entries", {}),
            mock.patch.object(plain, "compiles_ahead", lambda: False),
            mock.patch.object(plain.PlainProgram, "run", also_for_target),
            mock.patch.object(plain.PlainProgram, "executable", for_target),
        ):
            yield found
    finally:
        jgmm.set_precision("float64")


def in_blocks():
    """Divide even a small batch into blocks, as one that fills the device many times over is."""
    return mock.patch.object(compaction, "_FILLS_A_CORE", 1e-3)


class _Sized(BaseException):
    pass


def chunk_of(study):
    """The places in a chunk of `study()`. Its programs are compiled, and none of them runs."""

    def stop(self, tasks, is_last):
        next(cut(self, tasks, is_last))
        plain.peak_memory(lambda: self._work.rows(tasks[:1], self._capacity))
        raise _Sized(self._capacity)

    cut = chunks.Chunks.cut
    try:
        with mock.patch.object(chunks.Chunks, "cut", stop):
            study()
    except _Sized as sized:
        return sized.args[0]
    raise AssertionError("The study ran on the host.")
