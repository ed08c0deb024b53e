"""Plain Python may write into an array that it returned before."""

import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.tables import NOISE


def reusing(function):
    """The same function, but it writes every result into one array."""
    held = {}

    def call(*args):
        found = np.asarray(function(*args))
        out = held.setdefault(found.shape, np.zeros(found.shape))
        out[...] = found
        return out

    return call


PLAIN = {
    "distance": lambda wrap: jgmm.MinimumDistance(
        wrap(lambda p: [p[0], p[0] ** 2 + p[1], p[0] * p[1]]), np.ones(2), jit=False
    ).fit_moments(np.array([2.0, 7.1, 6.0]), 0.01 * np.eye(3)),
    "rows": lambda wrap: jgmm.GMM(
        wrap(lambda p, y: np.c_[y - p[0], y**2 - p[1], y**3]),
        np.ones(2),
        vectorized=True,
        jit=False,
    ).fit(NOISE[0]),
    "row by row": lambda wrap: jgmm.IV(
        wrap(lambda p, r: float(r["y"]) - p[0] - p[1] * r["x"]),
        wrap(lambda r: [1, float(r["x"]), r["x"] ** 2]),
        np.ones(2),
        jit=False,
    ).fit({"y": NOISE[0, :30], "x": NOISE[1, :30]}),
    "simulated": lambda wrap: jgmm.SMM(
        wrap(lambda p, e: p[0] + p[1] * e),
        wrap(lambda y: [y.mean(), y.std(), abs(y).mean()]),
        np.ones(2),
        shocks=400,
        draws=3,
        covariance_draws=200,
        jit=False,
    ).fit(NOISE[0]),
}


@pytest.mark.parametrize("name", PLAIN)
def test_an_array_that_plain_python_returns_may_be_reused(name):
    right, found = PLAIN[name](lambda f: lambda *args: np.array(f(*args))), PLAIN[name](reusing)
    assert_allclose(found.cov, right.cov, rtol=1e-12)
    for point in ([1.0, 3.0], [2.0, 3.0], [1.0, 3.0]):
        assert found.criterion(np.array(point)) == right.criterion(np.array(point))


@pytest.mark.parametrize("form", ["object", "array", "closure", "nothing"])
def test_a_solution_may_be_updated_in_place(form):
    agent = types.SimpleNamespace(values=np.zeros(2))
    give, read = {
        "object": (lambda: agent, lambda x: x.values),
        "array": (lambda: {"values": agent.values}, lambda x: x["values"]),
        "closure": (lambda: lambda: agent.values, lambda x: x()),
        "nothing": (lambda: None, lambda _: agent.values),
    }[form]

    def in_place(p):
        agent.values[:] = p
        return give()

    def errors(solve, read):
        return (
            jgmm.SMM(
                lambda p, e, solution: np.exp(read(solution)[0] + read(solution)[1] * e),
                lambda y: (y[:, None] < [1, 2, 4]).mean(axis=0),
                np.array([0.0, 1.0]),
                shocks=400,
                draws=3,
                covariance_draws=200,
                solve_model=solve,
                jit=False,
            )
            .fit(np.exp(0.5 + 0.8 * NOISE[0]))
            .std_errors
        )

    assert_allclose(errors(in_place, read), errors(np.copy, lambda x: x), rtol=1e-12)
