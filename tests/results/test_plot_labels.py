"""A plot puts each label and each horizon where it belongs."""

import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jgmm

HORIZONS = np.arange(12)


def axes():
    return matplotlib.figure.Figure().add_subplot()


def assert_on_the_curve(ax):
    lines = [line for line in ax.lines if line.get_marker() in ("o", "x")]
    assert len(lines) == 2
    for line in lines:
        x, y = np.asarray(line.get_xydata(), float).T
        assert_allclose(y, 0.8 ** (x / 10), atol=1e-6)


@pytest.mark.parametrize("kept", [HORIZONS[1:], HORIZONS[::3] + 1, HORIZONS[:4]])
def test_responses_lie_at_their_horizons(kept):
    model = jgmm.MinimumDistance(
        lambda rho: {"r": rho**HORIZONS}, 0.5, targets=[f"r[{each}]" for each in kept]
    )
    result = model.fit_moments({"r": 0.8**HORIZONS}, np.eye(12) / 100)
    ax = result.plot_fit(against=10 * HORIZONS, ax=[axes()])
    assert_on_the_curve(ax)
    (rings,) = [each for each in ax.collections if each.get_label() == "untargeted"]
    assert_allclose(rings.get_offsets()[:, 0], 10 * np.setdiff1d(HORIZONS, kept))


def test_labels_in_text_are_placed_by_a_series():
    steps = pd.Series([0, 1, 2], ["now", "soon", "late"])
    model = jgmm.MinimumDistance(
        lambda rho: {"r": rho**steps}, 0.5, targets=["r[soon]", "r[late]"], jit=False
    )
    result = model.fit_moments({"r": 0.8**steps}, np.eye(3) / 100)
    assert_on_the_curve(result.plot_fit(against=10 * steps[::-1], ax=[axes()]))
    with pytest.warns(jgmm.JgmmWarning, match="Pass against as a pandas Series"):
        result.plot_fit(against=[0, 10, 20], ax=[axes()])


def test_every_line_is_in_the_legend():
    names = ["_first", "_nolegend_", "third"]
    models = {name: jgmm.Estimator(lambda y: ({"mu": y.mean()}, None), jit=False) for name in names}
    studies = jgmm.monte_carlo(
        models,
        lambda key, n: jax.random.normal(key, (n,)),
        design={"n": [2, 4]},
        truth={"mu": 0.0},
        replications=2,
    )
    legend = studies.plot("rmse", ax=(ax := axes())).get_legend()
    assert [each.get_text() for each in legend.get_texts()] == names
    assert [x.get_color() for x in legend.get_lines()] == [x.get_color() for x in ax.lines]
