"""Fixed effects, weak instruments and LIML, against other programs and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat


def firms(seed=0, n=600):
    """Unbalanced, with some firms that have one row."""
    random = np.random.default_rng(seed)
    firm, year, region = (random.integers(count, size=n) for count in (170, 9, 4))
    z1, z2, z3, w, v, e = random.normal(size=(6, n))
    effect = random.normal(size=170)[firm] + 0.3 * year
    x, x2 = 0.4 * z1 + 0.3 * z2 + v + effect, 0.5 * z3 - 0.2 * z1 + 0.5 * v + random.normal(size=n)
    y = x - x2 + w + effect + (v + e) * (1 + 0.5 * abs(z1))
    columns = {"y": y, "x": x, "x2": x2, "w": w, "z1": z1, "z2": z2, "z3": z3}
    columns |= {"firm": firm, "year": year, "region": region}
    return pd.DataFrame(columns).assign(one=1.0, size=np.cos(firm), weight=1 + random.random(n))


DATA, Z = firms(), ["one", "w", "z1", "z2", "z3"]


@pytest.mark.filterwarnings("ignore:The fixed effects take")
@pytest.mark.parametrize("method", ["one-step", "two-step", "liml"])
@pytest.mark.parametrize("weights", [None, "weight"])
def test_absorbing_gives_the_slopes_of_dummies(method, weights):
    data = DATA[DATA.groupby("firm").y.transform("size") > 2]
    model = jgmm.LinearIV.from_formula(
        "y ~ w + [x ~ z1 + z2]", absorb=["year", "firm", "region"], method=method
    )
    dummies = pd.get_dummies(data[["firm", "year", "region"]].astype(str)).to_numpy(float)
    root = np.sqrt(np.ones(len(data)) if weights is None else data[weights].to_numpy())[:, None]
    columns = data[["y", "w", "x", "z1", "z2"]]
    swept = columns - dummies @ np.linalg.lstsq(dummies * root, columns * root)[0]
    by_hand = jgmm.LinearIV("y", ["w", "x"], ["w", "z1", "z2"], method=method)
    found, expected = model.fit(data, weights=weights), by_hand.fit(swept, weights=root[:, 0] ** 2)
    assert_allclose(flat(found.params), flat(expected.params), rtol=1e-9)
    assert_allclose(found.cov, expected.cov, rtol=1e-8)
    assert_allclose(found.predict(), data.y - expected.residuals(), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("effects", [["firm"], ["firm", "year"], ["year", "region"]])
@pytest.mark.parametrize("cluster", [None, "firm", "region"])
def test_absorbing_counts_as_pyfixest_does(effects, cluster):
    import pyfixest

    covariance = jgmm.Cluster(cluster) if cluster else jgmm.Robust()
    found = jgmm.LinearIV(
        "y", ["x", "w"], absorb=effects, covariance=covariance, small_sample=True
    ).fit(DATA)
    options = {
        "vcov": {"CRV1": cluster} if cluster else "hetero",
        "fixef_rm": "singleton",
        "fixef_tol": 1e-12,
    }
    expected = pyfixest.feols(f"y ~ x + w | {' + '.join(effects)}", DATA, **options)
    assert found.n_obs == expected._N
    assert_allclose(flat(found.std_errors), expected.se(), rtol=1e-7)


def test_degrees_of_freedom_are_the_rank_of_the_dummies():
    """Two markets that share neither firms nor years."""
    data = DATA.assign(year=DATA.year + 9 * (DATA.firm % 2))
    options = {"covariance": jgmm.Homoskedastic(), "small_sample": True}
    found = jgmm.LinearIV("y", ["x"], absorb=["firm", "year"], **options).fit(data)
    x = np.c_[data.x, pd.get_dummies(data[["firm", "year"]].astype(str))].astype(float)
    residuals = data.y - x @ np.linalg.lstsq(x, data.y)[0]
    variance = residuals @ residuals / (len(x) - np.linalg.matrix_rank(x))
    assert_allclose(found.std_errors["x"] ** 2, variance * np.linalg.pinv(x.T @ x, 1e-10)[0, 0])
    assert "alone in a group" in found.summary()


def test_clusters_change_neither_fullers_estimate_nor_cragg_and_donalds_f():
    data = DATA.assign(firm=DATA.index // 10)
    options = {"method": "fuller", "covariance": jgmm.Cluster("firm")}
    found = jgmm.LinearIV.from_formula("y ~ [x ~ z1 + z2]", absorb=["firm"], **options).fit(data)
    dummies = jgmm.LinearIV.from_formula("y ~ C(firm) + [x ~ z1 + z2]", method="fuller").fit(data)
    assert_allclose(found.params["x"], dummies.params["x"])
    assert_allclose(found.weak_instruments().cragg_donald, dummies.weak_instruments().cragg_donald)


def test_uncounted_effects_are_warned_of_and_counted_ones_reach_a_later_stage():
    data = DATA.assign(firm=DATA.index // 2)
    with pytest.warns(jgmm.JgmmWarning, match="300 degrees of freedom from 600 rows.* 29% too"):
        jgmm.LinearIV("y", ["x"], absorb=["firm"]).fit(data)
    jgmm.LinearIV("y", ["x"], absorb=["firm"], covariance=jgmm.Cluster("firm")).fit(data)
    first = jgmm.LinearIV("y", ["x"], absorb=["firm"], small_sample=True)
    copy = jgmm.GMM(lambda t, row, first: t - row["one"] * first["x"], 0.0, after=first)
    assert_allclose(copy.fit(data).std_errors, first.fit(data).std_errors["x"], rtol=1 / 300)


def test_a_first_stages_own_clusters_do_not_change_a_later_stages_errors():
    def later(**options):
        first = jgmm.LinearIV("y", ["x"], absorb=["firm"], small_sample=True, **options)
        copy = jgmm.GMM(lambda t, row, first: t - row["one"] * first["x"], 0.0, after=first)
        return copy.fit(DATA.assign(firm=DATA.index // 2)).std_errors

    assert_allclose(later(covariance=jgmm.Cluster("firm")), later())


@pytest.mark.slow
def test_the_factor_in_the_warning_gives_j_its_mean():
    def panel(key):
        z1, z2, z3, v, e = jax.random.normal(key, (5, 300))
        x = z1 + z2 + z3 + v
        return {"y": x + v + e, "x": x, "z1": z1, "z2": z2, "z3": z3, "firm": np.arange(300) // 3}

    model = jgmm.LinearIV("y", ["x"], ["z1", "z2", "z3"], absorb=["firm"], small_sample=True)
    with pytest.warns(jgmm.JgmmWarning, match="J test rejects too often.* 0.67"):
        study = jgmm.monte_carlo(model, panel, replications=400)
    assert_allclose(0.67 * study.j_statistic.mean(), 2, atol=0.3)  # three standard errors


@pytest.mark.slow_cases("wild")
@pytest.mark.parametrize("resample", ["data", "wild"])
def test_a_bootstrap_of_a_short_panel_keeps_units_whole_or_warns(resample):
    def resampled(**options):
        fit = jgmm.LinearIV("y", ["x"], absorb=["firm"], small_sample=True, **options).fit(data)
        found = jgmm.bootstrap(fit, replications=200, resample=resample)
        return found.bootstrap_std_errors["x"] / fit.std_errors["x"]

    data = DATA.assign(firm=DATA.index // 2)
    assert abs(resampled(covariance=jgmm.Cluster("firm")) - 1) < 0.15  # three standard errors
    with pytest.warns(jgmm.JgmmWarning, match="split the small groups"):
        assert abs(resampled() - 1) > 0.15


def test_what_is_swept_away_is_named_and_rows_may_be_missing():
    data = DATA.assign(firm=DATA.firm.astype(str).where(DATA.index % 50 > 0))
    model = jgmm.LinearIV.from_formula("y ~ 1 + x + size", absorb="firm", small_sample=True)
    with pytest.warns(jgmm.JgmmWarning, match="effects absorb 'size',"):
        found = model.fit(data, missing="drop")
    expected = jgmm.LinearIV("y", ["x"], absorb=["firm"], small_sample=True).fit(data.dropna())
    assert found.names == ("x",)
    assert_allclose(found.cov, expected.cov)
    with pytest.raises(jgmm.JgmmError, match="no prediction"):
        expected.predict(data)


def test_a_resample_sweeps_again_and_may_lose_a_dummy():
    data = DATA.assign(firm=DATA.firm % 12)
    options = {"covariance": jgmm.Cluster("firm"), "method": "one-step"}
    absorbed = jgmm.LinearIV("y", ["x"], absorb=["firm", "year"], **options).fit(data)
    dummies = jgmm.LinearIV.from_formula("y ~ 1 + x + C(firm) + C(year)", **options).fit(data)
    first, second = (jgmm.bootstrap(each, replications=12) for each in (absorbed, dummies))
    assert_allclose(dummies.std_errors["x"], absorbed.std_errors["x"])
    assert_allclose(second.params["x"], first.params["x"], rtol=1e-7)
    assert np.isnan(second.params["C(firm)[T.3]"]).any()


@pytest.mark.parametrize("method", ["liml", "fuller"])
@pytest.mark.parametrize("kind", ["unadjusted", "robust", "clustered"])
def test_k_class_as_linearmodels(method, kind):
    from linearmodels.iv import IVLIML

    covariance = {"unadjusted": jgmm.Homoskedastic(), "robust": jgmm.Robust()}.get(
        kind, jgmm.Cluster("year")
    )
    found = jgmm.LinearIV(
        "y", ["one", "w", "x", "x2"], Z, method=method, covariance=covariance
    ).fit(DATA)
    model = IVLIML(DATA.y, DATA[Z[:2]], DATA[["x", "x2"]], DATA[Z[2:]], fuller=method == "fuller")
    expected = model.fit(cov_type=kind, **{"clusters": DATA.year} if kind == "clustered" else {})
    assert_allclose(flat(found.params), expected.params, rtol=1e-9)
    assert_allclose(found.cov, expected.cov, rtol=1e-8)


def strength(x, covariance, data=DATA):
    model = jgmm.LinearIV("y", ["one", "w", *x], Z, covariance=covariance, method="one-step")
    return model.fit(data)


def test_weak_instruments_in_closed_form():
    import ivmodels.tests
    from scipy import linalg

    exogenous, n = DATA[Z[:2]].to_numpy(), len(DATA)
    x, z = (
        DATA[c].to_numpy() - exogenous @ np.linalg.lstsq(exogenous, DATA[c])[0]
        for c in (["x", "x2"], Z[2:])
    )
    left = x - z @ (slopes := np.linalg.lstsq(z, x)[0])
    plain = strength(["x", "x2"], jgmm.Homoskedastic()).weak_instruments()
    rank_test = ivmodels.tests.rank_test(z, x, fit_intercept=False)[0]
    assert_allclose(plain.cragg_donald, rank_test * (n - 5) / (n - 3) / 3)
    assert_allclose(plain.kleibergen_paap, plain.cragg_donald)
    rest = x[:, 0] - x[:, 1] * np.linalg.lstsq((z @ slopes)[:, 1:], x[:, 0])[0]
    explained = z @ np.linalg.lstsq(z, rest)[0]
    assert_allclose(
        plain.sanderson_windmeijer["x"],
        explained @ explained / ((rest - explained) ** 2).sum() * (n - 5) / 2,
    )

    # Kleibergen and Paap's own recipe, through a singular value decomposition.
    g, f = linalg.sqrtm(z.T @ z), linalg.inv(linalg.sqrtm(left.T @ left))
    u, _, vt = np.linalg.svd(theta := g @ slopes @ f)
    scores = (z @ np.linalg.inv(g) @ u[:, 1:]) * (left @ f @ vt[1])[:, None]
    tested = u[:, 1:].T @ theta @ vt[1]
    robust = strength(["x", "x2"], jgmm.Robust()).weak_instruments()
    assert_allclose(
        robust.kleibergen_paap,
        tested @ np.linalg.solve(scores.T @ scores, tested) * (n - 5) / n / 3,
    )

    one = strength(["x"], jgmm.Robust())
    cov = np.linalg.inv(z.T @ z) @ (z.T * left[:, 0] ** 2) @ z * n / (n - 5)
    assert_allclose(
        one.weak_instruments().effective_f, ((z @ slopes[:, 0]) ** 2).sum() / np.trace(cov)
    )
    assert_allclose(
        one.weak_instruments().kleibergen_paap, one.first_stage().to_frame()["f_statistic"].item()
    )
    assert "Kleibergen-Paap" in one.summary()


def test_weak_instruments_are_saved(tmp_path):
    (fit := strength(["x", "x2"], jgmm.Cluster("year"))).save(tmp_path / "fit.npz")
    assert jgmm.load(tmp_path / "fit.npz").summary() == fit.summary()


def panel(key):
    z1, z2, v, e = jax.random.normal(key, (4, 120))
    firm, year = np.arange(120) // 6, np.arange(120) % 6
    x = z1 + z2 + v + jnp.sin(firm)
    return {
        "y": x + v + e + year,
        "x": x,
        "z1": z1,
        "z2": z2,
        "firm": firm,
        "year": year,
        "one": np.ones(120),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The fixed effects take")
def test_a_study_absorbs_and_collects_what_fit_does():
    def model(z, **options):
        return jgmm.LinearIV(
            "y", ["one", "x"], z, absorb=["firm", "year"], small_sample=True, **options
        )

    z = ["one", "z1", "z2"]
    models = {
        "ols": model(None, covariance=jgmm.Cluster("firm")),
        "fuller": model(z, method="fuller"),
        "gmm": model(z, covariance=jgmm.HAC(lags=1, time="year", unit="firm")),
    }
    studies = jgmm.monte_carlo(
        models,
        panel,
        replications=3,
        collect=lambda fit: {"f": fit.weak_instruments().kleibergen_paap},
    )
    assert np.isnan(studies["ols"].collected["f"]).all()
    for name, study in studies.items():
        fit = models[name].fit(study.data(2))
        assert_allclose(
            [study.params["x"][2], study.std_errors["x"][2]], [fit.params["x"], fit.std_errors["x"]]
        )
        if name != "ols":
            assert_allclose(study.collected["f"][2], fit.weak_instruments().kleibergen_paap)


def test_a_constant_is_swept_away_under_jit():
    data, model = panel(jax.random.key(0)), jgmm.LinearIV("y", ["one", "x"], absorb=["firm"])
    found = jax.jit(lambda y, x: model.estimate(data | {"y": y, "x": x}))(data["y"], data["x"])
    assert_allclose(found.params["x"], model.fit(data).params["x"])
