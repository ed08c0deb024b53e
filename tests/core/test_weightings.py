"""Shrunk weights, the user's own, and more moments than rows, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgmm


def sample(rows, count, seed=0):
    random = np.random.default_rng(seed)
    z = random.normal(size=(rows, count)) + 0.7 * random.normal(size=(rows, 1))
    v, e = random.normal(size=(2, rows))
    x = z[:, :3].sum(axis=1) + v
    return {"z": z, "x": x, "y": x + 0.3 * v + e}


WIDE, LONG = sample(30, 40), sample(120, 5)


def moment(b, row):
    return (row["y"] - b * row["x"]) * row["z"]


def shrink(s, share):
    return (1 - share) * s + share * s * np.eye(len(s))


def share_of(terms):
    """Schafer and Strimmer's formula, entry by entry."""
    n, x = len(terms), (terms - terms.mean(axis=0)) / terms.std(axis=0, ddof=1)
    products, apart = x[:, :, None] * x[:, None], ~np.eye(x.shape[1], dtype=bool)
    variances = n / (n - 1) ** 3 * ((products - products.mean(axis=0)) ** 2).sum(axis=0)
    return min(1, variances[apart].sum() / (np.corrcoef(x.T)[apart] ** 2).sum())


def by_hand(data, weigh, groups=None):
    """The two-step estimate and its sandwich error. `weigh` gets S and the terms."""
    z, x, y = data["z"], data["x"], data["y"]
    a, c, n = z.T @ x / len(x), z.T @ y / len(x), len(x)

    def terms(b):
        found = z * (y - b * x)[:, None]
        return found if groups is None else found.reshape(groups, -1, z.shape[1]).sum(axis=1)

    first = terms(a @ c / (a @ a))
    bread = (weight := weigh(first.T @ first / n, first)) @ a / (a @ weight @ a)
    return bread @ c, np.linalg.norm(terms(bread @ c) @ bread) / n


def components(s, xp=jnp):
    values, vectors = xp.linalg.eigh(s)
    return vectors[:, -3:] / values[-3:] @ vectors[:, -3:].T


WEIGHTINGS = {
    "fixed": (jgmm.Shrunk(0.3), lambda s, _: np.linalg.inv(shrink(s, 0.3))),
    "estimated": (jgmm.Shrunk(), lambda s, u: np.linalg.inv(shrink(s, share_of(u)))),
    "singular": (components, lambda s, _: components(s, np)),
}


@pytest.mark.parametrize("name", WEIGHTINGS)
def test_more_moments_than_rows(name, tmp_path):
    weighting, weigh = WEIGHTINGS[name]
    result = jgmm.GMM(moment, 0.0, weighting=weighting).fit(WIDE)
    np.testing.assert_allclose([result.params, result.std_errors], by_hand(WIDE, weigh))
    assert "much too small" in result.warnings[0]
    assert "too few observations" in result.j_test().reason
    with pytest.raises(jgmm.JgmmError, match="does not apply"):
        result.d_test(fixed={"theta": 1})
    result.save(tmp_path / "fit.npz")
    assert jgmm.load(tmp_path / "fit.npz").summary() == result.summary()


def test_the_share_is_estimated_from_clusters():
    covariance = jgmm.Cluster(np.repeat(np.arange(40), 3))
    result = jgmm.GMM(moment, 0.0, weighting=jgmm.Shrunk(), covariance=covariance).fit(LONG)
    right = by_hand(LONG, WEIGHTINGS["estimated"][1], groups=40)
    np.testing.assert_allclose([result.params, result.std_errors], right)


def test_a_positive_definite_covariance_function_takes_more_moments_than_rows():
    model = jgmm.GMM(moment, 0.0, covariance=lambda u, _: shrink(u.T @ u / len(u), 0.3))
    assert model.fit(WIDE).params == pytest.approx(by_hand(WIDE, WEIGHTINGS["fixed"][1])[0])


def test_an_edit_of_the_weighting_function_is_seen():
    ridge = np.array(0.5)
    model = jgmm.GMM(moment, 0.0, weighting=lambda s: jnp.linalg.inv(s + ridge * jnp.eye(5)))
    for ridge[...] in (0.5, 20.0):
        right = by_hand(LONG, lambda s, _: np.linalg.inv(s + ridge * np.eye(5)))[0]
        assert model.fit(LONG).params == pytest.approx(right, rel=1e-9)


@pytest.mark.slow
def test_the_derivative_passes_through_a_singular_weight():
    def weight(power, s):
        half = s[:, :2] * s[0, 0] ** (power * np.arange(5.0))[:, None]
        return half @ half.T

    def estimate(power):
        return jgmm.GMM(moment, 0.0, weighting=lambda s: weight(power, s)).estimate(LONG).params

    low, high = (by_hand(LONG, lambda s, _, x=x: weight(x, s))[0] for x in (0.99999, 1.00001))
    assert jax.grad(estimate)(1.0) == pytest.approx((high - low) / 2e-5, rel=1e-5)


def test_what_cannot_give_a_weight_is_refused():
    with pytest.warns(jgmm.JgmmWarning, match="positive semi-definite"):
        assert not jgmm.GMM(moment, 0.0, weighting=lambda s: s - 99 * np.eye(5)).fit(LONG).converged
    with pytest.raises(jgmm.JgmmError, match="5 x 5"):
        jgmm.GMM(moment, 0.0, weighting=jnp.diag).fit(LONG)
    with pytest.raises(jgmm.JgmmError, match="Give the share"):
        model = jgmm.MinimumDistance(lambda a: a * np.ones(3), 0.0, weighting=jgmm.Shrunk())
        model.fit_moments(np.ones(3), np.eye(3))
    with pytest.raises(jgmm.JgmmError, match="from 0 to 1"):
        jgmm.Shrunk(1.5)


@pytest.mark.slow
def test_coverage_with_a_share_from_simulated_samples():
    model = jgmm.SMM(
        lambda mean, shocks: mean + shocks[:, 1:] + shocks[:, :1],
        lambda data: data.mean(axis=0),
        0.0,
        shocks=(4, 11),
        draws=5,
        covariance_draws=300,
        weighting=jgmm.Shrunk(),
    )
    study = jgmm.monte_carlo(model, truth=0.0, replications=600)
    assert 0.92 < np.mean(abs(study.params) < 1.96 * study.std_errors) < 0.98
