"""The wide table, size-adjusted power and the plots along a design, against NumPy."""

import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jgmm
from jgmm.studies.reporting import measures

MEAN, RATIO = "mean & 5%", jgmm.Math(r"\hat\beta_{|x|}")


def mean(x):
    return {"b": x.mean(), "v": x.var()}, {"b": x.std() / len(x) ** 0.5, "v": jnp.nan}


def ratio(x):
    """It has no moments, and fails when the first draw is far out."""
    return {
        "b": jnp.where(x[0] - x.mean() > 2, jnp.nan, x.mean() + 0.1 * (x[1] - x[2]) / (x[3] - x[4]))
    }, None


@pytest.fixture(scope="module")
def studies():
    with pytest.warns(jgmm.JgmmWarning, match="failed"):
        return jgmm.monte_carlo(
            {MEAN: jgmm.Estimator(mean), RATIO: jgmm.Estimator(ratio)},
            lambda key, truth, n: truth["b"] + jax.random.normal(key, (n,)),
            design={"n": [8, 32]},
            grid={"b": [0.0, 0.5]},
            replications=2000,
            collect=lambda fit: {"t": fit.wald_test("b = 0"), "sign": fit.params["b"] > 0},
        )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_every_statistic(studies):
    study = studies[MEAN, 8, 0.5]
    b, errors = study.params["b"], study.std_errors["b"]
    expected = {
        "mean": b.mean(),
        "bias": b.mean() - 0.5,
        "median_bias": np.median(b) - 0.5,
        "sd": b.std(ddof=1),
        "iqr": stats.iqr(b),
        "rmse": np.sqrt(np.mean((b - 0.5) ** 2)),
        "median_absolute_error": np.median(abs(b - 0.5)),
        "mean_se": errors.mean(),
        "coverage": np.mean(abs(b - 0.5) < stats.norm.ppf(0.95) * errors),
        "failures": 0,
        "t": np.mean(abs(b) > stats.norm.ppf(0.995) * errors),
        "sign": np.mean(b > 0),
    }
    table = studies.table(expected, "b", ["n", "b"], "model", errors=True, level=0.9, size=0.01)
    frame = table.to_frame()
    assert (frame.index.names, frame.columns.names) == (["n", "b"], ["model", "statistic"])
    assert_allclose(
        [frame.loc[(8, 0.5), (MEAN, name)] for name in expected], list(expected.values())
    )
    assert_allclose(frame.loc[(8, 0.5), (MEAN, "bias_mc_error")], stats.sem(b))
    failed = frame[RATIO, "failures"]
    assert failed[32, 0.0] == np.isnan(studies[RATIO, 32, 0.0].params["b"]).sum() > 0
    text = " ".join(table.split())
    assert f"{failed.sum():.0f} replication(s) failed" in text
    assert MEAN not in (outliers := text.partition("A few outliers")[2])
    assert "n=32, b=0.5" in outliers
    assert "outliers" not in studies.table("median_bias", "b")


def test_monte_carlo_errors_are_the_spread_over_studies():
    draws = np.random.default_rng(0).exponential(size=(400, 2, 1000))
    for measure in (
        lambda x, _: measures.interquartile_range(x),
        lambda x, null: measures.adjusted_rejections(3 * x, null, 0.05),
    ):
        values, errors = np.transpose([measure(*each) for each in draws])
        assert_allclose(errors.mean(), values.std(), rtol=0.12)


def test_other_layouts(studies):
    frame = studies.table("mean", rows="model", columns=["b", "n"]).to_frame()
    assert frame.index.tolist() == [(MEAN, "b"), (MEAN, "v"), (RATIO, "b"), (RATIO, "v")]
    assert_allclose(frame.loc[(MEAN, "v"), (0.5, 8, "mean")], 7 / 8, rtol=0.03)
    assert frame.loc[(RATIO, "v")].isna().all()
    assert studies.table("t", columns=[]).to_frame().columns.tolist() == ["t"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"statistics": ["rmes"]}, "Did you mean 'rmse'"),
        ({"parameter": "c"}, "'c'"),
        ({"parameter": "v"}, "needs the true value"),
        ({"rows": "N"}, "Did you mean 'n'"),
        ({"rows": "n", "columns": "n"}, "twice"),
        ({"rename": {"x": "y"}}, "lacks"),
    ],
)
def test_mistakes(studies, options, words):
    with pytest.raises(jgmm.JgmmError, match=words):
        studies.table(**options)


