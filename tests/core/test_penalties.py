"""Penalties against the closed form of a ridge, and modules as parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgmm

RANDOM, N = np.random.default_rng(0), 150
Z = RANDOM.normal(size=(N, 3))
X = Z @ RANDOM.normal(size=(3, 5)) + RANDOM.normal(size=(N, 5))
DATA = {"z": Z, "x": X, "y": X @ np.linspace(1, 2, 5) + RANDOM.normal(size=N)}
G, C, ROUGHNESS = Z.T @ X / N, Z.T @ DATA["y"] / N, 3 * np.diff(np.eye(5), axis=0)


def moment(b, row):
    return (row["y"] - row["x"] @ b) * row["z"]


MODEL = jgmm.GMM(moment, np.zeros(5), penalty=lambda b: ROUGHNESS @ b)


def covariance_at(b):
    terms = Z * (DATA["y"] - X @ b)[:, None]
    return terms.T @ terms / N


def bread_of(weight, scale=1.0):
    return np.linalg.solve(G.T @ weight @ G + scale**2 * ROUGHNESS.T @ ROUGHNESS / N, G.T @ weight)


def two_step(scale=1.0):
    return bread_of(np.linalg.inv(covariance_at(bread_of(np.eye(3), scale) @ C)), scale)


def test_more_parameters_than_moments(tmp_path):
    result, bread = MODEL.fit(DATA), two_step()
    b = bread @ C
    np.testing.assert_allclose(result.params, b)
    np.testing.assert_allclose(result.cov, bread @ covariance_at(b) @ bread.T / N)
    np.testing.assert_allclose(result.sensitivity().matrix, bread)
    gap, leftover = C - G @ b, np.eye(3) - G @ bread
    right = N * gap @ result.weight @ gap + ((ROUGHNESS @ b) ** 2).sum()
    assert result.criterion(b) == pytest.approx(right)
    result.save(tmp_path / "fit.npz")
    loaded = jgmm.load(tmp_path / "fit.npz")
    errors = np.sqrt(np.diag(leftover @ covariance_at(b) @ leftover.T) / N)
    np.testing.assert_allclose(loaded.fit_table().to_frame()["std_error"], errors)
    assert "bias" in loaded.summary()
    assert "penalty" in loaded.j_test().reason


@pytest.mark.parametrize("test", ["d_test", "lm_test", "s_test", "k_test"])
def test_tests_that_need_the_plain_criterion_do_not_apply(test):
    with pytest.raises(jgmm.JgmmError, match="does not apply under a penalty"):
        getattr(MODEL.fit(DATA), test)(fixed={"theta[0]": 1.0})


def test_cue_is_at_a_minimum_of_the_penalised_criterion():
    def criterion(b):
        gap = C - G @ b
        return N * gap @ np.linalg.solve(covariance_at(b), gap) + ((ROUGHNESS @ b) ** 2).sum()

    b = MODEL.replace(method="cue").fit(DATA).params
    slopes = [(criterion(b + step) - criterion(b - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(slopes, 0, atol=1e-5)


def test_a_normal_prior_in_plain_python_gives_the_posterior_mean():
    model = jgmm.MinimumDistance(
        lambda b: G @ b, np.ones(5), penalty=lambda b: (b - 1) / 2, jit=False
    )
    right = 1 + 4 * G.T @ np.linalg.solve(4 * G @ G.T + np.eye(3), C - G.sum(axis=1))
    np.testing.assert_allclose(model.fit_moments(C, np.eye(3)).params, right, atol=1e-4)


@pytest.mark.slow
def test_the_estimate_has_a_derivative_in_the_strength_of_the_penalty():
    def first(scale):
        return MODEL.replace(penalty=lambda b: scale * ROUGHNESS @ b).estimate(DATA).params[0]

    right = ((two_step(1.00001) - two_step(0.99999)) @ C)[0] / 2e-5
    assert jax.grad(first)(1.0) == pytest.approx(right, rel=1e-5)


def test_a_summed_penalty_is_explained():
    with pytest.raises(jgmm.JgmmError, match="not their sum of squares"):
        MODEL.replace(penalty=lambda b: b @ b).fit(DATA)


def test_an_equinox_module_comes_back_as_the_estimate(tmp_path):
    network = eqx.nn.MLP(3, "scalar", 1, 0, final_activation=jnp.negative, key=jax.random.key(0))
    model = jgmm.GMM(
        lambda p, r: (r["y"] - p["net"](r["z"])) * jnp.append(r["z"], 1), {"net": network}
    )
    result = model.fit(DATA, start={"net": network})
    design = np.column_stack([Z, np.ones(N)])
    fitted = design @ np.linalg.lstsq(design, DATA["y"])[0]
    assert isinstance(result.params["net"], eqx.nn.MLP)
    np.testing.assert_allclose(jax.vmap(result.params["net"])(Z), fitted)
    result.save(tmp_path / "fit.npz")
    layer = jgmm.load(tmp_path / "fit.npz").params["net"].layers[0]
    np.testing.assert_array_equal(layer.weight, result.params["net"].layers[0].weight)


@pytest.mark.slow
def test_coverage_where_the_penalty_has_no_bias():
    def dgp(key):
        z, v, e = jnp.split(jax.random.normal(key, (500, 9)), [3, 8], axis=1)
        x = z @ G + v
        return {"z": z, "x": x, "y": x.sum(axis=1) + e[:, 0] + 0.3 * v[:, 0]}

    study = jgmm.monte_carlo(MODEL, dgp, truth=np.ones(5), replications=1000)
    covered = np.mean(abs(study.params - 1) < 1.96 * study.std_errors, axis=0)
    np.testing.assert_allclose(covered, 0.95, atol=0.025)


@pytest.mark.slow
def test_the_bootstrap_centres_both_the_moments_and_the_penalty():
    result = MODEL.replace(method="one-step", penalty=lambda b: 8 * b).fit(DATA)
    draws, residuals = (
        jgmm.bootstrap(result, replications=1000).params,
        DATA["y"] - X @ result.params,
    )
    steps = []
    for rows in np.random.default_rng(1).integers(N, size=(4000, N)):
        slopes, gap = Z[rows].T @ X[rows] / N, (residuals[rows] @ Z[rows] - residuals @ Z) / N
        steps.append(np.linalg.solve(slopes.T @ slopes + 64 / N * np.eye(5), slopes.T @ gap))
    misses = (draws.mean(axis=0) - result.params - np.mean(steps, axis=0)) / draws.std(axis=0)
    assert abs(misses).max() < 3.5 * (1 / 1000 + 1 / 4000) ** 0.5
    np.testing.assert_allclose(draws.std(axis=0), np.std(steps, axis=0), rtol=0.1)


@pytest.mark.slow
def test_a_module_can_be_the_truth_of_a_study():
    line, points = eqx.nn.MLP(1, "scalar", 1, 0, key=jax.random.key(0)), np.arange(3.0)[:, None]
    model = jgmm.MinimumDistance(lambda net: jax.vmap(net)(points), line)

    def dgp(key, truth):
        return jax.vmap(truth)(points) + 1e-3 * jax.random.normal(key, (3,)), 1e-6 * jnp.eye(3)

    study = jgmm.monte_carlo(model, dgp, truth=line, replications=8)
    np.testing.assert_allclose(study.params.layers[0].bias, line.layers[0].bias[0], atol=5e-3)
    assert "coverage" in study.summary()
