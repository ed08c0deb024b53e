"""First stages, moments with gaps, and resamples that must rerun a stage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat


def process(key, n=300):
    z, v, e = jax.random.normal(key, (3, n))
    x = 0.5 + z + v
    return {
        "y": jnp.exp(0.3 * x) + v + 0.5 * e,
        "x": x,
        "z": z,
        "one": np.ones(n),
        "firm": np.arange(n) // 5,
    }


DATA, START = jax.tree.map(np.array, process(jax.random.key(0))), {"b": 0.1, "rho": 0.0}
FIRST = jgmm.LinearIV("x", ["one", "z"])


def control(row, first):
    return row["x"] - first["one"] - first["z"] * row["z"]


def residual(p, row, first, xp=jnp):
    return row["y"] - xp.exp(p["b"] * row["x"]) - p["rho"] * control(row, first)


def instruments(row, first):
    return {"x": row["x"], "control": control(row, first)}


def moment(p, row, first, xp=jnp):
    return (residual(p, row, first, xp) * xp.array([row["x"], control(row, first)])).T


def stacked(**options):
    def both(p, row):
        return jnp.r_[moment(p, row, p), control(row, p) * jnp.array([1, row["z"]])]

    return jgmm.GMM(both, {**START, "one": 0.0, "z": 1.0}, **options)


WAYS = {
    "rows": lambda **o: jgmm.GMM(moment, START, after=FIRST, **o),
    "iv": lambda **o: jgmm.IV(residual, instruments, START, after=FIRST, **o),
    "plain": lambda **o: jgmm.GMM(
        lambda *a: moment(*a, np), START, after=FIRST, vectorized=True, jit=False, **o
    ),
    "plain iv": lambda **o: jgmm.IV(
        lambda *a: residual(*a, np), instruments, START, after=FIRST, jit=False, **o
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("covariance", [jgmm.Cluster("firm"), jgmm.HAC(lags=3)], ids=str)
def test_the_errors_are_those_of_the_stacked_moments(way, covariance):
    data = {**DATA, "y": np.where(np.arange(300) % 41, DATA["y"], np.nan)}
    data = DATA if way == "plain" else data  # whose rows would be joined up
    options = {"missing": "drop", "weights": 1.0 + np.arange(300) % 3}
    found, expected = (
        each(covariance=covariance).fit(data, **options) for each in (WAYS[way], stacked)
    )
    tolerance = 1e-3 if "plain" in way else 1e-7
    assert_allclose(flat(found.params), flat(expected.params)[:2], rtol=tolerance)
    assert_allclose(found.cov, expected.cov[:2, :2], rtol=tolerance)
    assert_allclose(found.first_stage().to_frame()["estimate"], flat(expected.params)[2:])


@pytest.mark.slow_cases("wild")
@pytest.mark.parametrize("resample", ["data", "wild"])
def test_a_bootstrap_reruns_the_first_stage(resample):
    def whole(p, row, first):  # no residual times a vector, so that signs go on the moments
        error = residual(p, row, first)
        return jnp.array([error * row["x"], error * control(row, first)])

    found, expected = (
        jgmm.bootstrap(each.fit(DATA), replications=6, resample=resample)
        for each in (jgmm.GMM(whole, START, after=FIRST), stacked())
    )
    assert_allclose(found.params["rho"], expected.params["rho"], rtol=1e-6)
    assert_allclose(found.std_errors["rho"], expected.std_errors["rho"], rtol=1e-5)


def hidden(xp):
    def moments(p, data):
        slope = xp.cov(data["x"], data["z"])[0, 1] / xp.var(data["z"], ddof=1)
        return moment(p, data, {"one": data["x"].mean() - slope * data["z"].mean(), "z": slope}, xp)

    return moments


@pytest.mark.slow_cases("robust, uncentred-jax", "clustered by firm, uncentred-jax")
@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])
@pytest.mark.parametrize("covariance", [jgmm.Robust(), jgmm.Cluster("firm")], ids=str)
def test_a_bootstrap_reruns_a_hidden_stage(xp, covariance):
    model = jgmm.GMM(hidden(xp), START, vectorized=True, jit=xp is jnp, covariance=covariance)
    found, expected = (
        jgmm.bootstrap(x.fit(DATA), replications=4) for x in (model, stacked(covariance=covariance))
    )
    assert_allclose(found.params["rho"], expected.params["rho"], rtol=1e-4)


def test_a_hidden_stage_that_no_resample_reruns_is_named():
    model = jgmm.GMM(
        hidden(np),
        START,
        vectorized=True,
        jit=False,
        covariance=jgmm.Cluster(np.arange(300) ** 2 // 999),
    )
    with pytest.warns(jgmm.JgmmWarning, match="does not repeat that stage"):
        jgmm.bootstrap(model.fit(DATA), replications=2)


@pytest.mark.slow
def test_a_study_allows_for_the_first_stage():
    studies = jgmm.monte_carlo(
        {"after": WAYS["iv"](), "stacked": stacked()}, process, replications=5, chunk_size=5
    )
    assert_allclose(
        studies["after"].std_errors["rho"], studies["stacked"].std_errors["rho"], rtol=1e-6
    )


def gapped(column, every):
    return np.where(np.arange(300) % every, DATA[column], np.nan)


def test_pairwise_means_have_their_own_counts_and_overlap():
    data = {"x": gapped("x", 3), "z": gapped("z", 4)}
    fit = jgmm.GMM(lambda p, r: {"x": r["x"] - p[0], "z": r["z"] - p[1]}, np.zeros(2)).fit(
        data, missing="pairwise"
    )
    values = np.array(list(data.values()))
    centred, counts = (
        np.nan_to_num(values.T - np.nanmean(values, axis=1)),
        (values == values).sum(1),
    )
    assert_allclose(fit.params, np.nanmean(values, axis=1))
    assert_allclose(fit.cov, centred.T @ centred / np.outer(counts, counts))
    assert "x: 200, z: 225" in fit.summary()
    found = jgmm.moments_of(data, jgmm.Averages(lambda w: w[0]), jgmm.Robust(), missing="pairwise")
    assert_allclose(found.cov, fit.cov)


def test_a_missing_instrument_is_a_zero_in_every_model():
    data, z = (
        {**DATA, "y": gapped("y", 7), "z": gapped("z", 4), "z2": gapped("z", 5) ** 2},
        ["one", "z", "z2"],
    )

    def linear(p, row):
        return row["y"] - p["one"] - p["x"] * row["x"]

    start, options = {"one": 0.0, "x": 0.0}, {"method": "iterated"}
    filled = {**data, **{name: np.nan_to_num(data[name]) for name in z}}
    expected = jgmm.LinearIV("y", ["one", "x"], z, **options).fit(filled, missing="drop")
    for model in (
        jgmm.LinearIV("y", ["one", "x"], z, **options),
        jgmm.IV(linear, z, start, **options),
        jgmm.GMM(lambda p, row: linear(p, row) * jnp.array([row[x] for x in z]), start, **options),
    ):
        found = model.fit(data, missing="pairwise")
        assert_allclose(found.cov, expected.cov, rtol=1e-5)
        assert_allclose(found.j_statistic, expected.j_statistic, rtol=1e-5)


def test_the_first_stage_of_an_instrument_with_gaps_is_in_its_own_units():
    data, model = {**DATA, "z": gapped("z", 4)}, jgmm.LinearIV("y", ["one", "x"], ["one", "z"])
    found = model.fit(data, missing="pairwise").first_stage().to_frame()
    expected = model.fit({**data, "z": np.nan_to_num(data["z"])}).first_stage().to_frame()
    assert_allclose(found.select_dtypes("number"), expected.select_dtypes("number"), rtol=1e-8)


def test_a_comparison_with_a_gap_is_named():
    with pytest.warns(jgmm.JgmmWarning, match="missing value but is not NaN"):
        jgmm.GMM(lambda p, x: (x > 0) - p, 0.5).fit(gapped("x", 3), missing="pairwise")
