"""The command's options, and its report of the machine."""

import argparse
import contextlib
import importlib.metadata
import os
import platform
import re
from collections.abc import Sequence

import jgmm
from jgmm.check import answers, bench
from jgmm.execution import machine
from jgmm.execution.driver import on_the_cpu

# In standard errors. The solver stops well within these, and no inference would notice them.
_TOLERANCES = {"float64": 1e-5, "float32": 1e-2}
_PACKAGES = re.compile(r"jax(lib|[-_].*(plugin|pjrt|metal))?|libtpu|numpy|scipy")
_SETTINGS = ("JAX_PLATFORMS", "XLA_FLAGS", "JGMM_WITHOUT", "JAX_COMPILATION_CACHE_DIR")


def _places() -> answers.Places:
    default: answers.Places = {machine.platform(): contextlib.nullcontext}
    if "cpu" in default:
        print("The default device is the CPU, so no GPU or TPU is checked.")
        return default
    try:
        with on_the_cpu():
            return {"cpu": on_the_cpu, **default}
    except RuntimeError:
        print("JAX_PLATFORMS leaves out the CPU, so the comparison is with NumPy alone.")
        return default


def _describe(precision: str) -> None:
    installed = {each.name or "": each.version for each in importlib.metadata.distributions()}
    versions = (f"{x} {installed[x]}" for x in sorted(installed) if _PACKAGES.fullmatch(x))
    devices = machine.local_devices()
    print(f"jgmm {jgmm.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(versions))
    print(
        f"{len(devices)} x {devices[0].device_kind}, "
        f"{machine.device_memory() / 2**30:.0f} GiB, {os.cpu_count()} CPU cores, {precision}"
    )
    for name in filter(os.environ.get, _SETTINGS):
        print(f"{name}={os.environ[name]}")


def main(arguments: Sequence[str]) -> int:
    """Print the report, and return the exit code."""
    parser = argparse.ArgumentParser(prog="python -m jgmm.check", description=jgmm.check.__doc__)
    parser.add_argument("--float32", action="store_true", help="as on a TPU; otherwise float64")
    parser.add_argument("--bench", action="store_true", help="also time jgmm against NumPy loops")
    options = parser.parse_args(arguments)
    is_single = options.float32 or machine.platform() == "tpu"
    jgmm.set_precision(precision := "float32" if is_single else "float64")
    _describe(precision)
    places = _places()
    has_passed = answers.report(places, _TOLERANCES[precision])
    if options.bench:
        tolerances = {each: _TOLERANCES[each] for each in (precision, "float32")}
        has_passed &= bench.report(places, tolerances)
    print("PASSED" if has_passed else "FAILED")
    return 0 if has_passed else 1
