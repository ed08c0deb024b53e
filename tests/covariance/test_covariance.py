"""Long-run covariances against the n x n sums that define them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests import designs
from tests.designs import flat


def weight(kernel, x):
    angle = 6 * np.pi * np.maximum(x, 1e-3) / 5
    return {
        "bartlett": np.maximum(1 - x, 0),
        "parzen": np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3),
        "qs": np.where(x == 0, 1, 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2),
    }[kernel]


def by_lags(x, kernel, bandwidth):
    weights, total = weight(kernel, np.arange(len(x)) / bandwidth), x.T @ x
    for lag in np.flatnonzero(weights)[1:]:
        cross = weights[lag] * x[lag:].T @ x[:-lag]
        total += cross + cross.T
    return total / len(x)


@pytest.mark.parametrize(
    ("kernel", "n", "bandwidth"),
    [
        ("bartlett", 7, 30),
        ("bartlett", 50, 1),
        ("bartlett", 17_000, 1),
        ("bartlett", 17_000, 4),
        ("bartlett", 300, 23),
        ("bartlett", 17_000, 51),
        ("bartlett", 17_000, 50.5),
        ("parzen", 17_000, 130),
        ("parzen", 3000, 1500),
        ("qs", 1026, 3),
        ("qs", 4001, 20),
    ],
)
@pytest.mark.filterwarnings("ignore:The HAC bandwidth")
def test_every_path_of_the_kernel_sum(kernel, n, bandwidth):
    x = np.random.default_rng(0).normal(size=(n, 3)) + 0.2
    assert_allclose(
        jgmm.long_run_covariance(x, jgmm.HAC(kernel, bandwidth=bandwidth)),
        by_lags(x, kernel, bandwidth),
        rtol=1e-9,
    )


def test_an_automatic_bandwidth_under_vmap():
    x = np.random.default_rng(0).normal(size=(3, 120, 2)).cumsum(axis=1)
    spec = jgmm.HAC("qs", bandwidth="andrews", prewhiten=True, center=True)
    batch = jax.jit(jax.vmap(lambda each: jgmm.long_run_covariance(each, spec)))(x)
    assert_allclose(batch, [jgmm.long_run_covariance(each, spec) for each in x], rtol=1e-9)


def together(*labels):
    return np.any([each[:, None] == each for each in labels], axis=0)


def test_two_way_clusters_with_text_labels_and_separate_errors():
    data, random = designs.linear_data(), np.random.default_rng(1)
    firms = [f"firm {index % 70}" for index in random.permutation(200)]
    data |= {"firm": np.array(firms), "day": random.integers(300, size=200) / 2}
    model = jgmm.GMM(
        designs.moment, designs.START, se_covariance=jgmm.Cluster("firm", "day"), small_sample=True
    )
    result, (theta, _, _, weights) = model.fit(data), designs.two_step(data)
    y, x, z = designs.matrices(data)
    influence = np.linalg.solve(x.T @ z @ weights @ z.T @ x, x.T @ z @ weights) @ (
        z.T * (y - x @ theta)
    )
    expected = influence @ together(data["firm"], data["day"]) @ influence.T * 70 / 69 * 199 / 198
    assert_allclose(flat(result.params), theta)
    assert_allclose(result.cov, expected, rtol=1e-9)
    assert "clustered by firm and day" in result.summary()


def test_dropped_rows_keep_lags_true():
    data = designs.linear_data()
    data["y"][[3, 50, 51]] = np.nan
    kept = np.isfinite(data["y"])

    def across_gaps(terms):
        times = np.flatnonzero(kept)
        return terms.T @ weight("bartlett", np.abs(times[:, None] - times) / 4) @ terms / len(terms)

    result = jgmm.GMM(designs.moment, designs.START, covariance=jgmm.HAC(lags=3)).fit(
        data, missing="drop"
    )
    theta, cov, j, _ = designs.two_step(
        {name: each[kept] for name, each in data.items()}, covariance=across_gaps
    )
    assert_allclose([*flat(result.params), result.j_statistic], [*theta, j], rtol=1e-9)
    assert_allclose(result.cov, cov, rtol=1e-9)
    assert "197 (3 with missing values dropped)" in result.summary()
    assert "bartlett kernel, uncentred; bandwidth 4" in result.summary()


def test_sampling_weights_scale_each_rows_moments():
    data = designs.linear_data(n=5000)  # more than one block of rows
    weights = np.random.default_rng(0).uniform(0, 3, 5000)
    result = jgmm.GMM(designs.moment, designs.START).fit(data, weights=7 * weights)
    y, x, z = designs.matrices(data)
    z = z * weights[:, None]
    first = designs.linear_gmm(y, x, z, np.eye(4))
    weight = np.linalg.inv(designs.robust(z * (y - x @ first)[:, None]))
    mean = z.T @ (y - x @ designs.linear_gmm(y, x, z, weight)) / 5000
    assert_allclose(flat(result.params), designs.linear_gmm(y, x, z, weight), rtol=1e-10)
    assert_allclose(result.j_statistic, 5000 * mean @ weight @ mean, rtol=1e-8)


def test_an_indefinite_covariance_is_flagged():
    x, spec = np.array([1.0, -1] * 10), jgmm.HAC("truncated", lags=1)
    with pytest.warns(jgmm.JgmmWarning, match="negative eigenvalue"):
        jgmm.long_run_covariance(x, spec)
    with pytest.warns(jgmm.JgmmWarning, match="indefinite"):
        assert (
            jgmm.GMM(lambda t, x: x - t, 1.0, covariance=spec).fit(x).status
            == jgmm.Status.INDEFINITE_COVARIANCE
        )
