"""What is still reported where a parameter, a weighting matrix or a first step degenerates."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.tables import FIRM, FRAME, YEAR, V, W, Z


def sandwich(y, x, z, *groups):
    """The error of the first coefficient in a just-identified model."""
    bread = np.linalg.solve(z.T @ x, z.T)
    score = bread[0] * (y - x @ bread @ y)
    sums = [(np.bincount(each, score) ** 2).sum() for each in groups]
    return np.sqrt(sum(sums) + (1 - len(groups)) * score @ score)


@pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
@pytest.mark.parametrize(
    ("dummies", "groups"),
    [
        (np.c_[np.ones(600), np.arange(600) == 17], ()),
        (np.eye(60)[FIRM], (FIRM,)),
        (np.eye(10)[YEAR], (FIRM, YEAR)),
    ],
    ids=["one row", "units by unit", "periods, two ways"],
)
def test_a_degenerate_direction_leaves_the_others_their_errors(dummies, groups):
    covariance = jgmm.Cluster(*groups) if groups else jgmm.Robust()
    model = jgmm.LinearIV("y", ["x", "d"], ["z", "d"], covariance=covariance)
    for seed in range(5):
        y = FRAME.y.to_numpy() + np.random.default_rng(seed).normal(size=600)
        result = model.fit({"y": y, "x": Z + V, "z": Z, "d": dummies})
        expected = sandwich(y, np.c_[Z + V, dummies], np.c_[Z, dummies], *groups)
        assert_allclose(result.std_errors["x"], expected, rtol=1e-6)
        assert np.isfinite(result.cov).all() or result.warnings


def test_a_standard_deviation_at_zero():
    def moments(p, x):
        return jnp.array([x - p["mean"], (x - p["mean"]) ** 2 - 1 - p["sd"] ** 2])

    x = 0.9 * (Z - Z.mean()) / Z.std() + 3
    with pytest.warns(jgmm.JgmmWarning, match="'sd' is on a bound"):
        result = jgmm.GMM(moments, {"mean": 2.0, "sd": 0.5}, bounds={"sd": (0, None)}).fit(x)
    assert_allclose(result.std_errors["mean"], 0.9 / 600**0.5, rtol=0.02)


@pytest.mark.parametrize("method", ["one-step", "two-step"])
@pytest.mark.parametrize("extra", [0, 1])
def test_separation_in_a_poisson_model_is_never_converged(method, extra):
    dummy = 1.0 * (np.arange(600) < 20)
    z = Z * (1 - dummy)  # so that no other moment can trade against the dummy's
    x = np.c_[np.ones(600), z, dummy, z**2]
    data = {"y": np.random.default_rng(4).poisson(np.exp(0.5 * Z)) * (1 - dummy), "x": x}
    model = jgmm.IV(
        lambda p, r: r["y"] - jnp.exp(r["x"][:3] @ p),
        lambda r: r["x"][: 3 + extra],
        np.zeros(3),
        method=method,
    )
    with pytest.warns(jgmm.JgmmWarning, match=r"theta\[2\]"):
        assert not model.fit(data).converged


def test_a_bound_that_does_not_bind_is_no_minimum():
    def effort(p):
        return ((p["s"] + jnp.array([0.01, 0.1, 0.0])) / p["k"]) ** (1 / p["gamma"])

    start = {"gamma": 20.0, "k": 1e-70, "s": 1e-5}
    model = jgmm.MinimumDistance(effort, start, bounds={"k": (0, None)})
    with pytest.warns(jgmm.JgmmWarning):
        result = model.fit_moments([2029.0, 2175.0, 1521.0], np.diag([27.5, 24.3, 31.2]) ** 2)
    assert not result.converged


def test_a_first_step_that_runs_off_is_tried_again():
    def moment(t, row):  # the first is large, and on its own would vanish at infinity
        return jnp.array([1e9 * jnp.exp(-t) * (row["w"] + 1e-3 - W.mean()), row["z"] + 2 - t])

    result = jgmm.GMM(moment, 1.0, solver=jgmm.GaussNewton(max_iterations=8)).fit(FRAME)
    assert abs(result.params - 2) < 3 * result.std_errors
    assert "first step ran off" in result.summary()


def test_a_rounded_singular_weight():
    root = np.random.default_rng(0).normal(size=(4, 3)) / 3
    weight, slopes, values = root @ root.T, np.arange(1.0, 5), np.array([2.1, 3.9, 6.2, 7.7])
    model = jgmm.MinimumDistance(
        lambda p: p * slopes, 1.0, method="one-step", initial_weight=weight.round(8)
    )
    expected = slopes @ weight @ values / (slopes @ weight @ slopes)
    assert_allclose(model.fit_moments(values).params, expected, rtol=1e-6)
