import os
import signal
import tempfile

import jax.monitoring
import matplotlib
import pytest

import jgmm
from jgmm.execution import machine, switches

jgmm.set_precision("float64")
matplotlib.use("Agg")


def pytest_configure(config):
    """Let XLA compile each program once in a run, however many workers and scripts need it.

    The folder is new each time. `compilations` counts a program that is read from it too.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:  # as it is in pytest's own workers
        return
    folder = tempfile.TemporaryDirectory(prefix="jgmm-programs-", ignore_cleanup_errors=True)
    config.add_cleanup(folder.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jgmm.set_cache(folder.name)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow the cases that `slow_cases` names, and those that `quick_cases` does not."""
    for item in items:
        for name, marks_named in (("slow_cases", True), ("quick_cases", False)):
            mark = item.get_closest_marker(name)
            if mark and (item.callspec.id in mark.args) == marks_named:
                item.add_marker(pytest.mark.slow)


@pytest.fixture
def compiled_route():
    """Studies compile, however short they are."""
    with switches.without("short-studies"):
        yield


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it, and jgmm works on this CPU as it would on that platform, with cores unknown."""
    monkeypatch.setattr(machine, "_cores_of", lambda _: 1)
    return lambda platform="gpu": monkeypatch.setattr(jax, "default_backend", lambda: platform)


@pytest.fixture
def as_wide_gpu(as_accelerator, monkeypatch):
    """jgmm works on this CPU as it would on a GPU with as many cores as an H100."""
    as_accelerator()
    monkeypatch.setattr(machine, "_cores_of", lambda _: 132)


@pytest.fixture
def on_the_cpu():
    """Run the test on the CPU, even if the machine has a GPU or a TPU."""
    with jax.default_device("cpu"):
        yield


@pytest.fixture
def interruptible():
    """A shell starts a job in the background with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
