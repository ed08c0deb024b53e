"""A first fit compiles its programs side by side, and the zeros that serve for that go nowhere."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from jgmm.execution import switches
from jgmm.execution.compilation import compiled
from jgmm.execution.sharing.compile_ahead import compile_ahead, dry_run
from jgmm.execution.tracing import freshness, staging

RNG = np.random.default_rng(5)
Y, SHOCKS = RNG.normal(2.0, size=300), RNG.normal(size=(40, 300))


def model(solve, simulate=lambda t, e, level: level + e, **options):
    options.setdefault("shocks", SHOCKS)
    return jgmm.SMM(simulate, jnp.mean, 1.0, solve_model=solve, **options)


@pytest.mark.slow_cases("options1-False")
@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.parametrize("options", [{}, {"shocks": 300, "draws": 7}])
def test_each_program_compiles_once_and_not_in_the_calling_thread(jumps, options, caplog):
    def simulate(t, e, level):
        return jnp.floor(level + scale * e) if jumps else level + scale * e

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            seen.append((fun_name, threading.current_thread().name))

    caplog.set_level("INFO", "jgmm")
    seen, scale = [], 1.01 + jumps / 10 + len(options) / 100
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert model(lambda t: scale * t, simulate, **options).fit(Y).converged
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    elsewhere = [program for program, thread in seen if thread != threading.current_thread().name]
    assert "dry run" not in caplog.text
    assert len(elsewhere) >= 3  # the solution, g and Omega
    assert not set(elsewhere) & {x for x, name in seen if name == threading.current_thread().name}


def test_no_function_is_run_on_the_zeros(tmp_path):
    def simulate(t, e, level):
        jax.debug.callback(lambda x: levels.append(float(x)), level)
        return level + e

    levels = []
    result = model(jnp.exp, simulate).fit(Y, checkpoint=tmp_path)
    assert_allclose(result.params, np.log(Y.mean() - SHOCKS.mean()))
    assert min(levels) > 1
    assert all(np.isfinite(np.load(path)["0"]).all() for path in tmp_path.glob("*.npz"))


def test_the_numbers_are_those_of_a_fit_without_it():
    ahead = model(lambda t: t**3).fit(Y)
    with switches.without("compile-ahead"):
        plain = model(lambda t: t**3).fit(Y)
    assert_array_equal(ahead.history, plain.history)
    assert_array_equal(ahead.cov, plain.cov)
    assert_allclose(plain.params, np.cbrt(Y.mean() - SHOCKS.mean()))


@pytest.mark.slow
def test_solutions_and_shocks_of_every_type():
    def solve(t):
        return {"weak": jnp.asarray(0.5), "count": jnp.int32(2), "level": t}

    def simulate(t, key, found):
        return (
            found["weak"] * found["count"] * found["level"] + jax.random.normal(key, (300,)) / 1e6
        )

    result = model(solve, simulate, shocks=lambda key: key, draws=3).fit(Y)
    assert_allclose(result.params, Y.mean(), rtol=1e-6)


def test_traces_are_not_cleared_before_a_program_has_run(monkeypatch, compilations):
    program, values = compiled(lambda x: jnp.sinh(x) + 1.25), np.arange(3.0)
    with dry_run():
        program(values)
    monkeypatch.setattr(freshness, "_dead_bytes", freshness._MOST_DEAD_BYTES)
    staging.stage(jnp.cosh, values)
    assert_allclose(program(values), np.sinh(values) + 1.25)
    assert len(compilations) == 1


def test_an_error_is_raised_unless_the_zeros_may_have_caused_it(caplog):
    caplog.set_level("INFO", "jgmm")
    program = compiled(lambda x: x + 2)
    with pytest.raises(ZeroDivisionError):
        compile_ahead(lambda x: 1 / float(x), np.zeros(()))
    compile_ahead(lambda x: 1 / float(program(x)), np.zeros(()))
    assert "ZeroDivisionError" in caplog.text
