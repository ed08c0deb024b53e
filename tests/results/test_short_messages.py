"""A message takes a few lines, however large the model or the data."""

import numpy as np
import pytest

import jgmm

RANDOM = np.random.default_rng(0)
COLUMNS = {f"x{each}": RANDOM.normal(size=100) for each in range(60)}


def test_many_redundant_moments_are_counted():
    horizons, slopes = np.arange(1, 61), 0.02 * RANDOM.normal(size=(60, 3))
    model = jgmm.MinimumDistance(lambda rho: {"r": rho**horizons}, 0.8, weighting="diagonal")
    with pytest.warns(jgmm.JgmmWarning, match="and 54 more. The rank is 3 of 60"):
        result = model.fit_moments({"r": 0.9**horizons}, slopes @ slopes.T)
    assert len(" ".join(result.warnings)) < 600


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda place, column: np.r_[np.nan, column[1:]], "'x0' in 1 row.*and 57 more"),
        (lambda place, column: column[place:], "differ in length.*and 57 more"),
    ],
)
def test_faults_in_many_columns_are_counted(spoil, words):
    data = {name: spoil(place, each) for place, (name, each) in enumerate(COLUMNS.items())}
    with pytest.raises(jgmm.JgmmError, match=words) as caught:
        jgmm.LinearIV("x0", list(COLUMNS)[1:]).fit(data)
    assert len(str(caught.value)) < 400


def test_a_matrix_with_text_shows_only_that_entry():
    cov = np.eye(30).tolist()
    cov[4][2] = "n/a"
    with pytest.raises(jgmm.JgmmError, match=r"'n/a' \(row 4") as caught:
        jgmm.MinimumDistance(lambda b: b * np.ones(30), 0.0).fit_moments(np.ones(30), cov)
    assert len(str(caught.value)) < 200
