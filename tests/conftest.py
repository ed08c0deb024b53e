import jax.monitoring
import matplotlib
import pytest

import jgmm
from jgmm.execution import switches

jgmm.set_precision("float64")
matplotlib.use("Agg")


@pytest.fixture
def compiled_route():
    """Studies compile, however short they are."""
    with switches.without("short-studies"):
        yield


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it, and jgmm works on this CPU as it would on that platform."""
    return lambda platform="gpu": monkeypatch.setattr(jax, "default_backend", lambda: platform)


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