def test_only_math_is_mathematics(studies, tmp_path):
    studies.save(tmp_path / "file.npz")
    rename = {"b": jgmm.Math(r"\beta"), "n": "$n_1$"}
    table = jgmm.load(tmp_path / "file.npz").table(["bias", "t"], "b", errors=True, rename=rename)
    latex, markdown, html = table.to_latex(), table.to_markdown(), table.to_html()
    assert r"\multicolumn{2}{c}{mean \& 5\%} & \multicolumn{2}{c}{$\hat\beta_{|x|}$}" in latex
    assert re.search(r"\\\$n\\_1\\\$ +& \$\\beta\$ +& +bias", latex)
    assert r"$\hat\beta_{\vert x\vert }$: bias" in markdown
    assert len({line.count("|") for line in markdown.splitlines() if line.startswith("|")}) == 1
    assert '<th colspan="2" style="text-align: center">mean &amp; 5%</th>' in html
    assert r"$\hat\beta_{|x|}$, n=8" in studies.summary().to_latex()
    fit = jgmm.GMM(lambda t, x: x - t, 0.0).fit(np.arange(9.0))
    both = jgmm.compare({RATIO: fit}, rename={"theta": jgmm.Math(r"\theta")}).to_latex()
    assert r"$\theta$" in both
    assert f"${RATIO}$" in both


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(studies, tmp_path):
    tables = [
        studies.table(["bias", "t"], "b", "b", ["model", "n"], errors=True),
        studies.summary(),
    ]
    body = "\n".join(each.to_latex() for each in tables)
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(start + body + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_size_adjusted_power_is_that_of_students_test(studies):
    null, other = studies[MEAN, 8, 0.0], studies[MEAN, 8, 0.5]
    assert null.rejection_rate("t") > 0.09
    assert null.rejection_rate("t", null=null) == 0.05
    critical, law = stats.t.ppf(0.975, 7), stats.nct(7, 0.5 * 8**0.5)
    power = other.rejection_rate("t", null=null)
    assert_allclose(power, law.sf(critical) + law.cdf(-critical), atol=0.04)
    assert_allclose(studies.plot_power(null=0.0).lines[0].get_ydata(), [0.05, power])
    assert_allclose(studies.plot_power(null=null).lines[0].get_ydata(), [0.05, power])


def test_a_statistic_along_an_axis(studies):
    ax = studies.plot("iqr", "b")
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines)) == ("n", "IQR of b", 4)
    assert_allclose(ax.lines[0].get_xydata(), [[n, 1.349 / n**0.5] for n in (8, 32)], rtol=0.06)
    assert ax.lines[2].get_label() == f"${RATIO}$, b=0"
    ax.figure.canvas.draw()


def test_a_table_counts_what_its_figures_leave_out():
    def mean(y):
        return {"m": y[0]}, {"m": np.nan if y[0] > 6 else 1.0}

    def collect(fit):
        m = fit.params["m"]
        return {"length": np.inf if m < 2 else m, "some": np.nan if m < 4 else m}

    studies = jgmm.fit_many(
        {"own": jgmm.Estimator(mean, jit=False)},
        np.arange(10.0)[:, None],
        truth={"m": 1.0},
        collect=collect,
    )
    table = studies.table(["coverage", "length", "some"])
    text = " ".join(str(table).split())
    assert "own, the standard error of m (3); own, some (4)" in text
    assert "infinite, and so is their mean: own, length (2)" in text
    np.testing.assert_allclose(table.to_frame().to_numpy(float), [[3 / 7, np.inf, 6.5]])
    assert "6.50" in studies["own"].summary()  # the median length, with the two that are infinite
