"""Selection of moments, against separate fits and against known invalid instruments."""

import jax
import numpy as np
import pytest

import jgmm
from jgmm.inference import selection


def sample(normals):
    """The last of the instruments is invalid."""
    z, v, e = normals[:, :-2], normals[:, -2], normals[:, -1]
    x = z.sum(axis=1) + v
    return {**{f"z{i}": each for i, each in enumerate(z.T)}, "x": x, "y": x + e + v / 2 + z[:, -1]}


DATA = sample(np.random.default_rng(1).normal(size=(400, 6)))
NAMES = ["z0", "z1", "z2", "z3"]
MODEL = jgmm.LinearIV("y", ["x"], NAMES)


@pytest.mark.parametrize(
    ("criterion", "reward", "method"),
    [
        ("bic", np.log(400), "two-step"),
        ("aic", 2, "cue"),
        ("hqic", 2.01 * np.log(np.log(400)), "iterated"),
    ],
)
def test_each_set_has_the_j_of_its_own_fit(criterion, reward, method):
    model = MODEL.replace(method=method)
    found = model.fit(DATA).select_moments(criterion, certain=["z0"])
    assert found.selected == ("z0", "z1", "z2")
    table = found.to_frame()
    assert len(table) == 8
    for left_out, row in table[table["df"] > 0].iterrows():
        own = model.replace(z=[name for name in NAMES if name not in left_out]).fit(DATA)
        assert row[criterion] == pytest.approx(own.j_statistic - reward * row["df"], abs=1e-6)


def test_many_moments_are_dropped_one_at_a_time():
    data = sample(np.random.default_rng(2).normal(size=(2000, 14)))
    names = [f"z{i}" for i in range(12)]
    found = MODEL.replace(z=names).fit(data).select_moments()
    assert found.selected == tuple(names[:-1])
    assert "one at a time" in str(found)


def test_a_refusal_advises_the_wald_test_only_for_a_null_on_the_parameters():
    result = MODEL.replace(weighting=jgmm.Shrunk(0.5)).fit(DATA)
    for refused in (result.select_moments, lambda: result.c_test("z3")):
        with pytest.raises(jgmm.JgmmError, match=r'Fit with weighting="optimal"\.$'):
            refused()
    with pytest.raises(jgmm.JgmmError, match='weighting="optimal", or use wald_test'):
        result.d_test("x = 1")


def test_given_moments_need_the_size_of_the_sample():
    model = jgmm.MinimumDistance(lambda a: a * np.ones(3), 0.0)
    result = model.fit_moments(np.array([1.0, 1.1, 3.0]), 0.01 * np.eye(3))
    with pytest.raises(jgmm.JgmmError, match="n_obs"):
        result.select_moments()
    assert result.select_moments(n_obs=100).to_frame()["bic"].iloc[0] == pytest.approx(
        0.5 - np.log(100)
    )


@pytest.mark.slow
@pytest.mark.parametrize("most_sets", [selection.MOST_SETS, 1])
def test_a_study_finds_the_valid_instruments(most_sets, monkeypatch):
    monkeypatch.setattr(selection, "MOST_SETS", most_sets)
    study = jgmm.monte_carlo(
        MODEL,
        lambda key: sample(jax.random.normal(key, (1000 + most_sets, 6))),
        replications=200,
        collect=lambda estimate: estimate.select_moments().is_selected,
    )
    assert (study.collected == [1, 1, 1, 0]).all(axis=1).mean() > 0.93
