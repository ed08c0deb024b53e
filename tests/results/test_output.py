"""Tables, plots and files."""

import html.parser
import json
import re
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests import designs
from tests.designs import flat

NAMES = ["a_b", "<x>", "50%", "a|b"]
FIXTURES = Path(__file__).parents[1] / "fixtures" / "version-1"


@pytest.fixture(scope="module")
def awkward():
    model = jgmm.MinimumDistance(lambda p: jnp.array(list(p.values())), dict.fromkeys(NAMES, 0.0))
    values = np.array([1.234e-8, -5.678e8, 1e6 + 0.25, 1.0])
    return model.fit_moments(values, np.diag([1e-9, 1e7, 0.01, 0.5]) ** 2)


@pytest.fixture(scope="module")
def result():
    return jgmm.GMM(designs.moment, designs.START).fit(designs.linear_data())


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_numbers_of_any_size_keep_their_digits(awkward):
    assert all(text in awkward.summary() for text in ("1.234e-08", "-5.678e+08", "1000000.250"))


def test_names_stay_text_in_every_format(awkward):
    texts, parser = [], html.parser.HTMLParser()
    parser.handle_data = texts.append
    parser.feed(awkward._repr_html_())
    assert set(NAMES) <= set(texts)
    assert awkward.to_frame().index.tolist() == NAMES
    assert all(
        text in awkward.to_latex()
        for text in (r"a\_b", r"\textless{}x\textgreater{}", r"50\%", r"a\textbar{}b", r"\toprule")
    )
    rows = [line for line in awkward.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {8}


def test_fits_side_by_side(awkward, result):
    table = jgmm.compare({"one": result, "two": awkward})
    assert table.to_frame().loc["b", "one std_error"] == result.std_errors["b"]
    assert np.isnan(table.to_frame().loc["b", "two"])
    assert f"{result.j_statistic:.3f}" in table


def test_plots_draw_the_fit_on_the_given_axes(result):
    given = plt.subplots(1, 2)[1]
    axes = result.plot_criterion(ax=given)
    points, values = axes[0].lines[0].get_data()
    assert axes[0] is given[0]
    assert_allclose(
        [points[values.argmin()], values.min()], [result.params["b"], result.j_statistic]
    )
    assert result.plot_criterion_pair("a", "b").get_xlabel() == "a"
    assert_allclose(result.plot_fit().lines[0].get_xdata().astype(float), result.moments)
    assert_allclose(
        result.sensitivity().plot().images[0].get_array(), result.sensitivity().standardized.T
    )


def test_a_loaded_result_needs_no_function(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = jgmm.load(tmp_path / "fit")
    assert loaded.summary() == result.summary()
    assert (
        loaded.wald_test(lambda p: p["a"]).statistic == result.wald_test(lambda p: p["a"]).statistic
    )
    with pytest.raises(jgmm.JgmmError, match="not kept in a loaded result"):
        loaded.d_test(fixed={"a": 0})


def test_damaged_and_newer_files(result, tmp_path):
    path = tmp_path / "fit.npz"
    result.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for damaged in (b"", whole[:-40], whole.replace(result.params["b"].tobytes(), b"12345678")):
        path.write_bytes(damaged)
        with pytest.raises(jgmm.JgmmError, match="damaged"):
            jgmm.load(path)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 99})
    np.savez(path, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(jgmm.JgmmError, match="Upgrade jgmm"):
        jgmm.load(path)


# The files in fixtures/version-1 were written once, and must open for good.
def test_stored_results_open():
    loaded = jgmm.load(FIXTURES / "result.npz")
    theta, cov, j, _ = designs.two_step(designs.linear_data())
    assert_allclose([*flat(loaded.params), loaded.j_test().statistic], [*theta, j])
    assert_allclose(loaded.cov, cov)
    assert "GMM, two-step" in loaded.summary()


def test_stored_panel_files_open():
    """Of `DynamicPanel("y", {"y": 1}, gmm={"y": (2, None)})` on `panels.test_estimates.process`."""
    fit, several = (
        jgmm.load(FIXTURES.with_name("version-2") / f"{x}.npz") for x in ("panel", "studies")
    )
    study = jgmm.load(FIXTURES.with_name("version-2") / "study.npz")
    assert study.collected["ar2"].df is None
    assert_allclose(study.collected["ar2"].statistic[0], fit.ar_test(2).statistic)
    assert_allclose(several["panel"].collected["sargan"].p_value[0], fit.sargan_test().p_value)
