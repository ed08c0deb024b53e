"""What people do with a fit. LINEARMODELS holds the figures of its IV2SLS, in version 7.1."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat

FIRMS = pd.DataFrame(jgmm.datasets.grunfeld())
FORMULA = "invest ~ 1 + capital + [value ~ value_l1 + value_l2]"
COVARIANCES = {
    "unadjusted": jgmm.Homoskedastic(),
    "robust": jgmm.Robust(),
    "clustered": jgmm.Cluster("firm"),
    "kernel": jgmm.HAC(lags=3),
}
LINEARMODELS = {
    "unadjusted": [
        4.62840951e-17,
        0.820980136,
        36.8477466,
        411.152253,
        0.930937427,
        18.1592367,
        0.90692733,
        0.210141843,
        0.0680254244,
        1.3201975,
    ],
    "robust": [
        6.98433436e-06,
        0.820980136,
        36.8477466,
        411.152253,
        0.930937427,
        8.74405705,
        0.90692733,
        0.210141843,
        0.161723883,
        0.560948411,
    ],
    "clustered": [
        0.00663467202,
        0.820980136,
        36.8477466,
        411.152253,
        0.930937427,
        2.44097799,
        0.90692733,
        0.210141843,
        0.0503325325,
        17.4453363,
    ],
    "kernel": [
        0.000839720971,
        0.820980136,
        36.8477466,
        411.152253,
        0.930937427,
        3.68361621,
        0.90692733,
        0.210141843,
        0.111351899,
        1.2294021,
    ],
}
FIT = jgmm.LinearIV.from_formula(FORMULA).fit(FIRMS)
# As in linearmodels, the kernel runs along the stacked firms.
STACKED = pytest.mark.filterwarnings("ignore:.*several units stacked")


@pytest.mark.parametrize("kind", COVARIANCES)
@STACKED
def test_against_linearmodels(kind):
    model = jgmm.LinearIV.from_formula(FORMULA, method="one-step", covariance=COVARIANCES[kind])
    fit, expected = model.fit(FIRMS), LINEARMODELS[kind]
    stage = fit.first_stage().to_frame().loc["value"]
    found = [
        fit.p_values["capital"],
        fit._statistics["R-squared"],
        fit.residuals()[5],
        fit.predict()[5],
        fit.sargan_test().statistic,
        fit.wald_test("capital = 0.2, value = capital / 2").statistic,
        stage["partial_r_squared"],
        stage["coefficient[value_l2]"],
        stage["std_error[value_l2]"],
        fit.endogeneity_test().statistic,
    ]
    assert_allclose(found, expected, rtol=1e-6)
    assert f"{expected[1]:.4f}" in fit.summary()


def test_the_summary_names_the_variables_and_counts_the_clusters(tmp_path):
    options = {"method": "one-step", "covariance": jgmm.Cluster("firm", "year")}
    fit = jgmm.LinearIV.from_formula(FORMULA, **options).fit(FIRMS)
    text = " ".join(fit.summary().split())
    for part in (
        "Dependent invest",
        "Instrumented value",
        "value_l1, value_l2",
        "Clusters 11 by 18",
    ):
        assert part in text
    fit.save(tmp_path / "fit.npz")
    stored = jgmm.load(tmp_path / "fit.npz")
    assert (stored.summary(), stored.first_stage()) == (fit.summary(), fit.first_stage())


def test_r_squared_with_weights_and_an_implied_constant():
    weights = 1 + FIRMS.year % 3
    fit = jgmm.LinearIV.from_formula("invest ~ C(firm) + value").fit(FIRMS, weights=weights)
    total = weights @ (FIRMS.invest - np.average(FIRMS.invest, weights=weights)) ** 2
    assert_allclose(fit._statistics["R-squared"], 1 - weights @ fit.residuals() ** 2 / total)
    bare = jgmm.LinearIV("invest", ["value"]).fit(FIRMS)
    assert_allclose(
        bare._statistics["R-squared"], 1 - sum(bare.residuals() ** 2) / sum(FIRMS.invest**2)
    )


def test_collinear_first_stages_cost_the_endogeneity_test_a_degree():
    data = FIRMS.assign(rest=FIRMS.value_l2 - FIRMS.value)
    both = jgmm.LinearIV.from_formula("invest ~ 1 + [value + rest ~ value_l1 + value_l2]").fit(data)
    one = jgmm.LinearIV.from_formula("invest ~ 1 + value_l2 + [value ~ value_l1]").fit(data)
    assert both.endogeneity_test().df == 1
    assert_allclose(both.endogeneity_test().statistic, one.endogeneity_test().statistic)


@pytest.mark.parametrize("covariance", [jgmm.Robust(), jgmm.HAC(lags=2)])
@STACKED
def test_rows_that_were_dropped(covariance):
    data = FIRMS.assign(value=FIRMS.value.mask(FIRMS.index % 50 == 7))
    z = ["const", "value_l1", "value_l2"]
    models = [
        jgmm.LinearIV("invest", ["const", "value"], z, covariance=covariance),
        jgmm.IV(
            lambda p, r: r["invest"] - p["a"] - p["b"] * r["value"],
            z,
            {"a": 0.0, "b": 0.0},
            covariance=covariance,
        ),
    ]
    for fit in (each.fit(data, missing="drop") for each in models):
        expected = data.invest - data[["const", "value"]] @ flat(fit.params)
        assert_allclose(fit.residuals(), expected)
        assert_allclose(fit.row_moments(), data[z].mul(expected, axis=0).dropna())


def test_residuals_of_a_system():
    def residual(b, row):
        return {"i": row["invest"] - b[0] * row["value"], "k": row["capital"] - b[1] * row["value"]}

    fit = jgmm.IV(residual, ["value_l1", "const"], [0.0, 0.0]).fit(FIRMS)
    assert_allclose(
        fit.residuals(), FIRMS[["invest", "capital"]] - np.outer(FIRMS.value, fit.params)
    )
    for call in (fit.predict, fit.sargan_test, fit.endogeneity_test, fit.difference_in_hansen):
        with pytest.raises(jgmm.JgmmError):
            call()


@pytest.mark.parametrize("has_holes", [False, True])
def test_predictions_keep_the_coding_of_the_fit(has_holes):
    data = FIRMS.assign(invest=FIRMS.invest.mask(has_holes & (FIRMS.index % 9 == 0)))
    formula = "invest ~ 1 + C(firm) + scale(value) + bs(capital, df=4)"
    fit = jgmm.LinearIV.from_formula(formula).fit(data, missing="drop")
    rows = [100, 101, 40, 23]
    new = data.iloc[rows].drop(columns="invest")
    assert_allclose(fit.predict(new), fit.predict()[rows])
    assert_allclose(
        fit.predict(new.assign(value=new.value.mask(new.index == 40))),
        fit.predict()[rows] * [1, 1, np.nan, 1],
    )
    with pytest.raises(jgmm.JgmmError, match="category that was not in the fitted data"):
        fit.predict(new.assign(firm=-1))
    with pytest.raises(jgmm.JgmmError, match="no column 'value'"):
        fit.predict(new.drop(columns="value"))


def test_predictions_from_columns():
    fit = jgmm.LinearIV("invest", ["const", "x"]).fit(
        {**FIRMS, "x": FIRMS[["value", "capital"]].to_numpy()}
    )
    assert_allclose(fit.predict({"x": [[2, 3]], "const": [1]}), flat(fit.params) @ [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("value", lambda p: p["value"]),
        ("value = capital == .1", lambda p: [p["value"] - 0.1, p["capital"] - 0.1]),
        (
            "-value^2*1e1 + 1 = exp(`capital`)",
            lambda p: 1 - 10 * p["value"] ** 2 - np.e ** p["capital"],
        ),
    ],
)
def test_restrictions_as_text(text, function):
    assert_allclose(FIT.wald_test(text).statistic, FIT.wald_test(function).statistic)


def test_unusual_names_in_restrictions():
    formula = "invest ~ 1 + C(firm) + I(value ** 2) + value:capital + value"
    fit = jgmm.LinearIV.from_formula(formula).fit(FIRMS)
    held = dict.fromkeys([fit.names[1], "I(value ** 2)", "value:capital"], 0)
    assert_allclose(fit.wald_test(", ".join(held)).statistic, fit.wald_test(fixed=held).statistic)
    assert fit.wald_test("C(firm) = 0").df == 10
    assert_allclose(
        FIT.d_test("value = 0.1").statistic, FIT.d_test(fixed={"value": 0.1}).statistic, rtol=1e-5
    )


@pytest.mark.parametrize(
    "text",
    [
        "",
        "value =",
        "valu = 0",
        "value > 0",
        "2 value",
        "value(1)",
        "exp()",
        "open('ran', 'w')",
        "value.real",
    ],
)
def test_text_is_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jgmm.JgmmError, match="Write equations such as"):
        FIT.wald_test(text)
    assert not list(tmp_path.iterdir())


def test_compare():
    ols = jgmm.LinearIV.from_formula("invest ~ 1 + value").fit(FIRMS)
    table = jgmm.compare(
        [ols, FIT], digits=2, stars=True, keep=["value", "capital"], rename={"value": "<V>"}
    )
    assert list(table.to_frame().index) == ["<V>", "capital"]
    assert f"{ols.params['value']:.2f}***" in table
    assert f"${ols.params['value']:.2f}^{{***}}$" in table.to_latex()
    assert "&lt;V&gt;" in table.to_html()
    assert list(jgmm.compare([FIT], order=["value"]).to_frame().index) == [
        "value",
        "Intercept",
        "capital",
    ]
    near = FIT.p_values["Intercept"]
    assert jgmm.compare([FIT], stars=[near * 0.9, near * 1.1], keep="Intercept").count("*") == 1 + 3
    with pytest.raises(jgmm.JgmmError, match="Did you mean 'value'"):
        jgmm.compare([FIT], keep=["valu"])


def test_plots_label_their_axes():
    standardized = FIT.plot_fit(standardize=True)
    expected = FIT.moments / np.sqrt(FIT.moment_cov.diagonal() / FIT.n_obs)
    assert_allclose(standardized.lines[0].get_xdata().astype(float), expected)
    drawn = [FIT.plot_fit(), FIT.sensitivity().plot(), *FIT.plot_criterion(), *FIT.plot_history()]
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in [standardized, *drawn])
    plt.close("all")
