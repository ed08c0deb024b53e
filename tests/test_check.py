"""`python -m jgmm.check` passes what is right, and fails what is not."""

import types

import jax
import numpy as np
import pytest

import jgmm
from jgmm.check import answers, bench, command, workloads
from jgmm.execution import machine
from tests import designs

EXPECTED = np.array([[1.0, 2.0], [0.1, 0.1]])


@pytest.fixture(autouse=True)
def precision_restored():
    yield
    jgmm.set_precision("float64")


@pytest.mark.slow
def test_the_command_passes_on_this_machine():
    report = designs.output_of(designs.python("-m", "jgmm.check"))
    assert report.count(" ok\n") >= 3
    assert f"jax {jax.__version__}" in report
    assert report.endswith("PASSED\n")


@pytest.mark.slow
@pytest.mark.parametrize(("platform", "precision"), [("gpu", "float64"), ("tpu", "float32")])
def test_an_accelerator_is_compared_with_the_cpu(platform, precision, as_accelerator, capsys):
    as_accelerator(platform)
    assert command.main([]) == 0
    report = capsys.readouterr().out
    assert precision in report
    assert (report.count(f"  {platform} "), report.count(" ok\n")) == (3, 6)


@pytest.mark.slow
def test_the_command_exits_with_1_if_the_engine_is_wrong():
    script = """
import runpy
from jgmm.execution.totals import Total
plus = Total.plus
Total.plus = lambda self, new: plus(self, [1.001 * x for x in new] if type(new) is list else new)
runpy.run_module("jgmm.check", run_name="__main__")
"""
    process = designs.python("-c", script)
    report = process.communicate(timeout=300)[0]
    assert process.returncode == 1
    assert "MISMATCH" in next(line for line in report.splitlines() if line.startswith("SMM"))


def fit(numbers=EXPECTED, converged=True):
    return types.SimpleNamespace(params=numbers[0], std_errors=numbers[1], converged=converged)


@pytest.mark.parametrize(
    ("on_cpu", "on_gpu", "verdict"),
    [
        (fit, fit, "PASSED"),
        (fit, lambda: fit(EXPECTED + np.array([[1e-5], [0]])), "MISMATCH"),
        (fit, lambda: fit(EXPECTED * [[1], [1.001]]), "MISMATCH"),
        (fit, lambda: fit(EXPECTED * np.nan), "MISMATCH"),
        (lambda: fit(EXPECTED + 0.1), lambda: fit(EXPECTED + 0.1), "MISMATCH"),
        (lambda: fit(EXPECTED - 7e-7), lambda: fit(EXPECTED + 7e-7), "MISMATCH"),
        (fit, lambda: fit(converged=False), "NOT CONVERGED"),
        (fit, lambda: 1 / 0, "ERROR ZeroDivisionError"),
    ],
)
def test_verdicts(on_cpu, on_gpu, verdict, monkeypatch, as_accelerator, capsys):
    as_accelerator()
    job = answers._Job("job", lambda: on_cpu() if machine.on_cpu() else on_gpu(), EXPECTED)
    monkeypatch.setattr(answers, "_jobs", lambda: [job])
    assert command.main([]) == (verdict != "PASSED")
    assert verdict in capsys.readouterr().out


@pytest.mark.parametrize(
    ("on_gpu", "verdict"),
    [
        (lambda: EXPECTED, "ok"),
        (lambda: EXPECTED + 0.01, "MISMATCH"),
        (lambda: EXPECTED * np.nan, "NOT CONVERGED"),
        (lambda: 1 / 0, "ERROR ZeroDivisionError"),
    ],
)
def test_verdicts_of_the_benchmark(on_gpu, verdict, monkeypatch, as_accelerator, capsys):
    as_accelerator()
    work = workloads.Workload(
        "job", lambda: EXPECTED if machine.on_cpu() else on_gpu(), lambda: EXPECTED
    )
    monkeypatch.setattr(answers, "_jobs", list)
    monkeypatch.setattr(bench, "WORKLOADS", [lambda: work])
    assert command.main(["--bench"]) == (verdict != "ok")
    lines = [x for x in capsys.readouterr().out.splitlines() if x.startswith("| job")]
    assert [x.split()[3] for x in lines] == ["NumPy", "cpu", "gpu", "cpu", "gpu"]
    assert "float32" in lines[-1]
    assert verdict in lines[-1]


@pytest.mark.slow
def test_the_benchmark_agrees_with_its_loops():
    report = designs.output_of(designs.python("-m", "jgmm.check", "--bench"))
    assert report.count("| ok ") >= 8
    assert report.endswith("PASSED\n")
