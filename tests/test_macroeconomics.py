"""The model in the guide for macroeconomists is solved rightly, and its fit finds the truth."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from doctools.output import BLOCK, ROOT

TRUTH = {"rho": 0.9, "sigma": 1.1}


@pytest.fixture(scope="module")
def guide():
    """The names that the page has defined before its first fit."""
    blocks = BLOCK.finditer((ROOT / "docs" / "macroeconomics.md").read_text())
    code, names = "".join(each["code"] for each in blocks), {}
    exec(code[: code.index("result = model.fit")], names)
    return names


def test_full_depreciation_gives_the_known_solution(guide):
    """Hours are then constant, and every other series is technology plus theta times capital."""
    f, q = jax.jit(guide["solve"])(guide["start"] | {"delta": 1.0})
    moves = np.array([1, 1, 1, 0, 1, 1])
    assert_allclose(q, 0.712 * moves, atol=1e-10)
    assert_allclose(f[:, 4], 0.36 * moves * [1, 1, 1, 1, 1, 0], atol=1e-10)
    assert_allclose(f[:, 5], 0.95 * moves, atol=1e-10)


@pytest.mark.slow
def test_the_models_own_moments_give_back_the_shock(guide):
    """The moments are means over other samples than the fit's, and Omega is that of the US data."""
    params = guide["start"] | TRUTH
    solution = guide["solve"](params)

    def of_sample(shocks):
        return guide["statistics"](guide["simulate"](params, shocks, solution))

    shocks = jax.random.normal(jax.random.key(1), (2000, 100 + guide["n"]))
    values = {name: each.mean() for name, each in jax.jit(jax.vmap(of_sample))(shocks).items()}
    omega = guide["jgmm"].moments_of(guide["us"], guide["statistics"], guide["jgmm"].HAC()).cov
    found = guide["model"].fit_moments(values, omega)
    print(found.summary())
    # Twenty draws leave noise of about a fifth of a standard error.
    assert_allclose(found.params["rho"], TRUTH["rho"], atol=0.02)
    assert_allclose(found.params["sigma"], TRUTH["sigma"], rtol=0.05)
