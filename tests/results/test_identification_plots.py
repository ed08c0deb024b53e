"""The plots of the criterion and of the moments, on a model that is linear in its parameters."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jgmm

POINTS = np.arange(10.0, 16.0)
VALUES = 1 + 0.5 * POINTS + np.array([0.1, -0.1, 0.05, 0.0, -0.2, 0.1])


def line(p):
    return p["a"] + p["b"] * POINTS


@pytest.fixture(scope="module")
def result():
    yield jgmm.MinimumDistance(line, {"a": 0.0, "b": 0.0}).fit_moments(VALUES, np.eye(6) / 100)
    plt.close("all")


def test_a_profile_is_the_parabola_of_the_standard_error(result):
    (ax,) = result.plot_criterion("b", profile=True, ranges={"b": (0.4, 0.6)})
    points, values = ax.lines[0].get_data()
    ratios = (points - result.params["b"]) / result.std_errors["b"]
    assert_allclose(points[[0, -1]], [0.4, 0.6])
    assert_allclose(values, result.j_statistic + ratios**2)
    assert_allclose(ax.lines[2].get_ydata(), result.j_statistic + chi2.ppf(0.95, 1))


def test_a_slice_shows_the_valley_and_not_its_walls(result):
    values = result.plot_criterion("b")[0].lines[0].get_ydata() - result.j_statistic
    assert chi2.ppf(0.99, 1) < values.max() < 30


def test_the_95_percent_contour_is_the_confidence_ellipse(result):
    ax = result.plot_criterion_pair("a", "b")
    (outline,) = [x for x in ax.get_children() if isinstance(x, ContourSet) and not x.filled]
    gaps = outline.get_paths()[0].vertices - list(result.params.values())
    distances = (gaps @ np.linalg.inv(result.cov) * gaps).sum(axis=1)
    assert_allclose(distances, chi2.ppf(0.95, 2), rtol=0.1)


def test_another_weight_gets_no_chi_squared_lines():
    model = jgmm.MinimumDistance(line, {"a": 0.0, "b": 0.0}, method="one-step")
    assert not model.fit_moments(VALUES, np.eye(6) / 100).plot_criterion("b")[0].texts


def test_moments_are_drawn_against_parameters(result):
    model = jgmm.MinimumDistance(line, result.params)
    preview = model.preview(result.params, lambda key, truth: (line(truth), np.eye(6)), samples=10)
    for each in (result, preview):
        axes = each.plot_moments(["b", "moment[2]"], {"b": (0, 1)})
        points, values = axes[0, 0].lines[0].get_data()
        assert axes.shape == (1, 1)
        assert_allclose(values, result.params["a"] + 12 * points)
    assert_allclose(result.plot_moments()[2, 1].lines[1].get_ydata(), VALUES[2])
    with pytest.raises(jgmm.JgmmError, match=r"\(low, high\)"):
        result.plot_moments(ranges={"b": (1, 0)})


def test_elasticities(result):
    fitted = line(result.params)
    assert_allclose(result.elasticities().to_frame()["a"], result.params["a"] / fitted)
    mean = jgmm.GMM(lambda mean, x: x - mean, 0.0).fit(VALUES)
    assert_allclose(mean.elasticities().to_frame(), [[-1]])
